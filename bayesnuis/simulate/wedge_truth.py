"""The columns and true effects that the generators of stepped wedges share."""

from typing import Any

import pandas as pd

WEDGE_COLUMNS: dict[str, Any] = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treated"}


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
