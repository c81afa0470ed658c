"""A result as CSV or JSON."""

import json
from importlib.metadata import version

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.results.report import Advice
from bayesnuis.results.result import Result


def to_csv(result: Result) -> str:
    """`tidy`, with an apostrophe before any label that a spreadsheet would run as a formula."""
    table = result.tidy()
    for name in table.select_dtypes(exclude=["number", "datetime", "datetimetz"]):
        table[name] = table[name].astype(object).map(_as_text)
    return table.to_csv(index=False, lineterminator="\n")


def to_json(result: Result, advice: Advice | None = None) -> str:
    """`tidy` as a list of rows, with the notes. Missing and infinite values are null."""
    rows = [{key: _finite(value) for key, value in row.items()} for row in result.tidy().to_dict("records")]
    document: dict = {"estimates": rows, "correction": result.correction, "notes": result.notes, "seed": result.seed}
    if advice is not None:
        document["recommendation"] = {key: _finite(value) for key, value in vars(advice).items()}
    return json.dumps(document | {"version": version("bayesnuis")}, indent=2, default=plain) + "\n"


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def _finite(value: object) -> object:
    return None if pd.isna(value) is True or (isinstance(value, float) and np.isinf(value)) else value
