"""Reading the weights of a contrast or an average."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.tables.columns import find_label


def weight_matrix(weights: object, names: Sequence[str], keys: Sequence[object]) -> np.ndarray:
    """A row per contrast and a column per term.

    ``weights`` is a list with a number per term, a dict by term (its key or its name), or a list of either.
    """
    if isinstance(weights, pd.DataFrame):
        weights = weights.to_dict("records")
    if isinstance(weights, pd.Series):
        # With no labels of its own, a series is a list.
        weights = weights.tolist() if list(weights.index) == list(range(len(weights))) else weights.to_dict()
    rows = [weights] if isinstance(weights, Mapping) else weights
    if isinstance(rows, list | tuple):
        rows = [_by_label(row, names, keys) if isinstance(row, Mapping) else row for row in rows]
    try:
        matrix = np.atleast_2d(np.asarray(rows, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise DataError(
            f"weights={show(weights)} must give a finite number, not all zero, for each of the {len(names)} effects "
            f"({listing(names)}). Pass a list of that length, or a dict such as {{{show(keys[0])}: 1}}."
        )
    return matrix


def _by_label(weights: Mapping, names: Sequence[str], keys: Sequence[object]) -> list:
    row: dict[int, object] = {}
    for label, weight in weights.items():
        place = names.index(label) if label in names else find_label(label, list(keys))
        if place is None or place in row:
            problem = "is not an effect" if place is None else "names an effect twice"
            raise DataError(f"weights has the key {show(label)}, which {problem}. Choose from {listing(keys)}.")
        row[place] = weight
    return [row.get(place, 0) for place in range(len(names))]
