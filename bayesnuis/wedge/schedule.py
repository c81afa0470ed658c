"""When each cluster of a stepped-wedge trial starts treatment, and with what probability."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bayesnuis.errors import DataError, counted, is_number, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.labels import Labelled, distinct, per_cluster
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.periods import Timeline

NEVER = ("never", "0", "-1", "inf")


@dataclass(frozen=True)
class Grid:
    """Which cells have treated rows and which have untreated ones, each of shape (clusters, periods)."""

    cluster: Labelled
    period: Labelled
    timeline: Timeline
    treated: np.ndarray
    untreated: np.ndarray

    @classmethod
    def of(
        cls, treated: np.ndarray, rows: np.ndarray, cluster: Labelled, period: Labelled, timeline: Timeline
    ) -> "Grid":
        """From whether each of these ``rows`` is treated."""
        marks = np.zeros((2, len(cluster), len(period)), dtype=bool)
        marks[treated.astype(int), cluster.codes[rows], period.codes[rows]] = True
        return cls(cluster, period, timeline, marks[1], marks[0])

    def place(self, cells: np.ndarray) -> tuple[str, str, str]:
        """For a message: the first marked cell's cluster and period, and how many clusters have one."""
        cluster, period = np.argwhere(cells)[0]
        count = f"{cells.any(axis=1).sum():,} of {counted(len(cells), 'cluster')}"
        return self.cluster.show(cluster), self.period.show(period), count


def check_treatment(name: object, arms: tuple[object, object], grid: Grid) -> None:
    """Refuse treatment that varies within a cell or switches off."""
    named, period = f"treatment={show(name)}", grid.period
    advice = "If the column records treatment received, pass the randomised schedule instead."
    if (mixed := grid.treated & grid.untreated).any():
        where, when, count = grid.place(mixed)
        raise DataError(
            f"{named} is both {show(arms[0])} and {show(arms[1])} in cluster {where} at period {when} (it is mixed "
            f"in {count}). A cluster has one treatment in each period. {advice}"
        )
    if (stopped := np.logical_or.accumulate(grid.treated, axis=1) & grid.untreated).any():
        where, when, count = grid.place(stopped)
        raise DataError(
            f"{named} returns from {show(arms[0])} to {show(arms[1])} in cluster {where} at period {when} (it does "
            f"so in {count}). In a stepped wedge a cluster stays treated once it starts. {advice} Periods were "
            f"taken in the order {listing(period.labels, most=12)}; if that is wrong, give period_order."
        )


def observed_starts(grid: Grid, transition: int, notes: Notes) -> np.ndarray:
    """Each cluster's first step seen treated, with a warning where a missing cell may hide an earlier one.

    A gap just as long as the transition is taken to be that.
    """
    steps = grid.timeline.steps
    starts = np.where(grid.treated, steps, np.inf).min(axis=1)
    last_untreated = np.where(grid.untreated, steps, steps[0] - 1).max(axis=1)
    gap = np.minimum(starts, steps[-1] + 1) - last_untreated - 1
    in_transition = (gap == transition) | (np.isinf(starts) & (gap <= transition))
    starts = np.where(in_transition & (gap > 0), last_untreated + 1, starts)
    hidden = (gap > 0) & ~in_transition
    if hidden.any():
        notes.warn(
            f"Missing periods hide when treatment began in {counted(int(hidden.sum()), 'cluster')} "
            f"({listing(grid.cluster.labels[hidden], most=5)}). Each is taken to start when first seen treated, or "
            "never, which can misplace its sequence and durations. Pass start= with the randomised first period."
        )
    return starts


