"""Cohorts with clustered interference: the design of Lee et al., and one the size of their cholera study."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, gammainc, ndtr, ndtri

from bayesnuis.errors import DataError, whole_number
from bayesnuis.methods.interference.estimates import KEYS, policy_rows
from bayesnuis.methods.interference.policies import read_policies
from bayesnuis.notes import Notes
from bayesnuis.simulate.trial import SimulatedTrial
from bayesnuis.tables.columns import number_list

_SIZES = range(5, 21)
_SIGMA, _CHOLERA_SIGMA = 0.5, 0.8
Truth = Callable[[str, float, tuple[float, ...]], np.ndarray]


def interference(
    clusters: int = 200,
    *,
    policy: Mapping[str, Sequence[float]] | None = None,
    times: Sequence[float] = (0.3, 0.5),
    seed: int = 0,
) -> SimulatedTrial:
    """The simulation design of Lee et al., for `bayesnuis.interference`.

    Clusters hold 5 to 20 people, with five covariates of the cluster and ten of the person. Treatment follows a
    probit model with a cluster intercept, event times are gamma, and about 15% of people are censored at time 0.

    Parameters
    ----------
    policy, times
        Those for which ``arguments`` asks and ``truth`` is worked out. By default, Type B at 0.3, 0.5 and 0.7.

    Examples
    --------
    >>> interference(seed=1).truth.round(3).head(3)
                 term  policy  parameter  time  truth
    0            risk  type_b        0.3   0.3  0.444
    1    risk_treated  type_b        0.3   0.3  0.176
    2  risk_untreated  type_b        0.3   0.3  0.559
    """
    rng = np.random.default_rng([whole_number("seed", seed, 0), 4])
    sizes = rng.integers(_SIZES.start, _SIZES.stop, whole_number("clusters", clusters, 3))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    c = rng.random((5, len(sizes)))[:, cluster]
    x = np.vstack([rng.random((5, len(cluster))), rng.integers(2, size=(5, len(cluster)))])
    eta = _probit(x[0], x[1], x[5], c[0] > 0.5) + rng.normal(0, _SIGMA, len(sizes))[cluster]
    treated = rng.random(len(cluster)) < ndtr(eta)
    event = rng.gamma(_shape(treated, _share(treated, cluster), x[0], x[1], c[0]), 2)
    uniform = rng.uniform(0, 2 * treated * x[0] + 0.8 * x[1] + 0.8 * c[0] ** 2)
    censored = np.where(x[6], uniform, rng.poisson(0.8 * treated * x[0] + x[1] + 1.2 * c[0]))
    covariates = {f"c{k + 1}": row for k, row in enumerate(c)} | {f"x{k + 1}": row for k, row in enumerate(x)}
    # A gamma time with a tiny shape underflows to 0, where it would tie with the censorings.
    table = _table(cluster, covariates, treated, np.maximum(event, 1e-100), censored)
    return _trial(table, list(covariates), policy or {"type_b": [0.3, 0.5, 0.7]}, times, _paper_truth)


def cholera(
    clusters: int = 5625,
    *,
    policy: Mapping[str, Sequence[float]] | None = None,
    times: Sequence[float] = (180, 360),
    seed: int = 0,
) -> SimulatedTrial:
    """An invented vaccine study of the size that Lee et al. analyse, for `bayesnuis.interference`.

    By default 5,625 clusters of 2 to 239 hold about 112,000 people, of whom about 450 fall ill within some 400
    days. Living near the river raises both the risk and the uptake. The vaccine protects the vaccinated and,
    through coverage, their neighbours.

    Parameters
    ----------
    policy, times
        Those for which ``arguments`` asks and ``truth`` is worked out. By default, eight values of the three policies.
    """
    rng = np.random.default_rng([whole_number("seed", seed, 0), 5])
    sizes = rng.permutation(_cholera_sizes(whole_number("clusters", clusters, 3)))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    river, age = rng.uniform(0, 4, len(sizes))[cluster], rng.uniform(2, 60, len(cluster))
    treated = rng.random(len(cluster)) < expit(_uptake(river) + rng.normal(0, _CHOLERA_SIGMA, len(sizes))[cluster])
    event = np.ceil(rng.exponential(1 / _cholera_rate(treated, _share(treated, cluster), age, river)))
    moved = np.ceil(rng.exponential(4000 * np.exp(age / 60 + 0.2 * treated)))
    censored = np.minimum(moved, rng.integers(380, 450, len(sizes))[cluster])
    table = _table(cluster, {"age": age.round(1), "river": river.round(3)}, treated, event, censored)
    policy = policy or {"type_b": [0.3, 0.45, 0.6], "cips": [1, 2], "tpb": [0, 0.25, 0.5]}
    return _trial(table, ["age", "river"], policy, times, lambda *point: _cholera_truth(len(sizes), *point))


def _probit(x1: Any, x2: Any, x6: Any, high: Any) -> np.ndarray:
    return 0.1 + 0.2 * x1**2 + 0.2 * np.maximum(x2, 0.3) * x6 + 0.3 * high


def _shape(own: Any, share: Any, x1: Any, x2: Any, c1: Any) -> np.ndarray:
    return 0.5 * own + 0.4 * share * x1 + 0.2 * own * share + 0.2 * x2 + 0.4 * c1


def _uptake(river: Any) -> np.ndarray:
    return 0.1 - 0.2 * river


def _cholera_rate(own: Any, share: Any, age: Any, river: Any) -> np.ndarray:
    return 5.5e-5 * np.exp(-0.9 * own - 1.3 * share + 0.5 * own * share - 0.015 * age - 0.25 * river)


def _cholera_sizes(clusters: int) -> np.ndarray:
    return np.clip(np.round(np.exp(2.71 + 0.75 * ndtri((np.arange(clusters) + 0.5) / clusters))), 2, 239).astype(int)


def _share(treated: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    return (np.bincount(cluster, treated)[cluster] - treated) / (np.bincount(cluster)[cluster] - 1)


def _table(
    cluster: np.ndarray, covariates: dict, treated: np.ndarray, event: np.ndarray, censored: np.ndarray
) -> pd.DataFrame:
    seen = {"time": np.minimum(event, censored), "event": (event <= censored).astype(int)}
    return pd.DataFrame({"cluster": cluster + 1, **covariates, "treated": treated.astype(int), **seen})


def _trial(table: pd.DataFrame, covariates: list[str], policy: Mapping, given: object, truth: Truth) -> SimulatedTrial:
    families, times = read_policies(policy, None, Notes()), number_list("times", given)
    if any(family.rule for family in families) or times[0] < 0:
        raise DataError("True values are known only for type_b, cips and tpb, at times from 0. Ask for those.")
    rows = policy_rows({family.name: (family.values, family.reference) for family in families}, times)
    risks = np.ravel([truth(family.name, value, tuple(times)) for family in families for value in family.values])
    rows["truth"] = risks[rows["plus"]] - np.append(risks, 0)[rows["minus"]]
    arguments = {"cluster": "cluster", "treatment": "treated", "covariates": covariates, "time": "time"}
    asked = {"event": "event", "times": times.tolist(), "policy": {f.name: f.values.tolist() for f in families}}
    return SimulatedTrial(table, arguments | asked, rows[[*KEYS, "truth"]])


def _rule(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes, with weights that add to the interval's length."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def _normal_rule(sigma: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.linspace(-6, 6, count)
    return sigma * nodes, stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()


def _law(name: str, value: float, own: np.ndarray, mass: np.ndarray, others: np.ndarray, size: int) -> np.ndarray:
    """A policy's law of own treatment and the number of others treated, of shape (kinds of person, 2, size).

    ``own`` is each kind's chance given the intercept, and ``mass`` the joint probability of kind and intercept.
    ``others``, for TPB alone, is the factual law of the others' total, of shape (covariate draws, intercepts, size).
    """
    intercepts, totals = mass.sum(axis=0), np.arange(size)
    if name == "tpb":
        law = np.tensordot(np.stack([1 - own, own], axis=1) * intercepts, others, axes=(2, 1))
        law *= (totals + np.arange(2)[:, None] >= np.ceil(value * size - 1e-9))[:, None]
        return (law / law.sum(axis=(1, 3), keepdims=True)).mean(axis=2)
    propensity = own @ intercepts
    chance = np.full(len(own), value) if name == "type_b" else value * propensity / (1 + (value - 1) * propensity)
    binomial = stats.binom.pmf(totals, size - 1, min(mass.sum(axis=1) @ chance, 1))
    return np.stack([1 - chance, chance], axis=1)[..., None] * binomial


def _three_risks(law: np.ndarray, risks: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """From risks of shape (kinds, 2, size, times)."""
    fixed = np.einsum("p,pk,pakt->at", kinds, law.sum(axis=1), risks)
    return np.vstack([fixed, np.einsum("p,pak,pakt->t", kinds, law, risks)])


@cache
def _paper_truth(name: str, value: float, times: tuple[float, ...]) -> np.ndarray:
    """By quadrature. TPB also averages over quasi-random covariates of the others."""
    (x1, w1), (x2, w2) = _rule(0, 1, 5), np.hstack([_rule(0, 0.3, 3), _rule(0.3, 1, 4)])
    x1, x2, x6 = (x.ravel() for x in np.meshgrid(x1, x2, [0, 1], indexing="ij"))
    kinds, (b, intercepts) = np.outer(w1, w2).repeat(2) / 2, _normal_rule(_SIGMA, 25)
    points = stats.qmc.Sobol(3 * _SIZES.stop, rng=0).random(128).T.reshape(-1, 3, 128)
    total = np.zeros((3, len(times)))
    for high in (0, 1):
        own, (c1, halves) = ndtr(_probit(x1, x2, x6, high)[:, None] + b), _rule(high / 2, (high + 1) / 2, 4)
        others = np.ones((128, len(b), 1))
        for size, (u1, u2, u6) in enumerate(points[: _SIZES.stop - 2], start=2):
            chance = ndtr(_probit(u1, u2, u6 > 0.5, high)[:, None] + b)[..., None]
            nothing = np.zeros_like(chance)
            others = np.dstack([others * (1 - chance), nothing]) + np.dstack([nothing, others * chance])
            if size in _SIZES:
                grid = (np.arange(2)[:, None, None], np.linspace(0, 1, size)[:, None])
                shape = _shape(*grid, x1[:, None, None, None], x2[:, None, None, None], c1)
                risks = halves @ gammainc(shape[..., None], np.array(times) / 2)
                law = _law(name, value, own, np.outer(kinds, intercepts), others, size)
                total += _three_risks(law, risks, kinds) / len(_SIZES)
    return total


@cache
def _cholera_truth(clusters: int, name: str, value: float, times: tuple[float, ...]) -> np.ndarray:
    """By quadrature. Uptake depends on the cluster alone, so the others' total is binomial given the intercept."""
    (age, ages), (b, intercepts) = _rule(2, 60, 4), _normal_rule(_CHOLERA_SIGMA, 121)
    total = np.zeros((3, len(times)))
    for size, count in zip(*np.unique(_cholera_sizes(clusters), return_counts=True), strict=True):
        for river, weight in zip(*_rule(0, 4, 4), strict=True):
            own = expit(_uptake(river) + b)[None]
            others = stats.binom(size - 1, own[..., None]).pmf(np.arange(size)) if name == "tpb" else own
            rate = _cholera_rate(np.arange(2)[:, None, None], np.linspace(0, 1, size)[:, None], age, river)
            risks = ages / ages.sum() @ -np.expm1(-rate[..., None] * np.floor(times))
            law = _law(name, value, own, intercepts[None], others, size)
            total += _three_risks(law, risks[None], np.ones(1)) * weight / 4 * count / clusters
    return total
