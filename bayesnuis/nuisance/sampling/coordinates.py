"""A change of variables under which a hierarchy's coefficients and effects are nearly independent standard normals.

Each coefficient is measured from its approximate mean given the later ones, in its approximate standard deviation, and
each random effect likewise given the coefficients. Both follow the scales, which removes the funnels. The approximation
decides only how fast a sampler runs, never what it samples.
"""

from dataclasses import dataclass

import numpy as np

from bayesnuis.nuisance.sampling.collapsed import Approximation
from bayesnuis.nuisance.sampling.joint import own_residuals


@dataclass(frozen=True)
class Coordinates:
    """With precision = information + 1 / prior variance, the values v and standard normals u satisfy

        precision v + coupling @ coefficients = pull + sqrt(precision) u

    The coefficients' own rows of ``coupling`` are strictly upper triangular.
    """

    information: np.ndarray
    coupling: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, approximation: Approximation, size: int) -> "Coordinates":
        """Padded to ``size`` with values that no row informs."""
        model, at = approximation.collapsed.model, approximation.collapsed.conditional(approximation.mode)
        triangle = np.diag(at.lower)[:, None] * np.tril(at.lower).T
        information = [np.maximum(np.diag(triangle) - model.coefficient_scales(at.scales) ** -2, 0)]
        coupling, pull = [np.triu(triangle, 1)], [triangle @ at.mean]

        weights, residuals = own_residuals(approximation, at)
        for name in model.groups:
            own = weights[name] / at.noise
            information.append(own)
            coupling.append(own[:, None] * residuals[name][:, :-1])
            pull.append(own * residuals[name][:, -1])

        def padded(pieces: list[np.ndarray]) -> np.ndarray:
            joined = np.concatenate(pieces)
            return np.concatenate([joined, np.zeros((size - len(joined), *joined.shape[1:]))])

        return cls(padded(information), padded(coupling), padded(pull))
