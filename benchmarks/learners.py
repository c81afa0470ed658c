"""Whether the interference paper's learners are more precise than our default, on the same cohorts."""

from functools import partial
from importlib.util import find_spec

import bayesnuis as bn

COHORT = partial(bn.simulate.interference, policy={"type_b": [0.3]}, times=[0.3])


def risk(trial, seed, forest=False, **models):
    if forest:
        from sksurv.ensemble import RandomSurvivalForest

        models = dict.fromkeys(("survival", "censoring"), RandomSurvivalForest(50, min_samples_leaf=15))
    return bn.interference(trial.data, **trial.arguments, **models, seed=seed, progress=False).tidy().head(1)


def beside_the_default(runs, forest=False, nuisance="bayes"):
    def default(trial, seed):
        return risk(trial, seed)

    def other(trial, seed):
        return risk(trial, seed, forest, nuisance=nuisance)

    return COHORT, {"default": default, "other": other}, runs


STUDIES = {"learners ensemble": beside_the_default(12, nuisance="ensemble")}
if find_spec("sksurv"):
    STUDIES["learners forests"] = beside_the_default(40, forest=True)
if find_spec("pymc_bart"):
    STUDIES["learners bart"] = beside_the_default(3, nuisance="bart")
