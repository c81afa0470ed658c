"""Covariates as numbers. Category levels are fixed from the whole table, so every fold has the same columns."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.notes import Notes
from bayesnuis.tables.codes import declare_missing, means_no_answer
from bayesnuis.tables.columns import numbers
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.table import take_rows

MAX_LEVELS = 100
MAX_COLUMNS = 200
BLANK = "(blank)"
_MEASUREMENT = re.compile(
    r"(?P<bound>[<>~\u2264\u2265]?) ?[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)? ?(?P<unit>[^0-9]{0,12}[23]?)"
)


@dataclass(frozen=True)
class Covariates:
    """``matrix`` has a column per number and per level after a category's first.

    ``names`` labels those columns and ``sources`` gives the covariate behind each. ``frame`` holds
    the covariates before encoding, for formulas. ``derived`` names those that the analysis added.
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    sources: tuple[str, ...]
    frame: pd.DataFrame
    derived: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "Covariates":
        return replace(self, matrix=self.matrix.take(rows, axis=0), frame=take_rows(self.frame, rows))

    def listed(self, most: int = 12) -> str:
        """The covariates' names, for a summary; empty if there are none."""
        return listing(dict.fromkeys(self.sources), most=most, quote=False)

    def decided_by(self, codes: np.ndarray) -> list[str]:
        """The covariates that are the same in all rows that share a code."""
        varying = {name for name, varies in zip(self.sources, self.varying(codes), strict=True) if varies}
        return [name for name in dict.fromkeys(self.sources) if name not in varying]

    def varying(self, codes: np.ndarray) -> np.ndarray:
        """Whether each column differs between any rows that share a code."""
        some_row = np.zeros(codes.max() + 1, dtype=np.intp)
        some_row[codes] = np.arange(len(codes))
        peer = some_row[codes]
        return np.array([(column != column[peer]).any() for column in self.matrix.T], dtype=bool)

    def cluster_means(self, cluster: np.ndarray, people: np.ndarray | float = 1.0) -> dict[str, np.ndarray]:
        """For each row, its cluster's mean of every column that varies within one. A row stands for ``people``."""
        weights = np.broadcast_to(people, len(cluster))
        return {
            f"mean_{name}": (np.bincount(cluster, weights * column) / np.bincount(cluster, weights))[cluster]
            for name, column, varies in zip(self.names, self.matrix.T, self.varying(cluster), strict=True)
            if varies
        }

    def refuse_copies(self, treatment: Hashable, treated: np.ndarray) -> None:
        if copies := self.decided_by(treated.astype(np.intp)):
            raise DataError(
                f"The covariate {show(copies[0])} is decided by treatment={show(treatment)}, so no one like the "
                "treated is untreated. Use baseline covariates only."
            )

    def plus(self, columns: Mapping[str, np.ndarray]) -> "Covariates":
        """With those of these derived columns that vary. A name already taken gains an underscore."""
        added = {}
        for name, values in columns.items():
            while name in self.names or name in self.frame:
                name += "_"
            if np.ptp(values) > 1e-12 * np.abs(values).max():
                added[name] = values
        matrix, frame = np.column_stack([self.matrix, *added.values()]), self.frame.assign(**added)
        return Covariates(matrix, (*self.names, *added), (*self.sources, *added), frame, (*self.derived, *added))

    def without(self, columns: np.ndarray) -> "Covariates":
        kept = np.setdiff1d(np.arange(len(self.names)), columns)
        names, sources = (tuple(labels[c] for c in kept) for labels in (self.names, self.sources))
        return Covariates(self.matrix[:, kept], names, sources, self.frame)


def encode_covariates(frame: pd.DataFrame, names: Sequence[Hashable], notes: Notes) -> Covariates:
    """Numbers and booleans are taken as they are; text and categoricals become indicators.

    A blank is a category of its own, or gets the mean and an indicator (White and Thompson 2005).
    """
    blanks = {name: is_blank(frame[name]) for name in names}
    read = {name: _filled(frame[name], blanks[name], notes) for name in names}
    count = sum(len(own) - 1 if isinstance(own, Labelled) else int(np.ptp(own) > 0) for own in read.values())
    if filled := [name for name in names if blanks[name].any()]:
        notes.remark(
            f"Blanks in {listing(filled, quote=False)} got the mean and an indicator, or a category of their own."
        )
    if count > MAX_COLUMNS:
        raise DataError(
            f"The covariates make {count:,} columns once categories are expanded, and the limit is "
            f"{MAX_COLUMNS}. Keep those that best predict the outcome."
        )

    columns: dict[str, np.ndarray] = {}
    sources, originals = [], {}
    for name in names:
        originals[str(name)], encoded = _expanded(str(name), read[name])
        if blanks[name].any() and isinstance(read[name], np.ndarray):
            encoded[f"{name}={BLANK}"] = 1.0 * blanks[name]
        varying = {label: values for label, values in encoded.items() if np.ptp(values) > 0}
        if not varying:
            notes.warn(f"The covariate {show(name)} is the same in every row analysed, and was left out.")
        for label, values in varying.items():
            if label in columns:
                raise DataError(f"Two covariates both give a column named {show(label)}. Rename one of them.")
            columns[label] = values
            sources.append(str(name))
    matrix = np.column_stack([np.empty((len(frame), 0)), *columns.values()])
    return Covariates(matrix, tuple(columns), tuple(sources), pd.DataFrame(originals, index=frame.index, copy=False))


