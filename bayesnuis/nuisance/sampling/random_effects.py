"""Integrating normal random effects out of a weighted regression, with no rows-by-rows matrix.

Row r has noise variance 1 / weight_r, and variances are given relative to that. Effects are removed
in two layers. The *inner* layer is diagonal. The *outer* layer is dense within a cluster. With both people and cells,
it has a *slot* for each of whichever a cluster has fewer of, and the others are the inner layer. Otherwise it has a
single slot.

With A the columns and Z the slots' indicators, each layer maps three cross-products to the next:
A'V^-1 A, Z'V^-1 A and Z'V^-1 Z.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayesnuis.nuisance.model.cell_matrix import CellMatrix
from estimators.core.groups import summing_matrix
from estimators.core.linalg import inverse_lower

CHUNK = 4096
Matrix = np.ndarray | CellMatrix
Products = tuple[np.ndarray, np.ndarray, np.ndarray]
Unfinished = tuple[np.ndarray, np.ndarray, float]  # G, W and the log determinant, where the gram is G - W'W
_IN_CACHE, _MOST_TERMS = 2**19, 2**25  # entries


@dataclass(frozen=True)
class Reduced:
    """The regression with its random effects integrated out, at one set of variances.

    ``gram`` is A'V^-1 A, and ``log_det`` is log |V| up to a constant. The rest describes the outer
    layer: its cross-products, and a ``factor`` F of its conditional covariance F'F.
    """

    variances: Mapping[str, float]
    gram: np.ndarray
    log_det: float
    cross: np.ndarray
    slots: np.ndarray
    factor: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return np.swapaxes(self.factor, 1, 2) @ self.factor


class NoEffects:
    """`RandomEffects` for a regression that has none."""

    def __init__(self, matrix: Matrix, response: np.ndarray, weights: np.ndarray, *_: object) -> None:
        self._reduced = Reduced({}, _gram(matrix, response, weights), 0.0, *np.empty((3, 0)))

    def reduce(self, variances: Mapping[str, float]) -> Reduced:
        return self._reduced

    def reduce_each(self, variances: Mapping[str, np.ndarray], count: int) -> Iterator[Unfinished]:
        gram = np.empty_like(self._reduced.gram)
        for _ in range(count):
            gram[:] = self._reduced.gram
            yield gram, gram[:0], 0.0

    def effects(self, *_: object) -> dict:
        return {}

    gradient = effects


class RandomEffects:
    """The cross-products of ``[matrix, response]``, arranged so that new variances cost no pass over the rows."""

    def __init__(
        self,
        matrix: Any,
        response: np.ndarray,
        weights: np.ndarray,
        groups: Mapping[str, np.ndarray],
        period: np.ndarray,
    ) -> None:
        self._matrix, self._groups = matrix, groups
        self._inner_name = next((name for name in ("individual", "cluster_period") if name in groups), None)
        self._slot_name, place = None, np.zeros_like(groups["cluster"])
        if "individual" in groups and "cluster_period" in groups:
            self._slot_name, place = "cluster_period", period
            person = _places(groups["individual"], groups["cluster"])
            if person.max() < period.max():
                self._slot_name, self._inner_name, place = "individual", "cluster_period", person
        self._clusters, self._width = int(groups["cluster"].max()) + 1, int(place.max()) + 1
        self._slot = groups["cluster"] * self._width + place

        def sums(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
            adder = summing_matrix(codes, count, weights)
            columns = matrix.sums(codes, count, weights) if isinstance(matrix, CellMatrix) else adder @ matrix
            return np.column_stack([columns, adder @ response]), adder.sum(axis=1)

        gram = _gram(matrix, response, weights)
        cross, totals = sums(self._slot, self._clusters * self._width)
        shape = (self._clusters, self._width, -1)
        self._products = gram, cross.reshape(shape), totals.reshape(shape) * np.eye(self._width)

        self._inner: _InnerLayer | None = None
        if self._inner_name is not None:
            codes = groups[self._inner_name]
            means, totals = sums(codes, int(codes.max()) + 1)
            spread = sparse.csc_array(
                (weights / totals[codes], (self._slot, codes)), shape=(self._clusters * self._width, len(totals))
            )
            self._inner = _InnerLayer(means / totals[:, None], totals, spread, self._width)

    def reduce(self, variances: Mapping[str, float]) -> Reduced:
        (gram, cross, slots), log_det = self._products, 0.0
        if self._inner is not None:
            weights, log_det = self._inner.removal(variances[str(self._inner_name)])
            gram, cross, slots = map(np.subtract, self._products, self._inner.products(weights))
        factor, outer_log_det = self._outer(variances, slots)
        whitened = _times(factor, cross).reshape(-1, len(gram))
        return Reduced(variances, gram - whitened.T @ whitened, float(log_det + outer_log_det), cross, slots, factor)

    def reduce_each(self, variances: Mapping[str, np.ndarray], count: int) -> Iterator[Unfinished]:
        """`reduce` at ``count`` sets of variances, all but its last step. The caller may overwrite each G.

        The inner layer's weights are smooth in one variance, so a dozen or so terms give them all to rounding error.
        """
        amounts, terms, log_dets = np.ones((count, 1)), [self._products], np.zeros(count)
        if self._inner is not None:
            weights, log_dets = self._inner.removal(variances[str(self._inner_name)][:, None])
            loadings, directions = _spanned(weights)
            if len(directions) * sum(own.size for own in self._products) > _MOST_TERMS:
                each = (self.reduce({name: own[k] for name, own in variances.items()}) for k in range(count))
                yield from ((own.gram, own.gram[:0], own.log_det) for own in each)
                return
            amounts = np.hstack([amounts, -loadings])
            terms += map(self._inner.products, directions)
        stacks = [np.stack(own) for own in zip(*terms, strict=True)]
        at_once = 1 + _IN_CACHE // sum(own.size for own in self._products)
        room = [np.empty((min(at_once, count), stack[0].size)) for stack in stacks]  # fresh memory is slow
        for first in range(0, count, at_once):
            some = slice(first, first + at_once)
            gram, cross, slots = (
                _combined(amounts[some], stack, out[: count - first]) for stack, out in zip(stacks, room, strict=True)
            )
            factor, log_det = self._outer({name: own[some, None, None, None] for name, own in variances.items()}, slots)
            whitened = _times(factor, cross).reshape(len(gram), -1, gram.shape[1])
            yield from zip(gram, whitened, log_dets[some] + log_det, strict=True)

    def _outer(self, variances: Mapping[str, Any], slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outer layer's factor and log determinant. Any leading axis runs over sets of variances."""
        own = np.sqrt(variances[self._slot_name]) if self._slot_name else 0.0
        shared = (np.sqrt(own**2 + self._width * variances["cluster"]) - own) / self._width
        root = own * np.eye(self._width) + shared  # the symmetric square root of the slots' covariance
        if self._width == 1:
            lower = np.sqrt(1 + root**2 * slots)
            factor = root / lower
        else:
            lower = np.linalg.cholesky(np.eye(self._width) + root @ slots @ root)
            factor = inverse_lower(lower) @ root
        return factor, 2 * np.log(np.einsum("...jj->...j", lower)).sum(axis=(-2, -1))

    def gradient(self, reduced: Reduced, second_moment: np.ndarray) -> dict[str, float]:
        """Derivatives of trace(second_moment @ gram) + log_det in each log variance."""
        cross, slots, covariance = reduced.cross, reduced.slots, reduced.covariance
        weighted = (cross.reshape(-1, cross.shape[-1]) @ second_moment).reshape(cross.shape)
        squares = weighted @ np.swapaxes(cross, 1, 2)
        left = np.eye(self._width) - slots @ covariance
        outer = (left @ slots - left @ squares @ np.swapaxes(left, 1, 2)).sum(axis=0)
        result = {"cluster": reduced.variances["cluster"] * outer.sum()}
        if self._slot_name:
            result[self._slot_name] = reduced.variances[self._slot_name] * np.trace(outer)
        if self._inner is not None and self._inner_name is not None:
            ratio = self._inner.levels * self._inner_variance(reduced.variances)
            change = self._inner.products(self._inner.levels * ratio / (1 + ratio) ** 2)
            result[self._inner_name] = (
                self._inner.counts @ (ratio / (1 + ratio))
                - np.vdot(second_moment, change[0])
                + 2 * np.vdot(covariance @ weighted, change[1])
                - np.vdot(covariance @ squares @ covariance + covariance, change[2])
            )
        return result

    def effects(self, reduced: Reduced, weights: np.ndarray, rng: np.random.Generator | None = None) -> dict:
        """Each group's effects, given that the residual is ``[matrix, response] @ weights``.

        Without ``rng`` these are conditional means, one column per column of ``weights``. With it,
        each column is a draw.
        """

        def noise(shape: tuple[int, ...]) -> np.ndarray | float:
            return 0.0 if rng is None else rng.standard_normal(shape)

        whitened = reduced.factor @ (reduced.cross @ weights)
        outer = np.swapaxes(reduced.factor, 1, 2) @ (whitened + noise(whitened.shape))
        result = {"cluster": outer[:, 0]}
        if self._slot_name:
            own, cluster = reduced.variances[self._slot_name], reduced.variances["cluster"]
            share = cluster / (own + self._width * cluster)
            result["cluster"] = share * outer.sum(axis=1) + np.sqrt(share * own) * noise(outer[:, 0].shape)
            slot_of = np.zeros(int(self._groups[self._slot_name].max()) + 1, dtype=np.intp)
            slot_of[self._groups[self._slot_name]] = self._slot
            result[self._slot_name] = (outer - result["cluster"][:, None]).reshape(-1, weights.shape[1])[slot_of]
        if self._inner is not None and self._inner_name is not None:
            variance = self._conditional_variance(reduced)[:, None]
            left = self._inner.means @ weights - self._inner.spread.T @ outer.reshape(-1, weights.shape[1])
            shrunk = variance * self._inner.totals[:, None] * left
            result[self._inner_name] = shrunk + np.sqrt(variance) * noise(left.shape)
        return result

    def predictor(self, reduced: Reduced, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of each row's linear predictor, random effects included.

        The coefficients have this ``mean`` and covariance ``root @ root.T``.
        """
        directions = np.column_stack([mean, root])
        effects = self.effects(reduced, np.vstack([-directions, np.eye(1, directions.shape[1])]))
        centre, variance = np.empty((2, len(self._slot)))
        for first in range(0, len(centre), CHUNK):
            rows = slice(first, first + CHUNK)
            total = self._matrix[rows] @ directions
            for name, values in effects.items():
                total += values[self._groups[name][rows]]
            centre[rows], variance[rows] = total[:, 0], np.einsum("ij,ij->i", total[:, 1:], total[:, 1:])

        covariance = reduced.covariance
        variance += np.einsum("ijj->ij", covariance).ravel()[self._slot]
        if self._inner is not None and self._inner_name is not None:
            codes, own = self._groups[self._inner_name], self._conditional_variance(reduced)
            shrink = own * self._inner.totals
            pulled = self._inner.spread.T @ covariance.reshape(-1, self._width)
            variance += (own + shrink**2 * (pulled * self._inner.local).sum(axis=1))[codes]
            variance -= 2 * shrink[codes] * pulled[codes, self._slot % self._width]
        return centre, variance

    def _inner_variance(self, variances: Mapping[str, float]) -> float:
        return variances[str(self._inner_name)]

    def _conditional_variance(self, reduced: Reduced) -> np.ndarray:
        assert self._inner is not None
        variance = self._inner_variance(reduced.variances)
        return variance / (1 + self._inner.totals * variance)


class _InnerLayer:
    """Weighted sums of the inner groups' outer products, where a group's weight depends only on its total.

    Unweighted rows leave few distinct totals (``levels``), and then each level's sum is formed once.

    Attributes
    ----------
    means : ndarray of shape (groups, columns)
    spread : sparse array of shape (slots of all clusters, groups)
        The share of each group's total that falls in each slot.
    local : ndarray of shape (groups, slots of one cluster)
    """

    def __init__(self, means: np.ndarray, totals: np.ndarray, spread: sparse.csc_array, width: int) -> None:
        self.means, self.totals, self.spread = means, totals, spread
        slots = np.arange(spread.shape[0])
        self.local = (summing_matrix(slots % width, width) @ spread).toarray().T.copy()
        self.levels, self.counts = totals, np.ones(len(totals))
        self._by_level: list[np.ndarray] | None = None

        levels, level_of, counts = np.unique(totals, return_inverse=True, return_counts=True)
        entries = len(levels) * means.shape[1] * (means.shape[1] + len(slots))
        if entries < min(means.size * means.shape[1] / 10, 3e7):
            parts = [self._sum(np.flatnonzero(level_of == k), np.ones(n)) for k, n in enumerate(counts)]
            self._by_level = [np.stack(part) for part in zip(*parts, strict=True)]
            self.levels, self.counts = levels, counts.astype(float)

    def removal(self, variance: Any) -> tuple[np.ndarray, Any]:
        """The weights of the `products` that integrating these groups out takes away, and its log determinant."""
        ratio = self.levels * variance
        return self.levels * ratio / (1 + ratio), np.log1p(ratio) @ self.counts

    def products(self, weights: np.ndarray) -> Products:
        """The three cross-products, with one weight per entry of ``levels``."""
        if self._by_level is None:
            return self._sum(slice(None), weights)
        gram, cross, slots = (_combined(weights, part) for part in self._by_level)
        return gram, cross, slots

    def _sum(self, groups: np.ndarray | slice, weights: np.ndarray) -> Products:
        spread = self.spread if isinstance(groups, slice) else self.spread[:, groups]
        means, width = self.means[groups], self.local.shape[1]
        weighted = weights[:, None] * means
        root = np.sqrt(weights)[:, None] * means if weights.min() >= 0 else None  # then half the product will do
        return (
            weighted.T @ means if root is None else root.T @ root,
            (spread @ weighted).reshape(-1, width, means.shape[1]),
            (spread @ (weights[:, None] * self.local[groups])).reshape(-1, width, width),
        )


def _places(codes: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """Each row's group's position among those of its cluster."""
    pairs, pair = np.unique(cluster * (codes.max() + 1) + codes, return_inverse=True)
    return pair - np.searchsorted(pairs, cluster * (codes.max() + 1))


def _combined(amounts: np.ndarray, stack: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Sums of the stack's arrays, with the weights along the last axis of ``amounts``."""
    return np.dot(amounts, stack.reshape(len(stack), -1), out).reshape(*amounts.shape[:-1], *stack.shape[1:])


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Stacks of matrices multiplied. NumPy is slow with very many that are one by one."""
    return left * right if left.shape[-1] == 1 else left @ right


def _spanned(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and few orthonormal directions whose product is ``rows`` to rounding error, by Gram and Schmidt."""
    left, directions = rows.copy(), np.empty((0, rows.shape[1]))
    enough = 1e-29 * (rows**2).sum(axis=1).max()
    while (sizes := np.einsum("ij,ij->i", left, left)).max() > enough and len(directions) < min(rows.shape):
        new = left[sizes.argmax()]
        new = new - directions @ new @ directions
        directions = np.vstack([directions, new / np.linalg.norm(new)])
        left -= np.outer(left @ directions[-1], directions[-1])
    return rows @ directions.T, directions


def _gram(matrix: Matrix, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted cross-product of ``[matrix, response]``."""
    gram = np.zeros((matrix.shape[1] + 1,) * 2)
    if isinstance(matrix, CellMatrix):
        weighted = weights * response
        gram[:-1, :-1] = matrix.gram(weights)
        gram[-1] = gram[:, -1] = np.append(weighted @ matrix, weighted @ response)
        return gram
    for first in range(0, len(response), CHUNK):
        rows = slice(first, first + CHUNK)
        scaled = np.column_stack([matrix[rows], response[rows]])
        scaled *= np.sqrt(weights[rows, None])
        gram += scaled.T @ scaled
    return gram
