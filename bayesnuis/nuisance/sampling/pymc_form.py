"""A hierarchy as the ``pm.Model`` that we sample.

It has the priors and the likelihood of `build_model`, in coordinates that suit NUTS. All its numbers are ``pm.Data``,
so that one compiled model serves every fold. PyMC's transforms cannot hold data, so the changes of variables are
written out, with their Jacobians.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Hierarchy
from bayesnuis.nuisance.model.priors import ScalePrior
from bayesnuis.nuisance.model.pymc_model import Part, observe
from bayesnuis.nuisance.sampling.coordinates import Coordinates

_ONE = np.log(np.e - 1)  # its softplus is 1
_SLOPE = 1 - 1 / np.e  # of the softplus there


def other_priors(model: Hierarchy) -> dict[int, ScalePrior]:
    """Those of the scales that are not half-normal, by position. Their parameters are compiled in."""
    return {place: prior for place, prior in enumerate(model.scale_priors.values()) if prior.table is not None}


def model_data(model: Hierarchy, coordinates: Coordinates, mode: np.ndarray, root: np.ndarray) -> dict[str, Any]:
    """``mode`` and ``root`` are those of `Approximation.normal`."""
    part, priors, (centre, unit) = Part("", model, {}), list(model.scale_priors.values()), model.standardisation
    rows, fixed, blocks = part.rows, len(model.fixed_scales), len(model.blocks)
    members = np.array([codes.max() + 1 for codes in model.groups.values()], dtype=int)
    firsts = model.matrix.shape[1] + np.cumsum(members) - members
    learned = np.concatenate([model.block_of, blocks + np.arange(len(members)).repeat(members)])
    scale_of = np.zeros(len(coordinates.pull), dtype=int)
    scale_of[: fixed + len(learned)] = np.concatenate([np.arange(fixed), fixed + learned])
    half_normal = np.array([place for place, prior in enumerate(priors) if prior.table is None], dtype=int)
    lower, upper = np.array([prior.bounds for prior in priors], dtype=float).T
    known = np.broadcast_to(model.known, len(model.outcome))[rows]
    return {
        "observed": part.observed,
        "exposure": np.ones(len(rows)) if model.exposure is None else model.exposure[rows].astype(float),
        "offset": centre + unit * model.intercept_prior.parameters["mu"] + known,
        "unit": np.float64(unit),
        "basis": np.ascontiguousarray(model.matrix[rows], dtype=float),
        **{name: first + model.groups[name][rows] for first, name in zip(firsts, model.groups, strict=True)},
        "fixed_scales": model.fixed_scales.astype(float),
        "scale_of": scale_of,
        "half_normal": half_normal,
        "sigma": np.array([priors[place].parameters.get("sigma", 1) for place in half_normal], dtype=float),
        "lower": lower,
        "bounded": np.isfinite(upper).astype(float),
        "span": np.where(np.isfinite(upper), upper - lower, 1),
        "mode": mode,
        "width": np.linalg.norm(root, axis=1) / _SLOPE,
        "information": coordinates.information,
        "coupling": coordinates.coupling,
        "pull": coordinates.pull,
    }


def sampling_model(model: Hierarchy, numbers: Mapping[str, Any]) -> Any:
    """``point`` holds the unconstrained scales, and ``latent`` the coefficients and then each group's effects."""
    pm = compat.load("pymc")
    with pm.Model(check_bounds=False) as result:
        data = {name: pm.Data(name, values) for name, values in numbers.items()}
        sd = _scales(pm.Flat("standard_scales", shape=len(numbers["mode"])), data, other_priors(model))
        prior_sd = pm.math.concatenate([data["fixed_scales"], sd])[data["scale_of"]]
        latent = _latent(pm.Flat("standard_latent", shape=len(numbers["pull"])), data, prior_sd)

        eta = data["basis"] @ latent[: data["basis"].shape[1]]
        for name in model.groups:
            eta = eta + latent[data[name]]
        link, noise = data["offset"] + data["unit"] * eta, sd[-1] if NOISE_SCALE[model.family] else None
        observe("outcome", model.family, link, data["unit"], noise, data["exposure"], observed=data["observed"])
    return result


def _scales(standard: Any, data: Mapping[str, Any], others: Mapping[int, ScalePrior]) -> Any:
    """Through a softplus, since on the log scale NUTS diverges in a half-normal's right tail."""
    pm, pt = compat.load("pymc"), compat.load("pytensor.tensor")
    inner = _ONE + data["width"] * standard
    excess = pt.exp(data["mode"]) * pt.softplus(inner)
    pm.Deterministic("point", pt.log(excess))
    squeeze = 1 + data["bounded"] * excess
    sd = data["lower"] + data["span"] * excess / squeeze
    log_jacobian = -pt.softplus(-inner) - 2 * pt.log(squeeze)

    prior = pm.logp(pm.HalfNormal.dist(data["sigma"]), sd[data["half_normal"]]).sum()
    for place, own in others.items():
        prior = prior + pm.logp(getattr(pm, own.dist).dist(**own.parameters), sd[place])
    pm.Potential("scales_prior", prior + log_jacobian.sum())
    return sd


def _latent(standard: Any, data: Mapping[str, Any], prior_sd: Any) -> Any:
    """By `Coordinates`."""
    pm, pt = compat.load("pymc"), compat.load("pytensor.tensor")
    coupling, columns = data["coupling"], data["coupling"].shape[1]
    precision = data["information"] + prior_sd**-2
    target = data["pull"] + pt.sqrt(precision) * standard
    triangle = coupling[:columns][pt.arange(columns), pt.arange(columns)].set(precision[:columns])
    coefficients = pt.linalg.solve_triangular(triangle, target[:columns], lower=False, check_finite=False)
    latent = pm.Deterministic("latent", (target - coupling @ coefficients) / precision)
    log_jacobian = -pt.log(precision) / 2
    pm.Potential("latent_prior", (pm.logp(pm.Normal.dist(0, prior_sd), latent) + log_jacobian).sum())
    return latent
