"""From the user's table to a trial: the rows that are compared, in one order whatever the input's."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, plain, show
from bayesnuis.methods.cluster_trial import checks
from bayesnuis.methods.cluster_trial.arms import Arms, read_arms
from bayesnuis.notes import Notes
from bayesnuis.survival.events import NO_BLANK_TIMES, Events, Response, read_events
from bayesnuis.tables.amounts import read_amounts, size_column
from bayesnuis.tables.columns import locate_label
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, absent, identify
from bayesnuis.tables.missing import Modelled
from bayesnuis.tables.periods import order_periods
from bayesnuis.tables.strata import read_strata
from bayesnuis.tables.table import Table, column_names, one_or_more, select
from estimators.cluster_trial.design import Cells

_MODELLED = Modelled(("outcome", "covariates"), NO_BLANK_TIMES)


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The arguments that name columns, or say how to read them."""

    response: Response
    cluster: Hashable
    treatment: object
    treated: object
    control: object
    strata: object
    covariates: object
    trials: Hashable | None
    exposure: Hashable | None
    by: Hashable | None
    period: Hashable | None
    individual: Hashable | None
    period_order: object
    baseline: object
    folds: Hashable | None


@dataclass(frozen=True)
class Trial:
    """Every array has a value for each row. A role that was not given has one label, and no name.

    Attributes
    ----------
    kind : {"continuous", "binary", "trials", "exposure"}
    total, size : ndarray
        The outcome, and the people or the exposure that it is a total over. A lost outcome is NaN. With ``events``,
        it is whether the event was seen by the last time.
    baseline : dict of ndarray
        Outcomes from the ``baseline_periods``, which came before any comparison.
    everything : Trial
        With the rows of those periods, if there are any.
    """

    table: Table
    outcome_name: str
    size_name: str
    kind: str
    total: np.ndarray
    size: np.ndarray
    cluster: Labelled
    arms: Arms
    stratum: Labelled
    period: Labelled
    subgroup: Labelled
    person: Labelled | None
    covariates: Covariates
    events: Events | None
    baseline: dict[str, np.ndarray]
    baseline_periods: tuple = ()
    other_periods: tuple = ()
    everything: "Trial | None" = None

    @property
    def longitudinal(self) -> bool:
        return bool(self.period.name)

    @cached_property
    def cell(self) -> np.ndarray:
        return self.cluster.codes * len(self.period) + self.period.codes

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.total)

    @cached_property
    def whole(self) -> Cells:
        """Of everyone, with no predictions."""
        return self.cells(slice(None), None)

    @cached_property
    def switches(self) -> bool:
        """Whether any cluster changes arm among the periods compared."""
        return bool((self.whole.member.any(axis=1).sum(axis=1) > 1).any())

    @property
    def people(self) -> np.ndarray:
        """Those in each row. Exposure is no measure of that, since treatment may change it."""
        return self.size if self.kind == "trials" else np.ones(len(self.size))

    @cached_property
    def cluster_sizes(self) -> np.ndarray:
        """People in a period."""
        return np.bincount(self.cluster.codes, self.people) / (self.whole.size > 0).sum(axis=1)

    @cached_property
    def sizes_follow_the_arm(self) -> bool:
        return checks.sizes_follow_the_arm(self.whole, self.cluster_sizes)

    def cells(
        self,
        rows: np.ndarray | slice,
        predictions: np.ndarray | None,
        outcomes: np.ndarray | None = None,
        shift: np.ndarray | None = None,
    ) -> Cells:
        """Of these rows. ``predictions`` has a column for each arm, and ``outcomes`` stand in for those observed."""
        shape, cell = (len(self.cluster), len(self.period)), self.cell[rows]

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values[rows], shape[0] * shape[1]).reshape(shape)

        size, predicted = summed(self.size), np.zeros((*shape, len(self.arms)))
        divisor = np.where(size > 0, size, 1)
        for arm, own in enumerate(() if predictions is None else predictions.T):
            predicted[..., arm] = summed(self.size * own) / divisor
        arms, stratum = np.zeros(size.size, dtype=np.intp), np.zeros(shape[0], dtype=np.intp)
        arms[self.cell], stratum[self.cluster.codes] = self.arms.rows.codes, self.stratum.codes
        seen = summed(self.size * self.seen)
        mean = summed(np.nan_to_num(self.total)) / np.where(seen > 0, seen, 1)
        if outcomes is not None:
            mean = summed(self.size * outcomes) / divisor
        return Cells(
            size, mean, arms.reshape(shape), predicted, stratum, len(self.stratum), self.longitudinal, seen > 0,
            None if shift is None else summed(self.size * shift) / divisor,
        )  # fmt: skip

    def in_subgroup(self, code: int) -> str:
        """For a message."""
        label = plain(self.subgroup.labels.tolist()[code])
        return f" where {self.subgroup.name} is {label}" if self.subgroup.name else ""

    def take(self, rows: np.ndarray) -> "Trial":
        """Arms and subgroups keep all their labels."""
        arms = replace(self.arms, rows=replace(self.arms.rows, codes=self.arms.rows.codes[rows]))
        return replace(
            self, table=self.table.take(rows), total=self.total[rows], size=self.size[rows], arms=arms,
            cluster=self.cluster.take(rows), stratum=self.stratum.take(rows), period=self.period.take(rows),
            subgroup=replace(self.subgroup, codes=self.subgroup.codes[rows]), covariates=self.covariates.take(rows),
            person=None if self.person is None else self.person.take(rows),
            events=None if self.events is None else self.events.take(rows),
            baseline={name: values[rows] for name, values in self.baseline.items()},
        )  # fmt: skip


