"""Cluster trials of the designs that `bayesnuis.cluster_trial` analyses, with known effects."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, ndtri

from bayesnuis.errors import DataError, choose, is_number, show, whole_number
from bayesnuis.simulate.trial import SimulatedTrial
from estimators.cluster_trial.design import PERIOD_WEIGHTINGS, WEIGHTINGS
from estimators.core.links import SCALES

# Each sequence's dose of the effect in each period. A block of clusters holds each sequence once.
_SEQUENCES: dict[str, list[list[float]]] = {
    "complete": [[0], [1]],
    "paired": [[0], [1]],
    "stratified": [[0], [1]],
    "unequal": [[0], [1]],
    "three_arms": [[0], [0.5], [1]],
    "factorial": [[0], [0.5], [1], [2]],
    "baseline": [[0, 0], [0, 1]],
    "crossover": [[0, 1], [1, 0]],
    "stepped_wedge": [[0, 0, 0, 1], [0, 0, 1, 1], [0, 1, 1, 1]],
}
_LABELS: dict[str, list] = {
    "three_arms": ["control", "low", "high"],
    "factorial": [f"a = {a}, b = {b}" for a in (0, 1) for b in (0, 1)],
}
_CLUSTER_VARIANCE, _CELL_VARIANCE, _TREND = 0.03, 0.005, 0.1
_TIMED, _TIMES, _END = ("time", "competing"), (1.0, 2.0), 3.0
_RELATIVE_SIZES = np.linspace(0.4, 1.6, 7)


def cluster_trial(
    design: str = "complete",
    clusters: int = 24,
    *,
    size: int = 30,
    effect: float = 0.25,
    outcome: str = "continuous",
    covariates: str = "curved",
    informative: bool = False,
    lost: float = 0.0,
    seed: int = 0,
) -> SimulatedTrial:
    """A cluster-randomized trial for `bayesnuis.cluster_trial`.

    A continuous outcome has a variance of about 1, of which 3% lies between clusters and the covariates explain 60%.

    Parameters
    ----------
    design : str
        "complete", "paired" or "stratified" (in three) randomisation to two arms; "unequal", in which one stratum
        treats a third of its clusters and the other two thirds; "three_arms"; a two by two "factorial"; or, with
        periods, "baseline", "crossover" or "stepped_wedge".
    clusters, size : int
        ``size`` is a cluster's mean number of people in a period. Clusters' own means range from 0.4 to 1.6 times that.
    effect : float
        The difference in means. The log odds ratio given the covariates is twice this, and the log rate ratio half.
    outcome : {"continuous", "binary", "count", "time", "competing"}
        The last two are times to an event, whose log hazard ratio given the covariates is minus twice the effect. About
        a third are censored by time 2: more with a high x1 in the control, and with a low one in the other arms.
    covariates : {"curved", "linear", "useless"}
        When they are curved, a straight line catches a third of what they explain.
    informative : bool
        Whether larger clusters have higher outcomes and larger effects, so that the weightings differ.
    lost : float
        The share of outcomes left blank: more with a low x1 in the control, and with a high one in the other arms.
    seed : int

    Examples
    --------
    >>> cluster_trial(informative=True).truth.query("term == 'difference'").round(2)
             term   weighting  arm  truth
    2  difference  individual    1   0.33
    6  difference     cluster    1   0.25
    """
    choose("design", design, list(_SEQUENCES))
    choose("outcome", outcome, ("continuous", "binary", "count", *_TIMED))
    choose("covariates", covariates, ("curved", "linear", "useless"))
    if not is_number(effect) or not abs(effect) <= 5:
        raise DataError(f"effect={show(effect)} is out of range. Give a number from -5 to 5.")
    doses, rng = np.array(_SEQUENCES[design]), np.random.default_rng([whole_number("seed", seed, 0), 9])
    if outcome in _TIMED and (doses.shape[1] > 1 or read_lost(lost)):
        raise DataError(f"outcome={show(outcome)} has censoring and no periods. Choose a parallel design, and lost=0.")
    count = whole_number("clusters", clusters, 6 if design in ("stratified", "unequal") else 2 * len(doses))
    site = rng.normal(size=count)  # what strata and pairs are formed on
    stratum, sequence = _randomise(design, site, len(doses), rng)

    relative = rng.choice(_RELATIVE_SIZES, count)
    cell_sizes = 1 + rng.poisson(whole_number("size", size, 3) * relative[:, None] - 1, (count, doses.shape[1]))
    cluster, period = (np.repeat(index.ravel(), cell_sizes.ravel()) for index in np.indices(cell_sizes.shape))
    x = rng.normal(size=(3, len(cluster)))
    shared = _site_effect(design) * site[:, None] + np.sqrt(_CLUSTER_VARIANCE - _CELL_VARIANCE) * rng.normal(
        size=(count, 1)
    )
    shared = shared + np.sqrt(_CELL_VARIANCE) * rng.normal(size=cell_sizes.shape) + _TREND * np.arange(doses.shape[1])
    dose = doses[sequence[cluster], period]
    eta = explained(x, covariates) + shared[cluster, period] + _treated(dose, relative[cluster], effect, informative)

    table = {"cluster": cluster + 1, **_treatment(design, sequence[cluster], dose)}
    arguments: dict = {
        "outcome": "y",
        "cluster": "cluster",
        "treatment": ["a", "b"] if design == "factorial" else "arm",
    }
    if design == "three_arms":
        arguments["control"] = "control"
    if stratum is not None:
        table["stratum"], arguments["strata"] = stratum[cluster] + 1, "stratum"
    if doses.shape[1] > 1:
        table["period"], arguments["period"] = period + 1, "period"
    table |= {"x1": x[0], "x2": x[1], "x3": x[2]}
    if outcome in _TIMED:
        table |= _follow_up(eta, outcome, np.where(dose > 0, -x[0], x[0]), rng)
        del arguments["outcome"]
        arguments |= {"time": "time", "event": "status", "times": list(_TIMES)}
        arguments |= {"cause": 1} if outcome == "competing" else {}
    else:
        table["y"] = with_losses(_drawn(eta, outcome, covariates, rng), lost, x[0], dose > 0, cluster, rng)
    truth = _truth(design, float(effect), outcome, covariates, bool(informative)).copy()
    return SimulatedTrial(pd.DataFrame(table), arguments | {"covariates": ["x1", "x2", "x3"]}, truth)


def _randomise(
    design: str, site: np.ndarray, sequences: int, rng: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray]:
    """Each cluster's stratum and sequence."""
    count = {"paired": len(site) // 2, "stratified": 3, "unequal": 2}.get(design, 1)
    stratum, sequence = np.argsort(np.argsort(site)) * count // len(site), np.zeros(len(site), dtype=np.intp)
    for code in range(count):
        inside = np.flatnonzero(stratum == code)
        block = [0, code, 1] if design == "unequal" else rng.permutation(sequences)
        sequence[inside] = rng.permutation(np.resize(block, len(inside)))
    return stratum if count > 1 else None, sequence


def _treatment(design: str, sequence: np.ndarray, dose: np.ndarray) -> dict[str, np.ndarray]:
    if design == "factorial":
        return {"a": sequence // 2, "b": sequence % 2}
    return {"arm": np.array(_LABELS[design])[sequence] if design in _LABELS else dose.astype(int)}


def _site_effect(design: str) -> float:
    return 0.2 if design in ("paired", "stratified", "unequal") else 0.0


def explained(x: np.ndarray, covariates: str) -> np.ndarray:
    """What three standard normal covariates add. It has variance 0.6, unless they are useless."""
    if covariates != "curved":
        return (covariates == "linear") * np.sqrt(0.2) * x.sum(axis=0)
    folded = (np.abs(x[1]) - np.sqrt(2 / np.pi)) / np.sqrt(1 - 2 / np.pi)
    wave = (np.cos(1.5 * x[2]) - np.exp(-1.125)) / np.sqrt((1 + np.exp(-4.5)) / 2 - np.exp(-2.25))
    return np.sqrt(0.2) * (x[0] + folded + wave)


def _treated(dose: np.ndarray | float, relative: np.ndarray, effect: float, informative: bool) -> np.ndarray:
    """What the arm and the cluster's size add."""
    excess = informative * (relative - 1)
    return 0.25 * excess + dose * (effect + 0.5 * excess)


def read_lost(lost: Any) -> float:
    if not is_number(lost) or not 0 <= lost <= 0.9:
        raise DataError(f"lost={show(lost)} is out of range. Give a share from 0 to 0.9.")
    return lost


def with_losses(
    y: np.ndarray, lost: float, x: np.ndarray, treated: np.ndarray, cluster: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """With about that share blank. The log odds of that follow ``x``, the other way if treated, and the cluster."""
    if not read_lost(lost):
        return y
    log_odds = np.where(treated, x, -x) + 0.3 * treated + rng.normal(0, 0.3, cluster.max() + 1)[cluster]
    level = optimize.brentq(lambda level: expit(level + log_odds).mean() - lost, -1000, 50)
    return np.where(rng.random(len(y)) < expit(level + log_odds), np.nan, y)


def _hazards(eta: np.ndarray, outcome: str) -> tuple[np.ndarray, np.ndarray]:
    """Of the event, and of any that competes."""
    return 0.4 * np.exp(-2 * eta), 0.2 * (outcome == "competing") * np.exp(-eta / 2)


def _follow_up(eta: np.ndarray, outcome: str, leaving: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """``leaving`` is each person's log hazard ratio of being censored."""
    own, other = _hazards(eta, outcome)
    ends, censored = (
        rng.exponential(1 / (own + other)),
        np.minimum(rng.exponential(np.exp(-0.7 * leaving) / 0.25), _END),
    )
    cause = np.where(rng.random(len(eta)) < own / (own + other), 1, 2)
    return {"time": np.minimum(ends, censored), "status": cause * (ends <= censored)}


def _mean(eta: np.ndarray, outcome: str, time: float = 0) -> np.ndarray:
    if outcome in _TIMED:
        own, other = _hazards(eta, outcome)
        return -np.expm1(-time * (own + other)) * own / (own + other)
    if outcome == "continuous":
        return 2 + eta
    return expit(2 * eta - 0.7) if outcome == "binary" else np.exp(0.5 + eta / 2)


def _drawn(eta: np.ndarray, outcome: str, covariates: str, rng: np.random.Generator) -> np.ndarray:
    mean = _mean(eta, outcome)
    if outcome == "continuous":
        return rng.normal(mean, np.sqrt((1 if covariates == "useless" else 0.4) - _CLUSTER_VARIANCE))
    return rng.binomial(1, mean) if outcome == "binary" else rng.poisson(mean)


@cache
def _truth(design: str, effect: float, outcome: str, covariates: str, informative: bool) -> pd.DataFrame:
    at = partial(_truth_at, design, effect, outcome, covariates, informative)
    if outcome not in _TIMED:
        return at(0)
    table = pd.concat([at(time).assign(time=time) for time in _TIMES], ignore_index=True)
    return table[["term", "weighting", "arm", "time", "truth"]]


def _truth_at(
    design: str, effect: float, outcome: str, covariates: str, informative: bool, time: float
) -> pd.DataFrame:
    """Over quasi-random covariates and cluster effects, every size of cluster, and the periods compared."""
    doses, normal = np.array(_SEQUENCES[design]), ndtri(stats.qmc.Sobol(4, rng=0).random(2**15)).T
    eta = explained(normal[:3], covariates) + np.sqrt(_CLUSTER_VARIANCE + _site_effect(design) ** 2) * normal[3]
    eta = eta - eta.mean() + _TREND * np.flatnonzero(np.ptp(doses, axis=0))[:, None, None]
    by_size = np.array(
        [
            _mean(eta + _treated(dose, _RELATIVE_SIZES[:, None], effect, informative), outcome, time).mean(axis=(0, 2))
            for dose in np.unique(doses)
        ]
    )
    labels, rows = _LABELS.get(design, [0, 1]), []
    for weighting in PERIOD_WEIGHTINGS if doses.shape[1] > 1 else WEIGHTINGS:
        means = np.average(by_size, axis=1, weights=_RELATIVE_SIZES if weighting in ("individual", "period") else None)
        rows += [("mean", weighting, label, mean) for label, mean in zip(labels, means, strict=True)]
        for term in list(SCALES)[: 2 + (outcome in ("binary", *_TIMED))]:
            change = SCALES[term](means[1:]) - SCALES[term](means[:1])
            values = change if term == "difference" else np.exp(change)
            rows += [(term, weighting, label, value) for label, value in zip(labels[1:], values, strict=True)]
        if design == "factorial":
            rows += [("main_effect", weighting, "a", means @ [-0.5, -0.5, 0.5, 0.5])]
            rows += [("main_effect", weighting, "b", means @ [-0.5, 0.5, -0.5, 0.5])]
            rows += [("interaction", weighting, "a:b", means @ [1, -1, -1, 1])]
    return pd.DataFrame(rows, columns=["term", "weighting", "arm", "truth"])
