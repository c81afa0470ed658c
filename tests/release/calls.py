"""The calls whose numbers a release promises. Add to them, and never change one that a release has recorded."""

from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import bayesnuis as bn

simulate = bn.simulate

_MILD = {"effects": {"a1": 0.3, "a2": 0.15}, "center_sd": 0.4, "direction": "at_least", "sizes": (20, 30)}
_POLICIES = {"type_b": [0.4, 0.6], "cips": [1, 2], "tpb": [0, 0.4]}
_DESIGNS = ("paired", "unequal", "three_arms", "factorial", "baseline", "crossover", "stepped_wedge")
_OUTCOMES = ("binary", "count", "time", "competing")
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
    **{name: partial(simulate.cluster_trial, name, 12, size=10, informative=True, seed=11) for name in _DESIGNS},
    **{name: partial(simulate.cluster_trial, "stratified", 12, size=20, outcome=name, seed=12) for name in _OUTCOMES},
    "lost": partial(simulate.cluster_trial, clusters=12, size=20, lost=0.2, covariates="linear", seed=13),
    "ordinary": partial(simulate.ordinary_wedge, 12, 4, size=8, covariates="curved", seed=14),
    "ordinary cohort": partial(simulate.ordinary_wedge, 12, 3, size=6, cohort=True, outcome="binary", seed=15),
    "ordinary lost": partial(simulate.ordinary_wedge, 12, 3, size=10, correlation="irregular", lost=0.2, seed=16),
    "planned": lambda: bn.Design.crossover(4, 10).simulate(0.1, risk=0.3, cac=0.8, cv=0.5, r2=0.3, loss=0.1, seed=17),
}

_UNCENSORED = {"outcome": "event", "time": None, "event": None, "times": None, "covariates": ["x1", "x2"]}
_CURVES = {"propensity": 0.6, "covariates": ["x1", "x2", "c1"], "folds": 2}
_LINEAR = {"nuisance": "linear", "folds": 2}
_COMPONENTS = _LINEAR | {"correlation": "bayes"}
_LOSSES = {"missing": "model", "observation": LogisticRegression(solver="newton-cholesky", tol=1e-10)}
_PADDED = {"nuisance": LinearRegression(), "policy": {"tpb": [0, 0.4]}, "small_sample": "padded_jackknife"}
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
    "probit lago": ("lago", "lago binary", {"link": "probit"}),
    **{name: ("cluster_trial", name, _LINEAR) for name in (*_DESIGNS, *_OUTCOMES)},
    "aalen-johansen": ("cluster_trial", "competing", {"nuisance": "none"}),
    "subgroups": ("cluster_trial", "lost", {"nuisance": "none", "by": "half", "missing": "drop"}),
    "totals": ("cluster_trial", "count", {"nuisance": "none", "exposure": "years"}),
    "lost": ("cluster_trial", "lost", _LINEAR | _LOSSES),
    "components": ("stepped_wedge", "ordinary", _COMPONENTS | {"effect": "duration"}),
    "components of a cohort": ("stepped_wedge", "ordinary cohort", _COMPONENTS | {"individual": "id"}),
    "lost in a wedge": ("stepped_wedge", "ordinary lost", _COMPONENTS | _LOSSES),
    "one correlation": ("stepped_wedge", "ordinary", _LINEAR | {"correlation": "nested", "cluster_means": True}),
    "wedge in strata": ("stepped_wedge_lmm", "ordinary", {"strata": "odd", "transition": 1}),
    "gee within periods": (
        "stepped_wedge_gee",
        "ordinary cohort",
        {"individual": None, "correlation": "cluster_period"},
    ),
    "pairs in strata": ("pairwise", "binary", {"outcome": None, "contrast": {"outcome": "y"}, "nuisance": "none"}),
    "two stages": ("interference", "cohort", _UNCENSORED | {"saturation": "odd", "policy": None, "nuisance": "none"}),
    "padded": ("interference", "cohort", _CURVES | _UNCENSORED | _PADDED),
}
BAYESIAN = {
    "wedge": ("stepped_wedge", "wedge", {}),
    "binary wedge": ("stepped_wedge", "C1", {"folds": 2, "effect": "constant", "scale": None, "covariates": ["x2"]}),
    "interference": ("interference", "cohort", {"folds": 2, "covariates": ["x1", "x2", "c1"]}),
    "pairwise": ("pairwise", "pairs II", {"folds": 2}),
    "lago": ("lago", "lago", {}),
    "cluster trial": ("cluster_trial", "binary", {"folds": 2}),
    "lost": ("cluster_trial", "lost", {"folds": 2, "missing": "model"}),
    "time": ("cluster_trial", "time", {"folds": 2}),
    "components": ("stepped_wedge", "ordinary", {"folds": 2, "correlation": "bayes"}),
}
# The other tables of some exact calls.
MEMBERS = {
    "three_arms": ["test", "icc_interval", "flow", "randomization_test"],
    "lost": ["tipping_point"],
    "time": ["restricted_mean", "curves", "hazard_ratio"],
    "components": ["means", "test_structure", "icc_interval", "balance", "randomization_test"],
    "binomial gee": ["means"],
    "unadjusted pairs": ["by_level", "breakdown", "randomization_test"],
    "linear lago": ["center_means", "test"],
}
_SITES = pd.DataFrame({"site": range(12), "beds": np.arange(12) ** 2 % 17, "region": list("abb") * 4})
_WEDGE = partial(bn.Design.stepped_wedge, 4, 3, 20)
PLANNING = {
    "power": lambda: bn.power(_WEDGE(), effect=0.3, icc=[0.02, 0.1], decay=0.8, iac=0.3, cv=[0, 0.6], loss=0.1),
    "clusters": lambda: bn.power(
        bn.Design.parallel(6, 20), effect=1.4, risk=0.3, scale="ratio", cv=0.5, power=0.9, solve="clusters"
    ),
    "effect": lambda: bn.power(bn.Design.parallel(8, 20, baseline=True), cac=0.8, r2=0.3, power=0.8),
    "size": lambda: bn.power(bn.Design.crossover(6, 20), effect=0.4, rate=2, cac=0.9, power=0.8, solve="size"),
    "constrained": lambda: bn.allocate(_SITES, _WEDGE(), cluster="site", balance=["beds"], candidates=2000, seed=1),
    "stratified": lambda: bn.allocate(_SITES, [0, 1], cluster="site", strata="region", seed=2),
    "matched": lambda: bn.allocate(_SITES, [0, 1], cluster="site", match=["beds"], seed=3),
}


@cache
def trial(name):
    return GENERATORS[name]()


def analyse(analysis, generator, changes, data=None):
    """An argument that is changed to None is left out."""
    arguments = {key: value for key, value in (trial(generator).arguments | changes).items() if value is not None}
    data = trial(generator).data if data is None else data
    if "cluster" in data:
        place = np.arange(len(data))
        data = data.assign(odd=data["cluster"] % 2, half=place % 2, years=1 + place % 3)
    return getattr(bn, analysis)(data, **arguments)


@cache
def fitted(name):
    return analyse(*EXACT[name])
