"""One column in use, as its role needs it. Whatever reading it left in doubt is raised here."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.codes import as_codes, declare_missing, means_no_answer, warn_of_missing_codes
from bayesnuis.tables.files.options import Findings
from bayesnuis.tables.rounding import DOUBLE, unrounded
from bayesnuis.tables.spelling import (
    appearance,
    as_booleans,
    is_gap,
    is_ordered,
    labels_of,
    merged,
    respelled,
    to_numbers,
    trimmed,
    twins,
)

IDENTIFIERS = ("cluster", "center", "individual", "folds", "strata")
TIMES = ("period", "stage")
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?) ?(%?)")
_LOST_LABELS = {"nan", "none", "null", "na", "n/a", "<na>", "nat", "#n/a", "?", "-", ".", "unknown", "missing"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]{3,}[!?]")


@dataclass(frozen=True)
class Cleaned:
    """``epsilon`` is the rounding error that its numbers still carry."""

    column: pd.Series
    epsilon: float = DOUBLE


def cleaned(column: pd.Series, argument: str, numeric: bool, findings: Findings, notes: Notes) -> Cleaned:
    """``argument`` is the column's role, and ``numeric`` says that it will be read as numbers."""
    name, column = str(column.name), pd.Series(column.array, name=column.name)
    _raise_doubts(column, argument, findings, notes)
    labels, codes = labels_of(column), findings.codes.get(name, {})
    if numeric and labels and set(labels) <= set(codes):
        return _unrounded(as_codes(column, {k: codes[k] for k in sorted(labels, key=codes.__getitem__)}, notes), notes)

    measured = numeric or argument == "covariates"
    if labels:
        column = _spelt_alike(column, notes)
        column = _as_numbers(column, numeric, notes) if measured else column
    if labels_of(column):
        column = _checked_labels(column, argument, numeric, findings, notes)
    result = _unrounded(column, notes)
    if measured and result.column.dtype.kind in "iuf" and name not in findings.doubts:
        warn_of_missing_codes(column.name, result.column.to_numpy(dtype=float, na_value=np.nan), notes)
    return result


def _raise_doubts(column: pd.Series, argument: str, findings: Findings, notes: Notes) -> None:
    name = str(column.name)
    if name in findings.refused and column.dtype == object:
        raise DataError(findings.refused[name])
    if name in findings.ambiguous and labels_of(column) and argument not in IDENTIFIERS:
        raise DataError(findings.ambiguous[name])
    if name in findings.merged and argument in IDENTIFIERS and column.dtype.kind in "iuf":
        raise DataError(
            f"{argument}={show(name)} held both {' and '.join(findings.merged[name])}, which were read as one number. "
            f"To keep them apart, use bn.read(path, text=[{show(name)}]); if they are the same, spell them alike."
        )
    if name in findings.doubts:
        notes.warn(findings.doubts[name])
    if name in findings.units:
        notes.remark(f"{name} is in {findings.units[name]}.")


def _unrounded(column: pd.Series, notes: Notes) -> Cleaned:
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float"):
        numbers = to_numbers(column)
        column = column if (numbers.abs() >= 2**53).any() else numbers
    if column.dtype.kind != "f":
        return Cleaned(column)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    settled = unrounded(values)
    if settled.merged:
        notes.remark(f"In {column.name}, numbers that differ only by rounding error count as equal.")
    if np.array_equal(settled.values, values, equal_nan=True):
        return Cleaned(column, settled.epsilon)
    return Cleaned(pd.Series(settled.values, name=column.name), settled.epsilon)


def _spelt_alike(column: pd.Series, notes: Notes) -> pd.Series:
    labels = labels_of(column)
    column = respelled(column, {label: trimmed(label) for label in labels if label != trimmed(label)})
    column = merged(column, twins(labels_of(column), appearance))
    if len(labels_of(column)) < len(labels):
        notes.remark(f"In {column.name}, labels that differ only in spaces or other invisible ways count as one.")
    return column


