"""Identifiers as integer codes, with the user's labels kept beside them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, plain, show
from bayesnuis.tables.spelling import natural_key


@dataclass(frozen=True)
class Labelled:
    """Row r has the label ``labels[codes[r]]`` in the column ``name``."""

    name: str
    codes: np.ndarray
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def texts(self, codes: np.ndarray) -> list[str]:
        return [plain(label) for label in self.labels[codes].tolist()]

    def show(self, code: int | np.integer) -> str:
        """One label, for a message."""
        return show(self.labels[[code]].tolist()[0])

    def column(self) -> pd.Series:
        """Numbers as they are, and anything else as a category in the order of ``labels``."""
        if self.labels.dtype.kind in "iuf":
            return pd.Series(self.labels[self.codes])
        return pd.Series(pd.Categorical.from_codes(self.codes, self.texts(np.arange(len(self)))))

    def take(self, rows: np.ndarray) -> "Labelled":
        """These rows, with only the labels that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self)) > 0
        return Labelled(self.name, (np.cumsum(used) - 1)[codes], self.labels[used])


def distinct(argument: str, column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes and distinct values, sorted so that neither row order nor a category's order matters."""
    try:
        codes, found = pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"{argument}={show(column.name)} holds values such as {column.iloc[0]!r}. "
            "Give each row a single number or piece of text."
        ) from error
    values = found.tolist()
    try:
        keys = [natural_key(value) for value in values] if all(isinstance(v, str) for v in values) else values
        order = sorted(range(len(values)), key=keys.__getitem__)
    except TypeError:
        texts = pd.Index([plain(value) for value in values])
        if texts.has_duplicates:
            raise DataError(
                f"{argument}={show(column.name)} holds {texts[texts.duplicated()][0]} both as a number and as "
                "text. Convert the column to one type."
            ) from None
        order = texts.argsort().tolist()
    return np.argsort(order)[codes], pd.Index([values[place] for place in order], tupleize_cols=False)


def identify(argument: str, column: pd.Series) -> Labelled:
    """Encode a column of identifiers that has no missing values."""
    codes, labels = distinct(argument, column)
    return Labelled(str(column.name), codes, labels)


def per_cluster(argument: str, values: Labelled, cluster: Labelled, remedy: str) -> np.ndarray:
    """Each cluster's code in a column that must not vary within clusters."""
    result = np.zeros(len(cluster), dtype=np.intp)
    np.maximum.at(result, cluster.codes, values.codes)
    differs = np.flatnonzero(result[cluster.codes] != values.codes)
    if len(differs):
        row = differs[cluster.codes[differs].argmin()]
        raise DataError(
            f"{argument}={show(values.name)} is both {values.show(values.codes[row])} and "
            f"{values.show(result[cluster.codes[row]])} in cluster {cluster.show(cluster.codes[row])} "
            f"({len(np.unique(cluster.codes[differs]))} of {len(cluster)} clusters vary). {remedy}"
        )
    return result


def absent(rows: int) -> Labelled:
    """For a role that was not given: one label, and no name."""
    return Labelled("", np.zeros(rows, dtype=np.intp), pd.Index([None]))
