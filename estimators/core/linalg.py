"""Rank decisions, made in one place and on a scale-free footing."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from estimators.core.groups import summing_matrix

CUTOFF = 1e-10


class SingularError(ArithmeticError):
    """The equations do not determine some terms, whose positions are in ``terms``."""

    def __init__(self, terms: Iterable[int]) -> None:
        self.terms = [int(term) for term in terms]
        super().__init__(f"the equations do not determine terms {self.terms}")


def pseudo_inverse(matrix: np.ndarray, diagonal: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Generalised inverse of positive semi-definite matrices, whatever the units of their terms.

    Parameters
    ----------
    matrix : ndarray of shape (..., terms, terms)
    diagonal : ndarray of shape (..., terms), optional
        The size against which each term is judged; by default the matrix's own diagonal. A matrix
        made by subtraction needs the diagonal from before it, or rounding would pass for data.

    Returns
    -------
    inverse : ndarray of shape (..., terms, terms)
    undetermined : boolean ndarray of shape (..., terms)
        The terms that take part in a null direction.
    """
    if diagonal is None:
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(matrix * scale[..., :, None] * scale[..., None, :])
    null = values <= CUTOFF * np.maximum(values[..., -1:], 1)
    undetermined = (vectors**2 * null[..., None, :]).sum(axis=-1) > 1e-8
    vectors = vectors * scale[..., :, None]
    inverse = (vectors / np.where(null, np.inf, values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return inverse, undetermined


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Inverse of a square matrix that need not be symmetric.

    Raises
    ------
    SingularError
        Naming the columns that take part in a null direction.
    """
    rows = np.abs(matrix).max(axis=1)
    scaled = matrix / np.where(rows > 0, rows, 1)[:, None]
    columns = np.abs(scaled).max(axis=0)
    scaled = scaled / np.where(columns > 0, columns, 1)
    _, values, right = np.linalg.svd(scaled)
    null = values <= 1e-12 * values[0]
    if null.any():
        raise SingularError(np.flatnonzero((right[null] ** 2).sum(axis=0) > 1e-8))
    return np.linalg.inv(scaled) / columns[:, None] / rows


def independent_columns(matrix: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The columns that are no combination of the earlier ones and of indicators of the ``groups``."""
    count = int(groups.max()) + 1
    centred = matrix - matrix[0]
    means = summing_matrix(groups, count, np.ones(len(groups))) @ centred / np.maximum(np.bincount(groups), 1)[:, None]
    spread = centred.std(axis=0)
    unit = (centred - means[groups]) / np.where(spread > 0, spread, np.inf)
    gram, kept = unit.T @ unit / len(unit), []
    for column in range(len(gram)):
        if gram[column, column] > 1e-10:
            kept.append(column)
            gram = gram - np.outer(gram[column], gram[column]) / gram[column, column]
    return np.array(kept, dtype=np.intp)


def square_factor(matrix: np.ndarray) -> np.ndarray:
    """A square R with R'R equal to a positive semi-definite matrix, whatever the units of its terms."""
    unit = np.sqrt(np.maximum(np.diag(matrix), 0))
    safe = np.where(unit > 0, unit, 1)
    upper, pivots, rank, _ = linalg.lapack.dpstrf(matrix / safe / safe[:, None], tol=1e-13)  # pivoted Cholesky
    factor = np.zeros_like(matrix)
    factor[:rank, pivots - 1] = np.triu(upper[:rank])
    return factor * unit


def inverse_lower(lower: np.ndarray) -> np.ndarray:
    """The inverses of lower-triangular matrices, by halves, which leaves the work to matrix products.

    Examples
    --------
    >>> inverse_lower(np.array([[2.0, 0.0], [1.0, 4.0]]))
    array([[ 0.5  ,  0.   ],
           [-0.125,  0.25 ]])
    """
    size = lower.shape[-1]
    if lower.ndim == 2 and size <= 48:
        return lapack.dtrtri(lower, lower=1)[0]
    if size == 1:
        return 1 / lower
    result, half = np.zeros(lower.shape), size // 2
    top = result[..., :half, :half] = inverse_lower(lower[..., :half, :half])
    bottom = result[..., half:, half:] = inverse_lower(lower[..., half:, half:])
    result[..., half:, :half] = -(bottom @ lower[..., half:, :half]) @ top
    return result
