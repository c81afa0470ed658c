"""What a release promises, measured through the public API alone, so that the same code runs on any version.

To record a release, run this file with that release first on the path. It writes `<version>.json` and a checkpoint
beside itself. A recorded file never changes, unless a wrong result is corrected.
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
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from bayesnuis.cli import app

FOLDER = Path(__file__).parent
NUMBERS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]
CORRECTIONS = ["jackknife", "mancl_derouen", "kauermann_carroll", "cr2", "df", "none"]
simulate = bn.simulate

_MILD = {"effects": {"a1": 0.3, "a2": 0.15}, "center_sd": 0.4, "direction": "at_least", "sizes": (20, 30)}
_POLICIES = {"type_b": [0.4, 0.6], "cips": [1, 2], "tpb": [0, 0.4]}
GENERATORS = {
    "wedge": partial(simulate.stepped_wedge, seed=1),
    "wedge by duration": partial(simulate.stepped_wedge, 40, effect="duration", balanced=True, seed=2),
    "wedge by period": partial(simulate.stepped_wedge, 100, effect="period", noise=False, seed=3),
    "wedge of people": partial(simulate.stepped_wedge, 60, effect="saturated", randomised="individual", periods=4),
    **{name: partial(simulate.stepped_wedge_robust, name, 15, seed=4) for name in ("A1", "A2", "B1", "B2", "C1", "C2")},
    "cohort": partial(simulate.interference, 40, policy=_POLICIES, times=[0.3], seed=5),
    "cholera": partial(simulate.cholera, 30, policy={"type_b": [0.5]}, seed=6),
    "pairs I": partial(simulate.pairwise, seed=7),
    "pairs II": partial(simulate.pairwise, "II", 24, seed=8),
    "lago": partial(simulate.lago, simulate.LagoDesign(explained=0.5, shock=0.05, sizes=(20, 30, 20)), seed=9),
    "lago binary": partial(simulate.lago, simulate.LagoDesign(**_MILD, family="binomial", goal=0.6), seed=10),
    "lago counts": partial(simulate.lago, simulate.LagoDesign(**_MILD, family="poisson", goal=4), adaptive=False),
}

_UNCENSORED = {"outcome": "event", "time": None, "event": None, "times": None, "covariates": ["x1", "x2"]}
_CURVES = {"propensity": 0.6, "covariates": ["x1", "x2", "c1"], "folds": 2}
# An analysis, a generator, and further arguments. Nothing is sampled in these.
EXACT = {
    "qif": ("stepped_wedge", "wedge", {"nuisance": "linear"}),
    "qif by duration": ("stepped_wedge", "wedge by duration", {"nuisance": "none"}),
    "one basis, learned": ("stepped_wedge", "wedge", {"nuisance": LinearRegression(), "correlation": ["cluster"]}),
    "nested lmm": ("stepped_wedge_lmm", "B2", {}),
    "decay lmm": ("stepped_wedge_lmm", "A2", {"correlation": "decay"}),
    "lmm odds ratios": ("stepped_wedge_lmm", "C1", {"correlation": "exchangeable"}),
    "gaussian gee": ("stepped_wedge_gee", "A1", {"correlation": "nested"}),
    "binomial gee": ("stepped_wedge_gee", "C1", {"family": "binomial"}),
    "pooled gee": ("stepped_wedge_gee", "C2", {"family": "poisson", "effect": "constant", "scale": "difference"}),
    "cox": ("interference", "cohort", _CURVES | {"survival": "cox", "censoring": "kaplan_meier"}),
    "weibull": ("interference", "cohort", _CURVES | {"survival": "weibull", "censoring": "cox", "bounded": False}),
    "uncensored": ("interference", "cohort", _CURVES | _UNCENSORED | {"nuisance": LinearRegression()}),
    "unadjusted pairs": ("pairwise", "pairs II", {"nuisance": "none"}),
    "pim": ("pairwise", "pairs I", {"nuisance": "pim", "covariates": ["x2"], "probability": 0.5}),
    "subsamples": ("pairwise", "pairs I", {"nuisance": "none", "subsamples": 2, "contrast": {"difference": "y2"}}),
    "linear lago": ("lago", "lago", {"nuisance": "linear"}),
    "lago by centre": ("lago", "lago binary", {"cluster": "center"}),
    "lago by row": ("lago", "lago counts", {"cluster": "row"}),
}
BAYESIAN = {
    "wedge": ("stepped_wedge", "wedge", {}),
    "binary wedge": ("stepped_wedge", "C1", {"folds": 2, "effect": "constant", "scale": None, "covariates": ["x2"]}),
    "interference": ("interference", "cohort", {"folds": 2, "covariates": ["x1", "x2", "c1"]}),
    "pairwise": ("pairwise", "pairs II", {"folds": 2}),
    "lago": ("lago", "lago", {}),
}


@cache
def trial(name):
    return GENERATORS[name]()


def analyse(analysis, generator, changes, data=None):
    """An argument that is changed to None is left out."""
    arguments = {key: value for key, value in (trial(generator).arguments | changes).items() if value is not None}
    return getattr(bn, analysis)(trial(generator).data if data is None else data, **arguments)


def _columns(table):
    return {name: table[name].astype(float).tolist() for name in table.select_dtypes("number")}


def drawn(name):
    """A trial's columns as sums that notice the order of the rows, with its arguments and truth."""
    made = trial(name)
    weights = np.sqrt(np.arange(len(made.data)) + 1)
    sums = {column: float(weights @ made.data[column]) for column in made.data}
    return {"rows": len(made.data), "sums": sums, "arguments": made.arguments, "truth": made.truth["truth"].tolist()}


