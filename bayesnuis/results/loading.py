"""``bn.load``."""

import os
from typing import Any

from bayesnuis.notes import quietly
from bayesnuis.results.result import Result
from bayesnuis.storage.archive import read_record


def load(path: str | os.PathLike) -> Any:
    """Open a result or an allocation written by its ``save``, in this or any earlier version of bayesnuis.

    It gives the same tables, contrasts, plots, diagnostics, posteriors, reports and recommendations. What needs the
    table itself, such as ``prior_sensitivity`` and ``model``, needs the analysis to be run again.

    Raises
    ------
    DataError
        If the file is cut short, damaged, of another kind, or from a newer version.
    """
    with quietly():  # its warnings are in its notes
        return read_record(path, _checked)


def _checked(record: Result) -> Result:
    result = record._reopened()
    result.summary()
    return result
