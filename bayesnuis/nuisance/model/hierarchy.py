"""A hierarchical regression as arrays: the one description that the samplers and the PyMC model share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesnuis.nuisance.model.families import EXPOSED, Bernoulli, Likelihood, NegativeBinomial, standardisation
from bayesnuis.nuisance.model.priors import Prior, ScalePrior, log_half_normal

NOISE_SCALE = {"gaussian": ("residual",), "count": ("dispersion",)} | dict.fromkeys(["binary", *EXPOSED], ())


@dataclass(frozen=True)
class Block:
    """Coefficients that share one learned scale. ``kind`` also names the prior for all blocks of its kind."""

    name: str
    kind: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class FixedBlock:
    """Coefficients with a normal prior of mean zero and a set standard deviation."""

    name: str
    labels: tuple[str, ...]
    sigma: float


@dataclass(frozen=True)
class Hierarchy:
    """link(mean) = known + centre + spread x (matrix @ coefficients + one effect from each group).

    Attributes
    ----------
    matrix : ndarray or CellMatrix, of shape (rows, columns)
        The intercept's column, then those of ``fixed``, then those of ``blocks``.
    groups : mapping to codes from 0
        Empty, or "cluster" and perhaps "cluster_period" and "individual".
    period : ndarray of shape (rows,)
    scale_priors : mapping
        In the order of every vector of scales: blocks, groups, then the family's own if it has one.
    exposure, known : ndarray of shape (rows,)
        For the families in `EXPOSED`. A row with no exposure does not count.
    """

    family: str
    outcome: np.ndarray
    matrix: Any
    blocks: Sequence[Block]
    groups: Mapping[str, np.ndarray]
    period: np.ndarray
    intercept_prior: Prior
    scale_priors: Mapping[str, ScalePrior]
    fixed: Sequence[FixedBlock] = ()
    exposure: np.ndarray | None = None
    known: np.ndarray | float = 0.0

    def likelihood(self) -> Likelihood:
        """For any family but the Gaussian."""
        if self.exposure is not None:
            return EXPOSED[self.family](self.outcome, self.exposure)
        return Bernoulli(self.outcome) if self.family == "binary" else NegativeBinomial(self.outcome)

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
        """The block of each column whose scale is learned."""
        return np.repeat(np.arange(len(self.blocks)), np.array([len(block.labels) for block in self.blocks], int))

    @cached_property
    def fixed_scales(self) -> np.ndarray:
        sigmas = [block.sigma for block in self.fixed for _ in block.labels]
        return np.array([self.intercept_prior.parameters["sigma"], *sigmas])

    @property
    def group_scales(self) -> slice:
        """Where the groups lie in a vector of scales."""
        return slice(len(self.blocks), len(self.blocks) + len(self.groups))

    def coefficient_scales(self, scales: np.ndarray) -> np.ndarray:
        """Each column's prior standard deviation."""
        return np.concatenate([self.fixed_scales, scales[self.block_of]])

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Add up a value per column within each block."""
        return np.bincount(self.block_of, values[len(self.fixed_scales) :], minlength=len(self.blocks))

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

    def log_priors(self, points: np.ndarray) -> np.ndarray:
        """The log prior of each row."""
        if self._half_normal_sigmas is not None:
            return log_half_normal(points, self._half_normal_sigmas[: points.shape[1]])[0].sum(axis=1)
        return np.array([self.log_prior(point)[0] for point in points])
