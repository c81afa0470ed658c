"""Chebyshev interpolation, which replaces a sum of a smooth function over many values by one over a few points."""

import numpy as np


def chebyshev_points(low: float, high: float) -> np.ndarray:
    """Enough of them to reproduce a logistic or exponential curve between these limits to rounding error."""
    half = max((high - low) / 2, 1e-3)
    # The logistic function's nearest poles are pi from the real line, which sets the rate of convergence.
    count = 3 + int(30 / np.arcsinh(np.pi / half))
    return low + half * (1 + np.cos(_angles(count)))


def chebyshev_weights(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each value's weights on the points, by the barycentric formula. Any two or three evenly spaced ones will do."""
    gaps = values[:, None] - points
    weights = (-1.0) ** np.arange(len(points)) * np.sin(_angles(len(points))) / np.where(gaps == 0, 1e-200, gaps)
    return weights / weights.sum(axis=1, keepdims=True)


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count
