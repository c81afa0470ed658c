"""What a generator returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesnuis.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedTrial:
    """A trial's table, the call that analyses it, and the right answer.

    Attributes
    ----------
    data : DataFrame
    arguments : dict
        Keywords for the analysis: ``bn.stepped_wedge(trial.data, **trial.arguments)``.
    truth : DataFrame
        The ``term`` and key columns of ``tidy()``, and each row's ``truth``. In a trial of your own it may also be a
        dict by term, or None.
    """

    data: pd.DataFrame
    arguments: dict[str, Any]
    truth: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.truth, Mapping):
            object.__setattr__(
                self, "truth", pd.DataFrame({"term": list(self.truth), "truth": list(self.truth.values())})
            )
        if self.truth is not None and not (isinstance(self.truth, pd.DataFrame) and "truth" in self.truth):
            raise DataError('truth must be a dict by term, such as {"average": 0.5}, or a table with a "truth" column.')

    def describe_truth(self) -> str:
        if self.truth["term"].iloc[-1] == "average":
            return f"The true value is {self.truth['truth'].iloc[-1]:.3g}."
        table = self.truth.dropna(axis="columns", how="all").to_string(index=False, float_format="{:.3g}".format)
        return f"The true values are\n\n{table}"

    def __repr__(self) -> str:
        truth = "" if self.truth is None else f", with truth\n{self.truth.to_string(index=False)}"
        return f"Simulated trial of {len(self.data):,} rows ({', '.join(map(str, self.data.columns))}){truth}"
