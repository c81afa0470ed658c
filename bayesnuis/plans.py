"""Analysis plans: TOML files whose keys are an analysis's arguments."""

import inspect
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.methods.interference.analysis import interference
from bayesnuis.methods.lago.analysis import lago
from bayesnuis.methods.lago.result import LagoResult
from bayesnuis.methods.pairwise.analysis import pairwise
from bayesnuis.methods.stepped_wedge.analysis import stepped_wedge
from bayesnuis.methods.working_models.analysis import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.results.result import Result
from bayesnuis.tables.files.unpacking import decode

_PATH = re.compile(r'\b(?:data|path)[ \t]*=[ \t]*"[^"\n]*"')
_STRAIGHT = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0", '"""\'\' ')
ANALYSES: dict[str, Callable[..., Result]] = {
    "stepped_wedge": stepped_wedge,
    "stepped_wedge_lmm": stepped_wedge_lmm,
    "stepped_wedge_gee": stepped_wedge_gee,
    "interference": interference,
    "pairwise": pairwise,
    "lago": lago,
}


@dataclass(frozen=True)
class Plan:
    """An analysis's name and arguments, and for ``lago`` those of ``optimize``."""

    analysis: str
    arguments: dict[str, Any]
    optimize: dict[str, Any] | None


def read_plan(path: Path, data: Path | None = None) -> Plan:
    """The plan's ``data`` is relative to the plan, unless overridden."""
    where = f"The plan {show(str(path))}"
    try:
        plan = _parse(decode(path.read_bytes(), None, where)[0])
    except OSError as error:
        raise DataError(f"{where} cannot be opened ({error.strerror}). Check the path.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{where} is not valid TOML: {error}. Correct it and run again.") from error
    if "analysis" not in plan:
        near = next((f" It has the key {show(key)}." for key in plan if suggestion(key, ["analysis"])), "")
        raise DataError(f'{where} does not say what to run.{near} Add a line such as analysis = "stepped_wedge".')
    name = choose("analysis", plan.pop("analysis"), list(ANALYSES))

    optimize = plan.pop("optimize", None) if name == "lago" else None
    if optimize is not None:
        if not isinstance(optimize, dict):
            raise DataError(f"{where} has optimize = {show(optimize)}. Make it a table, starting with [optimize].")
        _check_keys(f"{where}, in [optimize],", optimize, LagoResult.optimize)
    source: dict[str, Any] = plan["data"] if isinstance(plan.get("data"), dict) else {"path": plan.get("data")}
    if isinstance(source.get("path"), str):
        source["path"] = path.parent / Path(source["path"].replace("\\", "/")).expanduser()
    if data is not None or "data" in plan:
        plan["data"] = source | {"path": source.get("path") if data is None else data}
    _check_keys(where, plan, ANALYSES[name])
    return Plan(name, plan, optimize)


def _parse(text: str) -> dict[str, Any]:
    """TOML, forgiving what Windows does to it: backslashes in a path, and a word processor's quotation marks."""
    text = _PATH.sub(lambda match: re.sub(r"\\(?![uU][0-9A-Fa-f]{4})\\?", "/", match[0]), re.sub(r"\r\n?", "\n", text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        straight = text.translate(_STRAIGHT)
        if straight == text:
            raise
        return _parse(straight)


def _check_keys(where: str, table: dict[str, Any], function: Callable) -> None:
    parameters = {key: value for key, value in inspect.signature(function).parameters.items() if key != "self"}
    for key in table:
        if key not in parameters:
            raise DataError(
                f"{where} has the key {show(key)}, which {function.__name__} does not "
                f"take.{suggestion(key, parameters)} Its keys are "
                f"{listing(parameters, most=len(parameters), quote=False)}."
            )
    absent = [key for key, value in parameters.items() if value.default is value.empty and key not in table]
    if absent:
        raise DataError(f'{where} lacks {listing(absent)}. Add a line such as {absent[0]} = "...".')
