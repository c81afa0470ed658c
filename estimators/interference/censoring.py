"""Z(t): a stand-in for 1(T <= t) under censoring, unbiased if either the event or the censoring curve is right.

With S(r) = P(T > r), G(r-) = P(C >= r) and h the event hazard,

    Z(t) = 1 - S(t) + S(t) sum over r <= t of [1(event at r) - 1(at risk at r) h(r)] / [S(r) G(r-)].

Events precede censorings at the same time. The sum is carried forward multiplied by S, so nothing is ever
divided by S, nor by G at t itself, which is zero when a study ends at t.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel


@dataclass(frozen=True)
class Hazards:
    """Each person's hazard on shared knots, the first of which is time 0.

    Attributes
    ----------
    atoms : ndarray of shape (people, knots)
        The chance of the event at each knot, for someone still at risk. A step curve has only these.
    rates : ndarray of shape (people, knots - 1)
        The constant hazard between each knot and the next.
    """

    atoms: np.ndarray
    rates: np.ndarray


def pseudo_outcomes(
    time: np.ndarray, event: np.ndarray, knots: np.ndarray, failure: Hazards, censoring: Hazards, floor: float
) -> np.ndarray:
    """Z at every knot, of shape (people, knots). It need be neither monotone nor between 0 and 1.

    ``floor`` is the least value that G is allowed; it must be positive.
    """
    result = np.empty((len(time), len(knots)))
    remaining, uncensored = np.ones((2, len(time)))  # 1 - Z, and G
    for place, knot in enumerate(knots):
        if place:
            start = knots[place - 1]
            rate, loss, width = failure.rates[:, place - 1], censoring.rates[:, place - 1], knot - start
            failed = event & (time > start) & (time < knot)
            exposure = np.clip(time - start, 0, width)
            change = _across_interval(failed, exposure, width, rate, loss, np.maximum(uncensored, floor), floor)
            remaining = remaining * np.exp(-rate * width) - change
            uncensored = uncensored * np.exp(-loss * width)
        hazard = failure.atoms[:, place]
        surprise = (event & (time == knot)) - (time >= knot) * hazard
        remaining = remaining * (1 - hazard) - surprise / np.maximum(uncensored, floor)
        uncensored = uncensored * (1 - censoring.atoms[:, place])
        result[:, place] = 1 - remaining
    return result


def _across_interval(
    failed: np.ndarray,
    exposure: np.ndarray,
    width: float,
    rate: np.ndarray,
    loss: np.ndarray,
    uncensored: np.ndarray,
    floor: float,
) -> np.ndarray:
    """An interval's terms of the sum, times S at its end. G falls at the rate ``loss`` until it meets the floor."""
    to_floor = np.divide(np.log(uncensored / floor), loss, out=np.full(len(loss), np.inf), where=loss > 0)
    falling = np.minimum(exposure, to_floor)
    level = exposure - falling
    weight = np.exp(loss * falling) / uncensored
    at_risk = falling * exprel(-(rate + loss) * falling) * np.exp(-rate * level) + level * exprel(-rate * level)
    return weight * np.exp(-rate * (width - exposure)) * (failed - rate * at_risk)
