"""A trial drawn from a design and the assumptions of its power."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from bayesnuis.errors import DataError
from bayesnuis.planning.assumptions import cluster_counts, control_mean, outcome_sds
from bayesnuis.planning.scheme import Scheme
from bayesnuis.results.randomisation import Allocated
from bayesnuis.simulate.trial import SimulatedTrial

_MOST_ROWS = 2 * 10**7


def draw_trial(scheme: Scheme, given: pd.Series, allocation: Any, seed: int) -> SimulatedTrial:
    """``given`` is a row of `read_assumptions`."""
    rng = np.random.default_rng([seed, 11])
    name, labels, sequence, sizes = _clusters(scheme, given, allocation, rng)
    cluster, period = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    person = np.arange(len(cluster))
    if cohort := bool(given["iac"] > 0 and sizes.shape[1] > 1):
        place, most = person - (np.cumsum(sizes) - sizes.ravel()).repeat(sizes.ravel()), sizes.max(axis=1)
        person = (np.cumsum(most) - most)[cluster] + place
    treated = np.nan_to_num(scheme.patterns)[sequence[cluster], period]
    x, y = _outcomes(given, treated, cluster, period, person, cohort, rng)

    table: dict[str, Any] = {name: labels[cluster]}
    arguments: dict[str, Any] = {"outcome": "y", "cluster": name, "treatment": "arm" if scheme.arms else "treated"}
    if sizes.shape[1] > 1:
        table["period"], arguments["period"] = period + 1, "period"
    if cohort:
        table["id"], arguments["individual"] = person + 1, "id"
    table[arguments["treatment"]] = pd.Index(scheme.arms)[sequence[cluster]] if scheme.arms else treated.astype(int)
    arguments |= {"control": scheme.arms[0]} if scheme.arms else {}
    arguments |= {"baseline": 1} if scheme.kind == "baseline" else {}
    if scheme.kind == "stepped_wedge" and np.isnan(scheme.patterns).any():
        table["start"], arguments["start"] = np.nan_to_num(scheme.starts, posinf=np.nan)[sequence[cluster]], "start"
    if given["r2"] > 0:
        table["x"], arguments["covariates"] = x, ["x"]
    data = pd.DataFrame(table | {"y": y})[rng.random(len(y)) >= given["loss"]].reset_index(drop=True)
    terms = ("difference", "effect", "average") if scheme.kind == "stepped_wedge" else ("difference",)
    return SimulatedTrial(data, arguments, dict.fromkeys(terms, float(given["difference"])))


def _clusters(scheme: Scheme, given: pd.Series, allocation: Any, rng: np.random.Generator) -> tuple:
    """The clusters' column and labels, each one's sequence, and the people in each of its cells."""
    if scheme.sizes is None and np.isnan(given["size"]):
        raise DataError("The design has no size. Give the people in a cluster-period.")
    if allocation is None:
        counts = cluster_counts(scheme, np.array([given["clusters"]]))[0]
        shuffled = rng.permutation(counts.sum())
        name, labels, sequence = "cluster", shuffled + 1, np.arange(len(counts)).repeat(counts)
    elif isinstance(allocation, Allocated) and allocation._codes.max() + 1 == len(scheme.patterns):
        order = np.argsort(allocation._codes, kind="stable")
        name, labels, sequence = allocation._cluster, pd.Index(allocation._labels)[order], allocation._codes[order]
    else:
        raise DataError("allocation must be the result of bn.allocate for this design.")

    own = np.ones((1, 1)) if scheme.sizes is None else scheme.sizes
    if len(own) not in (1, len(sequence)):
        raise DataError("The design has each cluster's own size, so its number of clusters cannot be changed.")
    sizes = np.where(np.isnan(scheme.patterns[sequence]), 0, own)
    sizes = sizes * (1 if np.isnan(given["size"]) else given["size"] / sizes[sizes > 0].mean())
    if given["cv"] > 0:
        sizes = sizes * rng.gamma(given["cv"] ** -2, given["cv"] ** 2, (len(sizes), 1))
    if sizes.sum() > _MOST_ROWS:
        raise DataError(f"That trial has {sizes.sum():,.0f} rows, and the limit is {_MOST_ROWS:,}. Use bn.power.")
    return name, labels, sequence, np.maximum(np.floor(sizes + rng.random((len(sizes), 1))), sizes > 0).astype(int)


def _outcomes(
    given: pd.Series,
    treated: np.ndarray,
    cluster: np.ndarray,
    period: np.ndarray,
    person: np.ndarray,
    cohort: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariate and the outcome. Events are quantiles, at normal variables with the correlations that they need."""
    table, steps = given.to_frame().T.infer_objects(), np.arange(period.max() + 1)
    lag = np.abs(steps[:, None] - steps)
    correlation = np.where(lag == 0, 1, given["cac"] * np.nan_to_num(given["decay"], nan=1) ** lag)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    shared = (rng.normal(size=(cluster.max() + 1, len(steps))) @ root)[cluster, period]

    kind = next(name for name in ("sd", "risk", "rate") if pd.notna(given[name]))
    level, sd = float(np.nan_to_num(control_mean(table)[0])), outcome_sds(table)[0, treated.astype(int)]
    explained, kept = float(given["r2"]), float(given["iac"] if cohort else given["r2"])
    if kind != "sd":
        events = _Events(kind, level + given["difference"] / 2, given["icc"], given["dispersion"])
        explained = events.latent(explained, 0.0)
        kept = max(events.latent(kept, correlation[0, 1]), explained) if cohort else explained
    x, lasting = rng.normal(size=(2, person.max() + 1))[:, person]
    own = np.sqrt(explained) * x + np.sqrt(kept - explained) * lasting + np.sqrt(1 - kept) * rng.normal(size=len(x))
    mean = level + treated * (given["difference"] + given["effect_sd"] * rng.normal(size=cluster.max() + 1)[cluster])
    if kind == "sd":
        return x, mean + sd * (np.sqrt(given["icc"]) * shared + np.sqrt(1 - given["icc"]) * own)

    mean = np.clip(mean, 1e-9, 1 - 1e-9 if kind == "risk" else None)
    _, first, cell = np.unique(cluster * len(steps) + period, return_index=True, return_inverse=True)
    return x, events.outcomes(events.cell_means(mean[first], shared[first])[cell], own).astype(int)


