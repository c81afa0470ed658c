"""An R data frame as a table. A column's class is honoured, or else the column is refused if it is used."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import RObject, RObjectType

from bayesnuis.errors import listing, show
from bayesnuis.tables.files import r_objects
from bayesnuis.tables.files.declared import labelled, whole_numbers, without_codes
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.unpacking import pick
from bayesnuis.tables.spelling import to_numbers

# Classes that leave the meaning of the stored values alone.
_PLAIN = {
    "AsIs", "labelled", "haven_labelled", "haven_labelled_spss", "labelled_spss", "vctrs_vctr", "avector", "glue",
    "numeric", "double", "integer", "logical", "character", "matrix", "array", "ts", "table", "units", "noquote",
}  # fmt: skip
_NUMBERS = (RObjectType.INT, RObjectType.REAL, RObjectType.LGL)


class _UnusableError(Exception):
    """Its text says what a column holds."""


@dataclass(frozen=True)
class _Vector:
    item: RObject
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, "_Vector"]:
        return {name.decode(): _Vector(own, self.encoding) for name, own in r_objects.pairs(self.item.attributes)}

    def attribute(self, name: str) -> list:
        return self.attributes[name].values().tolist() if name in self.attributes else []

    def values(self) -> np.ndarray:
        """Floats with NaN for NA, or text with None."""
        kind = self.item.info.type
        if kind in _NUMBERS:
            return r_objects.as_floats(self.item)
        if kind is not RObjectType.STR:
            raise _UnusableError("lists or other objects, not one value to a row")
        texts = [convert_char(own, default_encoding=self.encoding) for own in self.item.value]
        return np.array([own.decode("cp1252", "replace") if isinstance(own, bytes) else own for own in texts], object)

    def members(self) -> dict[str, "_Vector"]:
        """Those of a workspace or a list, by name."""
        if self.item.info.type is RObjectType.LIST:
            found = r_objects.pairs(self.item)
            return {name.decode(self.encoding, "replace"): _Vector(own, self.encoding) for name, own in found}
        return dict(self.columns()) if self.item.info.type is RObjectType.VEC else {}

    def columns(self) -> list[tuple[str, "_Vector"]]:
        names = self.attribute("names") or range(len(self.item.value))
        parts = (_Vector(r_objects.resolved(own), self.encoding) for own in self.item.value)
        return [(str(name), part) for name, part in zip(names, parts, strict=True)]

    @property
    def is_table(self) -> bool:
        return self.item.info.type is RObjectType.VEC and "data.frame" in self.attribute("class")


def read_r(content: bytes, options: ReadOptions, findings: Findings, where: str) -> pd.DataFrame:
    item, stated = r_objects.parse(content)
    top = _Vector(item, options.encoding or (stated if stated and stated != "ANSI_X3.4-1968" else "utf-8"))
    tables = {"table": top} if top.is_table else {name: own for name, own in top.members().items() if own.is_table}
    table = tables[pick(list(tables), options.sheet, "data frame", where)]

    row_names = table.attributes["row.names"].values()
    numbered = len(row_names) == 2 and pd.isna(row_names[0])  # then the second is plus or minus their number
    rows = int(abs(row_names[1])) if numbered else len(row_names)
    columns = []
    for name, vector in table.columns():
        try:
            columns.append(_column(name, vector, rows, options, findings).rename(name))
        except _UnusableError as error:
            findings.refused[name] = (
                f"The column {show(name)} holds {error}. Convert it in R to plain numbers or text, and save it again."
            )
            columns.append(pd.Series([None] * rows, dtype=object, name=name))
    return whole_numbers(pd.concat(columns, axis="columns")) if columns else pd.DataFrame()


def _column(name: str, vector: _Vector, rows: int, options: ReadOptions, findings: Findings) -> pd.Series:
    classes, values = vector.attribute("class"), vector.values()
    if len(values) != rows:
        raise _UnusableError(f"an R {classes[0] if classes else 'matrix'}, with several values to a row")
    column = pd.Series(values, name=name)
    for known, convert in _CLASSES.items():
        if known in classes:
            return convert(column, vector, findings)
    if values.dtype != object and (unknown := [own for own in classes if own not in _PLAIN]):
        raise _UnusableError(f"values of the R class {listing(unknown)}, whose meaning is unknown")
    if vector.item.info.type is RObjectType.LGL:
        return column.astype("boolean")

    column = without_codes(column, vector.attribute("na_values"))
    if len(limits := vector.attribute("na_range")) == 2:
        column = column.mask(column.between(*limits))
    labels = vector.attributes.get("labels") or vector.attributes.get("value.labels")
    if labels is not None and labels.attribute("names"):
        codes = labels.values() if column.dtype == object else to_numbers(labels.values())
        column = labelled(column, dict(zip(codes.tolist(), labels.attribute("names"), strict=True)), options, findings)
    return column.astype("Int64") if vector.item.info.type is RObjectType.INT and column.dtype.kind == "f" else column


def _factor(codes: pd.Series, vector: _Vector, findings: Findings) -> pd.Series:
    """A level that is itself NA stays missing."""
    levels = vector.attribute("levels")
    categories = [level for level in dict.fromkeys(levels) if level is not None]
    labels = codes.map(dict(enumerate(levels, start=1)))
    return pd.Series(pd.Categorical(labels, categories, ordered="ordered" in vector.attribute("class")))


def _moments(seconds: pd.Series, findings: Findings) -> pd.Series:
    """From seconds since 1970. R's dates may be infinite, or too far off for pandas."""
    usable = seconds.abs() < 9e9
    if (odd := ~usable & seconds.notna()).any():
        findings.doubts[str(seconds.name)] = (
            f"The column {show(seconds.name)} holds an infinite or far-off date in {odd.sum():,} of its rows, which "
            "count as blank. Correct them if that is not meant."
        )
    return pd.to_datetime(seconds.where(usable), unit="s")


