"""Small trials for tests, and short ways to analyse them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesnuis as bn
from tests.helpers import Example, ignoring, rounded

COLUMNS = {"outcome": "y", "cluster": "ward", "period": "month", "treatment": "on"}


def make_trial(clusters=16, periods=4, people=6, family="gaussian", seen=1.0, never=False, seed=0):
    """A cohort with a baseline month and an effect of 0.4 on the link scale. Each row is kept with chance `seen`."""
    rng = np.random.default_rng(seed)
    i, j, k = (a.ravel() for a in np.meshgrid(range(clusters), range(periods), range(people), indexing="ij"))
    start = 1 + i % (periods if never else periods - 1)
    age, sex = rng.normal(size=(clusters, people))[i, k], rng.integers(2, size=(clusters, people))[i, k]
    eta = -0.3 + 0.8 * np.sin(1.5 * age) + 0.4 * sex + 0.1 * j + 0.4 * (j >= start)
    eta += 0.5 * rng.normal(size=clusters)[i] + 0.3 * rng.normal(size=(clusters, periods))[i, j]
    eta += 0.5 * rng.normal(size=(clusters, people))[i, k]
    if family == "gaussian":
        y = eta + 0.7 * rng.normal(size=len(i))
    elif family == "binary":
        y = rng.binomial(1, expit(eta))
    else:
        y = rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, len(i)))
    table = {"ward": i + 1, "month": j + 1, "id": k + 1, "start": np.where(start < periods, start + 1, np.nan)}
    data = pd.DataFrame(table | {"on": (j >= start).astype(int), "age": age, "sex": sex, "y": y})
    return data[(k == 0) | (rng.random(len(i)) < seen)].reset_index(drop=True)


def analyse(data, **arguments):
    """Linear adjustment for age and sex, unless told otherwise."""
    return bn.stepped_wedge(data, **(COLUMNS | {"covariates": ["age", "sex"], "nuisance": "linear"} | arguments))


def quick_bayes(data, nuisance=None, **arguments):
    """The Bayesian model with few folds and draws."""
    with ignoring("worse than (simple means|no adjustment)"):
        return analyse(data, **({"nuisance": nuisance or bn.Bayes(draws=200), "folds": 2} | arguments))


def wedge_example(name, arguments, quick, extras):
    data = rounded(make_trial(12, 4, 4)).drop(columns=["start", "id"])
    return Example(
        name, data, COLUMNS | {"covariates": ["age", "sex"]} | arguments, quick, "ward", "on", "y", extras, "month"
    )
