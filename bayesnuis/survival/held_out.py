"""From one repeat's fitted curves to each person's predicted risks and censoring-weighted scores."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.interface import Fit
from bayesnuis.nuisance.learners.curves import Curve
from estimators.survival.incidence import Followed
from estimators.survival.scores import Hazards, hazards_from, of_one_cause, pseudo_outcomes, restricted_means, shares_of

AREA_KNOTS = 16  # for the model's restricted mean, whose error the weighted residuals correct
_ENTRIES = 2**21  # in the largest array of one step
_EXACT_ENTRIES, _LEAST_KNOTS = 5 * 10**7, 400  # people times knots, past which curves with many steps are thinned


class HeldOut:
    """Its columns are the risks by the ``times``, and then the restricted means up to them."""

    def __init__(self, people: Followed, times: np.ndarray, fitted: Mapping[str, CrossFit], repeat: int) -> None:
        self._people, self._times, self._fitted, self._repeat = people, times, fitted, repeat
        self._events = [name for name in ("survival", "competing") if name in fitted]

    def predicted(self, fold: int, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        """By that fold's fits. ``treatment`` has shape (rows, settings, its columns), and so the result."""
        knots = self._knots(fold, self._events, AREA_KNOTS)
        own, (before, after) = self._event_curves(fold, rows, treatment, knots)
        risks, areas = -np.expm1(-after), restricted_means(before, after, knots)
        if own is not None:
            shares = shares_of(_hazards(own, knots), hazards_from(before, after, knots))
            risks, areas = of_one_cause(-np.expm1(-before), risks, areas, knots, shares)
        wanted = np.searchsorted(knots, self._times)
        return np.dstack([risks[..., wanted], areas[..., wanted]])

    def scores(self, floor: float) -> Iterator[tuple[int, np.ndarray, np.ndarray, int]]:
        """In batches: a fold, some of its rows, their scores, and how many of them the censoring floor touches."""
        survival, most = self._fitted["survival"], max(_LEAST_KNOTS, _EXACT_ENTRIES // len(self._people.time))
        for fold in np.unique(survival.folds.of_rows[self._repeat]):
            held, knots = (
                survival.folds.held_out(self._repeat, fold),
                self._knots(fold, [*self._events, "censoring"], most),
            )
            wanted = np.searchsorted(knots, self._times)
            for rows in np.array_split(held, min(1 + len(held) * len(knots) // _ENTRIES, len(held))):
                seen, people = survival.learner.task.observed[rows, None], self._people.take(rows)
                own, every = self._event_curves(fold, rows, seen, knots)
                leaving = self._both_sides("censoring", fold, rows, seen, knots)[:, :, 0]
                failure, censoring = _hazards(every[:, :, 0], knots), _hazards(leaving, knots)
                cause = None if own is None else (people.failed, shares_of(_hazards(own[:, :, 0], knots), failure))
                values = pseudo_outcomes(people.time, people.ended, knots, failure, censoring, floor, cause)
                floored = int((_just_before(people.time, knots, *leaving) > -np.log(floor)).sum())
                yield fold, rows, np.hstack([part[:, wanted] for part in values]), floored

    def _event_curves(
        self, fold: int, rows: np.ndarray, treatment: np.ndarray, knots: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """`_both_sides` for the cause of interest, if others compete with it; and for any event."""
        own, *others = (self._both_sides(name, fold, rows, treatment, knots) for name in self._events)
        return (own, own + others[0]) if others else (None, own)

    def _curve(self, name: str, fold: int) -> tuple[Curve, Fit]:
        fitted = self._fitted[name]
        assert isinstance(fitted.learner, Curve)
        return fitted.learner, fitted.fits[self._repeat][fold]

    def _knots(self, fold: int, names: Sequence[str], most: int) -> np.ndarray:
        """Where these curves change. If that is too often, a share of those places, but every heavy tie."""
        knots = np.unique(np.concatenate([curve.knots(fit) for curve, fit in (self._curve(n, fold) for n in names)]))
        ties = self._heavy_ties if len(knots) > most else knots[:0]
        return np.unique([0, *_thinned(knots[knots <= self._times[-1]], most), *ties, *self._times])

    @cached_property
    def _heavy_ties(self) -> np.ndarray:
        values, counts = np.unique(self._people.time, return_counts=True)
        return values[(counts >= 0.01 * counts.sum()) & (values <= self._times[-1])]

    def _both_sides(
        self, name: str, fold: int, rows: np.ndarray, treatment: np.ndarray, knots: np.ndarray
    ) -> np.ndarray:
        """The cumulative hazard just before each knot and at it, of shape (2, rows, settings, knots)."""
        (curve, fit), count = self._curve(name, fold), len(knots)
        with failing_as(f"The {name} model failed to predict"):
            values = curve.cumulative(fit, rows, treatment, np.tile(knots, 2), np.arange(2 * count) < count)
        return np.moveaxis(values.reshape(*values.shape[:2], 2, count), 2, 0)


def _hazards(sides: np.ndarray, knots: np.ndarray) -> Hazards:
    return hazards_from(sides[0], sides[1], knots)


def _thinned(knots: np.ndarray, most: int) -> np.ndarray:
    return knots[np.unique(np.linspace(0, len(knots) - 1, min(most, len(knots))).astype(int))]


def _just_before(time: np.ndarray, knots: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The cumulative hazard just before each person's own time, or the last knot if that is earlier."""
    time, person = np.minimum(time, knots[-1]), np.arange(len(time))
    end = np.searchsorted(knots, time)
    start = np.maximum(end - 1, 0)
    left = np.divide(knots[end] - time, knots[end] - knots[start], out=np.zeros(len(time)), where=end > 0)
    return (1 - left) * before[person, end] + left * after[person, start]
