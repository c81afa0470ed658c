"""Each paper's main simulation, analysed with our defaults. A study is a generator, its analyses and its runs."""

from functools import partial

import numpy as np
import pandas as pd

import bayesnuis as bn

simulate, Design = bn.simulate, bn.simulate.LagoDesign
POLICY = {"type_b": [0.3, 0.5, 0.7], "cips": [0.5, 1, 2], "tpb": [0, 0.3, 0.6]}
WORKING = {"lmm": bn.stepped_wedge_lmm, "gee": bn.stepped_wedge_gee}
SHOCK = {"delivery": "center", "shock": 0.05}


def structure_tests(trial):
    """Duration effects against a constant one, which is the truth in design A2. "Power" is then the size."""
    analyses = WORKING | {"stepped_wedge": partial(bn.stepped_wedge, nuisance="linear")}
    tests = {k: f(trial.data, **trial.arguments | {"effect": "duration"}).test_structure() for k, f in analyses.items()}
    p_values = {name: table["p_value"][0] for name, table in tests.items()} | {"ratio": tests["lmm"]["p_value"][1]}
    return pd.DataFrame({"term": p_values.keys(), "p_value": p_values.values(), "estimate": 0, "truth": 0})


def drift(seed):
    """A risk difference of 0.2 while the untreated risk climbs from 5% to 65% and cells grow from about 5 to 85."""
    rng, clusters = np.random.default_rng(seed), 100
    sizes = 1 + rng.poisson([4, 10, 24, 50, 84], size=(clusters, 5))
    cluster, period = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    treated, x = period >= rng.permutation(clusters)[cluster] % 5, rng.uniform(-1, 1, len(period))
    risk = np.array([0.05, 0.1, 0.25, 0.45, 0.65])[period] + 0.02 * x + rng.uniform(-0.03, 0.03, clusters)[cluster]
    y = rng.random(len(period)) < risk + 0.2 * treated
    data = pd.DataFrame({"cluster": cluster, "period": period, "treated": treated, "x": x, "y": y})
    columns = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treated", "covariates": ["x"]}
    return simulate.SimulatedTrial(data, columns, {"average": 0.2})


def furthest_out(table):
    """The row whose truth lies furthest outside its limits: a band holds if that one's do."""
    excess = np.maximum(table["conf_low"] - table["truth"], table["truth"] - table["conf_high"])
    return table.loc[[excess.idxmax()], ["estimate", "conf_low", "conf_high", "truth"]]


def with_bands(trial, seed):
    fit = bn.interference(trial.data, **trial.arguments, seed=seed, progress=False)
    curves = fit.tidy(simultaneous=True).merge(trial.truth).groupby(["policy", "term"])
    bands = [furthest_out(rows).assign(policy=policy, term=f"band of {term}") for (policy, term), rows in curves]
    return pd.concat([fit.tidy().merge(trial.truth), *bands])


def lago_with_means(trial, **arguments):
    """The effects, the mean at the paper's true optimum for these centres, and the band."""
    fit = bn.lago(trial.data, **trial.arguments | arguments)
    needed = (trial.true_mean({"a1": 0, "a2": 0})[0] + 5) / 1.7
    mean = fit.mean({"a1": np.clip(needed, 0, 4), "a2": np.clip((needed - 4) * 1.7 / 0.7, 0, 3)})
    band = fit.band(Design().bounds, step=0.25)
    mean = mean.assign(term="mean", truth=trial.true_mean(mean)).drop(columns=["a1", "a2"])
    return pd.concat(
        [
            fit.tidy().merge(trial.truth),
            mean,
            furthest_out(band.assign(truth=trial.true_mean(band))).assign(term="band"),
        ]
    )


LAGO = {
    "by row": lambda trial: lago_with_means(trial, small_sample="none"),
    "default": lambda trial: lago_with_means(trial),
}
STUDIES = {
    "qif noise-free 20": (partial(simulate.stepped_wedge, 20, noise=False), bn.stepped_wedge, 400),
    "qif noise-free 100": (partial(simulate.stepped_wedge, 100, noise=False), bn.stepped_wedge, 200),
    "qif noisy": ({m: partial(simulate.stepped_wedge, m) for m in (12, 20, 30)}, bn.stepped_wedge, 300),
    "working continuous": (
        {f"{name}, {m}": partial(simulate.stepped_wedge_robust, name, m) for name in ("A2", "B2") for m in (15, 30)},
        WORKING,
        1000,
    ),
    "working binary": (
        {f"C1, {m}": partial(simulate.stepped_wedge_robust, "C1", m) for m in (15, 30)},
        WORKING | {"gee": partial(bn.stepped_wedge_gee, family="binomial")},
        1000,
    ),
    "working size": ({m: partial(simulate.stepped_wedge_robust, "A2", m) for m in (15, 30)}, structure_tests, 1000),
    "working drift": (drift, partial(bn.stepped_wedge_gee, family="binomial", small_sample="mancl_derouen"), 1000),
    "interference": (partial(simulate.interference, policy=POLICY), with_bands, 400),
    "pairwise": (
        {f"{s}, {m}": partial(simulate.pairwise, s, m) for s in ("I", "II") for m in (16, 30, 60)},
        bn.pairwise,
        400,
    ),
    "lago paper": (
        {
            f"{d.centers}, {d.sizes}": partial(simulate.lago, d)
            for d in [*(Design(centers=j) for j in (6, 10, 20)), Design(sizes=(100, 200))]
        },
        LAGO,
        2000,
    ),
    "lago shocks": (
        {
            "6 centres": partial(simulate.lago, Design(**SHOCK, controls=0), adaptive=False),
            "20 centres": partial(simulate.lago, Design(**SHOCK, controls=0, centers=20), adaptive=False),
            "10 centres, 4 stages": partial(
                simulate.lago, Design(**SHOCK, controls=0, centers=10, sizes=(50, 100, 100, 100)), adaptive=False
            ),
            "6 centres, adaptive with controls": partial(simulate.lago, Design(**SHOCK)),
            "20 centres, adaptive with controls": partial(simulate.lago, Design(**SHOCK, centers=20)),
        },
        LAGO,
        2000,
    ),
    "lago score": (
        partial(simulate.lago, Design(explained=0.5)),
        {name: partial(bn.lago, nuisance=name) for name in ("none", "linear", "bayes")},
        500,
    ),
}
