"""A learn-as-you-go trial's table, checked and encoded for `lago`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, show, suggestion
from bayesnuis.notes import Notes
from bayesnuis.results.numbers import NUMBER_COLUMNS
from bayesnuis.tables.columns import numbers, treatment_indicator
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.missing import Modelled
from bayesnuis.tables.periods import order_periods
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.table import Table, column_names, select

MAX_CENTERS, MAX_CELLS, MAX_TERMS, MAX_LINKED = 1000, 20_000, 40, 12
_MODELLED = Modelled((), "Packages are chosen, not randomised, so filling in a value could leave confounding.")


@dataclass(frozen=True)
class StagedTrial:
    """The rows analysed, sorted by centre and stage.

    Attributes
    ----------
    outcome, trials : ndarray
        Each row's total, and how many people that is over.
    packages : ndarray of shape (rows, components)
    terms : tuple of tuple
        The components' positions alone, and then in each interaction.
    center, stage : Labelled
        With one label and no name where the argument was not given.
    """

    table: Table
    outcome_name: str
    outcome: np.ndarray
    trials: np.ndarray
    components: tuple[Hashable, ...]
    packages: np.ndarray
    terms: tuple[tuple[int, ...], ...]
    center: Labelled
    stage: Labelled
    treated: np.ndarray | None
    covariates: Covariates

    @property
    def term_names(self) -> list[str]:
        return name_terms(self.components, self.terms)

    @property
    def in_arm(self) -> np.ndarray:
        """Who is in the intervention arm or, if none was named, who got anything."""
        return np.count_nonzero(self.packages, axis=1) > 0 if self.treated is None else self.treated

    def in_centers(self, kept: np.ndarray) -> "StagedTrial":
        return self if kept.all() else self.take(np.flatnonzero(kept[self.center.codes]))

    def take(self, rows: np.ndarray) -> "StagedTrial":
        table = self.table.take(rows)
        return StagedTrial(
            table, self.outcome_name, self.outcome[rows], self.trials[rows], self.components, self.packages[rows],
            self.terms, self.center.take(rows), self.stage.take(rows),
            None if self.treated is None else self.treated[rows], self.covariates.take(rows),
        )  # fmt: skip


def encode_stages(
    data: object,
    *,
    outcome: Hashable,
    center: Hashable | None,
    components: object,
    interactions: object,
    stage: Hashable | None,
    stage_order: object,
    arm: Hashable | None,
    covariates: object,
    trials: Hashable | None,
    family: str,
    treated: object,
    missing: str,
    folds: Hashable | None,
    canonical: bool,
    notes: Notes,
) -> StagedTrial:
    """``canonical`` orders the rows within cells too, so that folds do not depend on the input's order."""
    frame, names = as_frame(data), column_names("covariates", covariates)
    main, terms = _terms(column_names("components", components), column_names("interactions", interactions), frame)
    optional = {"center": center, "stage": stage, "trials": trials}
    roles = [("outcome", outcome), *((role, name) for role, name in optional.items() if name is not None)]
    roles += [("components", name) for name in main] + [("covariates", name) for name in names]
    table = select(frame, roles, missing, notes, {"arm": arm, "folds": folds}, modelled=_MODELLED)
    frame = table.frame
    alone = Labelled("", np.zeros(len(frame), dtype=np.intp), pd.Index(["all"]))
    centers = alone if center is None else identify("center", frame[center])
    stages = alone if stage is None else order_periods(frame[stage], stage_order, "stage")[0]
    if len(centers) > MAX_CENTERS or len(np.unique(centers.codes * len(stages) + stages.codes)) > MAX_CELLS:
        raise DataError(
            f"center={show(center)} has {len(centers):,} values in {counted(len(stages), 'stage')}. The limits are "
            f"{MAX_CENTERS:,} centres, and {MAX_CELLS:,} over all stages. Check that it is not a person's id."
        )
    values = numbers("outcome", frame[outcome])
    counts = np.ones(len(frame)) if trials is None else numbers("trials", frame[trials])
    _check_outcome(outcome, values, trials, counts, family)
    trial = StagedTrial(
        table, str(outcome), values, counts, tuple(main),
        np.column_stack([numbers("components", frame[name]) for name in main]), terms, centers, stages,
        None if arm is None else treatment_indicator(frame[arm], table.label_for(arm, treated), "arm")[0],
        encode_covariates(frame, names, notes),
    )  # fmt: skip
    keys = [values, counts, *trial.covariates.matrix.T, *trial.packages.T] if canonical else []
    order = np.lexsort([*keys, centers.codes * len(stages) + stages.codes])
    if (counts == 0).any():
        notes.remark(f"{counted(int((counts == 0).sum()), 'row')} with {trials} = 0 had no one to count.")
    return trial.take(order[counts[order] > 0])


