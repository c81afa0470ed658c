"""What the user and a file say about a column's values: which are missing, and what their labels are."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesnuis.errors import is_number, listing, plain, show
from bayesnuis.tables.codes import declare_missing, means_no_answer, missing_codes
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.spelling import to_numbers, trimmed


def without_codes(column: pd.Series, codes: Sequence[object]) -> pd.Series:
    """With these made missing, whether each is written as a number or as text, and stored in 32 bits or 64."""
    if not codes or column.dtype.kind in "bmM":
        return column
    numbers = to_numbers(pd.Series(list(codes), dtype=object)).dropna().astype(float)
    numbers = [*numbers, *(float(np.float32(number)) for number in numbers if abs(number) < 1e38 and number % 1)]
    texts = [] if column.dtype.kind in "iuf" else [trimmed(plain(code)) for code in codes]
    with suppress(TypeError):  # it holds lists or the like, which is refused where it is used
        if (found := column.isin([*numbers, *texts]).to_numpy(dtype=bool)).any():
            return column.mask(found)
    return column


def labelled(column: pd.Series, labels: Mapping, options: ReadOptions, findings: Findings) -> pd.Series:
    """Categories in the order of their codes, if every value has a label of its own. Otherwise the codes."""
    name, numeric = str(column.name), column.dtype.kind in "iuf"
    declared = options.missing_in(name)
    labels = {code: str(text) for code, text in labels.items() if is_number(code) == numeric and code == code}
    column = without_codes(column, [*declared, *(code for code, text in labels.items() if text in declared)])
    seen = set(column.dropna().tolist()) - {""}
    if not seen & set(labels):
        return column
    if seen - set(labels) or len(set(labels.values())) < len(labels):
        _doubt_partial_labels(column, {code: text for code, text in labels.items() if code in seen}, findings)
        return column
    if numeric:
        findings.codes[name] = {text: float(code) for code, text in labels.items()}
    return pd.Series(pd.Categorical(column.map(labels), [labels[code] for code in sorted(labels)], ordered=numeric))


def _doubt_partial_labels(column: pd.Series, labels: Mapping, findings: Findings) -> None:
    """A scale with words for only its ends needs no warning."""
    name, outlying, scale = str(column.name), [], False
    if column.dtype.kind in "iuf":
        values = column.dropna().to_numpy(dtype=float)
        outlying, steps = missing_codes(values), np.diff(np.unique(values))
        scale = len(steps) >= 2 * len(labels) and steps.max() <= 2 * steps.min() and min(labels) >= 0
    suspects = [code for code, text in labels.items() if means_no_answer(text) and code not in outlying] + outlying
    if scale and not suspects:
        return
    shown = [f"{plain(code)} = {show(labels[code])}" if code in labels else plain(code) for code in suspects or labels]
    remedy = declare_missing(name, suspects or list(labels)[-1:])
    findings.doubts[name] = (
        f"The column {show(name)} is kept as its codes, since not all have labels of their own. It holds "
        f"{listing(shown, quote=False)}. If a code means missing, {remedy}."
    )


def whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Statistical packages store most whole numbers as floats, and their dates come as objects."""
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        if column.dtype == np.float64 and (column.abs() < 2**53).all() and (column % 1 == 0).all():
            frame.isetitem(place, column.astype(np.int64))
        elif pd.api.types.infer_dtype(column) in ("date", "datetime"):
            with suppress(ValueError):
                frame.isetitem(place, pd.to_datetime(column))
    return frame
