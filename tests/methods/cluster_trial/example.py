"""Small cluster trials, and the estimator written out from its definition."""

import numpy as np
import pandas as pd

import bayesnuis as bn
from tests.helpers import Example, ignoring, rounded

COLUMNS = {"outcome": "y", "cluster": "site", "treatment": "arm"}


def make_trial(*strata, periods=0, seed=0):
    """Each stratum is a string with a cluster's arm in each character or, with `periods`, in each word's characters."""
    rng, rows = np.random.default_rng(seed), []
    plans = [(s, arms) for s, text in enumerate(strata) for arms in (text.split() if periods else text)]
    for site, (stratum, arms) in enumerate(plans, start=1):
        shared = 0.3 * stratum + 0.3 * rng.normal()
        for month, arm in ((month, int(arm)) for month, arm in enumerate(arms, start=1) if arm != "."):
            for _ in range(rng.integers(5, 14)):
                age, sex = rng.normal(), rng.integers(2)
                y = 4 + shared + 0.1 * month + 0.4 * arm + np.sin(1.5 * age) + 0.4 * sex + 0.6 * rng.normal()
                rows.append((site, stratum + 1, month, arm, age, sex, y))
    return pd.DataFrame(rows, columns=["site", "stratum", "month", "arm", "age", "sex", "y"])


def compare(data, **arguments):
    with ignoring():
        return bn.cluster_trial(data, **(COLUMNS | arguments))


def literal_mean(cells, arm, weight):
    """mu_a in one period. `cells` has a row per cluster, with its N, Y, m under each arm, and p."""
    total = (weight * cells[f"m{arm}"]).sum()
    for _, group in cells.groupby("group"):
        own = group[group.arm == arm]
        residual = np.average(own.Y - own[f"m{arm}"], weights=weight[own.index] / own.p)
        total += weight[group.index].sum() * residual
    return total / weight.sum()


def cluster_table(data, predictions=None):
    arms = sorted(data.arm.unique())
    data = data.assign(**{f"m{a}": 0 if predictions is None else predictions[:, a] for a in arms})
    means = {f"m{a}": (f"m{a}", "mean") for a in arms}
    cells = data.groupby(["site", "month", "stratum", "arm"]).agg(N=("y", "size"), Y=("y", "mean"), **means)
    cells = cells.reset_index()
    in_arm = cells.groupby(["month", "stratum", "arm"]).N.transform("size")
    large = in_arm.groupby([cells.month, cells.stratum]).transform("min") >= 2
    share = in_arm / cells.groupby(["month", "stratum"]).N.transform("size")
    return cells.assign(p=share, group=cells.stratum.where(large, 0))


def literal_risk(time, code, weights, by):
    """Of code 1. Code 0 is censoring, and any other competes."""
    time, code, weights = map(np.asarray, (time, code, weights))
    risk, free = 0.0, 1.0
    for now in np.unique(time[time <= by]):
        at_risk = weights[time >= now].sum()
        risk += free * weights[(time == now) & (code == 1)].sum() / at_risk
        free *= 1 - weights[(time == now) & (code > 0)].sum() / at_risk
    return risk


EXAMPLES = [
    Example(
        "cluster_trial",
        rounded(make_trial("01" * 10)).drop(columns=["stratum", "month"]),
        COLUMNS | {"covariates": ["age", "sex"]},
        {"nuisance": "linear"},
        "site",
        "arm",
        "y",
        lambda fit: [fit.test(), fit.with_correction("kauermann_carroll").tidy()],
    )
]
