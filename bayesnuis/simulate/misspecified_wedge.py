"""The stepped-wedge designs of Wang, Wang and Li (2024, section 7.1 and supplement C.2)."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesnuis.errors import choose, whole_number
from bayesnuis.simulate.trial import SimulatedTrial
from bayesnuis.simulate.wedge_truth import WEDGE_COLUMNS, wedge_truth

_EFFECT_VARIANCE = {"A1": 0, "A2": 0.25, "B1": 0, "B2": 0.25, "C1": 0.25, "C2": 0.04}


def stepped_wedge_robust(design: str = "A1", clusters: int = 30, *, seed: int = 0) -> SimulatedTrial:
    """A trial from the simulations of Wang, Wang and Li, in which a linear mixed model is wrong.

    Equal numbers of clusters start in each period from the first, and 5 to 50 people are sampled in each cell.

    Parameters
    ----------
    design : {"A1", "A2", "B1", "B2", "C1", "C2"}
        A has five periods and a constant effect of 2. B has the effect (1 + duration) / 2. In A2 and B2 the
        effect varies between clusters, the random effects are gamma and the error is Poisson. C has three
        periods and a binary outcome, and its truth is the saturated marginal odds ratio; the effect varies more
        between clusters in C1 than in C2.
    clusters, seed : int

    Examples
    --------
    >>> stepped_wedge_robust("B2").truth["truth"].tolist()
    [1.0, 1.5, 2.0, 2.5, 3.0, 2.0]
    """
    binary = choose("design", design, list(_EFFECT_VARIANCE)).startswith("C")
    clusters, rng = whole_number("clusters", clusters, 2), np.random.default_rng(whole_number("seed", seed, 0))
    periods, people = (3, 5000) if binary else (5, 1000)
    tables = []
    for cluster, start in enumerate(1 + rng.permutation(clusters) % periods, start=1):
        sizes = rng.integers(5, 51, size=periods)
        person = np.concatenate([rng.choice(people, size, replace=False) for size in sizes])
        period = np.repeat(np.arange(1, periods + 1), sizes)
        duration = np.maximum(period - start + 1, 0)
        columns = (_binary if binary else _continuous)(design, people, person, period, duration, rng)
        layout = {"cluster": np.full(len(person), cluster), "period": period, "start": np.full(len(person), start)}
        tables.append(layout | {"treated": (duration > 0).astype(int)} | columns)
    data = pd.DataFrame({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})

    arguments = WEDGE_COLUMNS | {"covariates": [name for name in data if name.startswith("x")]}
    if binary:
        truth = wedge_truth("saturated", periods, lambda j, d: _log_odds(design, j, d) - _log_odds(design, j, 0))
        arguments |= {"effect": "saturated", "scale": "odds_ratio"}
        return SimulatedTrial(data, arguments, truth.assign(truth=np.exp(truth["truth"])))
    effect = "constant" if design.startswith("A") else "duration"
    truth = wedge_truth(effect, periods, lambda j, d: 2 if d is None else (1 + d) / 2)
    return SimulatedTrial(data, arguments | {"effect": effect}, truth)


def _continuous(
    design: str, people: int, k: np.ndarray, j: np.ndarray, d: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    x1, x2 = rng.binomial(1, [[0.5], [0.8]], size=(2, people))
    x3, x4 = rng.normal(0, np.sqrt(0.1), (2, 1)) + rng.normal(0, np.sqrt([[0.4], [0.9]]), (2, people))
    varying = (x1 - x1.mean())[k] / 2, (x3**3 - (x3**3).mean())[k]
    if design.endswith("1"):
        personal = sum(varying)
        noise = rng.normal(0, np.sqrt(0.1)) + rng.normal(0, np.sqrt(0.9), len(k))
    else:
        personal = (j + 1) * (varying[0] + varying[1] / 6)
        # The paper names these distributions only. Each is centred, with the variance of the normal that it replaces.
        intercepts = rng.gamma(10, 0.1, 6) - 1
        noise = intercepts[0] + intercepts[j] + rng.poisson(0.9, len(k)) - 0.9
    effect = 2 + personal if design.startswith("A") else (1 + d) * (1 / 2 + personal / 4)
    effect = effect + rng.normal(0, np.sqrt(_EFFECT_VARIANCE[design]))
    mean = 0.25 + 0.004 * j + 1.5 * (j + 1) * x1[k] + x2[k] + (j + 1) * x3[k] ** 2 + x4[k]
    return {"x1": x1[k], "x2": x2[k], "x3": x3[k], "x4": x4[k], "y": mean + (d > 0) * effect + noise}


def _binary(
    design: str, people: int, k: np.ndarray, j: np.ndarray, d: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    x1, x2 = rng.binomial(1, 0.05, people), rng.normal(0, np.sqrt(0.025)) + rng.normal(0, np.sqrt(0.1), people)
    eta = _fixed_logit(j, d, x1[k], x2[k], x1.mean(), (x2**2).mean())
    eta += rng.normal(0, np.sqrt(0.015)) + rng.normal(0, 0.1, 4)[j]
    eta += (d > 0) * rng.normal(0, np.sqrt(_EFFECT_VARIANCE[design]))
    return {"x1": x1[k], "x2": x2[k], "y": rng.binomial(1, expit(eta))}


def _fixed_logit(
    j: np.ndarray | int, d: np.ndarray | int, x1: np.ndarray, x2: np.ndarray, mean1: float, mean2: np.ndarray | float
) -> np.ndarray:
    effect = 0.72 + 0.18 * d + (x1 - mean1) / 4 + d / 10 * (x2**2 - mean2)
    return 0.08 + 0.02 * j + x1 + j / 3 * x2**2 + (d > 0) * effect


def _log_odds(design: str, period: int, duration: int) -> float:
    """Of the marginal risk, by quadrature over the two parts of x2 and the sum of the random effects."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    x1, shared, own, random = np.meshgrid([0, 1], np.sqrt(0.025) * nodes, np.sqrt(0.1) * nodes, nodes, indexing="ij")
    spread = np.sqrt(0.025 + (duration > 0) * _EFFECT_VARIANCE[design])
    risk = expit(_fixed_logit(period, duration, x1, shared + own, 0.05, shared**2 + 0.1) + spread * random)
    return float(logit(np.array([0.95, 0.05]) @ (risk @ weights @ weights @ weights) / weights.sum() ** 3))
