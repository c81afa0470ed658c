"""Aalen and Johansen's (1978) risk of one cause, which with no other is one minus Kaplan and Meier's curve.

At each time r of an event, h is the weighted share of those at risk who have any event, and h1 the share who have
that of interest. S is the product of 1 - h. The risk by t is the sum over r <= t of S(r-) h1(r), and the time lost to
it by t is the same sum with each term multiplied by t - r.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Followed:
    """Each person's ``time``, whether it ``ended`` in any event, and whether they ``failed`` of the one wanted."""

    time: np.ndarray
    ended: np.ndarray
    failed: np.ndarray

    def take(self, rows: np.ndarray) -> "Followed":
        return Followed(self.time[rows], self.ended[rows], self.failed[rows])

    @cached_property
    def jumps(self) -> np.ndarray:
        return np.unique(self.time[self.ended])

    @cached_property
    def reach(self) -> np.ndarray:
        """How many of the jumps each person is at risk for. Events precede censorings at the same time."""
        return np.searchsorted(self.jumps, self.time, side="right")

    def known_until(self) -> float:
        """The curve is undefined after the longest follow-up, unless all who were followed that long had an event."""
        return np.inf if self.ended[self.time == self.time.max()].all() else float(self.time.max())


class Incidence:
    """Under a weight for each person. Past the last of them, the curve stays level."""

    def __init__(self, people: Followed, weights: np.ndarray) -> None:
        self._people, self._weights = people, weights

        def by_jump(values: np.ndarray) -> np.ndarray:
            return np.bincount(people.reach, values, len(people.jumps) + 1)[1:]

        at_risk = by_jump(weights)[::-1].cumsum()[::-1]
        self._at_risk = np.where(at_risk > 0, at_risk, np.inf)
        self._any, self._own = (by_jump(weights * own) / self._at_risk for own in (people.ended, people.failed))
        self._surviving = np.append(1, np.cumprod(1 - self._any))[:-1]

    def at(self, times: np.ndarray, areas: bool = False) -> np.ndarray:
        """The risk by each time or, with ``areas``, the mean time free of the event up to it."""
        jumps, gains = self._people.jumps, self._surviving * self._own
        passed = np.searchsorted(jumps, times, side="right")
        risks = np.minimum(np.append(0, gains.cumsum())[passed], 1)
        return times * (1 - risks) + np.append(0, (gains * jumps).cumsum())[passed] if areas else risks

    def slopes(self, time: float, area: bool = False) -> np.ndarray:
        """The derivative of `at` in the logarithm of each person's weight."""
        people = self._people
        loading = -np.maximum(time - people.jumps, 0) if area else 1.0 * (people.jumps <= time)
        terms = self._surviving * self._own * loading
        later = terms[::-1].cumsum()[::-1] - terms
        # What one more event at a jump adds there, and what it takes from the later jumps by leaving no one for them.
        direct = self._surviving * loading / self._at_risk
        removed = later / np.where(self._any < 1 - 1e-12, 1 - self._any, np.inf) / self._at_risk
        expected = (self._own * direct - self._any * removed).cumsum()
        direct, removed, expected = (np.append(0, own)[people.reach] for own in (direct, removed, expected))
        return self._weights * (people.failed * direct - people.ended * removed - expected)
