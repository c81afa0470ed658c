"""A stepped-wedge table, checked and encoded once for any of the estimators."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, counted, listing, show
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import numbers, treatment_indicator
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.periods import Timeline, order_periods
from bayesnuis.tables.table import Table, column_names, select, take_rows
from bayesnuis.wedge import schedule
from estimators.wedge.design import EFFECTS, Design

MAX_EFFECTS = 300


@dataclass(frozen=True)
class Trial:
    """The rows analysed, sorted by cluster and period.

    Attributes
    ----------
    table : Table
        Those rows of the user's columns, and where each came from.
    arms : pair
        The treatment column's treated and untreated values.
    """

    table: Table
    design: Design
    timeline: Timeline
    outcome_name: str
    outcome: np.ndarray
    treatment_name: str
    arms: tuple[object, object]
    cluster: Labelled
    period: Labelled
    person: Labelled | None
    covariates: Covariates

    def effect_keys(self) -> pd.DataFrame:
        """Each effect's ``period`` label and ``duration``, missing where they do not apply."""
        period, duration = self.design.keys.T
        labels = pd.Series(self.period.labels[np.maximum(period, 0)])
        labels = labels.astype("Int64") if labels.dtype.kind in "iu" else labels
        durations = pd.Series(duration, dtype="Int64")
        return pd.DataFrame({"period": labels.where(period >= 0), "duration": durations.where(duration >= 0)})

    def effect_names(self) -> list[str]:
        """Each effect in words: "period 2013, duration 2"."""
        names = []
        for period, duration in self.design.keys:
            parts = [f"period {self.period.texts(np.array([period]))[0]}"] if period >= 0 else []
            names.append(", ".join(parts + ([f"duration {duration}"] if duration >= 0 else [])) or "effect")
        return names

    def name_effects(self, positions: Sequence[int] | np.ndarray) -> str:
        """Some effects, for a message."""
        if self.design.effect == "constant":
            return "the effect"
        names = [f"({name})" if "," in name else name for name in np.array(self.effect_names())[positions]]
        return f"the effect{'s' if len(names) > 1 else ''} at {listing(names, most=5, quote=False)}"


def encode_trial(
    data: object,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable,
    covariates: object,
    effect: str,
    start: Hashable | None,
    period_order: object,
    treated: object,
    missing: str,
    notes: Notes,
    individual: Hashable | None = None,
    probabilities: object = None,
    folds: Hashable | None = None,
    canonical: bool = True,
) -> Trial:
    """Check the table against the design's rules, and encode it.

    The arguments are those of `stepped_wedge`, but for ``canonical``. It orders the rows within cells too, so
    that a learner's random draws do not depend on the input's order.
    """
    choose("effect", effect, EFFECTS)
    names = column_names("covariates", covariates)
    roles = [("outcome", outcome), ("cluster", cluster), ("period", period), ("treatment", treatment)]
    roles += [("covariates", name) for name in names] + ([] if start is None else [("start", start)])
    table = select(data, roles, missing, notes, {"individual": individual, "folds": folds}, may_be_blank=["start"])
    frame = table.frame
    values = numbers("outcome", frame[outcome])
    clusters = identify("cluster", frame[cluster])
    periods, timeline = order_periods(frame[period], period_order)
    is_treated, arms = treatment_indicator(frame[treatment], table.label_for(treatment, treated))
    people = None if individual is None else _people(frame[individual], clusters, periods)
    grid = schedule.treatment_grid(treatment, is_treated, arms, clusters, periods, timeline)
    starts = schedule.observed_starts(grid, notes) if start is None else schedule.given_starts(frame[start], grid)
    _require_comparison(treatment, grid)
    known = None if probabilities is None else schedule.known_probabilities(probabilities, starts, timeline, notes)
    if effect in ("duration", "saturated"):
        _warn_of_uneven_steps(timeline, notes)

    usable = _usable_periods(grid, effect, notes)
    rows = np.flatnonzero(usable[periods.codes])
    encoded = encode_covariates(take_rows(frame[names], rows), names, notes)
    keys = [values[rows], *encoded.matrix.T, *([] if people is None else [people.codes[rows]])]
    order = np.lexsort([*(keys if canonical else []), (clusters.codes * len(periods) + periods.codes)[rows]])
    rows, encoded = rows[order], encoded.take(order)

    sequences = np.unique(starts) if known is None else np.array(list(known))
    sequence = np.searchsorted(sequences, starts)
    kept_clusters, kept_periods = clusters.take(rows), periods.take(rows)
    person = None if people is None else people.take(rows)
    design = Design(
        kept_clusters.codes,
        kept_periods.codes,
        None if person is None else person.codes,
        timeline.steps[usable],
        sequences,
        sequence[np.flatnonzero(np.bincount(clusters.codes[rows]))],
        np.bincount(sequence, minlength=len(sequences)),
        None if known is None else np.array(list(known.values())),
        effect,
    )
    kept = table.take(rows)
    trial = Trial(
        kept, design, timeline, str(outcome), values[rows], str(treatment), arms,
        kept_clusters, kept_periods, person, encoded,
    )  # fmt: skip
    _check_sizes(trial)
    _check_covariates(trial, notes)
    return trial


