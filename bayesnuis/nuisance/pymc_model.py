"""A hierarchy written out in PyMC, and its draws under the same names for ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.families import VARIANCE_FLOOR
from bayesnuis.nuisance.hierarchy import Hierarchy
from bayesnuis.nuisance.posterior import Posterior, latent_draws, scale_draws

Labels = Mapping[str, Sequence[object]]


def build_model(model: Hierarchy, labels: Labels) -> Any:
    """The plain, non-centred model: nothing is integrated out. ``labels`` names each group's members."""
    pm = compat.load("pymc")
    centre, spread = model.standardisation
    with compat.quiet(), pm.Model(coords=_coords(model, labels)) as result:
        sd = {name: prior.variable(f"sd_{name}") for name, prior in model.scale_priors.items()}

        def effects(name: str, dim: str) -> Any:
            return pm.Deterministic(f"b_{name}", sd[name] * pm.Normal(f"z_{name}", dims=dim), dims=dim)

        intercept = model.intercept_prior.variable("intercept")
        coefficients = pm.math.concatenate([effects(block.name, f"{block.name}_term") for block in model.blocks])
        eta = intercept + pm.Data("basis", model.matrix[:, 1:], dims=("row", "term")) @ coefficients
        for name, codes in model.groups.items():
            eta = eta + effects(name, name)[pm.Data(f"{name}_of_row", codes, dims="row")]

        link = centre + spread * eta
        if model.family == "gaussian":
            sigma = spread * pm.math.sqrt(sd["residual"] ** 2 + VARIANCE_FLOOR)
            pm.Normal("outcome", link, sigma, observed=model.outcome, dims="row")
        elif model.family == "binary":
            pm.Bernoulli("outcome", logit_p=link, observed=model.outcome.astype(int), dims="row")
        else:
            alpha = 1 / (sd["dispersion"] ** 2 + VARIANCE_FLOOR)
            counts = model.outcome.astype(int)
            pm.NegativeBinomial("outcome", mu=pm.math.exp(link), alpha=alpha, observed=counts, dims="row")
    return result


def build_trace(model: Hierarchy, labels: Labels, posterior: Posterior) -> Any:
    """Every variable of `build_model`, so that PyMC's predictive and likelihood functions accept the pair."""
    coords = _coords(model, labels)
    scales, latent = scale_draws(model, posterior.points), latent_draws(model, posterior).astype(float)
    draws = {"intercept": latent[..., 0] + model.intercept_prior.parameters["mu"]}
    draws |= {f"sd_{name}": scales[..., place] for place, name in enumerate(model.scale_priors)}
    dims, first = {"outcome": ["row"]}, 1
    dim_of = {block.name: f"{block.name}_term" for block in model.blocks} | {name: name for name in model.groups}
    for name, dim in dim_of.items():
        values = latent[..., first : first + len(coords[dim])]
        first += len(coords[dim])
        draws[f"b_{name}"], draws[f"z_{name}"] = values, values / draws[f"sd_{name}"][..., None]
        dims[f"b_{name}"] = dims[f"z_{name}"] = [dim]
    observed = model.outcome if model.family == "gaussian" else model.outcome.astype(int)
    groups = {"posterior": draws, "observed_data": {"outcome": observed}}
    if posterior.stats:
        groups["sample_stats"] = posterior.stats
    return compat.container(groups, coords, dims)


def _coords(model: Hierarchy, labels: Labels) -> dict[str, Sequence[object]]:
    return {
        "row": range(len(model.outcome)),
        "term": [f"{block.name}: {label}" for block in model.blocks for label in block.labels],
        **{f"{block.name}_term": list(block.labels) for block in model.blocks},
        **labels,
    }