def encode_trial(data: object, columns: Columns, missing: str, notes: Notes) -> Trial:
    treatments, strata = one_or_more("treatment", columns.treatment), one_or_more("strata", columns.strata)
    covariates = [name for name in column_names("covariates", columns.covariates) if name not in strata]
    need_period = {name: getattr(columns, name) for name in ("individual", "period_order", "baseline")}
    checks.check_arguments(treatments, columns.period, need_period)
    size_name = size_column(columns.trials, columns.exposure)
    optional = {name: getattr(columns, name) for name in ("trials", "exposure", "period", "individual")}
    response = columns.response
    roles = [*response.roles, ("cluster", columns.cluster), *(("treatment", name) for name in treatments)]
    roles += [(role, name) for role, name in optional.items() if name is not None]
    roles += [*(("strata", name) for name in strata), *(("covariates", name) for name in covariates)]
    checks.check_time_to_event(response.time, optional)
    extras = {"by": columns.by, "folds": columns.folds}
    table = select(data, roles, missing, notes, extras, modelled=_MODELLED, coded=response.coded)

    events = None if response.time is None else read_events(table, response, notes)
    if events is None:
        total, size = read_amounts(table, response.outcome, size_name, notes)
    else:
        total = 1.0 * (events.people.failed & (events.people.time <= events.times[-1]))
        size = np.ones(len(total))
    if not size.all():
        table, total, size = table.take(np.flatnonzero(size)), total[size > 0], size[size > 0]
    frame, cluster = table.frame, identify("cluster", table.frame[columns.cluster])
    period = absent(len(frame))
    if columns.period is not None:
        period = order_periods(frame[columns.period], columns.period_order)[0]
    arms = read_arms(table, treatments, columns.treated, columns.control)
    if columns.baseline is not None:
        arms = _untreated_at_baseline(arms, period, columns.baseline)
    checks.check_assignment(arms, cluster, period)
    stratum = read_strata(frame, strata, cluster)
    subgroup = absent(len(frame)) if columns.by is None else _subgroups(table, columns.by)
    person = None if columns.individual is None else _people(frame[columns.individual], cluster, period)
    encoded = encode_covariates(frame, covariates, notes)
    encoded.refuse_copies(arms.rows.name, arms.rows.codes)

    kind = "binary" if np.isin(total[~np.isnan(total)], (0, 1)).all() else "continuous"
    kind = kind if size_name is None else table.roles[size_name]
    names = str(response.outcome if events is None else response.event), "" if size_name is None else str(size_name)
    trial = Trial(
        table, *names, kind, total, size, cluster, arms, stratum, period, subgroup, person, encoded, events, {}
    )
    # One order whatever the input's, so that random draws do not depend on it.
    people = [] if person is None else [person.codes]
    order = np.lexsort(
        [
            *([total] if events is None else events.sort_keys),
            size,
            subgroup.codes,
            *encoded.matrix.T,
            *people,
            period.codes,
            cluster.codes,
        ]
    )
    trial = _compared(trial.take(order), notes)
    if columns.baseline is None and len(trial.period) > 1 and not trial.switches and not trial.baseline_periods:
        first = trial.period.show(0)
        notes.warn(
            f"No cluster changes arm, so {trial.period.name} {first} counts as a period of treatment. If it came "
            f"before treatment began, that dilutes the effect: pass baseline={first}. If not, pass baseline=[]."
        )
    return trial


