"""The posterior of a Gaussian model's variance components.

The mean's coefficients have flat priors and are integrated out, as in REML, and so is the residual variance. Every
standard deviation has a half-normal prior, in units of the outcome's own. A cluster's effects at the two ends of the
trial have correlation exp(-d^2), and d is half-normal too, so it decays only as far as the data ask.

The posterior is integrated by adaptive importance sampling (Cornuet et al. 2012) at fixed quasi-random points, so no
seed is involved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy import optimize, stats

from estimators.wedge.covariance import Products, Variances, estimable
from estimators.wedge.design import Design
from estimators.wedge.mean_model import MeanModel

PRIOR_SCALES = {"cluster": 0.5, "cluster_period": 0.5, "individual": 1.0, "decay": 0.5}
_DF, _ROUNDS = 6, 8
_BOUNDS = (-14.0, 12.0)  # for the logarithm of a scale
_MOST_PERIODS, _MOST_CLUSTERS, _ENOUGH_CLUSTERS, _MOST_OPERATIONS = 64, 1000, 50, 10**7


@dataclass(frozen=True)
class Components:
    """Weighted ``draws``, with a column for each part of `Variances`, of which ``names`` were estimated.

    ``whole`` is False if they come from only a part of a very large trial.
    """

    names: tuple[str, ...]
    draws: np.ndarray
    weights: np.ndarray
    whole: bool

    def mean(self) -> Variances:
        return Variances(*(self.weights @ self.draws).tolist())

    def correlations(self) -> dict[str, np.ndarray]:
        """Draws for two people in one period, two in adjacent periods, and one person in adjacent periods."""
        cluster, cell, person, residual, decay = self.draws.T
        total = cluster + cell + person + residual
        found = {"within_period": (cluster + cell) / total, "between_period": cluster * decay / total}
        return found | ({"individual": (cluster * decay + person) / total} if "individual" in self.names else {})

    def quantiles(self, values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        return np.interp(probabilities, np.cumsum(self.weights[order]) - self.weights[order] / 2, values[order])


def prior_scales(names: Sequence[str], stretches: Mapping[str, float]) -> dict[str, float]:
    return {name: stretches.get(name, 1) * PRIOR_SCALES[name] for name in names}


def fit_components(
    design: Design,
    outcome: np.ndarray,
    covariates: np.ndarray,
    scatter: np.ndarray,
    draws: int,
    stretches: Mapping[str, float] | None = None,
) -> Components:
    """Given the design's periods and effects, and any ``covariates``. ``stretches`` multiply the priors' scales."""
    rows = _affordable_rows(design, covariates.shape[1])
    whole = len(rows) == len(outcome)
    model = MeanModel(design if whole else design.take(rows), covariates[rows])
    target = _Posterior(model, outcome[rows], scatter[rows], stretches or {})
    if not target.names:
        return Components((), np.array([astuple(target.at(np.empty(0))[1])]), np.ones(1), whole)

    found, weights = _importance_sample(target, draws)
    return Components(target.names, found, weights, whole)


def _importance_sample(target: "_Posterior", size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rounds of ``size`` points, all weighted against the mixture of their proposals, until they are worth as many."""
    mode, covariance = target.normal_approximation()
    # Fast decay and little lasting variance look alike, so the second round searches as widely as their priors.
    loose = np.array([name in ("cluster_period", "decay") for name in target.names])
    searching = np.where(loose, 0, mode), np.diag(np.where(loose, 2.0, np.diag(covariance)))
    proposals, sobol = [(mode, covariance), searching], stats.qmc.Sobol(len(mode), scramble=False)
    units = stats.t.ppf(sobol.random(size * _ROUNDS) + 0.5 / (size * _ROUNDS), _DF).reshape(_ROUNDS, size, -1)
    points, evaluated = np.empty((0, len(mode))), list[tuple[float, Variances]]()
    for done, unit in enumerate(units, 1):
        centre, shape = proposals[done - 1]
        points = np.vstack([points, centre + unit @ np.linalg.cholesky(shape).T])
        evaluated += map(target.at, points[-size:])
        mixture = np.logaddexp.reduce([_log_proposal(points, *own) for own in proposals[:done]])
        log_weights = np.array([density for density, _ in evaluated]) - mixture
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        worth = 1 / (weights**2).sum()
        if done > 1:
            if worth >= size:
                break
            mean, trust = weights @ points, worth / (worth + len(mode))
            scatter = (points - mean).T * weights @ (points - mean)
            proposals.append((mean, trust * scatter + (1 - trust) * shape))
    kept = weights > 1e-8
    return np.array([astuple(variances) for _, variances in evaluated])[kept], weights[kept] / weights[kept].sum()


