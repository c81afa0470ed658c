"""Z(t): a stand-in for 1(T <= t) under censoring, unbiased if either the event or the censoring curve is right.

With S(r) = P(T > r), G(r-) = P(C >= r) and h the event hazard,

    Z(t) = 1 - S(t) + S(t) sum over r <= t of [1(event at r) - 1(at risk at r) h(r)] / [S(r) G(r-)].

Events precede censorings at the same time. The sum is carried forward multiplied by S, so nothing is ever
divided by S, nor by G at t itself, which is zero when a study ends at t.

With competing risks, S and h are those of any event, and the cause of interest has a share q(r) of that hazard. The
stand-in for failing of that cause by t is then

    the sum over r <= t of q(r) dZ(r)  +  1(any event by t) [1(it is of that cause) - q(T)] / G(T-).

It is unbiased if G is right, or if both S and q are.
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
    """From minus the log survival just before each knot and at it, with the knots along the last axis."""
    rises = np.maximum(before[..., 1:] - after[..., :-1], 0)
    return Hazards(-np.expm1(-np.maximum(after - before, 0)), rises / np.diff(knots))


def restricted_means(before: np.ndarray, after: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The area under the same curves up to each knot, along the last axis."""
    pieces = np.diff(knots) * np.exp(-after[..., :-1]) * exprel(np.minimum(after[..., :-1] - before[..., 1:], 0))
    return np.concatenate([np.zeros_like(after[..., :1]), pieces.cumsum(axis=-1)], axis=-1)


def shares_of(cause: Hazards, every: Hazards) -> Hazards:
    """q, at the knots and between them. It is 0 where there is no hazard."""
    pairs = (cause.atoms, every.atoms), (cause.rates, every.rates)
    return Hazards(*(np.minimum(own / np.where(whole > 0, whole, 1), 1) for own, whole in pairs))


def of_one_cause(
    before: np.ndarray, after: np.ndarray, areas: np.ndarray, knots: np.ndarray, shares: Hazards
) -> tuple[np.ndarray, np.ndarray]:
    """One cause's risk at each knot, and the area under 1 minus that.

    They come from the risk of any event just ``before`` and ``after`` each knot, and the ``areas`` under 1 minus that.
    """
    gains, width = shares.atoms * (after - before), np.diff(knots)
    gains[..., 1:] += shares.rates * (before[..., 1:] - after[..., :-1])
    risks = gains.cumsum(axis=-1)
    lost_within = width * (1 - after[..., :-1]) - np.diff(areas, axis=-1)  # to the interval's own events
    pieces = width * (1 - risks[..., :-1]) - shares.rates * lost_within
    return risks, np.concatenate([np.zeros_like(after[..., :1]), pieces.cumsum(axis=-1)], axis=-1)


def pseudo_outcomes(
    time: np.ndarray,
    event: np.ndarray,
    knots: np.ndarray,
    failure: Hazards,
    censoring: Hazards,
    floor: float,
    cause: tuple[np.ndarray, Hazards] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Z at every knot, and the area under 1 - Z up to it, each of shape (people, knots).

    Z need be neither monotone nor between 0 and 1. ``floor`` is the least value that G is allowed; it must be
    positive. With competing risks, ``cause`` has whose event is of that cause, and its `shares_of` the hazard.
    """
    earlier, outcomes, areas = np.zeros((3, len(knots), len(time)))
    at_event = np.ones(len(time))  # G just before each person's own time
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
            if cause is not None:
                at_event = np.where(time > start, uncensored * np.exp(-loss * exposure), at_event)
            uncensored = uncensored * np.exp(-loss * width)
        earlier[place] = 1 - remaining
        hazard = failure.atoms[:, place]
        surprise = (event & (time == knot)) - (time >= knot) * hazard
        remaining = remaining * (1 - hazard) - surprise / np.maximum(uncensored, floor)
        uncensored = uncensored * (1 - censoring.atoms[:, place])
        outcomes[place] = 1 - remaining
    if cause is None:
        return outcomes.T, areas.T
    risks, free = of_one_cause(earlier.T, outcomes.T, areas.T, knots, cause[1])
    surprise = (event * (cause[0] - _at_own_time(cause[1], time, knots)) / np.maximum(at_event, floor))[:, None]
    return risks + surprise * (time[:, None] <= knots), free - surprise * np.maximum(knots - time[:, None], 0)


def _at_own_time(values: Hazards, time: np.ndarray, knots: np.ndarray) -> np.ndarray:
    person, end = np.arange(len(time)), np.minimum(np.searchsorted(knots, time), len(knots) - 1)
    between = np.pad(values.rates, ((0, 0), (1, 0)))
    return np.where(time == knots[end], values.atoms[person, end], between[person, end])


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
