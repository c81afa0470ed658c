"""Hierarchies written out in PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesnuis.errors import DataError
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.families import VARIANCE_FLOOR
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Hierarchy


@dataclass(frozen=True)
class Part:
    """One of a model's independent regressions. ``prefix`` starts all its names; ``labels`` names group members."""

    prefix: str
    model: Hierarchy
    labels: Mapping[str, Sequence[object]]

    @cached_property
    def rows(self) -> np.ndarray:
        """Those that count."""
        exposure = self.model.exposure
        return np.arange(len(self.model.outcome)) if exposure is None else np.flatnonzero(exposure)

    @property
    def observed(self) -> np.ndarray:
        """As integers if they are counts, out of whole trials if those are binomial."""
        model, values = self.model, self.model.outcome[self.rows]
        odd = (values % 1).any() or values.min() < 0
        if model.family == "binomial" and model.exposure is not None:
            odd = odd or (model.exposure % 1).any() or (model.outcome > model.exposure).any()
        return values.astype(float if model.family == "gaussian" or odd else int)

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


def build_model(parts: Sequence[Part]) -> Any:
    """The plain, non-centred model: nothing is integrated out."""
    pm = compat.load("pymc")
    with compat.quiet(), pm.Model(coords=all_coords(parts)) as result:
        for part in parts:
            _add(pm, part)
    return result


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
    link, exposure = centre + spread * eta, None
    if model.exposure is not None:
        link = link + pm.Data(f"{prefix}offset", np.broadcast_to(model.known, len(model.outcome))[rows], dims=row)
        exposure = model.exposure[rows]
    noise = next((sd[name] for name in NOISE_SCALE[model.family]), None)
    observe(f"{prefix}outcome", model.family, link, spread, noise, exposure, observed=part.observed, dims=row)


def observe(name: str, family: str, link: Any, spread: Any, noise: Any, exposure: Any, **data: Any) -> None:
    """Add the likelihood of ``observed`` to the current model. ``noise`` is the family's own scale, if it has one."""
    pm, observed = compat.load("pymc"), data["observed"]
    if family == "gaussian":
        pm.Normal(name, link, spread * pm.math.sqrt(noise**2 + VARIANCE_FLOOR), **data)
    elif family == "binary":
        pm.Bernoulli(name, logit_p=link, **data)
    elif family == "count":
        pm.NegativeBinomial(name, mu=pm.math.exp(link), alpha=1 / (noise**2 + VARIANCE_FLOOR), **data)
    elif np.dtype(observed.dtype).kind == "f":  # not counts, so a quasi-likelihood
        cumulant = pm.math.log1pexp(link) if family == "binomial" else pm.math.exp(link)
        pm.Potential(name, observed * link - exposure * cumulant, dims=data.get("dims"))
    elif family == "poisson":
        pm.Poisson(name, exposure * pm.math.exp(link), **data)
    elif family == "binomial":
        pm.Binomial(name, exposure.astype("int64"), logit_p=link, **data)
    else:
        hazard = pm.math.exp(link)
        pm.Bernoulli(name, logit_p=hazard + pm.math.log1mexp(-hazard), **data)


def all_coords(parts: Sequence[Part]) -> dict[str, Sequence[object]]:
    if not parts:
        raise DataError("The clusters outside this fold have no cases, so no model was fitted. Choose another fold.")
    return {name: values for part in parts for name, values in part.coords.items()}
