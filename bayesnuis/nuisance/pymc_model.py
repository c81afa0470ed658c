"""Hierarchies written out in PyMC, and their draws under the same names for ArviZ."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesnuis.errors import DataError
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.families import VARIANCE_FLOOR
from bayesnuis.nuisance.hierarchy import Hierarchy
from bayesnuis.nuisance.interface import Draws, Fit
from bayesnuis.nuisance.posterior import Posterior, latent_draws, scale_draws


@dataclass(frozen=True)
class Part:
    """One of a model's independent regressions. ``prefix`` starts all its names; ``labels`` names group members."""

    prefix: str
    model: Hierarchy
    labels: Mapping[str, Sequence[object]]
    posterior: Posterior

    @cached_property
    def rows(self) -> np.ndarray:
        """Those that count."""
        exposure = self.model.exposure
        return np.arange(len(self.model.outcome)) if exposure is None else np.flatnonzero(exposure)

    @property
    def observed(self) -> np.ndarray:
        values = self.model.outcome[self.rows]
        return values if self.model.family == "gaussian" or (values % 1).any() else values.astype(int)

    @cached_property
    def dims(self) -> dict[str, str]:
        """The dimension of each block and group, in the order of the columns. nutpie splits their names at commas."""
        blocks: list[Any] = [*self.model.fixed, *self.model.blocks]
        terms = {block.name: f"{self.prefix}{block.name.replace(',', ';')}_term" for block in blocks}
        return terms | {group: self.prefix + group for group in self.labels}

    @cached_property
    def coords(self) -> dict[str, Sequence[object]]:
        blocks: list[Any] = [*self.model.fixed, *self.model.blocks]
        return {
            f"{self.prefix}row": range(len(self.rows)),
            f"{self.prefix}term": [f"{block.name}: {label}" for block in blocks for label in block.labels],
            **{self.dims[block.name]: list(block.labels) for block in blocks},
            **{self.dims[name]: labels for name, labels in self.labels.items()},
        }


class FromParts(ABC):
    """A learner whose PyMC model is made of hierarchies."""

    @abstractmethod
    def parts(self, fit: Fit, train: np.ndarray) -> list[Part]: ...

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return build_model(self.parts(fit, train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return build_trace(self.parts(fit, train))


def build_model(parts: Sequence[Part]) -> Any:
    """The plain, non-centred model: nothing is integrated out."""
    pm = compat.load("pymc")
    with compat.quiet(), pm.Model(coords=_coords(parts)) as result:
        for part in parts:
            _add(pm, part)
    return result


def build_trace(parts: Sequence[Part]) -> Draws:
    """Every variable of `build_model`, so that PyMC's predictive and likelihood functions accept the pair."""
    coords, draws, dims = _coords(parts), {}, {}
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


def _add(pm: Any, part: Part) -> None:
    model, prefix, rows, row = part.model, part.prefix, part.rows, f"{part.prefix}row"
    sd = {name: prior.variable(f"{prefix}sd_{name}") for name, prior in model.scale_priors.items()}

    def effects(name: str) -> Any:
        dim = part.dims[name]
        return pm.Deterministic(f"{prefix}b_{name}", sd[name] * pm.Normal(f"{prefix}z_{name}", dims=dim), dims=dim)

    eta = model.intercept_prior.variable(f"{prefix}intercept")
    coefficients = [pm.Normal(f"{prefix}b_{b.name}", sigma=b.sigma, dims=part.dims[b.name]) for b in model.fixed]
    if coefficients := coefficients + [effects(block.name) for block in model.blocks]:
        basis = pm.Data(f"{prefix}basis", model.matrix[rows][:, 1:], dims=(row, f"{prefix}term"))
        eta = eta + basis @ pm.math.concatenate(coefficients)
    for name, codes in model.groups.items():
        eta = eta + effects(name)[pm.Data(f"{prefix}{name}_of_row", codes[rows], dims=row)]

    centre, spread = model.standardisation
    link, name, data = centre + spread * eta, f"{prefix}outcome", {"observed": part.observed, "dims": row}
    if model.exposure is not None:
        link = link + pm.Data(f"{prefix}offset", np.broadcast_to(model.known, len(model.outcome))[rows], dims=row)
        _add_exposed(pm, model.family, name, link, model.exposure[rows], data)
    elif model.family == "gaussian":
        pm.Normal(name, link, spread * pm.math.sqrt(sd["residual"] ** 2 + VARIANCE_FLOOR), **data)
    elif model.family == "binary":
        pm.Bernoulli(name, logit_p=link, **data)
    else:
        pm.NegativeBinomial(name, mu=pm.math.exp(link), alpha=1 / (sd["dispersion"] ** 2 + VARIANCE_FLOOR), **data)


def _add_exposed(pm: Any, family: str, name: str, link: Any, exposure: np.ndarray, data: dict[str, Any]) -> None:
    observed = data["observed"]
    if observed.dtype.kind == "f" or observed.min() < 0:  # not counts, so a quasi-likelihood
        cumulant = pm.math.log1pexp(link) if family == "binomial" else pm.math.exp(link)
        pm.Potential(name, observed * link - exposure * cumulant, dims=data["dims"])
    elif family == "poisson":
        pm.Poisson(name, exposure * pm.math.exp(link), **data)
    elif family == "binomial":
        pm.Binomial(name, exposure.astype(int), logit_p=link, **data)
    else:
        hazard = pm.math.exp(link)
        pm.Bernoulli(name, logit_p=hazard + pm.math.log1mexp(-hazard), **data)


def _coords(parts: Sequence[Part]) -> dict[str, Sequence[object]]:
    if not parts:
        raise DataError("The clusters outside this fold have no cases, so no model was fitted. Choose another fold.")
    return {name: values for part in parts for name, values in part.coords.items()}


def _thinned(values: np.ndarray, count: int) -> np.ndarray:
    flat = np.concatenate(values)
    return flat[None, np.arange(count) * len(flat) // count]
