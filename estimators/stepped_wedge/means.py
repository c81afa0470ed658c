"""Each period's mean outcome with and without treatment, from effects that are differences.

The untreated mean is that of the period's outcomes, less the effect that each had. The treated mean adds one effect.
"""

from dataclasses import replace

import numpy as np

from estimators.core.inference import combine
from estimators.core.sandwich import Equation
from estimators.core.scores import DiagonalScores, MappedScores, Scores
from estimators.wedge.design import Design


def means_equation(design: Design, outcome: np.ndarray, effects: Equation, by_cell: bool) -> Equation:
    """For the untreated mean of each of the design's `comparisons` and overall, and then for the treated means.

    With ``by_cell`` every cluster-period counts equally, and otherwise every person.
    """
    weights = 1.0 * (design.sizes > 0) if by_cell else design.sizes
    totals = weights * design.cell_means(outcome[:, None])[..., 0]
    exposed = weights[..., None] * design.indicators[design.sequence]
    untreated = totals - exposed @ effects.estimate
    by_period = untreated.sum(axis=0) / weights.sum(axis=0)

    period, effect = design.comparisons.T
    shown = np.vstack([np.eye(len(period)), design.comparison_shares])
    of_periods = np.tile(shown @ np.eye(design.shape[1])[period], (2, 1))
    of_effects = np.kron([[0], [1]], shown @ np.eye(len(design.keys))[effect])

    def scores(leverage: bool) -> list[Scores]:
        assert effects.scores is not None
        slopes = of_effects - of_periods @ (exposed.sum(axis=0) / weights.sum(axis=0)[:, None])
        direct = MappedScores(DiagonalScores(untreated - weights * by_period, weights), of_periods)
        return [direct, *(MappedScores(part, slopes) for part in effects.scores(leverage))]

    def deleted() -> np.ndarray:
        assert effects.deleted is not None
        without, others = effects.deleted(), exposed.sum(axis=0) - exposed
        gained = np.where(others > 0, others * without[:, None], 0).sum(axis=2)
        left = weights.sum(axis=0) - weights
        means = (totals.sum(axis=0) - totals - gained) / np.where(left > 0, left, np.nan)
        return combine(means, of_periods) + combine(without, of_effects)

    estimate = of_periods @ by_period + of_effects @ effects.estimate
    return replace(effects, estimate=estimate, scores=scores, deleted=deleted)
