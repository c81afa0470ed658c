"""Linear mixed models by maximum likelihood, from cell means (Wang, Wang and Li, section 4).

A cluster's cell means have covariance T + residual x diag(1 / sizes), and deviations from them are
independent. So the likelihood needs only the cell means, one within-cell cross-product per cluster, and
periods-by-periods solves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from estimators.core.links import LINKS
from estimators.wedge.design import Design
from estimators.wedge.mean_model import MeanFit, MeanModel

COMPONENTS = {
    "independence": (),
    "exchangeable": ("cluster",),
    "nested": ("cluster", "cluster_period"),
    "decay": ("cluster", "decay"),
}
_LARGEST = 20.0  # log(1 + typical cell size x a variance / the residual variance)


@dataclass(frozen=True)
class MixedFit(MeanFit):
    """With the variances, of which "decay" is instead the correlation of effects one period apart.

    ``stack`` holds the scores and observed bread of the coefficients and the non-zero variances.
    """

    components: dict[str, float]
    log_likelihood: float
    converged: bool
    stack: tuple[np.ndarray, np.ndarray] | None

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        return self.stack or super().stacked()


def estimable_components(design: Design, correlation: str) -> tuple[str, ...]:
    """Those of the correlation's parameters that the design can tell from the others."""
    cells, rows = int((design.sizes > 0).sum()), design.people.sum()
    repeated = design.shape[0] < cells
    possible = {"cluster": design.shape[0] < rows, "cluster_period": repeated and cells < rows, "decay": repeated}
    return tuple(name for name in COMPONENTS[correlation] if possible[name])


def fit_mixed(model: MeanModel, outcome: np.ndarray, correlation: str) -> MixedFit:
    """The outcome must not be an exact linear function of the regressors."""
    profile = _Profile(model, outcome, estimable_components(model.design, correlation))
    point, converged = profile.maximise()
    return profile.fit(point, converged, stack=correlation != "decay")


