"""The stepped-wedge designs of Lyu and Wang (section 6.1 and supplement C.2)."""

import numpy as np
import pandas as pd

from bayesnuis.errors import choose, whole_number
from bayesnuis.simulate.trial import SimulatedTrial
from bayesnuis.simulate.wedge_truth import WEDGE_COLUMNS, wedge_truth
from estimators.wedge.design import EFFECTS


def stepped_wedge(
    clusters: int = 20,
    *,
    effect: str = "constant",
    periods: int | None = None,
    randomised: str = "cluster",
    noise: bool = True,
    balanced: bool = False,
    seed: int = 0,
) -> SimulatedTrial:
    """A stepped-wedge trial from the simulations of Lyu and Wang. Every true effect is 1.

    Outcomes depend nonlinearly on one cluster-level and three personal covariates, and so does each
    person's own effect. Sequences start in periods 1, 2, ..., so there is no baseline period.

    Parameters
    ----------
    clusters : int
        Below 100, each has 20 people, of whom 5 to 15 are seen in each of 3 periods. From 100, each
        has 500 people, of whom 5 to 35 are seen in each of 5 periods.
    effect : {"constant", "duration", "period", "saturated"}
        Which of the paper's four outcome models to use.
    periods : int, optional
        In place of the paper's number.
    randomised : {"cluster", "individual"}
        With "individual", each cluster is one person, seen with probability 1/2 in each of 20 periods.
    noise : bool
        False leaves out the random effects and the residual. The paper's tables match that design.
    balanced : bool
        Give sequences equal numbers of clusters, rather than draw each cluster's independently.
    seed : int

    Examples
    --------
    >>> trial = stepped_wedge(clusters=12, seed=1)
    >>> list(trial.data.columns)
    ['cluster', 'period', 'person', 'start', 'treated', 'x1', 'x2', 'x3', 'x4', 'y']
    """
    clusters = whole_number("clusters", clusters, 2)
    choose("effect", effect, EFFECTS)
    alone = choose("randomised", randomised, ("cluster", "individual")) == "individual"
    if alone:
        usual, people, most = 20, 1, 1
    elif clusters < 100:
        usual, people, most = 3, 20, 15
    else:
        usual, people, most = 5, 500, 35
    periods = usual if periods is None else whole_number("periods", periods, 2)
    rng = np.random.default_rng(whole_number("seed", seed, 0))

    starts = 1 + (rng.permutation(clusters) % periods if balanced else rng.integers(periods, size=clusters))
    sizes = rng.integers(0 if alone else 5, most + 1, size=(clusters, periods))
    ranks = rng.permuted(np.broadcast_to(np.arange(people, dtype=np.int16), (clusters, periods, people)), axis=2)
    i, slot, k = np.nonzero(ranks < sizes[..., None])
    j, d = slot + 1, np.maximum(slot + 2 - starts[i], 0)

    x1, x2 = rng.normal(size=clusters)[i], rng.integers(2, size=(clusters, people))[i, k]
    all_x3, all_x4 = rng.normal(size=(2, clusters, people))
    x3, x4 = all_x3[i, k], all_x4[i, k]
    # Centred within the cluster, these leave every cluster's mean effect at 1. They vanish in clusters of one.
    c3, c4 = x3 - all_x3.mean(axis=1)[i], x4**3 - (all_x4**3).mean(axis=1)[i]
    on3, on4 = {
        "constant": (1, 1 / 2),
        "duration": (d / (periods + 1), 1 / (periods + 1)),
        "period": (j / 2, j / periods),
        "saturated": ((periods - j) / 4, d / 8),
    }[effect]
    y = _untreated_mean(effect, alone, x1, x2, x3, x4, j, periods) + (d > 0) * (1 + on3 * c3 + on4 * c4)
    if noise:
        y += np.sqrt(0.1) * rng.normal(size=(clusters, people))[i, k] + np.sqrt(0.9 if alone else 0.7) * rng.normal(
            size=len(i)
        )
        if not alone:
            y += np.sqrt(0.1) * (rng.normal(size=clusters)[i] + rng.normal(size=(clusters, periods))[i, slot])

    layout = {"cluster": i + 1, "period": j, "person": k + 1, "start": starts[i], "treated": (d > 0).astype(int)}
    data = pd.DataFrame(layout | {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "y": y})
    link = {"start": "start"} if alone else {"individual": "person"}
    return SimulatedTrial(
        data,
        {**WEDGE_COLUMNS, "covariates": ["x1", "x2", "x3", "x4"], **link, "effect": effect},
        wedge_truth(effect, periods, lambda period, duration: 1),
    )


def _untreated_mean(
    effect: str,
    alone: bool,
    x1: np.ndarray,
    x2: np.ndarray,
    x3: np.ndarray,
    x4: np.ndarray,
    j: np.ndarray,
    periods: int,
) -> np.ndarray:
    if alone and effect in ("duration", "saturated"):
        return (x3**3 + x4**3) / 2 + (periods + 1) / 2 * x1 * x2 + (x4 > 0.5)
    growth, trend = np.exp(x1 * x2), (x1 > 0.5) * (j + 1)
    if effect == "saturated":
        return growth + x4 + (x4 > -1) + (x3 > 1) + trend / 2
    steps = (x4 > -1) + 2 * (x3 > 1) + trend
    if effect == "duration":
        return growth / 2 + steps
    return (growth / 2 if alone and effect == "period" else growth) + x4**2 / 2 + steps