def _as_numbers(column: pd.Series, numeric: bool, notes: Notes) -> pd.Series:
    """Text that is all numbers or percentages, and words for a gap. Any other column comes back as it was."""
    texts = [label for label in labels_of(column) if not is_gap(label)]
    gaps = dict.fromkeys(label for label in labels_of(column) if is_gap(label))
    matches = [_NUMBER.fullmatch(text) for text in texts]
    if not all(matches) or is_ordered(column):
        return respelled(column, gaps) if numeric and as_booleans(texts) else column
    percentages = [float(match[1]) for match in matches if match and match[2]]
    plain = [float(match[1]) for match in matches if match and not match[2]]
    if texts and not numeric and not percentages and not (any(gaps) and len(texts) > 10):
        return respelled(column, gaps)  # a covariate's codes, or numbers that `encode_covariates` will ask about

    numbers = {text: float(match[1]) for text, match in zip(texts, matches, strict=True) if match}
    others = to_numbers(column.astype(object).mask(column.isin([*texts, *gaps]))).dropna()
    unmarked = [*plain, *others.tolist()]
    if percentages and any(unmarked) and max(map(abs, unmarked)) <= 1:
        raise DataError(
            f"{show(column.name)} holds both percentages, such as {percentages[0]:g}%, and numbers that may be shares, "
            f"such as {max(unmarked):g}. Write them all one way."
        )
    if percentages:
        notes.remark(f"{column.name} is in percentage points.")
    return respelled(column.astype(object), numbers | gaps).infer_objects()


def _checked_labels(column: pd.Series, argument: str, numeric: bool, findings: Findings, notes: Notes) -> pd.Series:
    """With yes and no as booleans."""
    name, labels = column.name, [label for label in labels_of(column) if label]
    truths = as_booleans(labels) if argument not in (*IDENTIFIERS, *TIMES) else None
    if truths and (numeric or len(labels) > 2 or twins(labels)) and len(labels) >= column.nunique() - 1:
        return respelled(column.astype(object), {"": None, **dict(zip(labels, truths, strict=True))})
    if not findings.keep_case and (alike := twins(labels)):
        raise DataError(
            f"{argument}={show(name)} holds {listing(alike[0])}, which differ only in case. Pass the table through "
            'bn.read(data, case="fold") if they are the same, or case="keep" if they are not.'
        )
    if argument in IDENTIFIERS:
        _warn_of_odd_identifiers(column, argument, labels, notes)
    elif numeric and is_ordered(column) and (unanswered := list(filter(means_no_answer, labels))):
        notes.warn(
            f"{show(name)} holds {listing(unanswered)}, which is ranked as one of its levels. If it means missing, "
            f"{declare_missing(name, unanswered)}."
        )
    return column


def _warn_of_odd_identifiers(column: pd.Series, argument: str, labels: list[str], notes: Notes) -> None:
    named = f"{argument}={show(column.name)}"
    if lost := [label for label in labels if label.casefold() in _LOST_LABELS or _SPREADSHEET_ERROR.fullmatch(label)]:
        notes.warn(
            f"{named} holds {listing(lost)}, and all such rows count as one. If it means missing, "
            f"{declare_missing(column.name, lost)}."
        )
    if pd.api.types.infer_dtype(column) != "string":  # some are stored as numbers
        labels = list(dict.fromkeys(plain(value) for value in column.dropna().unique().tolist()))
    if alike := twins(labels, _without_padding):
        remedy = "They are kept apart. If they are the same, spell them alike."
        notes.warn(
            f"{named} holds both {' and '.join(map(show, alike[0]))}. {remedy}",
            kept=f"{named} holds ids that differ in zeros or width. {remedy}" if argument == "individual" else None,
        )


def _without_padding(label: str) -> str:
    """The same for 1, 01 and 1.0, and for W1 and W01; but not for 1.1 and 1.10, which may be two wards of one site.

    Full-width characters count as their ordinary forms.
    """
    label = unicodedata.normalize("NFKC", label)
    return re.sub(r"(?<![0-9.])0+(?=[0-9])|(?<=[0-9])\.0+$", "", label) if "0" in label else label
