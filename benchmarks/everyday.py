"""Parallel trials as most are run: `cluster_trial` beside its rivals, `pairwise` in strata, and two stages."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LinearRegression

import bayesnuis as bn

trial = bn.simulate.cluster_trial


def adjusted(trial, seed, nuisance):
    fit = bn.cluster_trial(trial.data, **trial.arguments, nuisance=nuisance, seed=seed, progress=False)
    return fit.tidy().query("term in ('difference', 'odds_ratio', 'main_effect', 'interaction')")


def mixed_model(trial):
    """REML with a random intercept and linear covariates, on the clusters' degrees of freedom."""
    import statsmodels.formula.api as smf

    data, stratified = trial.data, "stratum" in trial.data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = smf.mixedlm("y ~ arm + x1 + x2 + x3" + " + C(stratum)" * stratified, data, groups="cluster").fit()
    df = data["cluster"].nunique() - 1 - (data["stratum"].nunique() if stratified else 1)
    estimate, error = fit.params["arm"], fit.bse["arm"]
    half = stats.t.isf(0.025, df) * error
    numbers = {"estimate": estimate, "std_error": error, "conf_low": estimate - half, "conf_high": estimate + half}
    return pd.DataFrame({"term": "difference", "weighting": ["individual", "cluster"], "arm": 1, **numbers})


def within_strata(trial, stratified=True):
    columns = {"cluster": "cluster", "treatment": "arm", "strata": "stratum" if stratified else None}
    fit = bn.pairwise(trial.data, **columns, contrast={"difference": "y"}, nuisance="none")
    return fit.tidy().query("term == 'win'").assign(term="difference", arm=1)


def two_stage(clusters, seed):
    """Own treatment adds 0.5, and going from a quarter treated to three quarters adds 0.2."""
    rng = np.random.default_rng(seed)
    sizes = 4 * rng.integers(2, 9, clusters)
    cluster, place = np.arange(clusters).repeat(sizes), np.concatenate([np.arange(size) for size in sizes])
    share, x = np.resize([0.25, 0.75], clusters)[cluster], rng.normal(size=len(cluster))
    treated = place < share * sizes[cluster]
    y = 0.5 * treated + 0.4 * share + 0.7 * x + rng.normal(0, 0.2, clusters)[cluster] + rng.normal(0, 0.7, len(x))
    data = pd.DataFrame({"cluster": cluster, "share": share, "treated": treated, "x": x, "y": y})
    columns = {"cluster": "cluster", "treatment": "treated", "saturation": "share", "outcome": "y", "covariates": ["x"]}
    return bn.simulate.SimulatedTrial(data, columns, {"direct": 0.5, "spillover_untreated": 0.2, "overall": 0.45})


def by_saturation(trial, seed, nuisance):
    table = bn.interference(trial.data, **trial.arguments, nuisance=nuisance, seed=seed, progress=False).tidy()
    return table.query("parameter == 0.75").drop(columns=["policy", "parameter", "time"])


QUICK = {name: partial(adjusted, nuisance=name) for name in ("linear", "none")}
ALL = {"bayes": partial(adjusted, nuisance="bayes"), **QUICK}
RANDOMISATIONS = ("complete", "paired", "stratified", "unequal")
STUDIES = {
    "everyday shapes": (
        {shape: partial(trial, covariates=shape) for shape in ("linear", "curved", "useless")},
        ALL | {"mixed": mixed_model},
        200,
    ),
    "everyday designs": (
        {design: partial(trial, design) for design in RANDOMISATIONS[1:]}
        | {"informative": partial(trial, informative=True), "12 clusters": partial(trial, clusters=12)},
        ALL,
        200,
    ),
    "everyday binary": (
        {design: partial(trial, design, outcome="binary", informative=True) for design in ("complete", "stratified")},
        ALL,
        200,
    ),
    # A straight line is the wrong outcome model for these, and quick enough for many runs.
    "everyday wrong model": (
        {
            f"{design}, {outcome}, {clusters}": partial(trial, design, clusters, outcome=outcome, informative=True)
            for design in RANDOMISATIONS
            for outcome in ("continuous", "binary")
            for clusters in (24, 12)
        },
        QUICK["linear"],
        400,
    ),
    "everyday other designs": (
        {
            design: partial(trial, design)
            for design in ("three_arms", "factorial", "baseline", "crossover", "stepped_wedge")
        },
        QUICK["linear"],
        500,
    ),
    "everyday pairwise": (
        {design: partial(trial, design) for design in RANDOMISATIONS[1:]},
        {"strata": within_strata, "ignored": partial(within_strata, stratified=False)},
        500,
    ),
    "everyday two stages": (
        {clusters: partial(two_stage, clusters) for clusters in (12, 40)},
        {name: partial(by_saturation, nuisance=own) for name, own in (("none", "none"), ("line", LinearRegression()))},
        500,
    ),
}