def _filled(column: pd.Series, blank: np.ndarray, notes: Notes) -> np.ndarray | Labelled:
    if not blank.any():
        return _read(column, notes)
    if blank.all():
        return np.zeros(len(column))
    known = _read(column[~blank], notes)
    if isinstance(known, np.ndarray):
        # Exactly rounded, so that the order of the rows cannot matter.
        values = np.full(len(column), np.clip(math.fsum(known) / len(known), known.min(), known.max()))
        values[~blank] = known
        return values
    codes, label = np.full(len(column), len(known)), BLANK
    codes[~blank] = known.codes
    while label in known.labels:
        label += "_"
    return Labelled(known.name, codes, pd.Index([*known.labels.tolist(), label], dtype=object, tupleize_cols=False))


def _read(column: pd.Series, notes: Notes) -> np.ndarray | Labelled:
    """Its numbers, or its categories."""
    name, kind = str(column.name), pd.api.types.infer_dtype(column)
    if kind.startswith(("date", "time", "period")):
        raise DataError(
            f"The covariate {show(name)} holds dates or times, such as {show(column.iloc[0])}. "
            "Convert it to a number, such as age in years."
        )
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "complex"):
        return numbers("covariates", column)
    levels = identify("covariates", column)
    _check_for_numbers(levels, kind == "categorical", notes)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {show(name)} has {len(levels):,} categories ({listing(levels.labels, most=3)}), and "
            f"the limit is {MAX_LEVELS}. Pool rare ones, or leave it out if it is an identifier."
        )
    return levels


def _check_for_numbers(levels: Labelled, declared: bool, notes: Notes) -> None:
    """Refuse a measurement that a unit or a stray word has turned into categories, unless they are ``declared``."""
    texts = levels.texts(np.arange(len(levels)))
    matches = [_MEASUREMENT.fullmatch(text) for text in texts]
    units = Counter(_form(match) for match in matches if match)
    measured = [text for text, match in zip(texts, matches, strict=True) if match]
    usual = units.most_common(1)[0][0] if units else ""
    odd = [text for text, match in zip(texts, matches, strict=True) if not match or _form(match) != usual]
    stray = [text for text in odd if means_no_answer(text)]

    named = f"The covariate {show(levels.name)} holds numbers stored as text"
    if units[usual] > 10 and len(measured) > len(texts) / 2 and (stray or not declared):
        examples = listing([text for text in measured if text not in odd], most=3)
        others = f", and also {listing([*stray, *(text for text in odd if text not in stray)], most=3)}" if odd else ""
        missing = f" If {listing(stray)} means missing, {declare_missing(levels.name, stray)}." if stray else ""
        raise DataError(
            f"{named} ({examples}{others}). Convert it to numbers, with no units, or to a categorical if they are "
            f"codes.{missing}"
        )
    if len(measured) > 2 and stray and len(stray) == len(odd) and not declared:
        notes.warn(
            f"{named} beside {listing(stray)}, so each is a category. If that means missing, "
            f"{declare_missing(levels.name, stray)}."
        )


def _form(match: re.Match) -> str:
    return match["bound"] + match["unit"].casefold()


def _expanded(name: str, values: np.ndarray | Labelled) -> tuple[pd.Series, dict[str, np.ndarray]]:
    """As a formula sees it, and as columns of the matrix."""
    if isinstance(values, np.ndarray):
        return pd.Series(values), {name: values}
    texts = values.texts(np.arange(len(values)))
    indicators = {f"{name}={text}": (values.codes == code).astype(float) for code, text in enumerate(texts) if code}
    return pd.Series(pd.Categorical.from_codes(values.codes, texts)), indicators
