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


def hazards_from(before: np.ndarray, after: np.ndarray, knots: np.ndarray) -> Hazards:
    """From minus the log survival just before each knot and at it, each of shape (people, knots)."""
    rises = np.maximum(before[:, 1:] - after[:, :-1], 0)
    return Hazards(-np.expm1(-np.maximum(after - before, 0)), rises / np.diff(knots))


def restricted_means(before: np.ndarray, after: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The area under the same curves up to each knot, along the last axis."""
    pieces = np.diff(knots) * np.exp(-after[..., :-1]) * exprel(np.minimum(after[..., :-1] - before[..., 1:], 0))
    return np.concatenate([np.zeros_like(after[..., :1]), pieces.cumsum(axis=-1)], axis=-1)


def pseudo_outcomes(
    time: np.ndarray, event: np.ndarray, knots: np.ndarray, failure: Hazards, censoring: Hazards, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Z at every knot, and the area under 1 - Z up to it, each of shape (people, knots).

    Z need be neither monotone nor between 0 and 1. ``floor`` is the least value that G is allowed; it must be
    positive.
    """
    outcomes, areas = np.zeros((2, len(knots), len(time)))
    remaining, uncensored = np.ones((2, len(time)))  # 1 - Z, and G
    for place, knot in enumerate(knots):
        if place:
            start = knots[place - 1]
            rate, loss, width = failure.rates[:, place - 1], censoring.rates[:, place - 1], knot - start
            failed = event & (time > start) & (time < knot)
            exposure = np.clip(time - start, 0, width)
            fall, area = _across_interval(failed, exposure, width, rate, loss, np.maximum(uncensored, floor), floor)
            areas[place] = areas[place - 1] + remaining * width * exprel(-rate * width) - area
            remaining = remaining * np.exp(-rate * width) - fall
            uncensored = uncensored * np.exp(-loss * width)
        hazard = failure.atoms[:, place]
        surprise = (event & (time == knot)) - (time >= knot) * hazard
        remaining = remaining * (1 - hazard) - surprise / np.maximum(uncensored, floor)
        uncensored = uncensored * (1 - censoring.atoms[:, place])
        outcomes[place] = 1 - remaining
    return outcomes.T, areas.T


def _across_interval(
    failed: np.ndarray,
    exposure: np.ndarray,
    width: float,
    rate: np.ndarray,
    loss: np.ndarray,
    uncensored: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """An interval's terms of the sum times S: their value at its end, and their integral over it.

    G falls at the rate ``loss`` until it meets the floor.
    """
    to_floor = np.divide(np.log(uncensored / floor), loss, out=np.full(len(loss), np.inf), where=loss > 1e-300)
    falling = np.minimum(exposure, to_floor)
    level, rest = exposure - falling, width - exposure
    weight, onward = np.exp(loss * falling) / uncensored, np.exp(-rate * rest)
    at_risk = falling * exprel(-(rate + loss) * falling) * np.exp(-rate * level) + level * exprel(-rate * level)
    followed = falling * exprel(-loss * falling) + level
    area = failed * rest * exprel(-rate * rest) - followed + onward * at_risk
    return weight * onward * (failed - rate * at_risk), weight * area
