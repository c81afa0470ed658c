"""Coverage and test size of the mixed model and GEE in the designs of Wang, Wang and Li, and bias under drift."""

from functools import partial

import numpy as np
import pandas as pd
from runner import average_against_truth, main

import bayesnuis as bn
from bayesnuis.simulate.trial import WEDGE_COLUMNS, SimulatedTrial, wedge_truth

ANALYSES = {"lmm": bn.stepped_wedge_lmm, "gee": bn.stepped_wedge_gee}


def coverage(seed, design, clusters, name):
    family = {"family": "binomial"} if (design, name) == ("C1", "gee") else {}
    return average_against_truth(
        ANALYSES[name], bn.simulate.stepped_wedge_robust(design, clusters, seed=seed), **family
    )


def size(seed, clusters):
    """Duration effects against a constant one, which is the truth in design A2."""
    trial = bn.simulate.stepped_wedge_robust("A2", clusters, seed=seed)
    analyses = ANALYSES | {"stepped_wedge": partial(bn.stepped_wedge, nuisance="linear")}
    tests = {
        name: f(trial.data, **trial.arguments | {"effect": "duration"}).test_structure() for name, f in analyses.items()
    }
    rejected = {name: table["p_value"][0] < 0.05 for name, table in tests.items()}
    return rejected | {"likelihood ratio": tests["lmm"]["p_value"][1] < 0.05}


def drift(seed):
    """A risk difference of 0.2 while the untreated risk climbs from 5% to 65% and cells grow from about 5 to 85."""
    rng, clusters = np.random.default_rng(seed), 100
    sizes = 1 + rng.poisson([4, 10, 24, 50, 84], size=(clusters, 5))
    cluster, period = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    treated, x = period >= rng.permutation(clusters)[cluster] % 5, rng.uniform(-1, 1, len(period))
    risk = np.array([0.05, 0.1, 0.25, 0.45, 0.65])[period] + 0.02 * x + rng.uniform(-0.03, 0.03, clusters)[cluster]
    y = rng.random(len(period)) < risk + 0.2 * treated
    data = pd.DataFrame({"cluster": cluster, "period": period, "treated": treated, "x": x, "y": y})
    trial = SimulatedTrial(data, WEDGE_COLUMNS | {"covariates": ["x"]}, wedge_truth("constant", 5, lambda j, d: 0.2))
    return average_against_truth(bn.stepped_wedge_gee, trial, family="binomial", small_sample="mancl_derouen")


SETTINGS = {
    f"{design}, {clusters} clusters, {name}": (partial(coverage, design=design, clusters=clusters, name=name), 1000)
    for design in ("A2", "B2", "C1")
    for clusters in (15, 30)
    for name in ANALYSES
}
SETTINGS |= {f"size, {clusters} clusters": (partial(size, clusters=clusters), 1000) for clusters in (15, 30)}
SETTINGS["drift, 100 clusters"] = (drift, 1000)

if __name__ == "__main__":
    main(__doc__, SETTINGS)
