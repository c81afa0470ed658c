"""The cluster-randomized trials of Chen and Li, with an ordinal and a continuous outcome."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri

from bayesnuis.errors import choose, whole_number
from bayesnuis.methods.pairwise.result import TERMS
from bayesnuis.simulate.trial import SimulatedTrial
from estimators.pairwise.estimate import WEIGHTINGS

_SIZES = np.arange(2, 11)


def pairwise(study: str = "I", clusters: int = 30, *, seed: int = 0) -> SimulatedTrial:
    """Simulation study I or II of Chen and Li, for `bayesnuis.pairwise`.

    Clusters of 2 to 10 are each treated with probability one half (drawn again if an arm has under two), and the
    effect grows with size. Study I weights the two outcomes equally, and study II gives the ordinal one priority.
    The true values follow from the paper's equations, which do not give the values that it prints.

    Examples
    --------
    >>> pairwise("II").truth.query("term == 'win'").round(3)
      term   weighting  truth
    0  win     cluster  0.604
    5  win  individual  0.635
    """
    choose("study", study, ("I", "II"))
    rng = np.random.default_rng([whole_number("seed", seed, 0), 6])
    sizes = rng.choice(_SIZES, whole_number("clusters", clusters, 4))
    treated = np.zeros(len(sizes), dtype=int)
    while min(treated.sum(), (1 - treated).sum()) < 2:
        treated = rng.integers(2, size=len(sizes))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    c1, c2 = rng.normal(sizes / 10, 2)[cluster], (rng.random(len(sizes)) < sizes / (10 + sizes))[cluster].astype(int)
    size, arm = sizes[cluster], treated[cluster]
    x1 = (rng.random(len(cluster)) < size / 10).astype(int)
    x2 = rng.normal(np.bincount(cluster, x1)[cluster] * (2 * c2 - 1) / size, 3)
    shared = c2 + x1 + np.sin(x2) + rng.normal(size=len(sizes))[cluster]
    y1 = 1 + (rng.random(len(cluster)) > _at_most(size, arm, c1 + shared)).sum(axis=0)
    y2 = _location(size, arm, c1, shared) + rng.exponential(size=len(cluster)) - 1
    table = {"cluster": cluster + 1, "treated": arm, "c1": c1, "c2": c2, "x1": x1, "x2": x2, "y1": y1, "y2": y2}

    leaves: list[dict] = [{"outcome": "y1", **({"tie": 0.5} if study == "I" else {})}, {"outcome": "y2"}]
    contrast = {"weighted" if study == "I" else "prioritized": leaves}
    arguments = {"cluster": "cluster", "treatment": "treated", "contrast": contrast}
    rows = [
        (term, weighting, value)
        for weighting, win in zip(WEIGHTINGS, _true_wins()[study], strict=True)
        for term, value in zip(TERMS, (win, 1 - win, 2 * win - 1, *[win / (1 - win)] * 2), strict=True)
    ]
    truth = pd.DataFrame(rows, columns=["term", "weighting", "truth"])
    return SimulatedTrial(pd.DataFrame(table), arguments | {"covariates": ["c1", "c2", "x1", "x2"]}, truth)


def _at_most(size: Any, arm: Any, eta: np.ndarray) -> np.ndarray:
    """The chances that the ordinal outcome is at most 1, and at most 2."""
    return expit(np.array([size / 10 + eta, 1.5 + arm / 2 + eta]))


def _location(size: Any, arm: Any, c1: np.ndarray, shared: np.ndarray) -> np.ndarray:
    return arm * size / 5 + np.cos(c1) + shared


@cache
def _true_wins() -> dict[str, list[float]]:
    """From the joint law of one person's outcomes in each arm, on quasi-random covariates and a fine grid of y2."""
    u, size = stats.qmc.Sobol(7, rng=0).random(2**14).T[:, None], _SIZES[:, None]
    c1, c2, x1 = size / 10 + 2 * ndtri(u[0]), 1 * (u[1] < size / (10 + size)), 1 * (u[2] < size / 10)
    others = np.array([np.searchsorted(stats.binom.cdf(range(n), n - 1, n / 10), u[3, 0]) for n in _SIZES])
    shared = c2 + x1 + np.sin((x1 + others) * (2 * c2 - 1) / size + 3 * ndtri(u[4])) + ndtri(u[5])
    result: dict[str, list[float]] = {"I": [], "II": []}
    for weight in (np.ones_like(size), size):
        laws = []
        for arm in (1, 0):
            chances = np.diff(_at_most(size, arm, c1 + shared), axis=0, prepend=0, append=1) * weight
            y2 = _location(size, arm, c1, shared) - np.log1p(-u[6])
            law = np.array([np.histogram(y2, 4000, (-10, 30), weights=chance)[0] for chance in chances])
            laws.append(law / law.sum())
        on, below = laws[0], laws[1].cumsum(axis=1) - laws[1] / 2
        first = np.outer(on.sum(axis=1), laws[1].sum(axis=1))
        result["I"].append(float(np.tril(first, -1).sum() + np.trace(first) / 2 + (on @ below.T).sum()) / 2)
        result["II"].append(float(np.tril(first, -1).sum() + np.trace(on @ below.T)))
    return result
