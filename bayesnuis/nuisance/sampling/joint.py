"""The exact joint posterior of any model but the Gaussian, in coordinates that suit NUTS.

Coefficients and random effects are measured from their approximate conditional means, in their
approximate conditional standard deviations. That removes the funnels between them and their scales.
It is only a change of variables: the approximation affects the speed, never the target.
"""

import numpy as np
from scipy import linalg

from bayesnuis.nuisance.model.families import NegativeBinomial
from bayesnuis.nuisance.sampling.collapsed import Approximation


class Joint:
    """A position holds the scales, then the coefficients, then each group's effects."""

    def __init__(self, approximation: Approximation, covariance: np.ndarray) -> None:
        collapsed = approximation.collapsed
        self._model = model = collapsed.model
        self._likelihood = model.likelihood()
        self._centre, self._spread = approximation.mode, np.linalg.cholesky(covariance)
        if approximation.dispersion is not None:
            grid, density = approximation.dispersion
            self._centre = np.append(self._centre, grid[density.argmax()])
            self._spread = linalg.block_diag(self._spread, np.diff(grid).min())

        at = collapsed.conditional(approximation.mode)
        self._gram = at.reduced.gram
        predictors = collapsed.effects.effects(at.reduced, np.eye(len(self._gram)))
        self._totals = {name: np.bincount(codes, approximation.sites.weights) for name, codes in model.groups.items()}
        self._unshrunk = {
            name: predictors[name] * (1 + 1 / (total * at.reduced.variances[name]))[:, None]
            for name, total in self._totals.items()
        }
        sizes = [len(self._centre), len(at.mean), *map(len, self._totals.values())]
        self.size, self._splits = sum(sizes), np.cumsum(sizes)[:-1]

    def values(self, position: np.ndarray) -> np.ndarray:
        """The same layout in the model's own terms, with the scales unconstrained."""
        standard, normal, *normals = np.split(position, self._splits)
        point = self._centre + self._spread @ standard
        scales = self._model.scales(point)[0]
        mean, inverse = self._whitening(scales)
        coefficients = mean + inverse.T @ normal
        effects = [value for _, _, value, _ in self._effects(scales, coefficients, normals)]
        return np.concatenate([point, coefficients, *effects])

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        model = self._model
        standard, normal, *normals = np.split(position, self._splits)
        point = self._centre + self._spread @ standard
        scales, scale_slopes = model.scales(point)
        mean, inverse = self._whitening(scales)
        coefficients = mean + inverse.T @ normal
        effects = self._effects(scales, coefficients, normals)

        eta = model.offset + model.known + model.matrix @ coefficients
        for codes, (_, _, value, _) in zip(model.groups.values(), effects, strict=True):
            eta += value[codes]
        by_eta = self._likelihood.slopes(eta, scales[-1])[0]
        prior = model.coefficient_scales(scales)
        density = self._likelihood.log(eta, scales[-1]).sum()
        density += (np.log(np.diag(inverse) / prior) - (coefficients / prior) ** 2 / 2).sum()
        by_coefficients = by_eta @ model.matrix - coefficients / prior**2

        by_groups, by_normals = [], []
        for (name, codes), scale, (shrink, centre, value, spread) in zip(
            model.groups.items(), scales[model.group_scales], effects, strict=True
        ):
            density += (np.log(spread / scale) - (value / scale) ** 2 / 2).sum()
            by_value = np.bincount(codes, by_eta) - value / scale**2
            by_coefficients -= (shrink * by_value @ self._unshrunk[name])[:-1]
            by_groups.append(((value / scale) ** 2 - shrink + by_value * (1 - shrink) * (value + centre)).sum())
            by_normals.append(by_value * spread)

        by_normal = inverse @ by_coefficients
        # How the mean, the Cholesky factor and its determinant answer to the precision's diagonal.
        terms = by_normal[:, None] * inverse
        through_factor = np.einsum("ik,ik->k", inverse, normal[:, None] * (terms.cumsum(axis=0) - terms / 2))
        by_diagonal = -(by_normal @ inverse) * mean - through_factor - (inverse**2).sum(axis=0) / 2
        by_scales = [*model.by_block((coefficients**2 - 2 * by_diagonal) / prior**2 - 1), *by_groups]
        if isinstance(self._likelihood, NegativeBinomial):
            by_scales.append(self._likelihood.dispersion_slope(eta, scales[-1]))
        log_prior, by_prior = model.log_prior(point)
        by_point = np.array(by_scales) * scale_slopes + by_prior
        return density + log_prior, np.concatenate([by_point @ self._spread, by_normal, *by_normals])

    def _whitening(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' approximate mean, and the inverse Cholesky factor of their approximate precision."""
        precision = self._gram[:-1, :-1] + np.diag(self._model.coefficient_scales(scales) ** -2)
        lower, failed = linalg.lapack.dpotrf(precision, lower=1)
        inverse = np.full_like(lower, np.nan) if failed else linalg.lapack.dtrtri(lower, lower=1)[0]
        return inverse.T @ (inverse @ self._gram[:-1, -1]), inverse

    def _effects(
        self, scales: np.ndarray, coefficients: np.ndarray, normals: list[np.ndarray]
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each group: the shrinkage, the approximate mean, the effects, and the approximate deviation."""
        result = []
        for name, scale, normal in zip(self._totals, scales[self._model.group_scales], normals, strict=True):
            ratio = self._totals[name] * scale**2
            shrink, spread = ratio / (1 + ratio), scale / np.sqrt(1 + ratio)
            centre = shrink * (self._unshrunk[name] @ np.append(-coefficients, 1))
            result.append((shrink, centre, centre + spread * normal, spread))
        return result
