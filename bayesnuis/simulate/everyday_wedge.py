"""Stepped wedges as most are run: few clusters of unequal size, and noisy outcomes."""

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, is_number, show, whole_number
from bayesnuis.simulate.everyday_trial import explained, with_losses
from bayesnuis.simulate.trial import SimulatedTrial

_ICC, _AUTOCORRELATION, _SIZE_CV, _TREND = 0.05, 0.8, 0.6, 0.05
_SHARES = {"linear": 0.3, "curved": 0.6, "useless": 0.0}  # of the variance, explained by the covariates
_PERSON = 0.4  # in a cohort, the share of what is left that a person keeps
_DECAY, _THRESHOLD = 0.6, 0.5


def ordinary_wedge(
    clusters: int = 18,
    steps: int = 6,
    *,
    size: int = 20,
    effect: float = 0.25,
    cohort: bool = False,
    outcome: str = "continuous",
    covariates: str = "linear",
    correlation: str = "nested",
    lost: float = 0.0,
    seed: int = 0,
) -> SimulatedTrial:
    """A stepped wedge with a baseline period and a constant effect, for any of the three stepped-wedge functions.

    A continuous outcome has variance 1, an ICC of 0.05 and a cluster autocorrelation of 0.8. A binary one says
    whether that passes a threshold, as about a third do.

    Parameters
    ----------
    clusters, steps : int
        The clusters are spread evenly over that many starts.
    size : int
        The mean number of people in a cluster-period. Clusters' own means have a coefficient of variation of 0.6.
    effect : float
        The difference in means. For a binary outcome, whose SD is about a half, the difference in risks is half this.
    cohort : bool
        Whether the same people, with the same covariates, are seen in every period. Their column is ``id``.
    outcome : {"continuous", "binary"}
    covariates : {"linear", "curved", "useless"}
        They explain 30% in a straight line; or 60%, of which a straight line catches a third; or nothing.
    correlation : {"nested", "irregular"}
        "irregular" suits no working model: a cluster's effects decay by 0.6 a period and have heavy tails, clusters
        differ in their noise, and each has an effect of treatment of its own.
    lost : float
        The share of outcomes left blank: more with a low x1 before treatment, and with a high one after.
    seed : int

    Examples
    --------
    >>> ordinary_wedge().truth
          term  truth
    0   effect   0.25
    1  average   0.25
    """
    choose("outcome", outcome, ("continuous", "binary"))
    share = _SHARES[choose("covariates", covariates, list(_SHARES))]
    irregular = choose("correlation", correlation, ("nested", "irregular")) == "irregular"
    if not is_number(effect) or not abs(effect) <= 1.5:
        raise DataError(f"effect={show(effect)} is out of range. Give a number from -1.5 to 1.5.")
    steps = whole_number("steps", steps, 2)
    count, rng = whole_number("clusters", clusters, steps), np.random.default_rng([whole_number("seed", seed, 0), 10])
    start = 1 + rng.permutation(np.resize(rng.permutation(steps), count))
    typical = rng.gamma(_SIZE_CV**-2, _SIZE_CV**2 * (whole_number("size", size, 3) - 2), (count, 1))
    sizes = np.broadcast_to(2 + rng.poisson(typical, (count, 1 if cohort else steps + 1)), (count, steps + 1))
    cluster, period = (np.repeat(index.ravel(), sizes.ravel()) for index in np.indices(sizes.shape))
    place = np.concatenate([np.arange(own) for own in sizes.ravel()])
    person = (np.cumsum(sizes[:, 0]) - sizes[:, 0])[cluster] + place if cohort else np.arange(len(place))

    x = rng.normal(size=(3, person.max() + 1))[:, person]
    treated, left = period >= start[cluster], 1 - share - _ICC
    kept = _PERSON * left * cohort
    eta = _explained(x, covariates) + _TREND * period + np.sqrt(kept) * rng.normal(size=person.max() + 1)[person]
    eta += _cluster_effects(sizes.shape, irregular, rng)[cluster, period]
    eta += irregular * treated * rng.normal(0, 0.1, count)[cluster]
    eta += np.sqrt(left - kept) * np.exp(irregular * rng.normal(0, 0.3, count))[cluster] * rng.normal(size=len(eta))
    if outcome == "continuous":
        y, truth = 2 + eta + effect * treated, float(effect)
    else:
        y, truth = _binary(eta, treated, effect / 2, rng), effect / 2

    table = {"cluster": cluster + 1, "period": period + 1, **({"id": person + 1} if cohort else {})}
    table |= {
        "treated": treated.astype(int),
        "x1": x[0],
        "x2": x[1],
        "x3": x[2],
        "y": with_losses(y, lost, x[0], treated, cluster, rng),
    }
    arguments = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treated"}
    truths = {"effect": truth, "average": truth}
    return SimulatedTrial(pd.DataFrame(table), arguments | {"covariates": ["x1", "x2", "x3"]}, truths)


def _explained(x: np.ndarray, covariates: str) -> np.ndarray:
    return explained(x, covariates) * np.sqrt(_SHARES[covariates] / 0.6)


def _cluster_effects(shape: tuple[int, ...], irregular: bool, rng: np.random.Generator) -> np.ndarray:
    lags = np.abs(np.subtract.outer(*[np.arange(shape[1])] * 2))
    correlation = _DECAY**lags if irregular else np.where(lags, _AUTOCORRELATION, 1)
    tails = np.sqrt(3 / rng.chisquare(5, (shape[0], 1))) if irregular else 1
    return np.sqrt(_ICC) * tails * rng.normal(size=shape) @ np.linalg.cholesky(correlation).T


def _binary(latent: np.ndarray, treated: np.ndarray, change: float, rng: np.random.Generator) -> np.ndarray:
    """Treatment decides the outcome of a random share, so that the difference in risks is the same in every period."""
    decided = rng.random(len(latent)) < abs(change)
    return np.where(decided, treated == (change > 0), latent > _THRESHOLD).astype(int)