def _people(column: pd.Series, cluster: Labelled, period: Labelled) -> Labelled:
    """A person is a cluster and an id together, so ids may start afresh in each cluster."""
    ids = identify("individual", column)
    pairs, codes = np.unique(cluster.codes * len(ids) + ids.codes, return_inverse=True)
    _, first, counts = np.unique(codes * len(period) + period.codes, return_index=True, return_counts=True)
    if (counts > 1).any():
        row = first[counts > 1][0]
        raise DataError(
            f"individual={show(column.name)} has {counts[counts > 1][0]} rows for {ids.show(ids.codes[row])} in "
            f"cluster {cluster.show(cluster.codes[row])} at period {period.show(period.codes[row])} "
            f"({counted(int((counts > 1).sum()), 'such repeat')}). Remove or average repeated rows, so that a "
            "person has one in each period."
        )
    return Labelled(ids.name, codes, ids.labels[pairs % len(ids)])


def _require_comparison(treatment: Hashable, grid: schedule.Grid) -> None:
    if not (grid.treated.any(axis=0) & grid.untreated.any(axis=0)).any():
        raise DataError(
            f"treatment={show(treatment)} has one sequence: it changes for every cluster at period "
            f"{grid.period.show(grid.treated.any(axis=0).argmax())}, so its effect cannot be told from time. "
            "Include clusters that start in other periods, or never."
        )


def _usable_periods(grid: schedule.Grid, effect: str, notes: Notes) -> np.ndarray:
    usable = np.asarray(grid.untreated.any(axis=0) | (effect in ("constant", "duration")))
    if not usable.all():
        dropped = ~usable[grid.period.codes]
        lost = len(grid.cluster) - len(np.unique(grid.cluster.codes[~dropped]))
        notes.remark(
            f"Every cluster seen is treated in period{'s' if (~usable).sum() > 1 else ''} "
            f"{listing(grid.period.labels[~usable])}, so no effect can be estimated there. Those "
            f"{dropped.sum():,} rows are left out of the fit and the average"
            + (f", and with them {counted(lost, 'cluster')}." if lost else ".")
        )
    return usable


def _warn_of_uneven_steps(timeline: Timeline, notes: Notes) -> None:
    if timeline.uneven:
        notes.warn(
            f"The periods ({listing(timeline.labels, most=12)}) are unevenly spaced, but durations count each as one "
            "step. If a period has no rows, list it in period_order."
        )


def _check_sizes(trial: Trial) -> None:
    design = trial.design
    if len(trial.cluster) < 3:
        raise DataError(
            f"cluster={show(trial.cluster.name)} has only {listing(trial.cluster.labels)}. Standard errors come "
            "from differences between clusters, so give at least three, and preferably twelve or more."
        )
    if np.ptp(trial.outcome) == 0:
        raise DataError(
            f"outcome={show(trial.outcome_name)} is {show(float(trial.outcome[0]))} in every row analysed. "
            "Pass a column that varies."
        )
    effects = len(design.keys)
    if effects > MAX_EFFECTS or effects * design.sizes.size > 2 * 10**8:
        raise DataError(
            f"effect={show(design.effect)} gives {effects:,} effects over {design.sizes.size:,} cluster-periods, "
            f"which is too many (the limit is {MAX_EFFECTS} effects, and 200 million for their product). "
            "Use a simpler effect structure, or pool periods."
        )


def _check_covariates(trial: Trial, notes: Notes) -> None:
    """Adjusting for what treatment decides removes part of its effect, with no other sign of trouble."""
    design, covariates = trial.design, trial.covariates
    sequence = design.sequence[design.cluster]
    treated = (design.durations > 0)[sequence, design.period].astype(np.intp)
    if copies := covariates.decided_by(treated):
        raise DataError(
            f"The covariate {listing(copies)} repeats treatment={show(trial.treatment_name)}, so the covariates "
            "determine who is treated. Remove it."
        )
    # With few clusters to a sequence, a cluster's own covariate can follow the sequence by chance.
    if design.shape[0] - len(design.starts) >= 8:
        of_time = covariates.decided_by(design.period)
        of_schedule = covariates.decided_by(sequence * design.shape[1] + design.period)
        if scheduled := [name for name in of_schedule if name not in of_time]:
            notes.warn(
                f"Sequence and period alone decide {listing(scheduled)}. Adjusting for the treatment schedule biases "
                "the estimate, so remove any covariate that was derived from it."
            )
    if trial.person is not None:
        fixed = covariates.decided_by(trial.person.codes)
        if changing := [name for name in dict.fromkeys(covariates.sources) if name not in fixed]:
            notes.warn(
                f"A person's {listing(changing)} changes between periods. Adjusting for anything that treatment can "
                "affect biases the estimate; if it can, use the baseline value."
            )