def given_starts(column: pd.Series, grid: Grid) -> np.ndarray:
    """Each cluster's starting step from the user's column, checked against any treatment seen.

    Blank, "never", or a value past the last period means never treated. So do 0 and -1, in a cluster
    never seen treated, unless they are periods.
    """
    named, blank = f"start={show(column.name)}", is_blank(column)
    found = [np.nan]
    codes = np.zeros(len(column), dtype=np.intp)
    if not blank.all():
        filled, labels = distinct("start", column[~blank])
        codes[~blank], found = filled + 1, found + labels.tolist()
    values = Labelled(str(column.name), codes, pd.Index(found, dtype=object))
    of_clusters = per_cluster(
        "start", values, grid.cluster, "Give each cluster's first treated period in all its rows."
    )

    steps = [np.inf, *(grid.timeline.locate(label) for label in found[1:])]
    starts = np.empty(len(of_clusters))
    for cluster, code in enumerate(of_clusters):
        step = steps[code]
        if (step is None or step < 0) and plain(found[code]).casefold() in NEVER and not grid.treated[cluster].any():
            step = np.inf
        if step is None:
            raise DataError(
                f"{named} is {show(found[code])} in cluster {grid.cluster.show(cluster)}, which is not one of the "
                f"periods ({listing(grid.timeline.labels)}). Use a period's label, or leave it blank if never "
                "treated. A period with no rows can be listed in period_order."
            )
        starts[cluster] = step

    due = grid.timeline.steps >= starts[:, None]
    if (wrong := np.where(due, grid.untreated, grid.treated)).any():
        where, when, count = grid.place(wrong)
        raise DataError(
            f"{named} is {values.show(of_clusters[wrong.any(axis=1).argmax()])} in cluster {where}, but that cluster "
            f"is {'untreated' if due[wrong][0] else 'treated'} at period {when} (the two disagree in {count}). "
            "Make start the first treated period, and treatment follow it."
        )
    return starts


def known_probabilities(given: object, starts: np.ndarray, timeline: Timeline, notes: Notes) -> dict[float, float]:
    """The probability of each starting step; what is left of 1 goes to never being treated."""
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        raise DataError(
            f"probabilities={show(given)} must map each starting period to its probability, "
            f"such as {{{show(timeline.labels[-1])}: 0.25, ...}}."
        )
    result: dict[float, float] = {}
    for label, value in given.items():
        step = np.inf if label == "never" else timeline.locate(label)
        if step is None or (step < 0 and step not in starts):
            raise DataError(
                f"probabilities has the key {show(label)}, which is not one of the periods "
                f"({listing(timeline.labels)}). Use their labels; what is left of 1 is never treated."
            )
        if not is_number(value) or not 0 <= value <= 1:
            raise DataError(f"probabilities gives {show(value)} for {show(label)}. Give a number from 0 to 1.")
        if np.isfinite(step) and step in result:
            raise DataError(f"probabilities names period {show(label)} twice. Give it once.")
        result[step] = result.get(step, 0) + float(value)
    total = sum(result.values())
    if total > 1 + 1e-6:
        raise DataError(f"probabilities add up to {total:.7g}. They must add up to at most 1.")
    if total < 1 - 1e-6:
        result[np.inf], total = result.get(np.inf, 0) + 1 - total, 1
    result = {step: value / total for step, value in sorted(result.items()) if value > 0}
    for step in np.unique(starts):
        if step not in result:
            start = "are never treated" if np.isinf(step) else f"start in period {start_label(step, timeline)}"
            raise DataError(
                f"probabilities leaves no chance for the {counted(int((starts == step).sum()), 'cluster')} that "
                f"{start}. Give every sequence that occurs a probability; what is left of 1 is never treated."
            )
    tails = [stats.binomtest(int((starts == step).sum()), len(starts), min(p, 1)).pvalue for step, p in result.items()]
    if min(tails) * len(tails) < 0.001:
        notes.warn(
            "The numbers of clusters in the sequences are very unlikely under the given probabilities. "
            "Check them, or leave them out to use the observed shares."
        )
    return result


def start_label(step: float, timeline: Timeline) -> str:
    """A starting step in the user's terms."""
    if np.isinf(step):
        return "never"
    if step < 0:
        return plain(timeline.labels[0] + step * (timeline.spacing or 1))
    return plain(timeline.labels[int(step)])
