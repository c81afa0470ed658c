"""What a generator returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

WEDGE_COLUMNS: dict[str, Any] = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treated"}


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedTrial:
    """A trial's table, the call that analyses it, and the right answer.

    Attributes
    ----------
    data : DataFrame
    arguments : dict
        Keywords for the analysis: ``bn.stepped_wedge(trial.data, **trial.arguments)``.
    truth : DataFrame
        The ``term`` and key columns of ``tidy()``, and each row's ``truth``.
    """

    data: pd.DataFrame
    arguments: dict[str, Any]
    truth: pd.DataFrame

    def describe_truth(self) -> str:
        if self.truth["term"].iloc[-1] == "average":
            return f"The true value is {self.truth['truth'].iloc[-1]:.3g}."
        table = self.truth.dropna(axis="columns", how="all").to_string(index=False, float_format="{:.3g}".format)
        return f"The true values are\n\n{table}"

    def __repr__(self) -> str:
        columns = ", ".join(self.data.columns)
        return (
            f"Simulated trial of {len(self.data):,} rows ({columns}), with truth\n{self.truth.to_string(index=False)}"
        )


def wedge_truth(effect: str, periods: int, value: Any) -> pd.DataFrame:
    """The truth of a complete wedge whose first sequence starts in period 1, from ``value(period, duration)``."""
    keys: list[tuple[int | None, int | None]] = {  # type: ignore[assignment]
        "constant": [(None, None)],
        "duration": [(None, d) for d in range(1, periods + 1)],
        "period": [(j, None) for j in range(1, periods)],
        "saturated": [(j, d) for j in range(1, periods) for d in range(1, j + 1)],
    }[effect]
    values = [float(value(*key)) for key in keys]
    table = pd.DataFrame([*keys, (None, None)], columns=["period", "duration"], dtype="Int64")
    table.insert(0, "term", ["effect"] * len(keys) + ["average"])
    return table.assign(truth=[*values, sum(values) / len(values)])
