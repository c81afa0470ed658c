"""Small cohorts with interference, and a short way to analyse them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesnuis as bn
from tests.helpers import Example, ignoring, rounded

COLUMNS = {"cluster": "bari", "treatment": "shot", "covariates": ["age", "sex"]}
SURVIVAL = {"time": "days", "event": "ill", "times": [1, 2]}
QUICK = {"policy": {"type_b": [0.4, 0.5], "cips": [1, 2], "tpb": [0, 0.3]}, "nuisance": bn.Bayes(draws=200), "folds": 2}


def make_cohort(clusters=60, sizes=(2, 7), ties=False, seed=0):
    """With `ties`, events and censorings are heaped together at times 0 and 1."""
    rng = np.random.default_rng(seed)
    size = rng.integers(sizes[0], sizes[1] + 1, clusters)
    bari = np.repeat(np.arange(clusters), size)
    age, sex = rng.normal(size=len(bari)), rng.integers(2, size=len(bari))
    shot = (rng.random(len(bari)) < expit(0.6 * age + 0.7 * rng.normal(size=clusters)[bari])).astype(int)
    share = (np.bincount(bari, shot)[bari] - shot) / np.maximum(size[bari] - 1, 1)
    eta = -0.7 - 0.7 * shot - 0.8 * share + 0.5 * age + 0.3 * sex
    event, lost = rng.exponential(np.exp(-eta)), np.minimum(rng.exponential(5 * np.exp(0.4 * age)), 3)
    if ties:
        event, lost = (np.where(t < 0.15, 0, np.where((t > 0.6) & (t < 1.2), 1, t)) for t in (event, lost))
    table = {"bari": bari + 1, "age": age, "sex": sex, "shot": shot, "score": eta + rng.normal(size=len(bari))}
    return pd.DataFrame(table | {"days": np.minimum(event, lost), "ill": (event <= lost).astype(int)})


def policies(data, **arguments):
    """Warnings about support are ignored."""
    with ignoring():
        return strict(data, **arguments)


def strict(data, **arguments):
    return bn.interference(data, **(COLUMNS | QUICK | ({} if "outcome" in arguments else SURVIVAL) | arguments))


EXAMPLES = [
    Example(
        "interference",
        rounded(make_cohort(50)).drop(columns="score"),
        COLUMNS | SURVIVAL | {"policy": {"type_b": [0.4, 0.5]}},
        {"propensity": 0.5, "survival": "kaplan_meier", "censoring": "kaplan_meier", "folds": 2},
        "bari",
        "shot",
        "days",
        lambda fit: [fit.weights(), fit.restricted_mean(), fit.with_correction("df").restricted_mean()],
    )
]
