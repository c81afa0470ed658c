"""What a release promises, measured through the public API alone, so that the same code runs on any version.

To record a release, raise its version and run `python -m tests.release.pins`. That writes a checkpoint, and
`<version>.json` with the whole interface and the calls that no earlier release recorded. A recorded file never changes,
unless a wrong result is corrected.
"""

import dataclasses
import inspect
import json
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import bayesnuis as bn
from bayesnuis.cli import app
from tests.release.calls import BAYESIAN, EXACT, GENERATORS, MEMBERS, PLANNING, analyse, fitted, trial

FOLDER = Path(__file__).parent
NUMBERS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]
CORRECTIONS = ["jackknife", "mancl_derouen", "kauermann_carroll", "cr2", "df", "none"]
simulate = bn.simulate


def _columns(table):
    return {name: table[name].astype(float).tolist() for name in table.select_dtypes("number")}


def drawn(name):
    """A trial's columns as sums that notice the order of the rows, with its arguments and truth."""
    made = trial(name)
    weights = np.sqrt(np.arange(len(made.data)) + 1)
    numbers = made.data.apply(lambda own: own if own.dtype.kind in "biuf" else pd.factorize(own, sort=True)[0])
    sums = {column: float(weights @ numbers[column].fillna(0)) for column in numbers}
    return {"rows": len(made.data), "sums": sums, "arguments": made.arguments, "truth": made.truth["truth"].tolist()}


def _one_scale(fit):
    """A cluster trial's contrast may not mix differences with ratios."""
    return (fit.tidy()["term"] == "difference").to_numpy() if "subgroup" in fit.tidy() else 1


def exact(name):
    """Every table of a call that samples nothing, under every correction that it offers."""
    fit = fitted(name)
    weights = np.cos(np.arange(len(fit.vcov())))
    tables = {"tidy": fit.tidy(), "contrast": fit.contrast(weights * _one_scale(fit))}
    tables["bands"] = fit.tidy(0.9, simultaneous=True)[["conf_low", "conf_high"]]
    for correction in CORRECTIONS:
        try:
            other = fit.with_correction(correction)
        except bn.DataError:
            continue
        tables[correction] = other.tidy()[["std_error", "df"]]
        if hasattr(other, "coefficients"):
            tables[f"{correction} coefficients"] = other.coefficients()
        if hasattr(other, "band"):
            tables[f"{correction} band"] = other.band({"a1": [0, 2], "a2": [1, 1]}, step=2)
    return {"terms": fit.tidy()["term"].tolist(), "tables": {key: _columns(table) for key, table in tables.items()}}


def _numbers(found):
    return _columns(found if isinstance(found, pd.DataFrame) else found.tidy())


def members(name):
    fit = fitted(name)
    paper = {table: getattr(fit, table)(tidy=True) for table in ("baseline_table", "outcome_table", "effect_table")}
    return {key: _numbers(own) for key, own in (paper | {own: getattr(fit, own)() for own in MEMBERS[name]}).items()}


def planning(name):
    found = PLANNING[name]()
    return {"table": _numbers(getattr(found, "table", found))}


def bayesian(name):
    fit = analyse(*BAYESIAN[name])
    return {"folds": "".join(map(str, fit.predictions["fold"])), **_columns(fit.tidy()[NUMBERS[:2]])}


def monte_carlo_error(name, folds, seeds=range(1, 21)):
    """The SD of each estimate and standard error over the samplers' seeds, on the same folds."""
    analysis, generator, changes = BAYESIAN[name]
    data = trial(generator).data.assign(fold=list(folds))
    fits = [analyse(analysis, generator, changes | {"folds": "fold", "seed": seed}, data) for seed in seeds]
    return {column: np.std([fit.tidy()[column] for fit in fits], axis=0, ddof=1).tolist() for column in NUMBERS[:2]}


def study(checkpoint):
    """Its checkpoint is known by our generator's table and by the text of the analyses' arguments."""
    analyses = {
        "plain": partial(bn.pairwise, nuisance="none"),
        "bayes": partial(bn.pairwise, nuisance=bn.Bayes(draws=100), folds=2),
    }
    return simulate.study({16: partial(simulate.pairwise, "II", 16)}, analyses, 2, seed=3, checkpoint=checkpoint)


def _signature(function):
    """Each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def _members(value):
    """An object's public attributes, with the signatures of those that are methods."""
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else vars(value)
    names = [name for name in {*dir(type(value)), *fields} if not name.startswith("_")]
    functions = {name: getattr(type(value), name, None) for name in sorted(names)}
    return {name: _signature(own) if inspect.isroutine(own) else None for name, own in functions.items()}


@cache
def interface():
    """Everything exported, everything that those return, and the command line."""
    found = {}
    for prefix, module in (("bn", bn), ("bn.simulate", simulate)):
        exported = {name: getattr(module, name) for name in module.__all__}
        errors = {name for name, own in exported.items() if isinstance(own, type) and issubclass(own, Exception)}
        signed = {name for name, own in exported.items() if callable(own)} - errors
        found[prefix] = {name: _signature(own) if name in signed else None for name, own in exported.items()}
        found |= {name: {base.__name__: None for base in exported[name].__mro__} for name in errors}
    firsts = {EXACT[name][0]: name for name in reversed(EXACT)}
    returned = {analysis: fitted(name) for analysis, name in firsts.items()}
    returned |= {
        "Bayes": bn.Bayes(),
        "LagoDesign": simulate.LagoDesign(),
        "optimize": returned["lago"].optimize(**simulate.LagoDesign().optimize),
        "sensitivity": fitted("one basis, learned").split_sensitivity(1),
        "study": simulate.study(simulate.pairwise, lambda trial: pd.DataFrame({"estimate": [0], "truth": [0]}), 2),
        "plan_lago": simulate.plan_lago(runs=2),
        "simulated trial": trial("wedge"),
        "simulated lago": trial("lago"),
        "Design": bn.Design.parallel(6, 20),
        "power": PLANNING["power"](),
        "allocate": PLANNING["stratified"](),
        "compare": bn.compare({"one": returned["stepped_wedge_lmm"]}),
        "tipping point": fitted("lost").tipping_point(),
    }
    found |= {name: _members(value) for name, value in returned.items()}
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        found[f"bayesnuis {name}"] = {p.opts[0]: [["default", "FLAG", str(p.default)]] for p in command.params}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.BayesnuisWarning)
    earlier = [json.loads(path.read_text()) for path in FOLDER.glob("*.json") if path.stem != bn.__version__]
    record = {"interface": interface()}
    for section, names, measure in (
        ("generators", GENERATORS, drawn),
        ("exact", EXACT, exact),
        ("members", MEMBERS, members),
        ("planning", PLANNING, planning),
        ("bayesian", BAYESIAN, bayesian),
    ):
        known = {name for release in earlier for name in release.get(section, ())}
        record[section] = {name: measure(name) for name in names if name not in known}
    for name, own in record["bayesian"].items():
        own["error"] = monte_carlo_error(name, own["folds"])
    sections = [
        f'"{section}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for section, entries in record.items()
    ]
    (FOLDER / f"{bn.__version__}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    study(FOLDER / f"{bn.__version__}-study.jsonl")
