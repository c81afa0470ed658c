"""`stepped_wedge` weighted by variance components, on ordinary trials, beside the nested mixed model and QIF."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import bayesnuis as bn
from bayesnuis.simulate.everyday_trial import explained

STEPS = {8: 4, 12: 4, 18: 6, 36: 6, 100: 4, 200: 4}


def trial(clusters, **options):
    return partial(bn.simulate.ordinary_wedge, clusters, STEPS[clusters], **options)


def wedge(trial, seed, correlation="auto", nuisance="bayes", structure="constant", stratified=True):
    arguments = trial.arguments | {"effect": structure} | ({} if stratified else {"strata": None})
    arguments |= {"individual": "id"} if "id" in trial.data else {}
    return bn.stepped_wedge(
        trial.data, **arguments, correlation=correlation, nuisance=nuisance, seed=seed, progress=False
    )


def knowing_the_curve(trial, seed):
    """The most that any outcome model could gain."""
    data = trial.data.assign(x1=explained(np.array(trial.data[["x1", "x2", "x3"]]).T, "curved"))
    known = bn.simulate.SimulatedTrial(data, trial.arguments | {"covariates": ["x1"]})
    return wedge(known, seed, correlation="bayes", nuisance="linear")


def mixed(trial):
    return bn.stepped_wedge_lmm(trial.data, **trial.arguments, progress=False)


def grid(**options):
    designs = product((8, 12, 18, 36), ("cross-sectional", "cohort"), ("continuous", "binary"))
    return {
        f"{clusters}, {design}, {outcome}": trial(clusters, cohort=design == "cohort", outcome=outcome, **options)
        for clusters, design, outcome in designs
    }


def stratified(size, seed):
    """Strata of that many clusters, with trends and shares of their own: the earliest starts go mostly to the first."""
    drawn = bn.simulate.ordinary_wedge(24, 6, seed=seed)
    data, rng = drawn.data, np.random.default_rng(seed)
    start = data["period"].where(data["treated"] == 1).groupby(data["cluster"]).min()
    stratum = data["cluster"].map(((start + rng.normal(0, 2, len(start))).rank() - 1) // size)
    data = data.assign(stratum=stratum, y=data["y"] + stratum * size / 24 * data["period"] / 3)
    return bn.simulate.SimulatedTrial(data, drawn.arguments | {"strata": "stratum"}, drawn.truth)


BAYES, LINEAR = partial(wedge, correlation="bayes"), partial(wedge, correlation="bayes", nuisance="linear")
QIF = partial(wedge, nuisance="linear")
WRONG = {"covariates": "curved", "correlation": "irregular"}


def averages(trial, analysis=bn.stepped_wedge_lmm):
    """Of the effects by duration, whose truth is the one constant effect."""
    fit = analysis(trial.data, **(trial.arguments | {"effect": "duration"}))
    both = pd.concat([fit.average().assign(term="equal"), fit.average("precision").assign(term="precision")])
    return both.assign(truth=trial.truth["truth"].iloc[-1])


def period_means(trial, analysis):
    """Of the third period, where the untreated mean is 2.1."""
    means = analysis(trial.data, **trial.arguments).means().query("period == 3")
    return means.drop(columns=["period", "duration"]).assign(truth=[2.1, 2.35])


THREE = {
    "stepped_wedge": partial(bn.stepped_wedge, nuisance="linear", correlation="bayes"),
    "mixed": bn.stepped_wedge_lmm,
    "gee": bn.stepped_wedge_gee,
}
OPTIONS = {
    "qif": {},
    "exchangeable": {"correlation": "exchangeable"},
    "nested": {"correlation": "nested"},
    "individual_ar1": {"correlation": ["independence", "cluster", "individual_ar1"]},
    "cluster_means": {"correlation": "nested", "cluster_means": True},
}
STUDIES = {
    "wedges means": (
        {clusters: trial(clusters) for clusters in (12, 36)},
        {name: partial(period_means, analysis=own) for name, own in THREE.items()},
        300,
    ),
    "wedges options": (
        {clusters: trial(clusters, cohort=True, size=10) for clusters in (12, 36)},
        {name: partial(bn.stepped_wedge, individual="id", nuisance="linear", **own) for name, own in OPTIONS.items()}
        | {"mixed": mixed},
        300,
    ),
    "wedges gee precision": (
        {n: partial(bn.simulate.ordinary_wedge, n, 4) for n in (24, 60)},
        partial(averages, analysis=bn.stepped_wedge_gee),
        400,
    ),
    "wedges curved": (grid(covariates="curved"), {"bayes": BAYES, "true curve": knowing_the_curve, "mixed": mixed}, 40),
    "wedges linear": (grid(), {"bayes": BAYES, "mixed": mixed}, 40),
    # A straight line is quick enough for the many runs that coverage needs.
    "wedges right": (grid(), LINEAR, 500),
    "wedges wrong": (grid(**WRONG), LINEAR, 500),
    # The lowest and the highest coverage of those two, measured more closely.
    "wedges extremes": (
        {"right": trial(12, cohort=True), "wrong": trial(12, cohort=True, **WRONG)},
        LINEAR,
        1500,
    ),
    "wedges structures": (
        {clusters: trial(clusters) for clusters in (12, 18)},
        {effect: partial(LINEAR, structure=effect) for effect in ("duration", "period", "saturated")},
        300,
    ),
    "wedges strata": (
        {f"strata of {size}": partial(stratified, size) for size in (12, 4, 2)},
        {"bayes": LINEAR, "qif": QIF, "mixed": mixed, "ignored": partial(LINEAR, stratified=False)},
        300,
    ),
    "wedges precision": ({n: partial(bn.simulate.ordinary_wedge, n, 4) for n in (12, 24, 60)}, averages, 1200),
    "wedges qif": (
        {clusters: trial(clusters) for clusters in (12, 18, 36, 100, 200)},
        {"bayes": LINEAR, "qif": QIF, "mixed": mixed},
        100,
    ),
    "wedges noiseless": (
        {clusters: partial(bn.simulate.stepped_wedge, clusters, noise=False) for clusters in (20, 100)},
        {"bayes": partial(wedge, correlation="bayes"), "qif": wedge},
        20,
    ),
}
