"""The jackknife of a stratified Cox model, with Efron's (1977) treatment of ties.

Given its coefficients, a replicate needs only a few Newton steps, each of which is one pass over the people.
"""

import numpy as np

from estimators.core.groups import summing_matrix
from estimators.core.linalg import pseudo_inverse
from estimators.core.replicates import Deletions
from estimators.core.sandwich import Equation
from estimators.core.scores import InfluenceScores

_STEPS, _TOLERANCE = 25, 1e-7
_RECOMPUTED = 100  # the units with most leverage; the first step is close enough for the others


class Cox:
    """``matrix`` has indicators of the arms after the control, and then any covariates. ``unit`` is each person's."""

    def __init__(
        self, time: np.ndarray, failed: np.ndarray, matrix: np.ndarray, stratum: np.ndarray, unit: np.ndarray
    ) -> None:
        self._failed, self._matrix, self._unit = failed, matrix, unit
        # A tie is a stratum and a time. They run from each stratum's first time to its last.
        rank = np.unique(time, return_inverse=True)[1]
        keys, self._tie = np.unique(stratum * len(time) + rank, return_inverse=True)
        self._first, self._end = (
            np.searchsorted(keys // len(time), keys // len(time), side) for side in ("left", "right")
        )
        self._adder = summing_matrix(self._tie, len(keys))
        self._cases = np.flatnonzero(failed)[np.argsort(self._tie[failed], kind="stable")]

    def equation(self, coefficients: np.ndarray, arms: int, deletions: Deletions) -> Equation:
        """For the log hazard ratios of the ``arms`` after the control, at the fitted ``coefficients``."""
        residuals, expected, means = self._terms(coefficients, np.ones(len(self._tie)))
        solver = pseudo_inverse(self._matrix.T * expected @ self._matrix - means.T @ means)[0]
        adder = summing_matrix(self._unit, len(deletions.group))
        slopes = adder @ residuals @ solver
        slopes -= (summing_matrix(deletions.group, len(deletions.sizes)) @ slopes / deletions.sizes[:, None])[
            deletions.group
        ]

        member = np.column_stack([1 - self._matrix[:, :arms].sum(axis=1), self._matrix[:, :arms]])
        shares = adder @ (member * expected[:, None]) / (expected @ member)
        leverage = np.maximum(shares[:, :1], shares[:, 1:])

        def deleted() -> np.ndarray:
            result = coefficients[:arms] - slopes[:, :arms] / np.maximum(1 - leverage, 0.1)
            for unit in np.argsort(-leverage.max(axis=1), kind="stable")[:_RECOMPUTED]:
                count = deletions.sizes[deletions.group[unit]]
                weights = np.where(deletions.group == deletions.group[unit], count / (count - 1), 1.0)
                weights[unit] = 0
                if (found := self._solved(coefficients, weights[self._unit])) is not None:
                    result[unit] = found[:arms]
            return result

        scores = InfluenceScores(slopes[:, :arms], leverage, np.eye(arms))
        return Equation(
            estimate=coefficients[:arms], clusters=len(deletions.group), scores=lambda _: [scores], deletions=deletions,
            deleted=deleted, parameters=len(deletions.sizes),
        )  # fmt: skip

    def _solved(self, start: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """None if the hazard ratios have no finite value, as when an arm is left with no events."""
        coefficients = start
        for _ in range(_STEPS):
            residuals, expected, means = self._terms(coefficients, weights)
            information = self._matrix.T * (weights * expected) @ self._matrix - means.T @ means
            step = pseudo_inverse(information)[0] @ (weights @ residuals)
            coefficients = coefficients + step / max(1, np.abs(step).max())
            if np.abs(step).max() < _TOLERANCE:
                return coefficients
        return None

    def _terms(self, coefficients: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's score residual and expected events, and each event's mean at risk times its weight's root.

        The k-th of a tie's d events, counting from 0, finds each of them still at risk with chance 1 - k / d.
        """
        matrix, tie, failed = self._matrix, self._tie, self._failed[:, None]
        risk = np.exp(np.clip(matrix @ coefficients, -30, 30))
        values = np.column_stack([np.ones(len(risk)), matrix]) * (weights * risk)[:, None]
        leaving, failing = self._adder @ values, self._adder @ (values * failed)
        onward = np.vstack([leaving[::-1].cumsum(axis=0)[::-1], np.zeros(values.shape[1])])

        cases = self._cases[weights[self._cases] > 0]
        own = tie[cases]
        count = np.maximum(np.bincount(own, minlength=len(leaving)), 1)
        gone = ((np.arange(len(own)) - np.searchsorted(own, own)) / count[own])[:, None]
        weight = (np.bincount(own, weights[cases], len(count)) / count)[own, None]
        at_risk = onward[own] - onward[self._end[own]] - gone * failing[own]
        means = at_risk / at_risk[:, :1]  # the first column is 1

        by_tie, hazards = summing_matrix(own, len(count)), weight * means / at_risk[:, :1]
        running = np.vstack([np.zeros(values.shape[1]), (by_tie @ hazards).cumsum(axis=0)])
        faced = running[tie + 1] - running[self._first[tie]] - failed * (by_tie @ (gone * hazards))[tie]
        observed = failed * (matrix - (by_tie @ means[:, 1:] / count[:, None])[tie])
        residuals = observed - risk[:, None] * (matrix * faced[:, :1] - faced[:, 1:])
        return residuals, risk * faced[:, 0], np.sqrt(weight) * means[:, 1:]
