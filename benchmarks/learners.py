"""Whether the interference paper's learners are more precise than our default, on the same cohorts."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

import bayesnuis as bn

COHORT = partial(bn.simulate.interference, policy={"type_b": [0.3]}, times=[0.3])


def risk(trial, seed, forest=False, **models):
    if forest:
        from sksurv.ensemble import RandomSurvivalForest

        models = dict.fromkeys(("survival", "censoring"), RandomSurvivalForest(50, min_samples_leaf=15))
    return bn.interference(trial.data, **trial.arguments, **models, seed=seed, progress=False).tidy().head(1)


def beside_the_default(runs, forest=False, **models):
    def default(trial, seed):
        return risk(trial, seed)

    def other(trial, seed):
        return risk(trial, seed, forest, **models)

    return COHORT, {"default": default, "other": other}, runs


STUDIES = {"learners ensemble": beside_the_default(12, nuisance="ensemble")}
if find_spec("sksurv"):
    STUDIES["learners forests"] = beside_the_default(70, forest=True)
if find_spec("pymc_bart"):
    STUDIES["learners bart"] = beside_the_default(4, nuisance="bart")
    STUDIES["learners propensity by bart"] = beside_the_default(12, propensity="bart")


def paired(study):
    """Both analyses see the same cohorts, so their ratios are more precise than either's own SD."""
    estimates, errors = (study.runs.pivot(index="run", columns="analysis", values=v) for v in ("estimate", "std_error"))
    logs, runs = np.log(errors["other"] / errors["default"]), len(errors)

    def sd_ratio(rows):
        return rows["other"].std() / rows["default"].std()

    jackknife = np.std([sd_ratio(estimates.drop(run)) for run in estimates.index]) * np.sqrt(runs - 1)
    coverage = study.tidy().set_index("analysis")["coverage"].add_prefix("coverage_")
    ratios = {"sd_ratio": sd_ratio(estimates), "sd_error": jackknife, "se_ratio": np.exp(logs.mean())}
    return pd.DataFrame([{"runs": runs, **ratios, "se_error": logs.sem(), **coverage}])