def _date_time(seconds: pd.Series, vector: _Vector, findings: Findings) -> pd.Series:
    """As the clock showed it in the column's own zone."""
    moments, zone = _moments(seconds, findings), next(iter(vector.attribute("tzone")), "")
    try:
        if zone:
            return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    except (KeyError, ValueError, OSError):  # a zone that this machine does not know
        pass
    if (moments.dropna() != moments.dropna().dt.normalize()).any():
        findings.doubts[str(seconds.name)] = (
            f"The column {show(seconds.name)} names no known time zone, so it is read in UTC, and a date near midnight "
            "may be a day out. In R, convert it with as.Date() or give it a tzone."
        )
    return moments


def _duration(values: pd.Series, vector: _Vector, findings: Findings) -> pd.Series:
    findings.units[str(values.name)] = "".join(vector.attribute("units"))
    return values


def _long_integers(_: pd.Series, vector: _Vector, findings: Findings) -> pd.Series:
    """bit64 keeps them in the bits of doubles, with the least for NA."""
    values = np.ascontiguousarray(vector.item.value, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min))


def _parts_of_years(count: int, frequency: str) -> Callable[[pd.Series, _Vector, Findings], pd.Series]:
    def convert(years: pd.Series, *_: Any) -> pd.Series:
        ordinals = ((years - 1970) * count).round()
        return pd.Series([pd.Period(ordinal=int(n), freq=frequency) if np.isfinite(n) else pd.NaT for n in ordinals])

    return convert


_CLASSES: dict[str, Callable[[pd.Series, _Vector, Findings], pd.Series]] = {
    "factor": _factor,
    "Date": lambda days, _, findings: _moments(np.floor(days) * 86400, findings),
    "POSIXct": _date_time,
    "difftime": _duration,
    "integer64": _long_integers,
    "yearmon": _parts_of_years(12, "M"),
    "yearqtr": _parts_of_years(4, "Q"),
}
