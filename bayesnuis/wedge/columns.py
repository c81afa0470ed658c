"""The columns of a stepped-wedge table, read into who was treated when."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, show, whole_number
from bayesnuis.notes import Notes
from bayesnuis.tables.amounts import size_column
from bayesnuis.tables.columns import treatment_indicator
from bayesnuis.tables.labels import Labelled
from bayesnuis.tables.missing import Modelled
from bayesnuis.tables.periods import order_periods
from bayesnuis.tables.table import Table, column_names, one_or_more, select
from bayesnuis.wedge import schedule
from bayesnuis.wedge.dates import dated_periods


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The arguments that name columns, or say how to read them."""

    outcome: Hashable
    cluster: Hashable
    period: Hashable
    treatment: Hashable | None
    start: Hashable | None
    covariates: object
    strata: object
    trials: Hashable | None
    exposure: Hashable | None
    transition: object
    period_order: object
    treated: object
    individual: Hashable | None = None
    probabilities: object = None
    folds: Hashable | None = None


def select_columns(
    data: object, columns: Columns, missing: str, modelled: Modelled, notes: Notes
) -> tuple[Table, list, list]:
    """The table, and the names of its covariates and its strata."""
    if columns.treatment is None and columns.start is None:
        raise DataError(
            "Neither treatment nor start is given. Name the column that says whether each row is treated, or the one "
            "with each cluster's first treated period or crossover date."
        )
    if columns.treatment is None and columns.treated is not None:
        raise DataError(f"treated={show(columns.treated)} needs treatment. Give that too, or leave it out.")
    size_column(columns.trials, columns.exposure)
    strata = one_or_more("strata", columns.strata)
    if strata and columns.probabilities is not None:
        raise DataError(
            "strata and probabilities are both given. Leave out probabilities, to use each stratum's shares."
        )
    covariates = [name for name in column_names("covariates", columns.covariates) if name not in strata]

    def given(*roles: str) -> list[tuple[str, object]]:
        return [(role, getattr(columns, role)) for role in roles if getattr(columns, role) is not None]

    roles: list = [(role, getattr(columns, role)) for role in ("outcome", "cluster", "period")]
    roles += [*given("treatment"), *(("covariates", name) for name in covariates)]
    roles += [*given("start", "trials", "exposure"), *(("strata", name) for name in strata)]
    extras = {"individual": columns.individual, "folds": columns.folds}
    return select(data, roles, missing, notes, extras, may_be_blank=["start"], modelled=modelled), covariates, strata


@dataclass(frozen=True)
class Rollout:
    """``starts`` has each cluster's first treated step, and ``waiting`` marks the rows in its transition.

    ``arms`` holds the treatment column's treated and untreated values, if there is one.
    """

    grid: schedule.Grid
    starts: np.ndarray
    transition: int
    waiting: np.ndarray
    arms: tuple[object, object] | None


def read_rollout(table: Table, columns: Columns, cluster: Labelled, notes: Notes) -> Rollout:
    frame, transition = table.frame, whole_number("transition", columns.transition, 0)
    start = None if columns.start is None else frame[columns.start]
    dated = None
    if start is not None and columns.treatment is None and columns.period_order is None:
        dated = dated_periods(frame[columns.period], start, notes)
    period, timeline, start = dated or (*order_periods(frame[columns.period], columns.period_order), start)

    def durations(starts: np.ndarray) -> np.ndarray:
        return np.maximum(timeline.steps[period.codes] - starts[cluster.codes] + 1, 0)

    def waiting(starts: np.ndarray) -> np.ndarray:
        return (durations(starts) > 0) & (durations(starts) <= transition)

    def grid_of(treated: np.ndarray, rows: np.ndarray) -> schedule.Grid:
        return schedule.Grid.of(treated, rows, cluster, period, timeline)

    rows, arms = np.arange(len(frame)), None
    if start is not None:
        starts = schedule.given_starts(start, grid_of(rows[:0], rows[:0]))
        rows = np.flatnonzero(~waiting(starts))  # the treatment column may hold anything in a transition
        if columns.treatment is None:
            _note_unconfirmed(start, starts, cluster, notes)
    if columns.treatment is not None and len(rows):
        column: pd.Series = frame[columns.treatment].iloc[rows]
        treated, arms = treatment_indicator(column, table.label_for(columns.treatment, columns.treated))
        grid = grid_of(treated, rows)
        schedule.check_treatment(columns.treatment, arms, grid)
        if start is None:
            _require_comparison(columns, grid, 0)
        starts = (
            schedule.observed_starts(grid, transition, notes) if start is None else schedule.given_starts(start, grid)
        )

    left_out = waiting(starts)
    grid = grid_of(durations(starts)[~left_out] > 0, np.flatnonzero(~left_out))
    _require_comparison(columns, grid, transition)
    if transition:
        notes.remark(
            f"The first {counted(transition, 'period')} from each start {'is' if transition == 1 else 'are'} a "
            f"transition, which leaves out {counted(int(left_out.sum()), 'row')}. Durations count from the start."
        )
    return Rollout(grid, starts, transition, left_out, arms)


def _note_unconfirmed(start: pd.Series, starts: np.ndarray, cluster: Labelled, notes: Notes) -> None:
    """With no treatment column, nothing confirms how blanks and the codes for "never" were read."""
    named, coded = f"start={show(start.name)}", np.zeros(len(cluster), dtype=bool)
    coded[cluster.codes[pd.to_numeric(start.astype(str), errors="coerce").isin([0, -1]).to_numpy()]] = True
    if (never := np.isinf(starts)).any():
        notes.remark(f"By {named}, these clusters are never treated: {listing(cluster.labels[never], most=8)}.")
    if (always := coded & (starts == 0)).any():
        notes.warn(
            f"{named} is the first period in {counted(int(always.sum()), 'cluster')} "
            f"({listing(cluster.labels[always], most=5)}), which are taken as treated throughout. If that value is "
            "a code for never treated, leave it blank instead. If not, give treatment too, to confirm it."
        )


def _require_comparison(columns: Columns, grid: schedule.Grid, transition: int) -> None:
    if (grid.treated.any(axis=0) & grid.untreated.any(axis=0)).any():
        return
    if transition:
        raise DataError(
            f"With transition={transition}, no period has both treated and untreated clusters, so the effect cannot be "
            "told from time. Shorten it, or include clusters that start in other periods, or never."
        )
    named = f"start={show(columns.start)}" if columns.treatment is None else f"treatment={show(columns.treatment)}"
    if not grid.treated.any():
        raise DataError(
            f"{named} treats no cluster in any of the periods ({listing(grid.period.labels)}). Give a period's label."
        )
    raise DataError(
        f"{named} has one sequence: it changes for every cluster at period "
        f"{grid.period.show(grid.treated.any(axis=0).argmax())}, so its effect cannot be told from time. "
        "Include clusters that start in other periods, or never."
    )
