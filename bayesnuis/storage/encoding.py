"""Values as JSON and arrays, and back. Decoding builds only the records listed, and runs nothing from the file."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import plain

_MOST_DEPTH = 60
# Labels that JSON lacks, as text. Subclasses come before their bases.
_LABELS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "timestamp": (
        datetime.datetime,
        lambda value: [value.isoformat(), getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)],
        lambda pair: pd.Timestamp(pair[0]).tz_convert(pair[1]) if pair[1] else pd.Timestamp(pair[0]),
    ),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda value: pd.Timedelta(value).value, pd.Timedelta),
    "period": (
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
    ),
    "decimal": (Decimal, str, Decimal),
}


class Encoder:
    """``arrays`` gathers those that the JSON refers to by position."""

    def __init__(self, records: Mapping[str, type], prepare: Callable[[Any], Any]) -> None:
        self.arrays: list[np.ndarray] = []
        self._places: dict[int, int] = {}
        self._names, self._prepare = {kind: name for name, kind in records.items()}, prepare

    def __call__(self, value: Any) -> Any:
        value = self._prepare(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if type(value) in self._names:
            own = {field.name.lstrip("_"): getattr(value, field.name) for field in fields(value)}
            return {"record": self._names[type(value)], "fields": {name: self(item) for name, item in own.items()}}
        return self._tagged(value)

    def _tagged(self, value: Any) -> Any:
        if isinstance(value, float):
            return {"float": repr(value)}
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, tuple):
            return {"tuple": self(list(value))}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            if self._places.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"array": self._places[id(value)]}
        if isinstance(value, pd.DataFrame):
            return {"table": self._table(value)}
        if isinstance(value, pd.Interval):
            return {"interval": [self(value.left), self(value.right), value.closed]}
        for name, (kind, write, _) in _LABELS.items():
            if isinstance(value, kind):
                return {name: write(value)}
        if callable(value) or isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} cannot be saved")
        return plain(value)

    def _table(self, frame: pd.DataFrame) -> dict:
        index, numbered = frame.index, frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None
        levels = [] if numbered else [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
        return {
            "names": self(frame.columns.tolist()),
            "columns": [self._column(frame.iloc[:, place]) for place in range(frame.shape[1])],
            "index_names": self([level.name for level in levels]),
            "index": [self._column(level) for level in levels],
        }

    def _column(self, column: pd.Series) -> dict:
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = self._column(pd.Series(column.cat.categories))
            return {"codes": self(column.cat.codes.to_numpy()), "categories": categories, "ordered": column.cat.ordered}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return {"values": self(column.to_numpy())}
        return {"values": self(column.tolist()), "dtype": str(column.dtype)}


class Decoder:
    """``array`` reads one by its position."""

    def __init__(self, records: Mapping[str, type], array: Callable[[int], np.ndarray]) -> None:
        self._records, self._array = records, array

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if depth > _MOST_DEPTH:
            raise ValueError("it is nested too deeply")
        if isinstance(value, list):
            return [self(item, depth + 1) for item in value]
        if not isinstance(value, dict):
            return value
        if "record" in value:
            kind = self._records[value["record"]]
            names = {field.name.lstrip("_"): field.name for field in fields(kind)}
            return kind(**{names[name]: self(item, depth + 1) for name, item in value["fields"].items()})
        ((tag, content),) = value.items()
        if tag in _LABELS:
            return _LABELS[tag][2](content)
        if tag == "table":
            return self._table(content)
        readers: dict[str, Callable] = {"float": float, "tuple": tuple, "dict": dict, "array": self._array}
        return (readers | {"interval": lambda parts: pd.Interval(*parts)})[tag](self(content, depth + 1))

    def _table(self, content: dict) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(map(self._column, content["columns"]))))
        frame.columns = pd.Index(self(content["names"]), tupleize_cols=False)
        levels = [
            pd.Index(self._column(own), name=name)
            for own, name in zip(content["index"], self(content["index_names"]), strict=True)
        ]
        return frame.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]) if levels else frame

    def _column(self, content: dict) -> pd.Series:
        if "codes" in content:
            categories = self._column(content["categories"])
            return pd.Series(pd.Categorical.from_codes(self(content["codes"]), categories, content["ordered"]))
        values = self(content["values"])
        try:
            # pandas 3 calls text "str", which pandas 2 would take as an order to turn gaps into words.
            return pd.Series(values, dtype=None if content.get("dtype") == "str" else content.get("dtype"))
        except (TypeError, ValueError, ImportError):  # a type that this installation lacks
            return pd.Series(values)
