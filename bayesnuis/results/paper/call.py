"""The call that reproduces an analysis, as Python."""

import inspect
from collections.abc import Callable, Mapping, MappingView
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.storage.records import stored

_NO_EFFECT = ("progress", "n_jobs")


@stored("call")
@dataclass(frozen=True)
class Call:
    """The arguments are source text. ``correction`` is the one that the call gave."""

    function: str
    data: str
    arguments: Mapping[str, str]
    correction: str

    @classmethod
    def of(cls, function: Callable, data: object, arguments: Mapping[str, Any], correction: str) -> "Call":
        """The seed is always stated. A file is named without its folder."""
        parameters = inspect.signature(function).parameters
        given = {name: source(value) for name, value in arguments.items() if name not in _NO_EFFECT}
        seed = {"seed": repr(parameters["seed"].default)} if "seed" in parameters and "seed" not in given else {}
        return cls(function.__name__, _data(data), given | seed, correction)

    def text(self, correction: str) -> str:
        lines = [self.data, *(f"{name}={value}" for name, value in self.arguments.items())]
        changed = "" if correction == self.correction else f".with_correction({source(correction)})"
        return f"bn.{self.function}(\n" + "".join(f"    {line},\n" for line in lines) + f"){changed}"


def source(value: Any) -> str:
    """Plain data as a literal. A function is known by its name, and another object by how it prints."""
    if isinstance(value, np.generic | np.ndarray | pd.Index | range) and np.asarray(value).dtype.kind not in "mM":
        value = np.asarray(value).tolist()
    if isinstance(value, str):
        return f'"{value}"' if repr(value) == f"'{value}'" and '"' not in value else repr(str(value))
    if isinstance(value, float) and not np.isfinite(value):
        return f'float("{value}")'
    if isinstance(value, pd.Timestamp | np.datetime64):
        return f'pd.Timestamp("{value}")'
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)):
        return "{" + ", ".join(f"{source(key)}: {source(own)}" for key, own in value.items()) + "}"
    if isinstance(value, tuple):
        return f"({', '.join(map(source, value))}{',' * (len(value) == 1)})"
    if isinstance(value, list | set | frozenset | np.ndarray | pd.Index | pd.Series | MappingView):
        items: Any = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return f"[{', '.join(map(source, items))}]"
    if type(value).__module__.startswith("bayesnuis.") and hasattr(value, "__dataclass_fields__"):
        texts = {own: source(getattr(value, own.name)) for own in fields(value)}
        changed = [f"{own.name}={text}" for own, text in texts.items() if text != repr(own.default).replace("'", '"')]
        return f"bn.{type(value).__name__}({', '.join(changed)})"
    if inspect.isroutine(value):
        return value.__name__.replace("<lambda>", "your_function")
    text = " ".join(repr(value).split())
    return f"your_{type(value).__name__}" if " at 0x" in text or isinstance(value, pd.DataFrame) else text


def _data(data: object) -> str:
    if isinstance(data, str | PathLike):
        return source(PurePath(data).name)
    if isinstance(data, Mapping) and isinstance(data.get("path"), str | PathLike):
        return _data(data["path"]) if len(data) == 1 else source({**data, "path": PurePath(data["path"]).name})
    return "data"
