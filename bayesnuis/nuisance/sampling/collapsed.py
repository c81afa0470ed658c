"""The posterior of the scales alone, with coefficients and random effects integrated out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from bayesnuis.nuisance.model.families import VARIANCE_FLOOR
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling.random_effects import NoEffects, RandomEffects, Reduced
from estimators.core.linalg import inverse_lower

# Scales are sampled as cube roots. On that scale a half-normal, the posterior of a scale that the
# data say little about, is nearly normal; on the log scale it has a long left tail.
POWER = 3
_BOUNDS = (-14.0, 6.0)


@dataclass(frozen=True)
class Sites:
    """Normal stand-ins for the rows' likelihoods: ``response`` with variance 1 / ``weights``."""

    response: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Conditional:
    """The normal posterior of the coefficients at one set of scales.

    ``lower`` is the Cholesky factor of its precision, and ``noise`` the residual variance.
    """

    log_density: float
    scales: np.ndarray
    noise: float
    reduced: Reduced
    mean: np.ndarray
    lower: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal(len(self.mean))
        return self.mean + linalg.solve_triangular(self.lower, normal, lower=True, trans="T", check_finite=False)

    def root(self) -> np.ndarray:
        """R with covariance R R'."""
        return inverse_lower(self.lower).T


class Collapsed:
    """The scales' log posterior on their unconstrained lines.

    It is exact for a Gaussian outcome. For the other families it is that of the ``sites``, and
    leaves out the dispersion.
    """

    def __init__(self, model: Hierarchy, sites: Sites | None = None) -> None:
        self.model, self._gaussian = model, sites is None
        if sites is None:
            sites = Sites(model.outcome / model.standardisation[1] - model.offset, np.ones(len(model.outcome)))
        self.sites = sites
        kind = RandomEffects if model.groups else NoEffects
        self.effects: Any = kind(model.matrix, sites.response, sites.weights, model.groups, model.period)
        self.size = model.group_scales.stop + self._gaussian

    def conditional(self, point: np.ndarray) -> Conditional:
        """Raises ``LinAlgError`` at scales so extreme that rounding hides the posterior."""
        model = self.model
        scales, _ = model.scales(point)
        noise = scales[-1] ** 2 + VARIANCE_FLOOR if self._gaussian else 1.0
        reduced = self.effects.reduce(dict(zip(model.groups, scales[model.group_scales] ** 2 / noise, strict=True)))
        prior = model.coefficient_scales(scales)
        precision = reduced.gram[:-1, :-1] / noise
        precision.flat[:: len(prior) + 1] += prior**-2
        lower, failed = linalg.lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
        target = reduced.gram[:-1, -1] / noise
        mean = linalg.lapack.dpotrs(lower, target, lower=1)[0]
        squares = reduced.gram[-1, -1] / noise - mean @ target
        if failed or not np.isfinite(squares):
            raise np.linalg.LinAlgError("the coefficients' precision is not positive definite")
        log_det = reduced.log_det + len(model.outcome) * np.log(noise) + 2 * np.log(np.diag(lower) * prior).sum()
        return Conditional(model.log_prior(point)[0] - (squares + log_det) / 2, scales, noise, reduced, mean, lower)

    def evaluate(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each point: the log density, the coefficients' mean and one draw of them, as from `conditional`.

        Here the response joins the Cholesky factor as its last row, and nothing is copied. The density is minus
        infinity where rounding hides the posterior.
        """
        model, columns = self.model, self.model.matrix.shape[1]
        scales = model.scales(points.T)[0].T if len(points) else points
        noise = scales[:, -1] ** 2 + VARIANCE_FLOOR if self._gaussian else np.ones(len(points))
        prior = np.hstack([np.tile(model.fixed_scales, (len(points), 1)), scales[:, model.block_of]])
        variances = dict(zip(model.groups, scales[:, model.group_scales].T ** 2 / noise, strict=True))
        # Adding to the response's entry keeps its pivot positive where the fit is perfect.
        cushion = self.sites.weights @ self.sites.response**2 + 1e-100
        added = np.column_stack([noise[:, None] / prior**2, np.full(len(points), cushion)])

        last = np.eye(1, columns + 1, columns)[0]
        pivots, log_dets = np.ones((len(points), columns + 1)), np.full(len(points), np.inf)
        means, normals = np.zeros((2, len(points), columns + 1))
        for k, (gram, whitened, log_det) in enumerate(self.effects.reduce_each(variances, len(points))):
            gram.reshape(-1)[:: columns + 2] += added[k]
            lower = gram.T
            if len(whitened):
                lower = linalg.blas.dsyrk(-1.0, whitened.T, 1.0, lower, lower=1, overwrite_c=1)
            lower, failed = linalg.lapack.dpotrf(lower, lower=1, clean=0, overwrite_a=1)
            if failed or not np.isfinite(lower[-1, -1]):
                continue
            pivots[k], log_dets[k] = lower.diagonal(), log_det
            normals[k, :-1] = rng.standard_normal(columns)
            means[k] = linalg.blas.dtrsv(lower, last, lower=1, trans=1)
            normals[k] = linalg.blas.dtrsv(lower, normals[k], lower=1, trans=1)

        means, squares = -pivots[:, -1:] * means[:, :-1], (pivots[:, -1] ** 2 - cushion) / noise
        log_dets += (len(model.outcome) - columns) * np.log(noise) + 2 * np.log(pivots[:, :-1] * prior).sum(axis=1)
        density = model.log_priors(points) - (squares + log_dets) / 2
        return density, means, means + np.sqrt(noise)[:, None] * normals[:, :-1]

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        model = self.model
        try:
            with np.errstate(all="ignore"):
                at = self.conditional(point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(point)
        root, residual = at.root(), np.append(-at.mean, 1)
        squares = at.mean**2 + np.einsum("ij,ij->i", root, root)
        gradient = [*model.by_block(squares / model.coefficient_scales(at.scales) ** 2 - 1)]
        if model.groups or self._gaussian:
            moment = np.outer(residual / at.noise, residual)
            moment[:-1, :-1] += root @ root.T / at.noise
            by_name = self.effects.gradient(at.reduced, moment)
            gradient += (groups := [-by_name[name] for name in model.groups])
        if self._gaussian:
            by_noise = np.vdot(moment, at.reduced.gram) - len(model.outcome) - sum(groups)
            gradient.append(by_noise * at.scales[-1] ** 2 / at.noise)
        return at.log_density, np.array(gradient) * model.scales(point)[1] + model.log_prior(point)[1]

    def mode(self, start: np.ndarray | None = None) -> np.ndarray:
        """The point at which the density of the scales' cube roots is greatest.

        Blocks can compete for the same signal, so without a ``start`` it climbs from two.
        """
        starts = [np.full(self.size, -2.5), np.full(self.size, -0.5)] if start is None else [start]
        # The density's curvature grows with the rows; left unscaled, the first steps would fly to the bounds.
        units = np.ones(self.size)
        if self._gaussian:
            units[-1] = min(1, 5 / np.sqrt(len(self.model.outcome)))

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.value_and_gradient(x * units)
            if not np.isfinite(value):
                return 1e12, np.zeros_like(x)
            return (x * units).sum() / POWER - value, (1 / POWER - gradient) * units

        bounds = optimize.Bounds(_BOUNDS[0] / units, _BOUNDS[1] / units)
        options = {"gtol": 5e-3, "ftol": 1e-13, "maxiter": 300, "maxcor": 30}
        found = [
            optimize.minimize(objective, point / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            for point in starts
        ]
        return min(found, key=lambda result: result.fun).x * units

    def covariance(self, mode: np.ndarray) -> np.ndarray:
        """The inverse curvature at the mode, kept positive and no wider than a scale's prior can be."""
        slopes = optimize.approx_fprime(mode, lambda point: self.value_and_gradient(point)[1], 1e-3)
        hessian = -slopes.reshape(self.size, self.size)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return vectors / np.maximum(np.abs(values), 0.5) @ vectors.T


@dataclass(frozen=True)
class Approximation:
    """The sites, with the scales' mode; for counts, also the dispersion's log posterior on a grid."""

    sites: Sites
    collapsed: Collapsed
    mode: np.ndarray
    settled: bool
    dispersion: tuple[np.ndarray, np.ndarray] | None = None

    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode of all the unconstrained scales, and the Cholesky factor of their rough covariance."""
        root = np.linalg.cholesky(self.collapsed.covariance(self.mode))
        if self.dispersion is None:
            return self.mode, root
        grid, density = self.dispersion
        return np.append(self.mode, grid[density.argmax()]), linalg.block_diag(root, np.diff(grid).min())
