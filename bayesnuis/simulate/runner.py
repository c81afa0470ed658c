"""``bn.simulate.study``: many simulated trials, each analysed in several ways."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import BayesnuisWarning, DataError, plain, show, whole_number
from bayesnuis.notes import Notes
from bayesnuis.nuisance.options import Options
from bayesnuis.results.numbers import NUMBER_COLUMNS, read_level
from bayesnuis.simulate.checkpoint import Checkpoint
from bayesnuis.simulate.performance import Study
from bayesnuis.simulate.trial import SimulatedTrial
from bayesnuis.work import spread

_NUMBERS = (*NUMBER_COLUMNS, "truth")


def study(
    generator: Callable | Mapping[Any, Callable],
    analyses: Callable | Mapping[str, Callable],
    runs: int = 1000,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    checkpoint: str | os.PathLike | None = None,
    level: float = 0.95,
    progress: bool | str = "auto",
) -> Study:
    """Measure bias, standard errors, coverage and power by simulation.

    Parameters
    ----------
    generator : function, or dict of them by scenario
        Given ``seed``, it returns a `SimulatedTrial`. To find a sample size, key the scenarios by it.
    analyses : function, or dict of them by name
        An analysis such as ``bn.pairwise`` or ``functools.partial(bn.pairwise, nuisance="none")``, which gets the
        trial's data and arguments and the run's seed. Or a function of the trial alone, which returns a result, or a
        table with the columns of ``tidy()`` and perhaps its own ``truth``.
    runs : int
    seed : int
        The same seed gives the same study whatever the workers, and more runs only add to it.
    n_jobs : int
        Runs at once, by joblib.
    checkpoint : path, optional
        Each finished run is added to this file, and a study that finds it carries on from there. It notices another
        seed, generator or arguments, but not a change inside a function of your own.

    Returns
    -------
    Study

    Examples
    --------
    >>> import bayesnuis as bn
    >>> result = study(bn.simulate.stepped_wedge_robust, bn.stepped_wedge_lmm, runs=5)
    >>> result.tidy()[["term", "runs", "failed"]]
          term  runs  failed
    0   effect     5       0
    1  average     5       0
    """
    options, runs, level = Options.read(1, 1, seed, n_jobs, progress), whole_number("runs", runs, 2), read_level(level)
    scenarios, methods = _named("generator", generator), _named("analyses", analyses)
    first, labels = options.seed << 32, list(scenarios)
    identity = {
        "seed": options.seed,
        "level": level,
        "scenarios": {plain(name): _digest(_generate(own, first)) for name, own in scenarios.items()},
        "analyses": {plain(name): _describe(own) for name, own in methods.items()},
    }
    with Checkpoint(checkpoint, identity) as done:
        wanted = [(place, run) for run in range(runs) for place in range(len(labels))]
        missing = [key for key in wanted if key not in done.runs]
        tasks = [partial(_run, scenarios[labels[place]], methods, first + run, level) for place, run in missing]
        for key, rows in zip(missing, spread(tasks, options.n_jobs, "Simulating", options.progress), strict=True):
            done.add(key, rows)
    names = dict(zip(map(plain, methods), methods, strict=True))
    rows = [
        {"scenario": labels[place], "run": run} | row | {"analysis": names[row["analysis"]]}
        for place, run in sorted(wanted)
        for row in done.runs[place, run]
    ]
    result = Study(pd.DataFrame(rows), level)
    if len(failures := result.failures):
        Notes().warn(
            f"{failures['count'].sum():,} of {len(wanted) * len(methods):,} analyses failed, and count against power. "
            f"The commonest reason: {failures['error'].iloc[0]}"
        )
    return result


def _named(argument: str, given: Any) -> dict[Any, Callable]:
    named = dict(given) if isinstance(given, Mapping) else {_name(given): given}
    if not named or not all(map(callable, named.values())) or len(set(map(plain, named))) < len(named):
        raise DataError(f"{argument}={show(given)} must be a function, or a dict of functions with distinct names.")
    return named


def _name(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", "function")


def _describe(function: Callable) -> str:
    """Its name and fixed arguments, without those whose text holds an address in memory."""
    fixed = {key: repr(value) for key, value in sorted(getattr(function, "keywords", {}).items())}
    return _name(function) + str({key: text for key, text in fixed.items() if " at 0x" not in text})


def _digest(trial: SimulatedTrial) -> str:
    """Rounded, so that another machine's last digits do not make it another study."""
    sums = [f"{total:.6g}" for total in trial.data.select_dtypes(["number", "bool"]).astype(float).abs().sum()]
    arguments = _describe(partial(print, **trial.arguments))
    return hashlib.sha256(f"{list(trial.data.columns)}{len(trial.data)}{sums}{arguments}".encode()).hexdigest()[:16]


def _generate(generator: Callable, seed: int) -> SimulatedTrial:
    trial = generator(seed=seed) if "seed" in inspect.signature(generator).parameters else generator(seed)
    if not isinstance(trial, SimulatedTrial) or not isinstance(trial.data, pd.DataFrame):
        raise DataError(
            f"generator returned a {type(trial).__name__}. Return bn.simulate.SimulatedTrial(data, arguments, truth), "
            "with a pandas table."
        )
    return trial


def _run(generator: Callable, analyses: Mapping[Any, Callable], seed: int, level: float) -> list[dict]:
    """Rows of plain data, which a checkpoint gives back exactly."""
    trial, rows = _generate(generator, seed), []
    for name, analysis in analyses.items():
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", BayesnuisWarning)
            try:
                found = _with_truth(_analyse(analysis, trial, seed, level), trial.truth)
            except Exception as error:  # a user's analysis may raise anything, and one run must not end the study
                found = [{"error": f"{type(error).__name__}: {error}"}]
        warned = any(issubclass(warning.category, BayesnuisWarning) for warning in raised)
        rows += [{"analysis": plain(name), "warned": warned, "error": None} | row for row in found]
    return rows


def _analyse(analysis: Callable, trial: SimulatedTrial, seed: int, level: float) -> pd.DataFrame:
    parameters, fixed = inspect.signature(analysis).parameters, getattr(analysis, "keywords", {})
    if parameters.keys() & trial.arguments.keys() or any(own.kind == own.VAR_KEYWORD for own in parameters.values()):
        shared = {key: value for key, value in {"seed": seed, "progress": False}.items() if key in parameters}
        result = analysis(trial.data, **(shared | trial.arguments | fixed))
    else:
        result = analysis(trial, **({"seed": seed} if "seed" in parameters and "seed" not in fixed else {}))
    table = result if isinstance(result, pd.DataFrame) else result.tidy(level)
    if "estimate" not in table:
        raise DataError('The analysis gave a table with no "estimate". Return a result, or a table like its tidy().')
    return table


def _with_truth(table: pd.DataFrame, truth: pd.DataFrame | None) -> list[dict]:
    """The rows that have a true value; all of them, if the trial gives none."""
    rows = [{str(key): _plain(value) for key, value in row.items()} for row in table.to_dict("records")]
    if truth is not None and "truth" not in table:
        keys = [name for name in truth if name != "truth"]
        values = {tuple(_plain(row[key]) for key in keys): _plain(row["truth"]) for row in truth.to_dict("records")}
        rows = [row | {"truth": values[own]} for row in rows if (own := tuple(map(row.get, keys))) in values]
    if not rows:
        raise DataError("No row of the analysis matches the trial's truth. Give truth the same terms and keys.")
    return [row | {name: np.nan if row.get(name) is None else float(row[name]) for name in _NUMBERS} for row in rows]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value):
        return None
    return value if isinstance(value, bool | int | float) else plain(value)
