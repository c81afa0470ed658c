"""The columns in use: that they exist, how their labels are spelt, and what is missing from them."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, is_number, listing, plain, show, suggestion
from bayesnuis.notes import Notes
from bayesnuis.tables.cleaning import IDENTIFIERS, TIMES, cleaned
from bayesnuis.tables.dates import month_keys
from bayesnuis.tables.files.options import Findings
from bayesnuis.tables.missing import CHOICES, Gaps, Modelled, Supplied, is_blank
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.spelling import as_booleans, twins
from bayesnuis.tables.totals import check_totals

_NUMERIC = ("outcome", "time", "event", "trials", "exposure", "components", "propensity")
_NOTHING = Modelled()


@dataclass(frozen=True)
class Table:
    """The rows kept of the columns in use.

    Attributes
    ----------
    index, positions
        The whole input's index, and where in it each row of ``frame`` stood.
    roles, epsilons : dict by column
        The argument that names it, and the rounding error that its numbers still carry.
    findings : Findings
        What reading its file found out.
    missing : str
        What the input lacked in each arm, in words.
    supplied : Supplied
        Where every row of the input belongs, and what it lacks.
    """

    frame: pd.DataFrame
    index: pd.Index
    positions: np.ndarray
    roles: Mapping[object, str]
    epsilons: Mapping[object, float]
    findings: Findings
    missing: str = ""
    supplied: Supplied | None = None

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, frame=take_rows(self.frame, rows), positions=self.positions[rows])

    def label_for(self, name: Hashable, given: object) -> object:
        """A value of a labelled column may be given by its code. Among yes and no, though, 1 and 0 mean those."""
        codes = self.findings.codes.get(str(name), {})
        if not is_number(given) or plain(given) in codes or (given in (0, 1) and as_booleans(list(codes))):
            return given
        return next((label for label, code in codes.items() if code == given), given)


def column_names(argument: str, given: object) -> list[Hashable]:
    """One name, or any number of them, as a list."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if isinstance(given, pd.DataFrame) or not isinstance(given, Iterable):
        raise DataError(f"{argument} is a {type(given).__name__}. Give a list of column names.")
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)


def one_or_more(argument: str, given: object) -> list[Hashable]:
    """`column_names`, where a single column may also have a number for its name."""
    return [given] if isinstance(given, int | np.integer) else column_names(argument, given)


def select(
    data: object,
    roles: Iterable[tuple[str, object]],
    missing: str,
    notes: Notes,
    extras: Mapping[str, object] | None = None,
    may_be_blank: Iterable[str] = (),
    numeric: Collection[object] = (),
    modelled: Modelled = _NOTHING,
    coded: Collection[object] = (),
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
    modelled : Modelled
        What ``missing="model"`` keeps. Those blanks stay in the table.
    coded : columns that hold labels, though their role usually holds numbers
    """
    choose("missing", missing, CHOICES)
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
    for text, kept in findings.warnings.items():
        notes.warn(text, kept)
    as_numbers = [
        name for name, argument in used.items() if (argument in _NUMERIC or name in numeric) and name not in coded
    ]
    labelled = [
        name for name, argument in used.items() if argument in (*IDENTIFIERS, *TIMES, "treatment", "arm", "saturation")
    ]
    check_totals(frame, labelled, [name for name in used if name not in labelled], notes)
    clean = {name: cleaned(frame[name], role, name in as_numbers, findings, notes) for name, role in used.items()}
    columns = {name: own.column for name, own in clean.items()}

    gaps = Gaps(columns, used, {name: is_blank(column) for name, column in columns.items()})
    needed = {name: argument for name, argument in used.items() if argument not in may_be_blank}
    needed |= {name: argument for argument, name in extras.items() if name is not None and used[name] == "covariates"}
    for name in (name for name in labelled if gaps.blank[name].any()):
        _refuse_merged_cells(columns[name], used[name], gaps.blank[name])
    staying = gaps.settle(missing, modelled, needed, notes)
    positions, epsilons = np.flatnonzero(staying), {name: own.epsilon for name, own in clean.items()}
    analysed = take_rows(pd.DataFrame(columns, copy=False), positions)
    lacking = gaps.describe(not staying.all())
    return Table(analysed, frame.index, positions, used, epsilons, findings, lacking, gaps.supplied(staying))


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """These rows with a fresh index, copied once."""
    result = frame.take(rows)
    result.index = pd.RangeIndex(len(rows))
    return result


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
            f"The columns are {listing(frame.columns, most=20)}.{_layout_hint(frame, argument)}"
        )


def _layout_hint(frame: pd.DataFrame, argument: str) -> str:
    """For a column that is absent because the table is laid out in another way."""
    names = [str(name) for name in frame.columns]
    numbered = twins(names, lambda name: re.sub(r"[0-9]+", "0", name))
    months = [name for name in names if month_keys([name.casefold()])]
    by_period = max([months, *numbered], key=len)
    if argument in ("outcome", *TIMES) and len(by_period) >= 3:
        return (
            f" If {listing(by_period, most=3)} are one column per period, reshape the table to one row per person and "
            "period, as pandas.melt does."
        )
    if Findings.of(frame).remarks or sum(name[:1].isdigit() for name in names) > len(names) / 2:
        return " If those are not the column names, give their row with bn.read(path, header=...)."
    return ""


def _refuse_merged_cells(column: pd.Series, argument: str, blank: np.ndarray) -> None:
    """Dropping those rows would keep one from each cluster."""
    if argument in ("cluster", "center") and not blank[0] and blank.mean() >= 0.5:
        filled = column[~blank].astype(str)
        if 1 < len(filled) == filled.nunique():
            raise DataError(
                f"{argument}={show(column.name)} names each of its {len(filled):,} values once, and is blank in the "
                "rows below, as merged cells are. Unmerge them and fill each label down, or use ffill() on the column."
            )
