"""A stepped-wedge table, checked and encoded once for any of the estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, counted, listing, show
from bayesnuis.notes import Notes
from bayesnuis.tables.amounts import read_amounts, size_column
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.missing import Modelled
from bayesnuis.tables.periods import Timeline
from bayesnuis.tables.strata import read_strata
from bayesnuis.tables.table import Table, take_rows
from bayesnuis.wedge import schedule
from bayesnuis.wedge.columns import Columns, Rollout, read_rollout, select_columns
from estimators.core.groups import summing_matrix
from estimators.wedge.design import EFFECTS, Design

MAX_EFFECTS = 300
_MODELLED = {
    True: Modelled(("outcome", "covariates")),
    False: Modelled(("covariates",), "This analysis has no model for a lost outcome. bn.stepped_wedge has one."),
}


@dataclass(frozen=True)
class Trial:
    """The rows analysed, sorted by cluster and period.

    Attributes
    ----------
    table : Table
        Those rows of the user's columns, and where each came from.
    outcome, size : ndarray
        Each row's outcome, as a mean over its ``trials`` or ``exposure``, or NaN if it was lost; and that amount.
    kind : {"", "trials", "exposure"}
    arms : pair
        The treatment column's treated and untreated values, if there is one.
    """

    table: Table
    design: Design
    timeline: Timeline
    outcome_name: str
    outcome: np.ndarray
    size_name: str
    size: np.ndarray
    kind: str
    treatment_name: str
    arms: tuple[object, object] | None
    stratum: Labelled
    cluster: Labelled
    period: Labelled
    person: Labelled | None
    covariates: Covariates

    @property
    def scatter(self) -> np.ndarray:
        return self.design.scatter(np.where(np.isnan(self.outcome), np.nanmean(self.outcome), self.outcome))

    @property
    def treated(self) -> np.ndarray:
        return self.design.by_row(self.design.durations[self.design.sequence] > 0)

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    @property
    def start_codes(self) -> np.ndarray:
        """Each cluster's sequence, whatever its stratum."""
        return np.unique(self.design.starts, return_inverse=True)[1][self.design.sequence]

    def effect_keys(self, keys: np.ndarray | None = None) -> pd.DataFrame:
        """The ``period`` label and ``duration`` of each effect, or of other ``keys``; missing where they are -1."""
        period, duration = (self.design.keys if keys is None else keys).T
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
    data: object, columns: Columns, effect: str, missing: str, notes: Notes, cross_fitted: bool = True
) -> Trial:
    """Check the table against the design's rules, and encode it.

    A ``cross_fitted`` analysis can model lost outcomes. Its rows are ordered within cells too, so that a learner's
    random draws do not depend on the input's order.
    """
    choose("effect", effect, EFFECTS)
    table, names, strata_names = select_columns(data, columns, missing, _MODELLED[cross_fitted], notes)
    frame, size_name = table.frame, size_column(columns.trials, columns.exposure)
    total, size = read_amounts(table, columns.outcome, size_name, notes)
    clusters = identify("cluster", frame[columns.cluster])
    rollout = read_rollout(table, columns, clusters, notes)
    periods, timeline = rollout.grid.period, rollout.grid.timeline
    people = None if columns.individual is None else _people(frame[columns.individual], clusters, periods)
    strata = read_strata(frame, strata_names, clusters)
    known = None
    if columns.probabilities is not None:
        known = schedule.known_probabilities(columns.probabilities, rollout.starts, timeline, notes)
    if effect in ("duration", "saturated") or rollout.transition:
        _warn_of_uneven_steps(timeline, notes)

    stratum_of = np.zeros(len(clusters), dtype=np.intp)
    stratum_of[clusters.codes] = strata.codes
    usable = (size > 0) & ~rollout.waiting
    usable &= _in_observed_cells(clusters, periods, usable, usable & ~np.isnan(total), notes)
    usable &= _in_usable_periods(rollout.grid, strata, stratum_of, usable, effect, notes)
    rows = np.flatnonzero(usable & _in_informative_strata(rollout, strata, usable, notes))
    encoded = encode_covariates(take_rows(frame[names], rows), names, notes)
    keys = [size[rows], total[rows], *encoded.matrix.T, *([] if people is None else [people.codes[rows]])]
    order = np.lexsort([*(keys if cross_fitted else []), (clusters.codes * len(periods) + periods.codes)[rows]])
    rows, encoded = rows[order], encoded.take(order)

    kind, size = "" if size_name is None else table.roles[size_name], size[rows]
    design = _design(rollout, stratum_of, known, rows, effect)
    person = None if people is None else people.take(rows)
    weights = {"": None, "trials": size, "exposure": size / size.mean()}[kind]
    design = replace(design, person=None if person is None else person.codes, weights=weights, counted=kind == "trials")
    trial = Trial(
        table.take(rows), design, timeline, str(columns.outcome), total[rows] / size, str(size_name) if kind else "",
        size, kind, "treatment" if columns.treatment is None else str(columns.treatment), rollout.arms,
        strata.take(rows), clusters.take(rows), periods.take(rows), person, encoded,
    )  # fmt: skip
    _check_sizes(trial)
    _check_covariates(trial, notes)
    return trial


