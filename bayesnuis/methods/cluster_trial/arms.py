"""Each row's arm, with the control first. In a factorial trial the arms are the factors' combinations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.tables.columns import locate_label, treatment_indicator
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.table import Table

MAX_ARMS = 32


@dataclass(frozen=True)
class Arms:
    """``factors`` are the treatment's columns, and ``levels`` has each arm's code in each of them."""

    rows: Labelled
    factors: list[Labelled]
    levels: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def labels(self) -> list:
        return self.rows.labels.tolist()

    def described(self, arm: int) -> str:
        label = plain(self.labels[arm])
        return label if len(self.factors) > 1 else f"{self.rows.name} = {label}"


def read_arms(table: Table, names: Sequence[Hashable], treated: object, control: object) -> Arms:
    given = zip(names, _per_factor("treated", treated, names), _per_factor("control", control, names), strict=True)
    factors = [_factor(table, *own) for own in given]
    if len(factors) == 1:
        return Arms(factors[0], factors, np.arange(len(factors[0]))[:, None])

    levels, codes = np.unique(np.column_stack([factor.codes for factor in factors]), axis=0, return_inverse=True)

    def label(own: np.ndarray) -> str:
        return ", ".join(f"{f.name} = {f.texts(own[[k]])[0]}" for k, f in enumerate(factors))

    if levels[0].any():
        raise DataError(
            f"No cluster has {label(0 * levels[0])}, the control of every factor. Make one column of the arms that "
            "were used, and name one of them with control."
        )
    _check_count(show(list(names)), [label(own) for own in levels])
    rows = Labelled(" and ".join(map(str, names)), codes.ravel(), pd.Index([label(own) for own in levels]))
    return Arms(rows, factors, levels)


def _per_factor(argument: str, given: object, names: Sequence[Hashable]) -> list:
    """One value for all the factors, or a list or dict with one for each."""
    if isinstance(given, Mapping) and given and set(given) <= set(names):
        return [given.get(name) for name in names]
    if isinstance(given, list | tuple) and len(given) == len(names):
        return list(given)
    if isinstance(given, Mapping | list | tuple):
        raise DataError(f"{argument}={show(given)} must give a value of each of {listing(names)}.")
    return [given] * len(names)


def _factor(table: Table, name: Hashable, treated: object, control: object) -> Labelled:
    """With the control as code 0. It never guesses which that is."""
    column = table.frame[name]
    found, named = identify("treatment", column), f"treatment={show(name)}"
    values = found.labels.tolist()
    _check_count(show(name), values)
    if len(values) > 2 and (control is None or treated is not None):
        raise DataError(
            f"{named} holds {len(values)} arms ({listing(values)}). Name the one to compare the others with, as in "
            f"control={show(values[0])}, and leave out treated."
        )
    if control is None:
        first = values.index(treatment_indicator(column, table.label_for(name, treated))[1][1])
    else:
        first = locate_label("control", table.label_for(name, control), values, named)
    if treated is not None and locate_label("treated", table.label_for(name, treated), values, named) == first:
        raise DataError(f"treated and control are both {show(values[first])}. Name only one of them.")

    order = list(range(len(values)))
    if isinstance(column.dtype, pd.CategoricalDtype):
        order.sort(key=lambda code: column.cat.categories.get_loc(values[code]))
    order.sort(key=lambda code: code != first)
    return Labelled(str(name), np.argsort(order)[found.codes], found.labels[order])


def _check_count(name: str, values: list) -> None:
    if not 2 <= len(values) <= MAX_ARMS:
        raise DataError(
            f"treatment={name} holds {counted(len(values), 'distinct value')} ({listing(values, most=4)}), but a trial "
            f"has from 2 to {MAX_ARMS} arms. Pass the arm to which each cluster was randomised."
        )
