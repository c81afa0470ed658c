"""The formula's promise, and the size of randomisation tests.

Each trial of the power studies has the effect for which `bn.power` gives 80%, and gets the analysis recommended for it.
"""

from functools import partial

import numpy as np
import pandas as pd

import bayesnuis as bn

DESIGNS = {
    "parallel": lambda clusters: bn.Design.parallel(clusters // 2, 20),
    "baseline": lambda clusters: bn.Design.parallel(clusters // 2, 20, baseline=True),
    "crossover": lambda clusters: bn.Design.crossover(clusters // 2, 20),
    "wedge": lambda clusters: bn.Design.stepped_wedge(4, clusters // 4, 20),
}
PERIODS = {"cac": 0.8}
ASSUMED = {
    "parallel": {"": {}, "binary": {"risk": 0.3}, "count": {"rate": 2, "dispersion": 1.5}, "unequal": {"cv": 0.6}},
    "baseline": {"": PERIODS, "cohort": PERIODS | {"iac": 0.5}},
    "crossover": {"": PERIODS, "unequal": PERIODS | {"cv": 0.6}},
    "wedge": {
        "": PERIODS,
        "binary": PERIODS | {"risk": 0.3},
        "cohort, decay": {"decay": 0.8, "iac": 0.4},
        "unequal, lost": PERIODS | {"cv": 0.6, "loss": 0.2},
    },
}


def promised(design, **assumed):
    return partial(design.simulate, bn.power(design, power=0.8, **assumed).effect, **assumed)


def recommended(trial, seed, analysis, term):
    table = analysis(trial.data, **trial.arguments, seed=seed, progress=False).tidy()
    return table[table["term"] == term]


def power_study(name, runs):
    scenarios = {
        f"{clusters} {label}": promised(DESIGNS[name](clusters), **assumed)
        for label, assumed in ASSUMED[name].items()
        for clusters in (12, 24)
    }
    term = "average" if name == "wedge" else "difference"
    return scenarios, partial(recommended, analysis=DESIGNS[name](12).analysis, term=term), runs


def constrained(kind, seed):
    """No effect, in 8 clusters (12 if parallel) of skewed outcomes, allocated to balance a covariate that matters."""
    rng, design = np.random.default_rng(seed), DESIGNS[kind](12 if kind == "parallel" else 8)
    sites = pd.DataFrame({"site": range(len(design.matrix)), "beds": rng.normal(size=len(design.matrix))})
    allocation = bn.allocate(sites, design, cluster="site", balance=["beds"], keep=0.2, seed=seed)
    trial = design.simulate(0, icc=0.1, cac=0.5, r2=0.4, cv=0.6, allocation=allocation, seed=seed)
    data = trial.data.merge(sites).assign(y=lambda d: np.exp(d["y"] / 2 + d["beds"] / 4))
    return bn.simulate.SimulatedTrial(data, trial.arguments | {"covariates": ["x", "beds"], "allocation": allocation})


def exact_test(trial):
    arguments = dict(trial.arguments)
    allocation, analysis = (
        arguments.pop("allocation"),
        bn.stepped_wedge_gee if "period" in arguments else bn.cluster_trial,
    )
    fit = analysis(trial.data, **arguments, **({} if "period" in arguments else {"nuisance": "linear"}))
    test = fit.randomization_test(allocation).rename(columns={"statistic": "estimate"})
    return test.assign(term="test", truth=0.0, std_error=0.0)


STUDIES = {f"planning {name}": power_study(name, {"baseline": 300, "wedge": 600}.get(name, 1000)) for name in DESIGNS}
STUDIES["planning covariates"] = (
    {clusters: promised(DESIGNS["parallel"](clusters), r2=0.5) for clusters in (12, 24)},
    partial(recommended, analysis=bn.cluster_trial, term="difference"),
    400,
)
STUDIES["planning tests"] = ({kind: partial(constrained, kind) for kind in ("parallel", "wedge")}, exact_test, 1000)
