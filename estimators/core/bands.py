"""Simultaneous confidence bands: sup-t over some terms, and Scheffe's over a surface."""

from dataclasses import replace

import numpy as np
from scipy import stats

from estimators.core.inference import Inference

_DRAWS, _BATCHES = 2**13, 8


def pointwise_level(inference: Inference, level: float, seed: int) -> float:
    """The level at which all the terms' own intervals hold together with probability ``level``.

    The largest absolute standardised error is simulated under normality, and its quantile q is
    returned as the level 2 Phi(q) - 1, so that each term keeps its own t quantile. Terms with no
    standard error are left out.
    """
    error = inference.std_error
    usable = error > 0
    if not usable.any():
        return level
    unit = inference.influence[:, usable] / error[usable]
    _, values, directions = np.linalg.svd(unit, full_matrices=False)
    # Their signs depend on the LAPACK build, and with them the draws, unless they are fixed.
    directions *= np.where(directions @ np.sqrt(np.arange(2, unit.shape[1] + 2)) < 0, -1, 1)[:, None]
    root = (values[:, None] * directions)[values > 1e-8]
    if len(root) == 1:
        return level
    sampler = stats.qmc.MultivariateNormalQMC(np.zeros(len(root)), rng=np.random.default_rng(seed))
    largest = np.concatenate([np.abs(sampler.random(_DRAWS) @ root).max(axis=1) for _ in range(_BATCHES)])
    simulated = 1 - 2 * stats.norm.sf(np.quantile(largest, level))
    return float(np.clip(simulated, level, 1 - (1 - level) / usable.sum()))


def scheffe(inference: Inference, spanning: Inference, dimensions: int, level: float) -> tuple[Inference, float]:
    """A band over every point of a surface that has this many ``dimensions``, and is set by the ``spanning`` terms.

    Returns the points with the band's degrees of freedom, and the level at which their own intervals form the band.
    """
    df = min(spanning.df.min(), inference.df.min())
    square = stats.chi2.ppf(level, dimensions) if np.isinf(df) else dimensions * stats.f.ppf(level, dimensions, df)
    return replace(inference, df=np.full(len(inference.df), df)), 1 - 2 * stats.t.sf(np.sqrt(square), df)
