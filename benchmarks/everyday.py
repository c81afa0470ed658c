"""`cluster_trial` on trials as most are run, beside linear adjustment, no adjustment, and a linear mixed model."""

import warnings
from functools import partial

import pandas as pd
from scipy import stats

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
        600,
    ),
    "everyday other designs": (
        {
            design: partial(trial, design)
            for design in ("three_arms", "factorial", "baseline", "crossover", "stepped_wedge")
        },
        QUICK["linear"],
        500,
    ),
}
