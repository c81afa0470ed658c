"""The exact joint posterior of any model but the Gaussian, in coordinates that suit NUTS.

Coefficients and random effects are measured from their approximate conditional means, in their
approximate conditional standard deviations. That removes the funnels between them and their scales.
It is only a change of variables: the approximation affects the speed, never the target.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesnuis.nuisance.model.families import NegativeBinomial
from bayesnuis.nuisance.sampling.collapsed import Approximation, Conditional


@dataclass(frozen=True)
class _Effects:
    """One group's random effects: ``values`` = ``centre`` + ``spread`` x standard normals.

    ``scale`` is their prior deviation, and ``shrinkage`` the share of each one's own residual that its centre keeps.
    """

    scale: float
    shrinkage: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class _Draw:
    """A position in the model's own terms.

    Attributes
    ----------
    point, scales, scale_slopes
        The scales unconstrained, the scales themselves, and the derivatives of their logarithms in the point.
    mean, whitener, normal, coefficients
        coefficients = mean + whitener' normal, where the whitener is the inverse of the Cholesky factor of their
        approximate precision.
    """

    point: np.ndarray
    scales: np.ndarray
    scale_slopes: np.ndarray
    mean: np.ndarray
    whitener: np.ndarray
    normal: np.ndarray
    coefficients: np.ndarray
    effects: dict[str, _Effects]


class Joint:
    """A position holds standard normals for the scales, then the coefficients, then each group's effects."""

    def __init__(self, approximation: Approximation) -> None:
        collapsed = approximation.collapsed
        self._model = model = collapsed.model
        self._likelihood = model.likelihood()
        self._centre, self._spread = approximation.normal()

        at_mode = collapsed.conditional(approximation.mode)
        self._gram = at_mode.reduced.gram
        self._information, self._residual = own_residuals(approximation, at_mode)

        sizes = [len(self._centre), len(at_mode.mean), *map(len, self._information.values())]
        self.size, self._splits = sum(sizes), np.cumsum(sizes)[:-1]

    def values(self, position: np.ndarray) -> np.ndarray:
        """The same layout in the model's own terms, with the scales unconstrained."""
        draw = self._draw(position)
        return np.concatenate([draw.point, draw.coefficients, *(own.values for own in draw.effects.values())])

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, with the change of variables. Each ``by_x`` is its derivative in x."""
        model, draw = self._model, self._draw(position)
        coefficients, dispersion = draw.coefficients, draw.scales[-1]

        eta = model.offset + model.known + model.matrix @ coefficients
        for name, effects in draw.effects.items():
            eta += effects.values[model.groups[name]]
        density = self._likelihood.log(eta, dispersion).sum()
        by_eta = self._likelihood.slopes(eta, dispersion)[0]

        prior = model.coefficient_scales(draw.scales)
        density += (np.log(np.diag(draw.whitener) / prior) - (coefficients / prior) ** 2 / 2).sum()
        by_coefficients = by_eta @ model.matrix - coefficients / prior**2

        by_log_group_scales, by_effect_normals = [], []
        for name, effects in draw.effects.items():
            squares = (effects.values / effects.scale) ** 2
            density += (np.log(effects.spread / effects.scale) - squares / 2).sum()
            by_values = np.bincount(model.groups[name], by_eta) - effects.values / effects.scale**2
            by_effect_normals.append(by_values * effects.spread)
            # An effect's centre moves with the coefficients, and its centre and spread with the scale.
            by_coefficients -= (effects.shrinkage * by_values @ self._residual[name])[:-1]
            through_values = by_values * (1 - effects.shrinkage) * (effects.values + effects.centre)
            by_log_group_scales.append((squares - effects.shrinkage + through_values).sum())

        by_normal = draw.whitener @ by_coefficients
        by_precision = _by_precision_diagonal(draw, by_normal)
        by_log_block_scales = model.by_block((coefficients**2 - 2 * by_precision) / prior**2 - 1)
        by_log_scales = [*by_log_block_scales, *by_log_group_scales]
        if isinstance(self._likelihood, NegativeBinomial):
            by_log_scales.append(self._likelihood.dispersion_slope(eta, dispersion))

        log_prior, prior_by_point = model.log_prior(draw.point)
        by_point = np.array(by_log_scales) * draw.scale_slopes + prior_by_point
        return density + log_prior, np.concatenate([by_point @ self._spread, by_normal, *by_effect_normals])

    def _draw(self, position: np.ndarray) -> _Draw:
        """The scales first, then the coefficients given them, then the effects given both."""
        model = self._model
        scale_normals, normal, *effect_normals = np.split(position, self._splits)
        point = self._centre + self._spread @ scale_normals
        scales, scale_slopes = model.scales(point)

        precision = self._gram[:-1, :-1] + np.diag(model.coefficient_scales(scales) ** -2)
        lower, failed = linalg.lapack.dpotrf(precision, lower=1)
        whitener = np.full_like(lower, np.nan) if failed else linalg.lapack.dtrtri(lower, lower=1)[0]
        mean = whitener.T @ (whitener @ self._gram[:-1, -1])
        coefficients = mean + whitener.T @ normal

        effects = {}
        for name, scale, normals in zip(model.groups, scales[model.group_scales], effect_normals, strict=True):
            signal_to_noise = self._information[name] * scale**2
            shrinkage = signal_to_noise / (1 + signal_to_noise)
            centre = shrinkage * (self._residual[name] @ np.append(-coefficients, 1))
            spread = scale / np.sqrt(1 + signal_to_noise)
            effects[name] = _Effects(scale, shrinkage, centre, spread, centre + spread * normals)
        return _Draw(point, scales, scale_slopes, mean, whitener, normal, coefficients, effects)


def own_residuals(approximation: Approximation, at: Conditional) -> tuple[dict, dict]:
    """By group: each member's information, and its own residual as weights on [matrix, response]."""
    collapsed, information, residual = approximation.collapsed, {}, {}
    shrunk = collapsed.effects.effects(at.reduced, np.eye(len(at.reduced.gram)))
    for name, codes in collapsed.model.groups.items():
        information[name] = np.maximum(np.bincount(codes, approximation.sites.weights), 1e-12)
        unshrinking = 1 + 1 / (information[name] * at.reduced.variances[name])
        residual[name] = shrunk[name] * unshrinking[:, None]
    return information, residual


def _by_precision_diagonal(draw: _Draw, by_normal: np.ndarray) -> np.ndarray:
    """The prior precisions move the coefficients' mean, their Cholesky factor, and that factor's determinant."""
    whitener = draw.whitener
    through_mean = (by_normal @ whitener) * draw.mean
    # A Cholesky factor's derivative keeps the lower triangle and half of the diagonal, hence the running sum.
    terms = by_normal[:, None] * whitener
    through_factor = np.einsum("ik,ik->k", whitener, draw.normal[:, None] * (terms.cumsum(axis=0) - terms / 2))
    through_determinant = (whitener**2).sum(axis=0) / 2
    return -through_mean - through_factor - through_determinant
