"""Tables as CSV or JSON."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.results.report import Advice
from bayesnuis.results.result import Result


def to_csv(table: pd.DataFrame) -> str:
    """With an apostrophe before any label or heading that a spreadsheet would run as a formula."""
    table = table.copy()
    for place, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind) and not pd.api.types.is_datetime64_any_dtype(kind):
            table.isetitem(place, table.iloc[:, place].astype(object).map(_as_text))
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def json_parts(result: Result, advice: Advice | None = None) -> dict[str, Any]:
    """`tidy` as a list of rows, with the notes."""
    parts: dict = {
        "estimates": _rows(result.tidy()),
        "correction": result.correction,
        "notes": result.notes,
        "seed": result.seed,
    }
    if advice is not None:
        parts["recommendation"] = {key: _finite(value) for key, value in vars(advice).items()}
    return parts


def json_document(parts: Mapping[str, Any]) -> str:
    """A table becomes a list of rows, in which missing and infinite values are null."""
    document = {name: _rows(part) if isinstance(part, pd.DataFrame) else part for name, part in parts.items()}
    return json.dumps(document | {"version": version("bayesnuis")}, indent=2, default=plain) + "\n"


def _rows(table: pd.DataFrame) -> list[dict]:
    return [{str(key): _finite(value) for key, value in row.items()} for row in table.to_dict("records")]


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def _finite(value: object) -> object:
    return None if pd.isna(value) is True or (isinstance(value, float) and np.isinf(value)) else value
