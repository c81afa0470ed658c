"""A posterior's draws under the names of its PyMC model, for ArviZ."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesnuis.nuisance.interface import Draws, Fit, Learner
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
    groups = {"posterior": draws, "observed_data": {f"{part.prefix}outcome": part.observed for part in parts}}
    shapes = {part.posterior.points.shape[:2] for part in parts}
    if len(shapes) > 1:  # the parts were sampled in different ways, so their draws are no longer chains
        count = min(chains * length for chains, length in shapes)
        groups["posterior"] = {name: _thinned(values, count) for name, values in draws.items()}
    elif parts[0].posterior.stats:
        combine: dict[str, Any] = {"diverging": np.any, "energy": np.sum, "depth": np.max}
        groups["sample_stats"] = {k: f([part.posterior.stats[k] for part in parts], axis=0) for k, f in combine.items()}
    return Draws(groups, {name: list(values) for name, values in coords.items()}, dims)


def _thinned(values: np.ndarray, count: int) -> np.ndarray:
    flat = np.concatenate(values)
    return flat[None, np.arange(count) * len(flat) // count]