@dataclass(frozen=True)
class _Events:
    """Outcomes of a ``kind``, "risk" or "rate", whose mean over both arms is ``typical``."""

    kind: str
    typical: float
    icc: float
    dispersion: float

    def cell_means(self, mean: np.ndarray | float, normal: np.ndarray) -> np.ndarray:
        """Beta for a risk and gamma for a rate, with the ICC's share of the outcome's variance."""
        if self.icc == 0:
            return mean + 0 * normal
        odds = 1 / self.icc - 1
        if self.kind == "risk":
            return stats.beta.ppf(ndtr(normal), mean * odds, (1 - mean) * odds)
        return np.maximum(stats.gamma.ppf(ndtr(normal), mean * odds / self.dispersion) * self.dispersion / odds, 1e-12)

    def outcomes(self, mean: np.ndarray, normal: np.ndarray) -> np.ndarray:
        chance = np.clip(ndtr(normal), 1e-12, 1 - 1e-12)
        if self.kind == "risk":
            return 1.0 * (chance > 1 - mean)
        if self.dispersion == 1:
            return stats.poisson.ppf(chance, mean)
        return stats.nbinom.ppf(chance, mean / (self.dispersion - 1), 1 / self.dispersion)

    def latent(self, wanted: float, between: float) -> float:
        return _latent(self, wanted, float(between)) if wanted else 0.0


@cache
def _latent(events: _Events, wanted: float, between: float) -> float:
    """The correlation of two normal variables at which the outcomes' departures from their cells have that ``wanted``.

    The two cells' own effects are correlated by ``between``.
    """
    first, second, own, other = ndtri(stats.qmc.Sobol(4, rng=0).random(2**13)).T
    means = [events.cell_means(events.typical, z) for z in (first, between * first + np.sqrt(1 - between**2) * second)]
    errors = events.outcomes(means[0], own) - means[0]

    def excess(common: float) -> float:
        others = events.outcomes(means[1], common * own + np.sqrt(1 - common**2) * other) - means[1]
        return np.corrcoef(errors, others)[0, 1] - wanted

    if not excess(1) > 0:
        raise DataError(f"Such events cannot be drawn with an iac or r2 as high as {wanted:g}. Lower it, or the icc.")
    return optimize.brentq(excess, 0, 1, xtol=1e-3) if excess(0) < 0 else 0.0
