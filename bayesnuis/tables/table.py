"""The columns in use: that they exist, how their labels are spelt, and what is missing from them."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, counted, listing, plain, show, suggestion
from bayesnuis.notes import Notes
from bayesnuis.tables.files.options import Findings
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.spelling import appearance, as_booleans, labels_of, merged, respelled, trimmed, twins

IDENTIFIERS = ("cluster", "center", "individual", "folds")
_NUMERIC = ("outcome", "time", "event", "trials", "components", "propensity")


@dataclass(frozen=True)
class Table:
    """The complete rows of the columns in use.

    ``index`` is the whole input's, and ``positions`` says where in it each row of ``frame`` stood.
    """

    frame: pd.DataFrame
    index: pd.Index
    positions: np.ndarray

    def take(self, rows: np.ndarray) -> "Table":
        return Table(take_rows(self.frame, rows), self.index, self.positions[rows])


def column_names(argument: str, given: object) -> list[Hashable]:
    """One name, or any number of them, as a list."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if isinstance(given, pd.DataFrame) or not isinstance(given, Iterable):
        raise DataError(f"{argument} is a {type(given).__name__}. Give a list of column names.")
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)


def select(
    data: object,
    roles: Iterable[tuple[str, object]],
    missing: str,
    notes: Notes,
    extras: Mapping[str, object] | None = None,
    may_be_blank: Iterable[str] = (),
    numeric: Collection[object] = (),
) -> Table:
    """Check the named columns and deal with their missing values.

    Parameters
    ----------
    roles : pairs of an argument and the column that it names
        No two may name the same column.
    extras : mapping of arguments to columns
        Further columns, which may repeat one in ``roles``; None means not given.
    may_be_blank : arguments in whose column a gap has a meaning
    numeric : columns that will be read as numbers, beside those whose role says so
    """
    choose("missing", missing, ("error", "drop"))
    roles, extras = list(roles), extras or {}
    frame = as_frame(data, [name for argument, name in (*roles, *extras.items()) if argument in IDENTIFIERS])
    used: dict[object, str] = {}
    for argument, name in roles:
        _require(frame, argument, name)
        if name in used:
            raise DataError(
                f"The column {show(name)} is given twice, as {used[name]} and as {argument}. Give it one role."
            )
        used[name] = argument
    for argument, name in extras.items():
        if name is not None:
            _require(frame, argument, name)
            used.setdefault(name, argument)
    if frame.empty:
        raise DataError("data has no rows. Check any filter that was applied to it.")

    findings = Findings.of(frame)
    for text in findings.remarks:
        notes.remark(text)
    for text in findings.warnings:
        notes.warn(text)
    columns = {
        name: _cleaned(frame[name], argument, argument in _NUMERIC or name in numeric, findings, notes)
        for name, argument in used.items()
    }
    gaps = {name: is_blank(columns[name]) for name, argument in used.items() if argument not in may_be_blank}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.any():
        counts = ", ".join(f"{show(name)} ({gap.sum():,})" for name, gap in gaps.items() if gap.any())
        found = f"{incomplete.sum():,} of {counted(len(frame), 'row')}"
        if missing == "error" or incomplete.all():
            remedy = 'Fill them in, or pass missing="drop"' if missing == "error" else "Fill them in"
            raise DataError(f"Values are missing in {found}: {counts}. {remedy}.")
        cluster = next((name for name, argument in used.items() if argument in ("cluster", "center")), None)
        notes.warn(f"Dropped {found} with missing values: {counts}.{_lost(columns.get(cluster), incomplete)}")
    positions = np.flatnonzero(~incomplete)
    return Table(take_rows(pd.DataFrame(columns, copy=False), positions), frame.index, positions)


def _cleaned(column: pd.Series, argument: str, numeric: bool, findings: Findings, notes: Notes) -> pd.Series:
    """Without stray spaces, and with yes and no as booleans. Whatever reading it left in doubt is raised now."""
    name, column = str(column.name), pd.Series(column.array, name=column.name)
    if name in findings.ambiguous and labels_of(column) and argument not in IDENTIFIERS:
        raise DataError(findings.ambiguous[name])
    if name in findings.merged and argument in IDENTIFIERS and column.dtype.kind in "iuf":
        raise DataError(
            f"{argument}={show(name)} held both {' and '.join(findings.merged[name])}, which were read as one number. "
            f"To keep them apart, use bn.read(path, text=[{show(name)}]); if they are the same, spell them alike."
        )
    if name in findings.doubts:
        notes.warn(findings.doubts[name])
    if not (labels := labels_of(column)):
        return column
    if numeric and set(labels) <= set(findings.codes.get(name, ())):
        codes = {label: findings.codes[name][label] for label in sorted(labels, key=findings.codes[name].__getitem__)}
        notes.remark(
            f"{name} is read as its codes: {listing((f'{k} = {plain(v)}' for k, v in codes.items()), quote=False)}."
        )
        return column.astype(object).map(codes).astype(float)
    column = respelled(column, {label: trimmed(label) for label in labels if label != trimmed(label)})
    column = merged(column, twins(labels_of(column), appearance))
    if len(labels_of(column)) < len(labels):
        notes.remark(f"In {name}, labels that differ only in spaces or other invisible ways count as one.")
    labels = [label for label in labels_of(column) if label]
    truths = as_booleans(labels) if argument not in (*IDENTIFIERS, "period", "stage") else None
    if truths and (numeric or len(labels) > 2 or twins(labels)) and len(labels) >= column.nunique() - 1:
        return respelled(column.astype(object), {"": None, **dict(zip(labels, truths, strict=True))})
    if not findings.keep_case and (alike := twins(labels)):
        raise DataError(
            f"{argument}={show(name)} holds {listing(alike[0])}, which differ only in case. Pass the table through "
            'bn.read(data, case="fold") if they are the same, or case="keep" if they are not.'
        )
    return column


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """These rows with a fresh index, copied once."""
    result = frame.take(rows)
    result.index = pd.RangeIndex(len(rows))
    return result


def is_blank(column: pd.Series) -> np.ndarray:
    """Missing values, and text with nothing in it."""
    blank = column.isna().to_numpy()
    empty = [label for label in labels_of(column) if not trimmed(label)]
    return blank | column.isin(empty).to_numpy(dtype=bool) if empty else blank


def _require(frame: pd.DataFrame, argument: str, name: object) -> None:
    if not isinstance(name, str | int | np.integer):
        raise DataError(f"{argument} is a {type(name).__name__}. Give the name of a column.")
    count = list(frame.columns).count(name)
    if count > 1:
        raise DataError(f"{argument}={show(name)} names {count} columns. Rename or remove all but one.")
    if count == 0:
        hint = " It is in the index: call reset_index() first." if name in frame.index.names else ""
        raise DataError(
            f"{argument}={show(name)} is not a column of the table.{hint or suggestion(name, frame.columns)} "
            f"The columns are {listing(frame.columns, most=20)}."
        )


def _lost(cluster: pd.Series | None, incomplete: np.ndarray) -> str:
    if cluster is None:
        return ""
    lost = cluster[~is_blank(cluster) & ~cluster.isin(cluster[~incomplete])].unique().tolist()
    return f" That removes {counted(len(lost), 'whole cluster')}: {listing(sorted(lost, key=str))}." if lost else ""
