"""What settles a file's ambiguities, and what reading it found out."""

from collections.abc import Hashable, Sequence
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
    na: Sequence[object] = ()
    identifiers: Sequence[object] | None = None


@dataclass
class Findings:
    """It travels in the table's ``attrs``, so that a doubt about a column is raised only if that column is used.

    Attributes
    ----------
    remarks, warnings : list of str
    ambiguous : dict
        Why a column's values could not be read as numbers.
    merged : dict
        Two of a column's texts that became the same number, which matters if it identifies clusters.
    doubts : dict
        A warning for whoever uses a column.
    codes : dict
        The numbers behind a column's value labels.
    """

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    ambiguous: dict[str, str] = field(default_factory=dict)
    merged: dict[str, list[str]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    keep_case: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Findings":
        return cls(**frame.attrs.get(KEY, {}))

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """As plain data, which pandas can copy and write."""
        if found := {name: value for name, value in vars(self).items() if value}:
            frame.attrs = frame.attrs | {KEY: found}
        return frame
