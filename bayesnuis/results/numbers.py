"""The number columns that every table of estimates has."""

from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, is_number, show
from estimators.core.inference import Inference

NUMBER_COLUMNS = ("estimate", "std_error", "df", "conf_low", "conf_high", "p_value")


def number_columns(inference: Inference, level: float | np.ndarray, link: str = "identity") -> pd.DataFrame:
    """The number columns of `tidy`. Limits and p-values are formed on the scale of ``link``."""
    low, high = inference.interval(level, link)
    columns = {"estimate": inference.estimate, "std_error": inference.std_error, "df": inference.df}
    return pd.DataFrame(columns | {"conf_low": low, "conf_high": high, "p_value": inference.on_scale(link).p_value()})


def read_level(level: Any) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise DataError(f"level={show(level)} must lie between 0 and 1. For 95% intervals, pass 0.95.")
    return float(level)


def with_term(term: str, numbers: pd.DataFrame) -> pd.DataFrame:
    """With a first column that calls every row ``term``."""
    return pd.concat([pd.Series(term, numbers.index, name="term"), numbers], axis="columns")
