"""A hierarchy as the ``pm.Model`` that we sample.

It has the priors and the likelihood of `build_model`, in coordinates that suit NUTS. All its numbers are ``pm.Data``,
so that one compiled model serves every fold. PyMC's transforms cannot hold data, so the changes of variables are
written out, with their Jacobians.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.families import VARIANCE_FLOOR
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Hierarchy
from bayesnuis.nuisance.model.priors import ScalePrior
from bayesnuis.nuisance.model.pymc_model import Part, observe
from bayesnuis.nuisance.sampling.coordinates import Coordinates
from estimators.core.groups import summing_matrix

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
    effects = {name: first + model.groups[name][rows] for first, name in zip(firsts, model.groups, strict=True)}
    by_row = {
        "observed": part.observed,
        "exposure": np.ones(len(rows)) if model.exposure is None else model.exposure[rows].astype(float),
        "offset": centre + unit * model.intercept_prior.parameters["mu"] + known,
        "basis": np.ascontiguousarray(model.matrix[rows], dtype=float),
    }
    return {
        **(_rotated(by_row, effects) if model.family == "gaussian" else by_row | effects),
        "unit": np.float64(unit),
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


def _rotated(by_row: Mapping[str, np.ndarray], effects: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Fewer rows with the same Gaussian likelihood, which no rotation of the rows changes.

    Rows that share all their random effects give one for their mean, on which those effects have a ``loading``. The
    departures from the means give a triangle. The ``omitted`` rows are all zeros, and so tell only of the noise.
    """
    values = np.column_stack([by_row["basis"], by_row["observed"] - by_row["offset"]])
    codes = np.column_stack([np.zeros(len(values), dtype=int), *effects.values()])
    _, first, cell, count = np.unique(codes, axis=0, return_index=True, return_inverse=True, return_counts=True)
    means = summing_matrix(cell.ravel(), len(count)) @ values / count[:, None]
    triangle = np.linalg.qr(values - means[cell.ravel()], mode="r")
    kept, extra = np.vstack([np.sqrt(count)[:, None] * means, triangle]), (0, len(triangle))
    return {
        "observed": kept[:, -1].copy(),
        "exposure": np.ones(len(kept)),
        "offset": np.zeros(len(kept)),
        "basis": kept[:, :-1].copy(),
        "loading": np.pad(np.sqrt(count), extra),
        "omitted": np.float64(len(values) - len(kept)),
        **{name: np.pad(own[first], extra) for name, own in effects.items()},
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
            eta = eta + data.get("loading", 1) * latent[data[name]]
        link, noise = data["offset"] + data["unit"] * eta, sd[-1] if NOISE_SCALE[model.family] else None
        observe("outcome", model.family, link, data["unit"], noise, data["exposure"], observed=data["observed"])
        if "omitted" in data:
            pm.Potential("omitted_rows", -data["omitted"] * pm.math.log(sd[-1] ** 2 + VARIANCE_FLOOR) / 2)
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