def _design(rollout: Rollout, stratum_of: np.ndarray, known: dict | None, rows: np.ndarray, effect: str) -> Design:
    """A sequence is a stratum and a start. Its count includes the clusters that have no rows left."""
    cluster, period = rollout.grid.cluster, rollout.grid.period
    seen, periods = np.unique(cluster.codes[rows]), np.unique(period.codes[rows])
    strata, starts = np.unique(stratum_of[seen]), np.unique(rollout.starts) if known is None else np.array(list(known))
    kinds = np.searchsorted(strata, stratum_of) * len(starts) + np.searchsorted(starts, rollout.starts)
    randomised = kinds[np.isin(stratum_of, strata)]
    sequences = np.unique(randomised) if known is None else np.arange(len(starts))
    return Design(
        cluster=cluster.take(rows).codes,
        period=period.take(rows).codes,
        person=None,
        steps=rollout.grid.timeline.steps[periods],
        starts=starts[sequences % len(starts)],
        stratum=sequences // len(starts),
        sequence=np.searchsorted(sequences, kinds[seen]),
        counts=np.bincount(np.searchsorted(sequences, randomised), minlength=len(sequences)),
        probabilities=None if known is None else np.array(list(known.values())),
        effect=effect,
        transition=rollout.transition,
    )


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


def _in_observed_cells(
    cluster: Labelled, period: Labelled, rows: np.ndarray, seen: np.ndarray, notes: Notes
) -> np.ndarray:
    """For each row. A prediction in place of a whole cell would hold no effect of treatment, and claim no error."""
    if not seen.any():
        raise DataError("The outcome is blank in every row that can be analysed. Fill it in.")
    cell = cluster.codes * len(period) + period.codes
    observed = np.bincount(cell, seen)[cell] > 0
    if len(empty := np.unique(cell[rows & ~observed])):
        names = [f"{cluster.show(code // len(period))} at {period.show(code % len(period))}" for code in empty[:6]]
        notes.warn(
            f"No outcome was observed in {counted(len(empty), 'cluster-period')} ({', '.join(names[:5])}"
            f"{', ...' if len(empty) > 5 else ''}). Their {counted(int((rows & ~observed).sum()), 'row')} could not be "
            "weighted for, and were left out, as they are from tipping_point(). That is unbiased only if losing a "
            "whole cluster-period is unrelated to its outcomes."
        )
    return observed


def _in_usable_periods(
    grid: schedule.Grid, strata: Labelled, stratum_of: np.ndarray, rows: np.ndarray, effect: str, notes: Notes
) -> np.ndarray:
    """For each row. An effect for one period needs untreated clusters in that period and stratum."""
    compared = summing_matrix(stratum_of, len(strata)) @ grid.untreated > 0
    usable = compared[strata.codes, grid.period.codes] | (effect in ("constant", "duration"))
    if (dropped := rows & ~usable).any():
        labels = grid.period.labels[np.unique(grid.period.codes[dropped])]
        lost = len(np.setdiff1d(grid.cluster.codes[dropped], grid.cluster.codes[rows & usable]))
        notes.remark(
            f"Every cluster seen{' in some stratum' if len(strata) > 1 else ''} is treated in "
            f"period{'s' if len(labels) > 1 else ''} {listing(labels)}, so no effect can be estimated there. Those "
            f"{dropped.sum():,} rows are left out of the fit and the average"
            + (f", and with them {counted(lost, 'cluster')}." if lost else ".")
        )
    return usable


def _in_informative_strata(rollout: Rollout, strata: Labelled, rows: np.ndarray, notes: Notes) -> np.ndarray:
    """For each row, whether its stratum has more than one sequence."""
    starts = pd.Series(rollout.starts[rollout.grid.cluster.codes[rows]])
    sequences = starts.groupby(strata.codes[rows]).nunique()
    single = sequences.index[sequences == 1].to_numpy()
    if len(single) == len(sequences):
        if not strata.name:
            raise DataError(
                "The rows that are left all have one sequence. Include clusters that start in other periods."
            )
        raise DataError(
            f"strata={show(strata.name)} has a single sequence in each stratum ({listing(strata.labels, most=5)}), so "
            "no clusters can be compared. Pass the groups within which the order of starting was randomised."
        )
    idle = np.isin(strata.codes, single)
    if len(single):
        clusters = len(np.unique(rollout.grid.cluster.codes[idle]))
        notes.warn(
            f"strata={show(strata.name)} has a single sequence in {listing(strata.labels[single], most=5)}, which "
            f"informs nothing, so {counted(clusters, 'cluster')} had to be left out. Merge such strata with others "
            "only if they were randomised together."
        )
    return ~idle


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
    if np.ptp(observed := trial.outcome[trial.seen]) == 0 and not trial.scatter.any():
        raise DataError(
            f"outcome={show(trial.outcome_name)} is {show(float(observed[0]))} in every row analysed. "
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
    sequence = trial.start_codes[design.cluster]
    if copies := covariates.decided_by(trial.treated.astype(np.intp)):
        raise DataError(
            f"The covariate {listing(copies)} repeats treatment={show(trial.treatment_name)}, so the covariates "
            "determine who is treated. Remove it."
        )
    # With few clusters to a sequence, a cluster's own covariate can follow the sequence by chance.
    if design.shape[0] - len(np.unique(design.starts)) >= 8:
        of_time = covariates.decided_by(design.block)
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