def _log_proposal(points: np.ndarray, centre: np.ndarray, shape: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(shape)
    return stats.t.logpdf(np.linalg.solve(root, (points - centre).T), _DF).sum(axis=0) - np.log(np.diag(root)).sum()


def _affordable_rows(design: Design, covariates: int) -> np.ndarray:
    """All of them or, in a very large trial, the middle periods of clusters spread evenly over the sequences."""
    clusters, periods = design.shape
    first, width = max(periods - _MOST_PERIODS, 0) // 2, min(periods, _MOST_PERIODS)
    most = int(np.clip(_MOST_OPERATIONS // (width + covariates) ** 3, _ENOUGH_CLUSTERS, _MOST_CLUSTERS))
    # Whole strata where they are small, since a cluster alone in its stratum shows no variance.
    order = np.argsort(design.sequence, kind="stable")
    spread = np.arange(most) * clusters // most if 4 * design.strata <= most else np.arange(min(most, clusters))
    return np.flatnonzero(
        np.isin(design.cluster, order[spread]) & (design.period >= first) & (design.period < first + width)
    )


class _Posterior:
    """A point holds the logarithms of the standard deviations over the residual's, and of d.

    The data fix the sum of the cluster and cluster-period variances far better than either. So where there are both,
    their two places hold the logarithm of that sum's root, and the logarithm of the second deviation over the first.
    """

    def __init__(
        self, model: MeanModel, outcome: np.ndarray, scatter: np.ndarray, stretches: Mapping[str, float]
    ) -> None:
        design, self.names = model.design, estimable(model.design)
        self._design, self._people = design, float(design.people.sum())
        # Least squares is taken out first, so that large means and trends cost no digits.
        start = np.linalg.lstsq(model.unweighted.sum(axis=0), model.total(outcome), rcond=1e-12)[0]
        residual = outcome - model.predictor(start)
        self._unit = float(design.weighted(residual**2).sum() + scatter.sum()) / design.sizes.sum() or 1.0
        self._products = Products(model, residual / np.sqrt(self._unit), scatter / self._unit)
        self._freedom = max(self._people - model.size, 1)
        self._span = max(np.ptp(design.steps), 1)
        self._priors = np.array(list(prior_scales(self.names, stretches).values()))
        self._is_variance = np.array([name != "decay" for name in self.names], dtype=bool)

    def at(self, point: np.ndarray) -> tuple[float, Variances]:
        """The log density, and the variances in the outcome's units."""
        point = np.array(point)
        if "cluster_period" in self.names:  # a change of variables whose Jacobian is 1
            point[:2] = point[0] - np.logaddexp(0, [2 * point[1], -2 * point[1]]) / 2
        limited = np.clip(point, *_BOUNDS)
        ratios = dict(zip(self.names, np.exp(2 * limited).tolist(), strict=True))
        decay = float(np.exp(-ratios.pop("decay", 0.0) / self._span))
        products, log_det = self._products.at(Variances(**ratios, decay=decay))
        change = self._products.to_regressors
        gram = change.reshape(-1, change.shape[2]).T @ (self._design.sequence_sums(products) @ change).reshape(
            -1, change.shape[2]
        )
        information = gram[:-1, :-1] + 1e-10 * np.eye(len(gram) - 1)  # for a coefficient that no row informs
        squares = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(information, gram[:-1, -1])
        likelihood = -(log_det + np.linalg.slogdet(information)[1]) / 2

        standard = point - np.log(self._priors)
        exponents = np.exp(np.minimum(2 * standard, 100))
        prior = standard.sum() - exponents[~self._is_variance].sum() / 2
        # Each standard deviation is its ratio times the residual's, so their priors join that variance's integral.
        log_integral, residual = _integrate_residual(
            self._freedom - self._is_variance.sum() - 1,
            max(squares, 1e-9 * self._freedom),
            1 + exponents[self._is_variance].sum(),
        )
        variances = {name: ratio * residual * self._unit for name, ratio in ratios.items()}
        return float(likelihood + prior + log_integral), Variances(
            **variances, residual=residual * self._unit, decay=decay
        )

    def normal_approximation(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and the inverse of its curvature there."""
        start = np.full(len(self.names), -1.0)
        level = self.at(start)[0]

        def objective(point: np.ndarray) -> float:
            return level - self.at(point)[0]

        options = {"eps": 1e-5, "gtol": 1e-2, "ftol": 1e-12, "maxiter": 100}
        bounds = [_BOUNDS] * len(start)
        mode = optimize.minimize(objective, start, method="L-BFGS-B", bounds=bounds, options=options).x
        slopes = optimize.approx_fprime(mode, lambda point: optimize.approx_fprime(point, objective, 1e-2), 1e-2)
        values, vectors = np.linalg.eigh(np.atleast_2d(slopes + slopes.T) / 2)
        return mode, vectors / np.maximum(np.abs(values), 0.3) @ vectors.T


def _integrate_residual(freedom: float, squares: float, pull: float) -> tuple[float, float]:
    """The log integral over log v of v^(-freedom/2) exp(-(squares/v + pull v)/2), and the mean of v.

    By Laplace's method. Both are exact, the first up to a constant, where the priors do not pull.
    """

    def mode(freedom: float) -> float:
        root = np.sqrt(freedom**2 / 4 + pull * squares)
        return squares / (root + freedom / 2) if freedom > 0 else (root - freedom / 2) / pull

    curvature = (squares / mode(freedom) + pull * mode(freedom)) / 2
    return -freedom * np.log(mode(freedom)) / 2 - curvature - np.log(curvature) / 2, float(mode(freedom - 2))
