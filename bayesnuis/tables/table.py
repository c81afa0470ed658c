"""The columns in use: that they exist, what is missing from them, and their values as numbers."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, counted, listing, show, suggestion
from bayesnuis.notes import Notes
from bayesnuis.tables.labels import distinct
from bayesnuis.tables.reading import as_frame


@dataclass(frozen=True)
class Table:
    """The complete rows of the columns in use.

    ``index`` is the whole input's, and ``positions`` says where in it each row of ``frame`` stood.
    """

    frame: pd.DataFrame
    index: pd.Index
    positions: np.ndarray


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
) -> Table:
    """Check the named columns and deal with their missing values.

    Parameters
    ----------
    roles : pairs of an argument and the column that it names
        No two may name the same column.
    extras : mapping of arguments to columns
        Further columns, which may repeat one in ``roles``; None means not given.
    may_be_blank : arguments in whose column a gap has a meaning
    """
    choose("missing", missing, ("error", "drop"))
    frame = as_frame(data)
    used: dict[object, str] = {}
    for argument, name in roles:
        _require(frame, argument, name)
        if name in used:
            raise DataError(
                f"The column {show(name)} is given twice, as {used[name]} and as {argument}. Give it one role."
            )
        used[name] = argument
    for argument, name in (extras or {}).items():
        if name is not None:
            _require(frame, argument, name)
            used.setdefault(name, argument)
    if frame.empty:
        raise DataError("data has no rows. Check any filter that was applied to it.")

    columns = {name: frame[name].reset_index(drop=True) for name in used}
    gaps = {name: is_blank(columns[name]) for name, argument in used.items() if argument not in may_be_blank}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.any():
        counts = ", ".join(f"{show(name)} ({gap.sum():,})" for name, gap in gaps.items() if gap.any())
        found = f"{incomplete.sum():,} of {counted(len(frame), 'row')}"
        if missing == "error" or incomplete.all():
            remedy = 'Fill them in, or pass missing="drop"' if missing == "error" else "Fill them in"
            raise DataError(f"Values are missing in {found}: {counts}. {remedy}.")
        cluster = next((name for name, argument in used.items() if argument == "cluster"), None)
        notes.warn(f"Dropped {found} with missing values: {counts}.{_lost(columns.get(cluster), incomplete)}")
    positions = np.flatnonzero(~incomplete)
    return Table(take_rows(pd.DataFrame(columns, copy=False), positions), frame.index, positions)


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """These rows with a fresh index, copied once."""
    result = frame.take(rows)
    result.index = pd.RangeIndex(len(rows))
    return result


def is_blank(column: pd.Series) -> np.ndarray:
    """Missing values, and text with nothing in it."""
    blank = column.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(column):
        blank = blank | np.array([isinstance(value, str) and not value.strip() for value in column.tolist()])
    return blank


def numbers(argument: str, column: pd.Series) -> np.ndarray:
    """A column as finite floats. Text is accepted only if all of it spells numbers."""
    values = pd.Series(np.nan, index=column.index)
    if column.dtype.kind in "biuf":
        values = column
    elif column.dtype.kind not in "mMc":
        codes, found = distinct(argument, column)
        values = pd.Series(pd.to_numeric(found.astype(object), errors="coerce")[codes])
    result = values.to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.abs(result) < 1e100)
    if bad.any():
        raise DataError(
            f"{argument}={show(column.name)} holds {show(column[bad].tolist()[0])}, which is not a usable number "
            f"({counted(int(bad.sum()), 'such row')}). Recode the column as finite numbers."
        )
    return result


def follow_up(argument: str, column: pd.Series) -> np.ndarray:
    """A column of times, none of them negative."""
    values = numbers(argument, column)
    if (values < 0).any():
        raise DataError(
            f"{argument}={show(column.name)} holds {show(float(values.min()))} "
            f"({counted(int((values < 0).sum()), 'negative time')}). Measure time from the start of follow-up."
        )
    return values


def event_indicator(argument: str, column: pd.Series) -> np.ndarray:
    """Whether each time is an observed event. Any coding but 0/1 is refused, since 1/2 would erase the censoring."""
    codes, found = distinct(argument, column)
    values = pd.to_numeric(found.astype(object), errors="coerce")
    if not np.isin(values, (0, 1)).all():
        raise DataError(
            f"{argument}={show(column.name)} holds {listing(found.tolist())}. Recode it as 1 (or True) for an "
            "observed event and 0 (or False) for a censored time."
        )
    return np.asarray(values == 1)[codes]


def number_list(argument: str, given: object) -> np.ndarray:
    """One finite number or several, sorted and without repeats."""
    many = given.tolist() if isinstance(given, np.ndarray) else given
    values: list = list(many) if isinstance(many, Iterable) and not isinstance(many, str | Mapping) else [many]
    odd = [v for v in values if isinstance(v, bool) or not isinstance(v, Real) or not abs(float(v)) < 1e100]
    if odd or not values:
        found = f"holds {show(odd[0])}" if odd else "is empty"
        raise DataError(f"{argument} {found}. Give a finite number, or a list of them.")
    # A grid from np.arange holds 0.30000000000000004, which nobody would look for.
    return np.unique([float(f"{v:.15g}") if len(f"{v:.15g}") < 10 else float(v) for v in values]) + 0.0


def treatment_indicator(
    column: pd.Series, treated: object, argument: str = "treatment"
) -> tuple[np.ndarray, tuple[object, object]]:
    """Whether each row is treated, and the (treated, untreated) labels. It never guesses which is which."""
    codes, found = distinct(argument, column)
    values, named = found.tolist(), f"{argument}={show(column.name)}"
    if len(values) != 2:
        raise DataError(
            f"{named} holds {counted(len(values), 'distinct value')} ({listing(values)}), but a comparison needs "
            "exactly two. Pass a column that says whether each row is assigned to treatment."
        )
    if treated is None:
        if values != [0, 1]:
            raise DataError(
                f"{named} holds {listing(values)}. Say which of them means treated, "
                f"with treated={show(values[0])} or treated={show(values[1])}."
            )
        treated = 1
    place = find_label(treated, values)
    if place is None:
        raise DataError(f"treated={show(treated)} is not in {named}, which holds {listing(values)}. Pass one of those.")
    return codes == place, (values[place], values[1 - place])


def find_label(wanted: object, labels: list) -> int | None:
    """The position of a label, which a plan file may have had to write as text."""
    if not isinstance(wanted, Hashable) or wanted is pd.NA:
        return None
    if wanted in labels:
        return labels.index(wanted)
    texts = [show(label).strip('"') for label in labels]
    text = show(wanted).strip('"')
    if text in texts:
        return texts.index(text)
    try:
        if isinstance(labels[0], pd.Timestamp):
            return labels.index(pd.to_datetime(text, format="ISO8601"))
        return labels.index(float(text))
    except ValueError:
        return None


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
