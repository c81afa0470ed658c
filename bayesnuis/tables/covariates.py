"""Covariates as numbers. Category levels are fixed from the whole table, so every fold has the same columns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import numbers
from bayesnuis.tables.labels import identify
from bayesnuis.tables.table import take_rows

MAX_LEVELS = 100
MAX_COLUMNS = 200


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
        some_row = np.zeros(codes.max() + 1, dtype=np.intp)
        some_row[codes] = np.arange(len(codes))
        peer = some_row[codes]
        varying = {name for name, x in zip(self.sources, self.matrix.T, strict=True) if (x != x[peer]).any()}
        return [name for name in dict.fromkeys(self.sources) if name not in varying]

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
    """Numbers and booleans are taken as they are; text and categoricals become indicators."""
    columns: dict[str, np.ndarray] = {}
    sources, originals = [], {}
    for name in names:
        originals[str(name)], encoded = _encode(frame[name])
        varying = {label: values for label, values in encoded.items() if np.ptp(values) > 0}
        if not varying:
            notes.warn(f"The covariate {show(name)} is the same in every row analysed, and was left out.")
        for label, values in varying.items():
            if label in columns:
                raise DataError(f"Two covariates both give a column named {show(label)}. Rename one of them.")
            columns[label] = values
            sources.append(str(name))
    if len(columns) > MAX_COLUMNS:
        raise DataError(
            f"The covariates make {len(columns):,} columns once categories are expanded, and the limit is "
            f"{MAX_COLUMNS}. Keep those that best predict the outcome."
        )
    matrix = np.column_stack([np.empty((len(frame), 0)), *columns.values()])
    return Covariates(matrix, tuple(columns), tuple(sources), pd.DataFrame(originals, index=frame.index, copy=False))


def _encode(column: pd.Series) -> tuple[pd.Series, dict[str, np.ndarray]]:
    name, kind = str(column.name), pd.api.types.infer_dtype(column)
    if kind.startswith(("date", "time", "period")):
        raise DataError(
            f"The covariate {show(name)} holds dates or times, such as {show(column.iloc[0])}. "
            "Convert it to a number, such as age in years."
        )
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "complex"):
        values = numbers("covariates", column)
        return pd.Series(values), {name: values}

    levels = identify("covariates", column)
    numeric = np.isfinite(pd.to_numeric(pd.Series(levels.labels, dtype=object), errors="coerce").to_numpy(float))
    if kind != "categorical" and numeric.sum() > 10 and numeric.mean() > 0.5:
        odd = f", and also {listing(levels.labels[~numeric], most=3)}" if not numeric.all() else ""
        raise DataError(
            f"The covariate {show(name)} holds numbers stored as text ({listing(levels.labels[numeric], most=3)}"
            f"{odd}). Convert it to numbers, or to a categorical if they are codes."
        )
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {show(name)} has {len(levels):,} categories ({listing(levels.labels, most=3)}), and "
            f"the limit is {MAX_LEVELS}. Pool rare ones, or leave it out if it is an identifier."
        )
    texts = [plain(label) for label in levels.labels.tolist()]
    indicators = {f"{name}={text}": (levels.codes == code).astype(float) for code, text in enumerate(texts) if code}
    return pd.Series(pd.Categorical.from_codes(levels.codes, texts)), indicators
