"""Power by formula for a table of scenarios, and the clusters, size or effect that reaches a target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.planning.assumptions import cluster_counts, control_mean, on_own_scale, outcome_sds
from bayesnuis.planning.scheme import Scheme
from estimators.planning.variance import Layout, Scenarios, cell_information, evened, power, variance

LARGEST = {"clusters": 10**6, "size": 10**7}
_HALVINGS = 40
# What an analysis of K clusters loses, as shares of the variance, found by simulation: 1.5 / (K - 3) for learning the
# baseline's slope, and these times cv^2 / K for unequal sizes, which cost a parallel trial degrees of freedom too.
_SLOPE, _UNEVEN, _UNEVEN_PARALLEL = 1.5, 3.3, 11.0


@dataclass(frozen=True)
class Formula:
    """Of several active arms, the smallest is compared with the control.

    ``pilot`` has equally likely values of some assumptions, over which power is averaged.
    """

    scheme: Scheme
    structure: str
    pilot: pd.DataFrame | None = None

    def evaluate(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each scenario's ``std_error``, ``df`` and ``power``, and the ``weighting`` for which that is."""
        drawn = table if self.pilot is None else table.drop(columns=list(self.pilot)).merge(self.pilot, "cross")
        clusters = cluster_counts(self.scheme, drawn["clusters"].to_numpy()).sum(axis=1)
        exact = (drawn["test"] == "z").to_numpy()
        df = np.where(exact, np.inf, clusters - max(len(self.scheme.arms), 2))
        scenarios = self._scenarios(drawn)
        squares = variance(self.layout, scenarios)
        analysed, weighting = self._as_analysed(scenarios, squares, clusters)
        error = np.sqrt(np.where(exact, squares, analysed))
        chance = power(drawn["difference"].to_numpy(), error, np.where(df > 0, df, 1), drawn["alpha"].to_numpy())
        means = (own.reshape(len(table), -1).mean(axis=1) for own in (squares, df, np.where(df > 0, chance, 0)))
        found = pd.DataFrame(dict(zip(("std_error", "df", "power"), means, strict=True)), index=table.index)
        weighting = np.where(exact, "", weighting).reshape(len(table), -1)
        return found.assign(std_error=np.sqrt(found["std_error"]), weighting=weighting[:, weighting.shape[1] // 2])

    def solved(self, table: pd.DataFrame, unknown: str) -> pd.DataFrame:
        """With the least value of the ``unknown`` at which each ``target`` is reached, or NaN if there is none."""

        def enough(**values: np.ndarray) -> np.ndarray:
            return (self.evaluate(table.assign(**values))["power"] >= table["target"]).to_numpy()

        if unknown != "effect":
            return table.assign(
                **{unknown: _least_whole(lambda own: enough(**{unknown: own}), LARGEST[unknown], len(table))}
            )
        sign, mean = np.where(table["difference"] < 0, -1, 1), control_mean(table)
        room = np.where(sign < 0, mean, 1 - table["risk"]) * (1 - 1e-9)
        high = np.fmin(room, 1e4 * self.evaluate(table.assign(difference=0.0))["std_error"].to_numpy())
        low, reached = 0 * high, enough(difference=sign * high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            passes = enough(difference=sign * middle)
            low, high = np.where(passes, low, middle), np.where(passes, middle, high)
        change = np.where(reached, sign * high, np.nan)
        return table.assign(difference=change, effect=on_own_scale(table, change))

    def information(self, scenario: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each group's sequence, and `cell_information` in every period."""
        sequence, _, _ = self._groups
        result = np.full((len(sequence), len(self._periods)), np.nan)
        result[:, self._periods] = cell_information(self.layout, self._scenarios(scenario))
        return sequence, result

    @cached_property
    def mean_size(self) -> float:
        """Over the design's observed cells; NaN if it has no size."""
        scheme = self.scheme
        if scheme.sizes is None:
            return np.nan
        seen = ~np.isnan(scheme.patterns if scheme.counts is None else scheme.patterns[scheme.sequence])
        return float(np.broadcast_to(scheme.sizes, seen.shape)[seen].mean())

    @cached_property
    def layout(self) -> Layout:
        scheme, sequence = self.scheme, self._groups[0]
        treated = np.nan_to_num(scheme.patterns[sequence])
        effects = treated[..., None]
        if self.structure == "duration":
            if scheme.kind == "crossover":
                raise DataError(
                    'structure="duration" needs clusters that stay treated once they start. Use "constant".'
                )
            durations = scheme.durations[sequence]
            effects = 1.0 * (durations[..., None] == np.unique(durations[durations > 0]))
        layout = Layout(treated[:, self._periods], effects[:, self._periods], np.flatnonzero(self._periods))
        seen = layout.regressors[~np.isnan(scheme.patterns[sequence][:, self._periods])]
        if np.linalg.matrix_rank(seen) < seen.shape[1]:
            raise DataError(
                "Some length of exposure is confounded with period, so the effects by duration have no mean. Add a "
                'sequence that starts later or never, or use structure="constant".'
            )
        return layout

    @cached_property
    def _periods(self) -> np.ndarray:
        return ~np.isnan(self.scheme.patterns).all(axis=0)

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Clusters that are alike: their sequence, their share of it, and their cells' sizes over the mean size."""
        scheme = self.scheme
        sequence, share = np.arange(len(scheme.patterns)), np.ones(len(scheme.patterns))
        sizes = np.ones(scheme.patterns.shape) * (1 if scheme.sizes is None else scheme.sizes[0] / self.mean_size)
        if scheme.sizes is not None and len(scheme.sizes) > 1:
            alike, counts = np.unique(np.column_stack([scheme.sequence, scheme.sizes]), axis=0, return_counts=True)
            sequence, sizes = alike[:, 0].astype(np.intp), alike[:, 1:] / self.mean_size
            share = counts / np.bincount(scheme.sequence)[sequence]
        smallest = 1 if scheme.counts is None else 1 + int(scheme.counts[1:].argmin())
        compared = np.isin(sequence, (0, smallest)) | (not scheme.arms)
        return sequence[compared], share[compared], np.where(np.isnan(scheme.patterns[sequence]), 0, sizes)[compared]

    def _scenarios(self, table: pd.DataFrame) -> Scenarios:
        sequence, share, sizes = self._groups
        observed = (table["size"] * (1 - table["loss"])).to_numpy()
        return Scenarios(
            counts=cluster_counts(self.scheme, table["clusters"].to_numpy())[:, sequence] * share,
            sizes=observed[:, None, None] * sizes[:, self._periods],
            sd=outcome_sds(table),
            decay=table["decay"].fillna(1).to_numpy(),
            **{name: table[name].to_numpy(dtype=float) for name in ("icc", "cac", "iac", "r2", "effect_sd", "cv")},
        )

    def _as_analysed(
        self, scenarios: Scenarios, best: np.ndarray, clusters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variance that gives the recommended analysis's power, from the ``best`` one; and its weighting, if any.

        With unequal sizes, `cluster_trial` has the better of its two. Counting clusters equally is like having the
        harmonic mean size. Counting people equally multiplies the variance between clusters by 1 + cv^2.
        """
        kind, (even, spread, harmonic) = self.scheme.kind, evened(scenarios)
        slope = 1 + (kind == "baseline") * _SLOPE / np.maximum(clusters - 3, 1)
        uneven = 1 + (_UNEVEN_PARALLEL if kind == "parallel" else _UNEVEN) * spread / clusters
        if kind == "stepped_wedge" or not spread.any():
            return best * slope * uneven, np.full(len(best), "")
        by_cluster, by_person = (
            variance(self.layout, replace(even, sizes=even.sizes * factor[:, None, None]))
            for factor in (harmonic, 1 + spread)
        )
        by_person *= (1 + spread) * uneven
        weighting = np.where(spread > 0, np.where(by_cluster <= by_person, "cluster", "individual"), "")
        return np.maximum(np.minimum(by_cluster, by_person), best) * slope, weighting


def _least_whole(enough: Callable[[np.ndarray], np.ndarray], most: int, count: int) -> np.ndarray:
    """By widening and then halving, for every scenario at once."""
    low, high = np.zeros(count), np.ones(count)
    while (short := ~enough(high) & (high < most)).any():
        low, high = np.where(short, high, low), np.where(short, np.minimum(4 * high, most), high)
    reached = enough(high)
    low = np.where(reached, low, high)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        passes = enough(middle)
        low, high = np.where(passes, low, middle), np.where(passes, middle, high)
    return np.where(reached, high, np.nan)
