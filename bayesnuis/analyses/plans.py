"""Analysis plans: TOML files whose keys are an analysis's arguments."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesnuis.analyses.interference import interference
from bayesnuis.analyses.pairwise import pairwise
from bayesnuis.analyses.stepped_wedge import stepped_wedge
from bayesnuis.analyses.working_models import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.results.result import Result

ANALYSES: dict[str, Callable[..., Result]] = {
    "stepped_wedge": stepped_wedge,
    "stepped_wedge_lmm": stepped_wedge_lmm,
    "stepped_wedge_gee": stepped_wedge_gee,
    "interference": interference,
    "pairwise": pairwise,
}


def read_plan(path: Path, data: Path | None = None) -> tuple[str, dict[str, Any]]:
    """The analysis's name and its arguments. The plan's ``data`` is relative to the plan, unless overridden."""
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

    parameters = inspect.signature(ANALYSES[name]).parameters
    for key in plan:
        if key not in parameters:
            raise DataError(
                f"{where} has the key {show(key)}, which {name} does not take.{suggestion(key, parameters)} "
                f"Its keys are {listing(parameters, most=len(parameters), quote=False)}."
            )
    if data is not None:
        plan["data"] = data
    elif isinstance(plan.get("data"), str):
        plan["data"] = path.parent / Path(plan["data"]).expanduser()
    absent = [key for key, value in parameters.items() if value.default is value.empty and key not in plan]
    if absent:
        raise DataError(f'{where} lacks {listing(absent)}. Add a line such as {absent[0]} = "...".')
    return name, plan
