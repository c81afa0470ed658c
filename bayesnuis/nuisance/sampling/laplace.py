"""Laplace's method: normal stand-ins for the rows' likelihoods, from their slopes at the coefficients' mode.

It suits hazards and other regressions in which every coefficient is informed by many rows.
"""

import numpy as np

from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling.collapsed import Approximation, Collapsed, Sites

_STEPS = 60
_TOLERANCE = 5e-3  # the root mean square change in the linear predictor


def laplace(model: Hierarchy) -> Approximation:
    """Take a Newton step in the coefficients and find the scales' mode in turn, until the predictors stop moving."""
    likelihood, offset = model.likelihood(), model.offset + model.known
    eta, mode = np.zeros(len(model.outcome)), np.full(model.group_scales.stop, -1.5)
    for _ in range(_STEPS):
        slope, curvature = likelihood.slopes(offset + eta, 0)
        # A case with almost no exposure would otherwise have an enormous response.
        weights = np.maximum(curvature, 1e-6 * np.abs(slope))
        sites = Sites(eta + slope / np.where(weights > 0, weights, 1), weights)
        collapsed = Collapsed(model, sites)
        mode = collapsed.mode(mode)
        at = collapsed.conditional(mode)
        step = model.matrix @ at.mean - eta
        for name, effects in collapsed.effects.effects(at.reduced, np.append(-at.mean, 1)[:, None]).items():
            step += effects[model.groups[name], 0]
        moved = np.sqrt(weights @ step**2 / weights.sum())
        if moved < _TOLERANCE:
            break
        # The exponential makes a long step upwards overshoot.
        eta += step / max(1, moved, step[weights > 0].max() / 5)
    return Approximation(sites, collapsed, mode, bool(moved < _TOLERANCE))
