"""Analysis plans: TOML files whose keys are an analysis's arguments."""

import inspect
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.methods import ANALYSES, Analysis
from bayesnuis.nuisance.model.formula_code import code_in
from bayesnuis.tables.files.unpacking import decode

_PATH = re.compile(r'\b(?:data|path|pilot)[ \t]*=[ \t]*"[^"\n]*"')
_STRAIGHT = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0", '"""\'\' ')


@dataclass(frozen=True)
class Plan:
    """An analysis with its arguments, and those of its advice if the plan asks for that."""

    analysis: Analysis
    arguments: dict[str, Any]
    advice: dict[str, Any] | None


def read_plans(path: Path, data: Path | None = None, trusted: bool = False) -> Plan | dict[str, Plan]:
    """One analysis or, if it has ``[analyses.NAME]`` tables, several by name.

    The plan's ``data`` is relative to the plan, unless overridden. Only a ``trusted`` plan may hold code.
    """
    where, plan = _opened(path)
    if "analyses" not in plan:
        return _one_plan(where, plan, path.parent, data, trusted)
    tables = plan.pop("analyses")
    if not isinstance(tables, dict) or not tables or not all(isinstance(own, dict) for own in tables.values()):
        raise DataError(f"{where} must give each of its analyses a named table, starting such as [analyses.pain].")
    merged = {name: _with_shared(own, plan) for name, own in tables.items()}
    plans = {
        name: _one_plan(f"{where}, in [analyses.{name}],", dict(own), path.parent, data, trusted)
        for name, own in merged.items()
    }
    for key in plan:
        if not any(key in own for own in merged.values()):
            known = {name for own in plans.values() for name in _keys_of(own.analysis)}
            raise DataError(
                f"{where} has the key {show(key)}, which none of its analyses takes.{suggestion(key, known)} "
                "Correct or remove it."
            )
    return plans


def _with_shared(own: dict[str, Any], shared: dict[str, Any]) -> dict[str, Any]:
    """An analysis's own keys, and the shared ones that its function takes."""
    name = own.get("analysis", shared.get("analysis"))
    taken = _keys_of(ANALYSES[name]) if isinstance(name, str) and name in ANALYSES else shared
    return {key: value for key, value in shared.items() if key in taken} | own


def _keys_of(analysis: Analysis) -> list[str]:
    advice = [] if analysis.advice is None else [analysis.advice.__name__]
    return ["analysis", *inspect.signature(analysis.function).parameters, *advice]


def _one_plan(where: str, plan: dict[str, Any], folder: Path, data: Path | None, trusted: bool) -> Plan:
    if "analysis" not in plan:
        near = next((f" It has the key {show(key)}." for key in plan if suggestion(key, ["analysis"])), "")
        raise DataError(f'{where} does not say what to run.{near} Add a line such as analysis = "stepped_wedge".')
    analysis = ANALYSES[choose("analysis", plan.pop("analysis"), sorted(ANALYSES))]
    advice = _take_advice(where, plan, analysis)
    if data is not None or "data" in plan:
        plan["data"] = _source(plan.get("data"), folder, data)
    _check_keys(where, plan, analysis.function)
    if not trusted:
        _refuse_code(where, plan)
    return Plan(analysis, plan, advice)


def read_arguments(path: Path, function: Callable, data: Path | None = None) -> dict[str, Any]:
    """A plan for `power` or `allocate`. Its ``data`` and ``pilot`` are relative to it."""
    where, plan = _opened(path)
    if data is not None or "data" in plan:
        plan["data"] = _source(plan.get("data"), path.parent, data)
    if isinstance(plan.get("pilot"), str):
        plan["pilot"] = _source(plan["pilot"], path.parent, None)["path"]
    _check_keys(where, plan, function)
    return plan


def _opened(path: Path) -> tuple[str, dict[str, Any]]:
    """What messages call it, and its contents."""
    where = f"The plan {show(str(path))}"
    try:
        return where, _parse(decode(path.read_bytes(), None, where)[0])
    except OSError as error:
        raise DataError(f"{where} cannot be opened ({error.strerror}). Check the path.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{where} is not valid TOML: {error}. Correct it and run again.") from error


def _refuse_code(where: str, plan: dict[str, Any]) -> None:
    covariates = plan.get("covariates")
    columns = [*(covariates if isinstance(covariates, list) else [covariates]), plan.get("period")]
    pending: list[tuple[str, object]] = list(plan.items())
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list):
            pending += [(key, own) for own in value]
        elif key == "formula" and isinstance(value, str) and (code := code_in(value, columns)):
            raise DataError(
                f"{where} has a formula that would run {show(code)} as Python code. A plan may use columns, "
                "arithmetic, formulaic's transforms and NumPy's elementwise maths. If you trust it, pass --trust-plan."
            )


def _take_advice(where: str, plan: dict[str, Any], analysis: Analysis) -> dict[str, Any] | None:
    if analysis.advice is None or analysis.advice.__name__ not in plan:
        return None
    key = analysis.advice.__name__
    table = plan.pop(key)
    if not isinstance(table, dict):
        raise DataError(f"{where} has {key} = {show(table)}. Make it a table, starting with [{key}].")
    _check_keys(f"{where}, in [{key}],", table, analysis.advice)
    return table


def _source(given: object, folder: Path, override: Path | None) -> dict[str, Any]:
    """The plan's ``data`` as the arguments of `read`."""
    source = given if isinstance(given, dict) else {"path": given}
    path = source.get("path")
    if override is not None:
        path = override
    elif isinstance(path, str):
        path = folder / Path(path.replace("\\", "/")).expanduser()
    return source | {"path": path}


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
