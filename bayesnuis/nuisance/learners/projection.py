"""One set of hazard coefficients whose risks stand in for the posterior mean risks.

Risks are needed under every allocation, which is too many to average over draws. The coefficients' own mean would
understate the hazard wherever it is uncertain.
"""

import numpy as np

from bayesnuis.nuisance.learners.cell_model import Cells
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling.posterior import Posterior, scale_draws

_PEOPLE, _DRAWS = 1000, 32


def project(
    regression: Regression, cells: Cells, model: Hierarchy, posterior: Posterior, train: np.ndarray
) -> np.ndarray:
    """Match the posterior mean hazards, and then move the intercept to match the average risk."""
    coefficients = _mean_hazard(model, posterior)
    coefficients[0] += model.offset
    some = np.unique(np.linspace(0, len(train) - 1, _PEOPLE).astype(int))
    matrix = cells.matrix(regression, regression.matrix(train[some]))
    exposure = np.reshape(model.exposure, (len(train), -1))[some]  # type: ignore[arg-type]

    def hazards(values: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum((matrix @ values).reshape(exposure.shape) + cells.crude, 20))

    own, target = hazards(coefficients), []
    for drawn in map(hazards, posterior.mixture.spread_over(_DRAWS)):
        # Laplace's draws are centred on the mode, and expect too many cases until they are rescaled.
        scale = np.vdot(exposure, own) / max(np.vdot(exposure, drawn), 1e-300)
        target.append(-np.expm1(-scale * drawn.sum(axis=1)).mean())
    shifts = np.linspace(-1, 0.2, 61)
    risks = -np.expm1(-np.outer(np.exp(shifts), own.sum(axis=1))).mean(axis=1)
    if exposure.any() and np.ptp(risks) > 1e-9 and not model.groups:
        coefficients[0] += np.interp(np.mean(target), risks, shifts)
    return coefficients


def _mean_hazard(model: Hierarchy, posterior: Posterior) -> np.ndarray:
    """To first order the conditional modes already match it; exact draws need a weighted regression."""
    mixture = posterior.mixture
    mean = mixture.weights @ mixture.means
    if posterior.latent is None:
        return mean
    draws, eta = mixture.spread_over(256), model.matrix @ mean
    excess = sum((model.matrix @ draw - eta) ** 2 for draw in draws) / (2 * len(draws))
    weights = model.likelihood().slopes(model.offset + model.known + eta + excess, 0)[1]
    prior = model.coefficient_scales(scale_draws(model, posterior.points).mean(axis=(0, 1)))
    return mean + np.linalg.solve(model.matrix.gram(weights) + np.diag(prior**-2), weights * excess @ model.matrix)