def _untreated_at_baseline(arms: Arms, period: Labelled, given: object) -> Arms:
    """A table often has a cluster's eventual arm in its baseline rows too."""
    labels, named = period.labels.tolist(), f"period={show(period.name)}"
    listed = given if isinstance(given, list | tuple | set | range) else [given]
    places = {locate_label("baseline", label, labels, named) for label in listed}
    if places != set(range(len(places))) or len(places) == len(labels):
        raise DataError(
            f"baseline={show(given)} must be the first of the periods ({listing(labels)}), and not all of them. "
            "List those before treatment began."
        )
    codes = np.where(period.codes < len(places), 0, arms.rows.codes)
    return replace(arms, rows=replace(arms.rows, codes=codes))


def _subgroups(table: Table, name: Hashable) -> Labelled:
    found, column = identify("by", table.frame[name]), table.frame[name]
    checks.check_subgroups(found, table.roles[name])
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return found
    order = np.argsort(column.cat.categories.get_indexer(found.labels))
    return Labelled(found.name, np.argsort(order)[found.codes], found.labels[order])


def _people(column: pd.Series, cluster: Labelled, period: Labelled) -> Labelled:
    """A person is the pair of a cluster and an id."""
    ids = identify("individual", column)
    _, first, codes = np.unique(cluster.codes * len(ids) + ids.codes, return_index=True, return_inverse=True)
    twice = np.flatnonzero(pd.Index(codes * len(period) + period.codes).duplicated())
    if len(twice):
        raise DataError(
            f"individual={show(column.name)} has {ids.show(ids.codes[twice[0]])} twice in one period of cluster "
            f"{cluster.show(cluster.codes[twice[0]])}. Give each person one row in a period."
        )
    return Labelled(ids.name, codes, ids.labels[ids.codes[first]])


def _compared(trial: Trial, notes: Notes) -> Trial:
    """Only the strata and periods in which the control meets another arm."""
    checks.check_arms(trial.whole, trial.arms, trial.cluster)
    comparing = trial.whole.comparing
    checks.check_strata(trial.whole, trial.arms, trial.stratum, trial.period, notes)
    used, labels = np.any(comparing, axis=0), trial.period.labels
    # Before this, a stratum's clusters are all treated alike, so their outcomes cannot depend on the randomisation.
    first = int(((trial.whole.counts > 0).sum(axis=2) > 1).any(axis=0).argmax())
    trial = replace(
        trial,
        baseline=_baseline(trial, first, notes) if first else {},
        everything=trial if first else None,
        baseline_periods=tuple(labels[:first]),
        other_periods=tuple(labels[first:][~used[first:]]),
    )
    if not comparing[trial.stratum.codes, trial.period.codes].all():
        trial = trial.take(np.flatnonzero(comparing[trial.stratum.codes, trial.period.codes]))
        checks.check_arms(trial.whole, trial.arms, trial.cluster)
    if trial.events is None:
        checks.check_outcome(trial.outcome_name, (trial.total / trial.size)[trial.seen])
    return trial


def _baseline(trial: Trial, periods: int, notes: Notes) -> dict[str, np.ndarray]:
    """Each row's cluster's mean in the first periods and, in a cohort, its own person's.

    A period's level is taken out first, so that it does not matter who was seen when. One not seen is taken as typical.
    """
    early, period = trial.period.codes < periods, trial.period.codes
    size, values = trial.size * early * trial.seen, np.nan_to_num(trial.total / trial.size)
    if not size.any():
        notes.remark(f"{trial.outcome_name} is blank throughout the baseline, so that is not adjusted for.")
        return {}
    level = (np.bincount(period, size * values) / np.maximum(np.bincount(period, size), 1e-300))[period]
    overall = np.average(values, weights=size)

    def mean_by(codes: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        seen = np.bincount(codes, size)[codes]
        departure = np.bincount(codes, size * (values - level))[codes] / np.where(seen > 0, seen, 1)
        return np.where(seen > 0, overall + departure, otherwise)

    if unseen := int((np.bincount(trial.cluster.codes, size) == 0).sum()):
        notes.remark(f"{unseen:,} of {len(trial.cluster):,} clusters have no baseline, and are taken as typical there.")
    of_cluster = mean_by(trial.cluster.codes, overall)
    result = {f"cluster_baseline_{trial.outcome_name}": of_cluster}
    if trial.person is not None:
        result[f"baseline_{trial.outcome_name}"] = mean_by(trial.person.codes, of_cluster)
    return result
