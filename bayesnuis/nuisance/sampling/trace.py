"""A posterior's draws under the names of its PyMC model, for ArviZ."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesnuis.nuisance.interface import Diagnostics, Draws, Fit, Learner
from bayesnuis.nuisance.model.pymc_model import Part, all_coords, build_model
from bayesnuis.nuisance.sampling.posterior import Posterior, latent_draws, scale_draws


@dataclass(frozen=True)
class SampledPart(Part):
    posterior: Posterior


class FromParts(Learner):
    """A learner whose PyMC model is made of hierarchies."""

    @abstractmethod
    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]: ...

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return build_model(self.parts(fit, train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return build_trace(self.parts(fit, train))


def build_trace(parts: Sequence[SampledPart]) -> Draws:
    """Every variable of `build_model`, so that PyMC's predictive and likelihood functions accept the pair."""
    coords, draws, dims = all_coords(parts), {}, {}
    parts = [replace(part, posterior=part.posterior.replicated()) for part in parts]
    count = min(part.posterior.points.shape[1] for part in parts)
    for part in parts:
        model, prefix = part.model, part.prefix
        scales, latent = scale_draws(model, part.posterior.points), latent_draws(model, part.posterior).astype(float)
        draws[f"{prefix}intercept"], first = latent[..., 0] + model.intercept_prior.parameters["mu"], 1
        draws |= {f"{prefix}sd_{name}": scales[..., place] for place, name in enumerate(model.scale_priors)}
        dims[f"{prefix}outcome"] = [f"{prefix}row"]
        for name, dim in part.dims.items():
            values = draws[f"{prefix}b_{name}"] = latent[..., first : first + len(coords[dim])]
            first += len(coords[dim])
            dims[f"{prefix}b_{name}"] = dims[f"{prefix}z_{name}"] = [dim]
            if name in model.scale_priors:
                draws[f"{prefix}z_{name}"] = values / draws[f"{prefix}sd_{name}"][..., None]
    observed = {f"{part.prefix}outcome": part.observed for part in parts}
    groups = {"posterior": {name: values[:, :count] for name, values in draws.items()}, "observed_data": observed}
    if all(part.posterior.stats for part in parts):
        combine: dict[str, Any] = {"diverging": np.any, "energy": np.sum, "depth": np.max}
        groups["sample_stats"] = {
            name: f([part.posterior.stats[name][:, :count] for part in parts], axis=0) for name, f in combine.items()
        }
    about = _about(Diagnostics.worst([part.posterior.diagnostics for part in parts]))
    return Draws(groups, {name: list(values) for name, values in coords.items()}, dims, about)


def _about(found: Diagnostics) -> dict[str, Any]:
    if np.isnan(found.pareto_k):
        return {"sampler": found.sampler}
    note = (
        "Importance draws, not Markov chains. Each chain is resampled from its own half of the proposals, so R-hat "
        "only compares two independent samples. Judge them by pareto_k (at most 0.7) and ess."
    )
    return {"sampler": found.sampler, "pareto_k": found.pareto_k, "ess": found.ess, "note": note}
