"""Analysis plans: TOML files whose keys are an analysis's arguments."""

import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesnuis.analyses.interference import interference
from bayesnuis.analyses.lago import lago
from bayesnuis.analyses.pairwise import pairwise
from bayesnuis.analyses.stepped_wedge import stepped_wedge
from bayesnuis.analyses.working_models import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.results.lago import LagoResult
from bayesnuis.results.result import Result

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
        plan = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"{where} cannot be opened ({error.strerror}). Check the path.") from error
    except ValueError as error:
        raise DataError(f"{where} is not valid UTF-8 TOML: {error}. Correct it and run again.") from error
    if "analysis" not in plan:
        raise DataError(f'{where} does not say what to run. Add a line such as analysis = "stepped_wedge".')
    name = choose("analysis", plan.pop("analysis"), list(ANALYSES))

    optimize = plan.pop("optimize", None) if name == "lago" else None
    if optimize is not None:
        if not isinstance(optimize, dict):
            raise DataError(f"{where} has optimize = {show(optimize)}. Make it a table, starting with [optimize].")
        _check_keys(f"{where}, in [optimize],", optimize, LagoResult.optimize)
    if data is not None:
        plan["data"] = data
    elif isinstance(plan.get("data"), str):
        plan["data"] = path.parent / Path(plan["data"]).expanduser()
    _check_keys(where, plan, ANALYSES[name])
    return Plan(name, plan, optimize)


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
