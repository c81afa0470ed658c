"""A hierarchical regression as arrays: the one description that the samplers and the PyMC model share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesnuis.nuisance.families import standardisation
from bayesnuis.nuisance.priors import Prior, ScalePrior, log_half_normal

NOISE_SCALE = {"gaussian": ("residual",), "binary": (), "count": ("dispersion",)}


@dataclass(frozen=True)
class Block:
    """Coefficients that share one learned scale. ``kind`` also names the prior for all blocks of its kind."""

    name: str
    kind: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Hierarchy:
    """link(mean) = centre + spread x (matrix @ coefficients + one effect from each group).

    Attributes
    ----------
    matrix : ndarray of shape (rows, 1 + columns of all blocks)
        The first column is the intercept's.
    groups : mapping of "cluster", and perhaps "cluster_period" and "individual", to codes from 0
    period : ndarray of shape (rows,)
    scale_priors : mapping
        In the order of every vector of scales: blocks, groups, then the family's own if it has one.
    """

    family: str
    outcome: np.ndarray
    matrix: np.ndarray
    blocks: Sequence[Block]
    groups: Mapping[str, np.ndarray]
    period: np.ndarray
    intercept_prior: Prior
    scale_priors: Mapping[str, ScalePrior]

    @cached_property
    def standardisation(self) -> tuple[float, float]:
        return standardisation(self.family, self.outcome)

    @property
    def offset(self) -> float:
        """The link at zero coefficients, in standardised units; the samplers' intercept has prior mean zero."""
        centre, spread = self.standardisation
        return centre / spread + self.intercept_prior.parameters["mu"]

    @cached_property
    def block_of(self) -> np.ndarray:
        """The block of each column after the intercept."""
        return np.repeat(np.arange(len(self.blocks)), [len(block.labels) for block in self.blocks])

    @property
    def group_scales(self) -> slice:
        """Where the groups lie in a vector of scales."""
        return slice(len(self.blocks), len(self.blocks) + len(self.groups))

    def coefficient_scales(self, scales: np.ndarray) -> np.ndarray:
        """Each column's prior standard deviation."""
        return np.concatenate([[self.intercept_prior.parameters["sigma"]], scales[self.block_of]])

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Add up a value per column within each block."""
        return np.bincount(self.block_of, values[1:], minlength=len(self.blocks))

    @cached_property
    def _half_normal_sigmas(self) -> np.ndarray | None:
        """The usual case, in which all the priors can be evaluated at once."""
        priors = self.scale_priors.values()
        plain = all(prior.table is None for prior in priors)
        return np.array([prior.parameters.get("sigma", 1.0) for prior in priors]) if plain else None

    def scales(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leading scales at an unconstrained ``point``, and the derivatives of their logarithms."""
        if self._half_normal_sigmas is not None:
            return np.exp(point), np.ones_like(point)
        values, slopes = zip(*map(ScalePrior.scale, self.scale_priors.values(), point), strict=False)
        return np.array(values), np.array(slopes)

    def log_prior(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The leading scales' log prior at an unconstrained ``point``, and its gradient."""
        if self._half_normal_sigmas is not None:
            values, slopes = log_half_normal(point, self._half_normal_sigmas[: len(point)])
        else:
            values, slopes = np.transpose(list(map(ScalePrior.log_density, self.scale_priors.values(), point)))
        return values.sum(), slopes
