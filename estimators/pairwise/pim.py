"""The model-robust estimator: a probabilistic index model, fitted in sample, with its stacked variance.

A pair's prediction is a smooth function of one index of each person. Interpolating it at Chebyshev points, to
rounding error, turns every sum over pairs into sums over people.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import differentiate
from scipy.special import expit

from estimators.core.interpolation import chebyshev_points, chebyshev_weights
from estimators.core.linalg import independent_columns
from estimators.core.replicates import Track
from estimators.core.sandwich import Equation
from estimators.pairwise.contrast import Node, is_share
from estimators.pairwise.estimate import Arms, Touching, fixed_scores, pair_equation, solve
from estimators.pairwise.totals import against

_STEPS = 50
_WIDEST = 150  # range of the index on the logit scale


class SeparationError(ArithmeticError):
    """The covariates order the scores perfectly, so the coefficients are infinite."""


@dataclass(frozen=True)
class Pim:
    """``separated`` says that some coefficient was still growing when the predictions had settled."""

    equation: Equation
    separated: bool


def usable_columns(features: np.ndarray, arms: Arms) -> np.ndarray:
    """The features that vary independently within the arms, standardised."""
    columns = features[:, independent_columns(features, arms.treated_people.astype(np.intp))]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def fit_pim(
    node: Node,
    values: np.ndarray,
    features: np.ndarray,
    scores: np.ndarray,
    arms: Arms,
    track: Track,
) -> Pim:
    """``scores`` is what touches each cluster of the observed scores, and ``features`` is from `usable_columns`."""
    model = _Model(features, arms, logistic=is_share(node))
    responses = model.response_moments(node, values)
    targets = responses.sum(axis=0) / 2  # for win and for loss; every pair touches two clusters
    fits = [model.fit(target, start=np.zeros(features.shape[1] + 1)) for target in targets]
    coefficients = np.array([fit for fit, _ in fits])
    value, fixed = fixed_scores(scores, model.predict(coefficients), arms)

    @cache
    def influence() -> np.ndarray:
        """With the predictions fixed, and then through the coefficients."""
        result, slopes = fixed.copy(), model.estimate_slopes(coefficients)
        for side, own in enumerate(coefficients):
            fitted, information = model.fitted_moments(own)
            on_coefficients = (responses[:, side] - fitted) @ _inverse(information)
            result[..., side] += on_coefficients @ slopes[:, side].T
        return result

    @cache
    def deleted() -> np.ndarray:
        rows = []
        for cluster in track(range(len(scores))):
            kept = np.arange(len(scores)) != cluster
            rest = _Model(features[kept.repeat(arms.sizes)], arms.take(kept), model.logistic)
            refits = [rest.fit(*pair)[0] for pair in zip(targets - responses[cluster], coefficients, strict=True)]
            rows.append(rest.estimates(np.array(refits), scores.sum(axis=0) / 2 - scores[cluster]))
        return np.array(rows)

    return Pim(pair_equation(value, influence, deleted, arms), any(growing for _, growing in fits))


class _Model:
    """The regression of a score on x = (1, the treated person's features less the control's)."""

    def __init__(self, features: np.ndarray, arms: Arms, logistic: bool) -> None:
        self.arms, self.logistic, self._features = arms, logistic, features
        self._sides = arms.treated_people, ~arms.treated_people
        self._weights = [np.column_stack([np.ones(side.sum()), features[side]]) for side in self._sides]

    def response_moments(self, node: Node, values: np.ndarray) -> np.ndarray:
        """The sum of x times win, and of x times loss, over the pairs that hold each cluster."""
        sides = zip(self._sides, self._weights[::-1], strict=True)
        sums = [against(node, values[..., own], values[..., ~own], weights).sum(axis=1) for own, weights in sides]
        return np.stack([self._by_cluster(sums[0][:, side], sums[1][:, 1 - side]) for side in range(2)], axis=1)

    def fitted_moments(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the fitted means, and the sum over all pairs of x x' times their slopes."""
        basis, mean, slope = self._interpolate(coefficients)
        (on, off), (first, second) = (basis[side] for side in self._sides), self._weights
        left, right = on.T @ first, off.T @ second
        moments = self._by_cluster(on @ (mean @ right), off @ (mean.T @ left))
        cross = left.T @ slope @ right[:, 1:]
        information = first.T * (on @ (slope @ right[:, 0])) @ first
        information[:, 1:] -= cross
        information[1:] -= cross.T
        information[1:, 1:] += second[:, 1:].T * (off @ (slope.T @ left[:, 0])) @ second[:, 1:]
        return moments, information

    def fit(self, target: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """Newton's method, given the sum of x times the score. Also whether the coefficients were still growing."""
        pairs, coefficients = len(self._weights[0]) * len(self._weights[1]), start.copy()
        if self.logistic and not 1e-12 < target[0] / pairs < 1 - 1e-12:  # every pair has the same score
            return np.append(np.sign(target[0] / pairs - 0.5) * 700, 0 * start[1:]), False
        for _ in range(_STEPS):
            moments, information = self.fitted_moments(coefficients)
            gradient = target - moments.sum(axis=0) / 2
            step = _inverse(information) @ gradient
            size = abs(step[0]) + np.ptp(self._features @ step[1:])
            coefficients += step / (max(1, size / 10) if self.logistic else 1)
            if not self.logistic or step @ gradient < 1e-11 * pairs:
                return coefficients, bool(self.logistic and size > 0.1)
        raise SeparationError

    def predict(self, coefficients: np.ndarray) -> Touching:
        """From a row of coefficients for win and one for loss."""
        arms, result = self.arms, Touching(*np.empty((2, len(self.arms.sizes), 2, 2)))
        masses, on = arms.masses, arms.treated[:, None]
        for side, own in enumerate(coefficients):
            basis, mean, _ = self._interpolate(own)
            clusters = np.add.reduceat(basis, arms.starts) / arms.sizes[:, None]
            as_treated, as_control = clusters @ mean, clusters @ mean.T
            seen = np.where(on, as_treated @ (clusters.T @ (masses * ~on)), as_control @ (clusters.T @ (masses * on)))
            itself = (as_treated * clusters).sum(axis=1, keepdims=True) * masses
            result.seen[..., side] = masses * seen
            result.all[..., side] = masses * ((as_treated + as_control) @ (clusters.T @ masses) - 2 * itself)
        return result

    def estimates(self, coefficients: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Of shape (weightings, win and loss), given the total of the scores ``seen``."""
        return solve(seen, self.predict(coefficients).total(), self.arms.pairs.total(), self.arms.probability)

    def estimate_slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """Their derivatives, along a last axis. Each side has its own coefficients, so one shift serves both."""

        def shifted(shift: np.ndarray) -> np.ndarray:
            return self.estimates(coefficients + shift, np.zeros((2, 2))).ravel()

        origin = np.zeros(coefficients.shape[1])
        central = {"order": 2, "maxiter": 1, "initial_step": 1e-4}
        found = differentiate.jacobian(lambda shifts: np.apply_along_axis(shifted, 0, shifts), origin, **central)
        return found.df.reshape(2, 2, -1)

    def _by_cluster(self, treated: np.ndarray, control: np.ndarray) -> np.ndarray:
        """From each person's sums of a score times the others' (1, features), to clusters' sums of x times it."""
        people = np.empty((len(self._features), treated.shape[1]))
        for side, sums, weights, sign in zip(self._sides, (treated, control), self._weights, (1, -1), strict=True):
            people[side] = np.column_stack([sums[:, 0], sign * (sums[:, :1] * weights[:, 1:] - sums[:, 1:])])
        return np.add.reduceat(people, self.arms.starts)

    def _interpolate(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's weights on some points of the index, and the mean and its slope for each two points."""
        index = self._features @ coefficients[1:]
        if self.logistic and np.ptp(index) > _WIDEST:
            raise SeparationError
        points = chebyshev_points(index.min(), index.max()) if self.logistic else np.array([1, -1]) * (index.std() or 1)
        basis = chebyshev_weights(index, points)
        eta = coefficients[0] + points[:, None] - points
        return (basis, expit(eta), expit(eta) * expit(-eta)) if self.logistic else (basis, eta, np.ones_like(eta))


def _inverse(information: np.ndarray) -> np.ndarray:
    """A feature that varies in one cluster alone is lost with that cluster, and is then not needed."""
    return np.linalg.pinv(information, rcond=1e-12, hermitian=True) if information.max() > 1e-200 else 0 * information
