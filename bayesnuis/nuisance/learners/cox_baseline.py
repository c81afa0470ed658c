"""Kalbfleisch and Prentice's baseline for a Cox model. lifelines has only Breslow's, which is wrong at heavy ties."""

import numpy as np

from bayesnuis.nuisance.learners.curves import CERTAIN, FollowUp, Steps


def cox_baseline(data: FollowUp, risk: np.ndarray, strata: np.ndarray, count: int) -> Steps:
    """For ``count`` strata, given each person's relative ``risk``. One that has no rows gets the baseline of all."""
    ranks = data.jump_ranks
    jumps_seen = np.searchsorted(ranks, data.rank, side="right")  # how many a person is at risk for
    totals = np.zeros((count, len(ranks) + 1))
    for stratum in range(count):
        inside = strata == stratum if stratum in strata else np.ones(len(strata), dtype=bool)
        leaving = np.bincount(jumps_seen[inside], risk[inside], len(ranks) + 1)
        at_risk = leaving[::-1].cumsum()[::-1][1:]
        cases = inside & data.case
        totals[stratum, 1:] = _jumps(jumps_seen[cases] - 1, risk[cases], at_risk).cumsum()
    return Steps(data.jump_times, totals)


def _jumps(place: np.ndarray, risk: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Each jump h solves: the sum over its cases of risk / (1 - exp(-h x risk)) is the total risk of those at risk.

    ``place`` and ``risk`` have an entry per case, and ``at_risk`` one per jump.
    """

    def by_jump(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values, len(at_risk))

    cases = by_jump(np.ones(len(place)))
    everyone_fails = by_jump(risk) >= at_risk * (1 - 1e-9)
    finite = (cases > 0) & ~everyone_fails
    jump = np.divide(cases, at_risk, out=np.ones(len(at_risk)), where=finite)
    for _ in range(50):  # Newton's method climbs from Breslow's estimate without overshooting
        chance = -np.expm1(-jump[place] * risk)
        excess = by_jump(risk / chance) - at_risk
        slope = by_jump(risk**2 * (1 - chance) / chance**2)
        jump += np.divide(excess, slope, out=np.zeros(len(at_risk)), where=finite)
        if np.all(np.abs(excess[finite]) < 1e-12 * at_risk[finite]):
            break
    return np.where(finite, jump, CERTAIN * (cases > 0))