def exact(name):
    """Every table of a call that samples nothing, under every correction that it offers."""
    fit = analyse(*EXACT[name])
    weights = np.cos(np.arange(len(fit.vcov())))
    tables = {"tidy": fit.tidy(), "contrast": fit.contrast(weights)}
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
    fields = [field.name for field in dataclasses.fields(value)]
    names = [name for name in {*dir(type(value)), *fields} if not name.startswith("_")]
    functions = {name: getattr(type(value), name, None) for name in sorted(names)}
    return {name: _signature(own) if inspect.isfunction(own) else None for name, own in functions.items()}


def interface():
    """Everything exported, everything that those return, and the command line."""
    found = {}
    for prefix, module in (("bn", bn), ("bn.simulate", simulate)):
        exported = {name: getattr(module, name) for name in module.__all__}
        errors = {name for name, own in exported.items() if isinstance(own, type) and issubclass(own, Exception)}
        signed = {name for name, own in exported.items() if callable(own)} - errors
        found[prefix] = {name: _signature(own) if name in signed else None for name, own in exported.items()}
        found |= {name: {base.__name__: None for base in exported[name].__mro__} for name in errors}
    fits = {call[0]: call for call in reversed(EXACT.values())}
    returned = {analysis: analyse(*call) for analysis, call in fits.items()}
    returned |= {
        "Bayes": bn.Bayes(),
        "LagoDesign": simulate.LagoDesign(),
        "optimize": returned["lago"].optimize(**simulate.LagoDesign().optimize),
        "sensitivity": analyse(*EXACT["one basis, learned"]).split_sensitivity(1),
        "study": simulate.study(simulate.pairwise, lambda trial: pd.DataFrame({"estimate": [0], "truth": [0]}), 2),
        "plan_lago": simulate.plan_lago(runs=2),
        "simulated trial": trial("wedge"),
        "simulated lago": trial("lago"),
    }
    found |= {name: _members(value) for name, value in returned.items()}
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        found[f"bayesnuis {name}"] = {p.opts[0]: [["default", "FLAG", str(p.default)]] for p in command.params}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.BayesnuisWarning)
    sampled = {name: bayesian(name) for name in BAYESIAN}
    record = {
        "interface": interface(),
        "generators": {name: drawn(name) for name in GENERATORS},
        "exact": {name: exact(name) for name in EXACT},
        "bayesian": {name: own | {"error": monte_carlo_error(name, own["folds"])} for name, own in sampled.items()},
    }
    sections = [
        f'"{section}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for section, entries in record.items()
    ]
    (FOLDER / f"{bn.__version__}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    study(FOLDER / f"{bn.__version__}-study.jsonl")