def _terms(components: list, interactions: list, frame: pd.DataFrame) -> tuple[list, tuple[tuple[int, ...], ...]]:
    """A name such as "a:b" among the components is their interaction, if both are components too."""

    def is_product(name: object) -> bool:
        return isinstance(name, str) and ":" in name and all(part in components for part in name.split(":"))

    main = [name for name in components if not is_product(name)]
    if not main:
        raise DataError("components is empty. Name the columns that hold how much of each component was delivered.")
    if taken := [name for name in main if name in NUMBER_COLUMNS]:
        raise DataError(f"components holds {show(taken[0])}, which names a column of the results too. Rename it.")
    terms: list[tuple[int, ...]] = [(place,) for place in range(len(main))]
    for given in [*filter(is_product, components), *interactions]:
        parts = _factors(given)
        for part in parts:
            if part not in main:
                raise DataError(
                    f"interactions holds {show(given)}, but {show(part)} is not a component.{suggestion(part, main)} "
                    f"Choose from {listing(main)}."
                )
        term = tuple(sorted(map(main.index, parts)))
        if len(set(term)) < max(len(term), 2) or term in terms:
            raise DataError(f'interactions holds {show(given)}. List each once, with different components: "a:b".')
        terms.append(term)
    if len(terms) > MAX_TERMS or len({place for term in terms[len(main) :] for place in term}) > MAX_LINKED:
        raise DataError(
            f"components and interactions make {len(terms)} terms. The limits are {MAX_TERMS}, and {MAX_LINKED} "
            "components in interactions. Keep those that can be varied."
        )
    return main, tuple(terms)


def _check_outcome(outcome: Hashable, values: np.ndarray, trials: Hashable, counts: np.ndarray, family: str) -> None:
    if trials is not None and family != "binomial":
        raise DataError(f'trials={show(trials)} counts people with a yes-or-no outcome. Pass family="binomial".')
    if (odd := (counts < 0) | (counts % 1 != 0)).any() or not counts.any():
        raise DataError(f"trials={show(trials)} holds {show(float(counts[odd.argmax()]))}. Give numbers of people.")
    odd, remedy = (values < 0) & (family == "poisson"), "counts from 0"
    if family == "binomial":
        odd = (values < 0) | (values > counts) | ((values % 1 != 0) & (trials is not None))
        remedy = "0/1 or proportions, or pass trials" if trials is None else f"whole successes, up to {show(trials)}"
    if odd.any():
        raise DataError(
            f"outcome={show(outcome)} holds {show(float(values[odd][0]))} ({counted(int(odd.sum()), 'such row')}), "
            f"which family={show(family)} cannot take. Give {remedy}."
        )
    if np.ptp(values[counts > 0] / counts[counts > 0]) == 0:
        raise DataError(
            f"outcome={show(outcome)} is the same in every row, so no effect can be seen. Check the column."
        )


def name_terms(components: Sequence[Hashable], terms: Sequence[tuple[int, ...]]) -> list[str]:
    return [":".join(str(components[place]) for place in term) for term in terms]


def _factors(interaction: object) -> list:
    if isinstance(interaction, str):
        return interaction.split(":")
    return list(interaction) if isinstance(interaction, Iterable) else [interaction]