class _Profile:
    """Minus twice the log likelihood, maximised over the coefficients and the residual variance.

    A variance v enters as log(1 + n v / residual), with n the typical cell size. That is near linear
    at zero, which can therefore be reached, and logarithmic where v dominates.
    """

    def __init__(self, model: MeanModel, outcome: np.ndarray, names: tuple[str, ...]) -> None:
        design = model.design
        self._model, self._names, self._rows = model, names, int(design.people.sum())
        # Least squares is taken out first, so that large means and trends cost no digits.
        self._start = np.linalg.solve(model.unweighted.sum(axis=0), model.total(outcome))
        residual = outcome - model.predictor(self._start)
        cell_x = model.cell_totals(np.ones(len(outcome))) / design.divisors[..., None]
        self._means = np.concatenate([cell_x, design.cell_means(residual[:, None])], axis=2)
        deviations = np.column_stack([model.covariates, residual]) - design.by_row(self._means[..., model.slopes])
        self._within = model.cluster_products(deviations, deviations)
        self._within[:, -1, -1] += model.cluster_totals(design.scatter(outcome))
        patterns, self._pattern, self._counts = np.unique(design.sizes, axis=0, return_inverse=True, return_counts=True)
        self._roots = np.sqrt(patterns[:, :, None] * patterns[:, None, :])
        self._typical = float(design.sizes[design.sizes > 0].mean())
        self._lags = np.abs(design.steps[:, None] - design.steps)

    def maximise(self) -> tuple[np.ndarray, bool]:
        if not self._names:
            return np.empty(0), True
        upper = np.array([1.0 if name == "decay" else _LARGEST for name in self._names])
        starts = [[1.0, r] for r in (0.2, 0.6, 0.95)] if "decay" in self._names else [np.ones(len(upper))]
        options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 500}
        bounds = optimize.Bounds(np.zeros(len(upper)), upper)
        runs = [
            optimize.minimize(self._deviance, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            for x in starts
        ]
        best = min(runs, key=lambda run: run.fun)
        blocked = np.clip(best.x - best.jac, 0, upper) - best.x
        return best.x, bool(np.abs(blocked).max() < 1e-3)

    def fit(self, point: np.ndarray, converged: bool, stack: bool) -> MixedFit:
        model, split = self._model, self._model.slopes.start
        precision, log_det, weights, squares = self._solve(self._covariance(point)[0])
        residual = squares / self._rows
        if model.design.weights is not None and not model.design.counted:
            log_det -= np.log(model.design.weights).sum()  # a rate's variance is the residual's over its exposure
        precision = precision[self._pattern] / residual
        products = np.swapaxes(self._means, 1, 2) @ (precision @ self._means)
        products[:, split:, split:] += self._within / residual
        scores, shares = (products @ weights)[:, :-1], products[:, :-1, :-1]
        components = {
            name: float(x if name == "decay" else residual * np.expm1(x) / self._typical)
            for name, x in zip(self._names, point, strict=True)
        } | {"residual": residual}
        return MixedFit(
            model,
            LINKS["identity"],
            self._start - weights[:-1],
            scores,
            shares,
            precision,
            components,
            -(self._rows * (np.log(2 * np.pi * residual) + 1) + log_det) / 2,
            converged,
            self._stack(components, weights, precision, scores, shares) if stack else None,
        )

    def _covariance(self, point: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """T over the residual variance, and its derivatives."""
        x, lags = dict(zip(self._names, point, strict=True)), self._lags
        rate = x.get("decay", 1.0)
        shapes = {"cluster": rate**lags, "cluster_period": np.eye(len(lags))}
        ratios = {name: np.expm1(x.get(name, 0.0)) / self._typical for name in shapes}
        slopes = {name: shape * np.exp(x.get(name, 0.0)) / self._typical for name, shape in shapes.items()}
        slopes["decay"] = ratios["cluster"] * lags * rate ** np.maximum(lags - 1, 0)
        covariance = ratios["cluster"] * shapes["cluster"] + ratios["cluster_period"] * shapes["cluster_period"]
        return covariance, [slopes[name] for name in self._names]

    def _solve(self, covariance: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, float]:
        """Each size pattern's precision, log |V|, the residual as weights on [X, y], and its sum of squares."""
        scaled = np.eye(len(covariance)) + self._roots * covariance
        precision = self._roots * np.linalg.inv(scaled)
        width, split = self._means.shape[-1], self._model.slopes.start
        gram = self._means.reshape(-1, width).T @ (precision[self._pattern] @ self._means).reshape(-1, width)
        gram[split:, split:] += self._within.sum(axis=0)
        weights = np.append(-linalg.cho_solve(linalg.cho_factor(gram[:-1, :-1]), gram[:-1, -1]), 1)
        return precision, float(self._counts @ np.linalg.slogdet(scaled)[1]), weights, float(gram[-1] @ weights)

    def _deviance(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Per cluster, so that one tolerance suits every size of trial."""
        covariance, slopes = self._covariance(point)
        precision, log_det, weights, squares = self._solve(covariance)
        pulled = (precision[self._pattern] @ (self._means @ weights)[..., None])[..., 0]
        pressure = np.tensordot(self._counts, precision, axes=1) - self._rows / squares * pulled.T @ pulled
        value = self._rows * np.log(squares / self._rows) + log_det
        return value / len(pulled), np.array([np.vdot(pressure, slope) for slope in slopes]) / len(pulled)

    def _stack(
        self,
        components: dict[str, float],
        weights: np.ndarray,
        precision: np.ndarray,
        scores: np.ndarray,
        shares: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores and observed information for the coefficients and the logarithms of the non-zero variances."""
        design, split, residual = self._model.design, self._model.slopes.start, components["residual"]
        identity = np.eye(design.shape[1])
        shapes = {"cluster": np.ones_like(identity), "cluster_period": identity}
        shapes["residual"] = identity / design.divisors[..., None]
        parts = [value * shapes[name] for name, value in components.items() if value > 0]
        pulled = precision @ (self._means @ weights)[..., None]
        moved, turned = [part @ pulled for part in parts], [precision @ part for part in parts]

        extra = np.column_stack(
            [((pulled * m).sum(axis=(1, 2)) - np.einsum("ijj->i", t)) / 2 for m, t in zip(moved, turned, strict=True)]
        )
        cross = np.column_stack([np.einsum("ijk,ij->k", self._means[..., :-1], (precision @ m)[..., 0]) for m in moved])
        corner = np.array([[np.vdot(a, precision @ b) for b in moved] for a in moved])
        corner -= np.array([[np.einsum("ijk,ikj->", a, b) for b in turned] for a in turned]) / 2

        within = self._within @ weights[split:] / residual
        squares, freedom = within @ weights[split:], np.maximum(design.people - 1, 0).sum(axis=1)
        extra[:, -1] += (squares - freedom) / 2
        cross[split:, -1] += within.sum(axis=0)[:-1]
        corner[-1, -1] += squares.sum() - freedom.sum() / 2
        return np.hstack([scores, extra]), np.block([[shares.sum(axis=0), cross], [cross.T, corner]])
