"""What settles a file's ambiguities, and what reading it found out."""

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field

import pandas as pd

KEY = "bayesnuis"


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`. ``identifiers`` are the columns that an analysis will use as such, if it is known."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    case: str | None = None
    text: Sequence[Hashable] = ()
    na: Sequence[object] | Mapping[Hashable, Sequence[object]] = ()
    identifiers: Sequence[object] | None = None

    def missing_in(self, name: Hashable) -> list:
        """The user's codes for a missing value in this column."""
        return list(self.na.get(name, ()) if isinstance(self.na, Mapping) else self.na)


class _Ours(dict):
    """Findings as plain data. A copy keeps this class, but a file's metadata comes back without it, and is ignored."""


@dataclass
class Findings:
    """It travels in the table's ``attrs``, so that a doubt about a column is raised only if that column is used.

    Attributes
    ----------
    remarks : list of str
    warnings : dict
        Each with the form in which a result keeps it, which quotes no cell.
    ambiguous, refused : dict
        Why a column's values could not be read as numbers, or could not be read at all.
    merged : dict
        Two of a column's texts that became the same number, which matters if it identifies clusters.
    doubts : dict
        A warning for whoever uses a column.
    codes : dict
        The numbers behind a column's value labels.
    units : dict
        Those of a column of durations or percentages.
    source : str
        The file, which no output may replace.
    """

    remarks: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    ambiguous: dict[str, str] = field(default_factory=dict)
    merged: dict[str, list[str]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    keep_case: bool = False
    source: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Findings":
        found = frame.attrs.get(KEY)
        return cls(**deepcopy(found)) if isinstance(found, _Ours) else cls()

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """As plain data, which pandas can copy and write."""
        found = _Ours({name: value for name, value in vars(self).items() if value})
        others = {key: value for key, value in frame.attrs.items() if key != KEY}
        frame.attrs = others | {KEY: found} if found else others
        return frame
