"""The result of a stepped-wedge analysis."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.result import Result, Variance
from bayesnuis.results.summary import Summary, format_estimates
from bayesnuis.results.weights import weight_matrix
from bayesnuis.tables.schedule import start_label
from bayesnuis.tables.trial import Trial
from estimators.core.inference import Inference, joint_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRUCTURES = {
    "constant": "assumed to be the same in every period and after any length of exposure",
    "duration": "for each length of exposure (duration 1 is the first treated period), assumed not to depend on "
    "calendar time",
    "period": "in each period, assumed not to depend on the length of exposure",
    "saturated": "in each period and for each length of exposure (duration 1 is the first treated period)",
}


@dataclass(frozen=True, repr=False, eq=False)
class SteppedWedgeResult(Result):
    """Treatment effects in a stepped-wedge trial, and their average.

    Attributes
    ----------
    correlation : tuple of str
        The working correlations used.
    """

    _trial: Trial
    _method: Mapping[str, str]
    correlation: tuple[str, ...]

    @classmethod
    def of(
        cls,
        trial: Trial,
        method: Mapping[str, str],
        variance: Callable[[str], Variance],
        small_sample: str,
        nuisances: Nuisances,
        notes: Notes,
        seed: int,
        correlation: tuple[str, ...],
    ) -> "SteppedWedgeResult":
        return cls(
            variance(small_sample), variance, nuisances, tuple(notes.texts), trial, method, correlation, seed=seed
        )

    def vcov(self) -> pd.DataFrame:
        """The covariance of the effects, in the order of `tidy`, without the average."""
        names = self._trial.effect_names()
        return pd.DataFrame(self._variance.inference.covariance, index=names, columns=names)

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the effects, with the number columns of `tidy`.

        Parameters
        ----------
        weights : list, dict, or a list of either
            A number per effect, or a dict keyed by duration, period, or (period, duration). For example,
            ``{3: 1, 1: -1}`` compares durations 3 and 1.
        """
        return self._combine("contrast", self._weights(weights), level)

    def average(self, weights: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A weighted mean of the effects. The weights, as for `contrast`, are divided by their sum."""
        matrix = np.ones((1, len(self._trial.design.keys))) if weights is None else self._weights(weights)
        if (matrix < 0).any():
            raise DataError(f"weights holds {show(float(matrix.min()))}. For negative weights, use contrast().")
        return self._combine("average", matrix / matrix.sum(axis=1, keepdims=True), level)

    def test(self, weights: Any = None) -> pd.DataFrame:
        """Test that all effects, or all the contrasts in ``weights``, are zero.

        It is an F test, or with ``small_sample="none"`` a Wald chi-square test (``df_denominator`` infinite).
        """
        matrix = np.eye(len(self._trial.design.keys)) if weights is None else self._weights(weights)
        return self._joint_test(matrix)

    def plot(self, level: float = 0.95, simultaneous: bool = False) -> "Figure":
        """The effects with their intervals, beside their average."""
        from bayesnuis.results import wedge_plots

        label = f"Difference in mean {self._trial.outcome_name}"
        intervals = f"{100 * level:g}% {'simultaneous' if simultaneous else 'confidence'} intervals"
        return wedge_plots.effects(self._trial, self.tidy(level, simultaneous), label, intervals)

    def plot_design(self) -> "Figure":
        """The wedge: who is treated when, with the number of rows in each cell."""
        from bayesnuis.results import wedge_plots

        return wedge_plots.design(self._trial)

    def _joint_test(self, matrix: np.ndarray) -> pd.DataFrame:
        used = matrix.any(axis=0)
        _, values, directions = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True), full_matrices=False)
        test = joint_test(self._variance.inference.contrast(directions[values > 1e-10 * values[0]] * used))
        if np.isnan(test.statistic):
            raise DataError(
                f"{counted(len(self._trial.cluster), 'cluster')} cannot support a joint test of "
                f"{counted(test.df, 'contrast')}: their covariance is singular or unknown. Test fewer contrasts, "
                "leaving out any effect that rests on one cluster."
            )
        return pd.DataFrame([asdict(test)])

    def _weights(self, weights: object) -> np.ndarray:
        table = self._trial.effect_keys().dropna(axis="columns")
        keys = [row[0] if len(row) == 1 else row for row in table.astype(object).itertuples(index=False, name=None)]
        return weight_matrix(weights, self._trial.effect_names(), keys or ["effect"])

    def _combine(self, term: str, matrix: np.ndarray, level: float) -> pd.DataFrame:
        table = self._numbers(self._variance.inference.contrast(matrix), level)
        table.insert(0, "term", term)
        return table

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        count = len(self._trial.design.keys)
        keys = self._trial.effect_keys().reindex(range(count + 1))
        keys.insert(0, "term", ["effect"] * count + ["average"])
        return keys, self._variance.inference.contrast(np.vstack([np.eye(count), np.full(count, 1 / count)]))

    def _summary(self, level: float) -> Summary:
        trial = self._trial
        names = [name[0].upper() + name[1:] for name in trial.effect_names()]
        table = format_estimates([*names, "Average"], self.tidy(level), level)
        _, estimate, _, interval, p = table.iloc[-1]
        arms = [f"{trial.treatment_name} = {plain(arm)}" for arm in trial.arms]
        lead = "Averaged equally over these effects, treatment" if len(names) > 1 else "Treatment"
        reading = f"{lead} changed mean {trial.outcome_name} by {estimate}"
        if interval != "n/a":
            reading += f" ({table.columns[3]} {interval}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p})"
        facts = {
            "Estimand": f"Mean {trial.outcome_name} when treated ({arms[0]}) minus untreated ({arms[1]}), "
            f"{_STRUCTURES[trial.design.effect]}. Every cluster-period counts equally.",
            **_design_facts(trial),
            **self._method,
            "Inference": self._variance.description,
        }
        title = f"Stepped-wedge trial: effect of {trial.treatment_name} on {trial.outcome_name}"
        return Summary(title, facts, table if len(names) > 1 else table[:1], reading + ".", self.notes)


def _design_facts(trial: Trial) -> dict[str, str]:
    design = trial.design
    clusters, periods = design.shape
    filled = design.sizes[design.sizes > 0]
    cells = f"{filled.min():,} to {filled.max():,}" if filled.min() < filled.max() else f"{filled[0]:,}"
    text = (
        f"{counted(clusters, 'cluster')} ({trial.cluster.name}), {counted(periods, 'period')} and "
        f"{counted(len(trial.outcome), 'row')}, {cells} per cluster-period"
    )
    if len(filled) < design.sizes.size:
        text += f"; {design.sizes.size - len(filled):,} of {design.sizes.size:,} cluster-periods have no rows"
    if trial.person is not None and len(trial.person) > clusters:
        people = len(trial.person)
        closed = people == design.sizes.max(axis=1).sum() and (np.ptp(design.sizes, axis=1) == 0).all()
        kind = (
            "Cross-sectional sample" if people == len(trial.outcome) else "Closed cohort" if closed else "Open cohort"
        )
        text += f". {kind} of {people:,} people"

    labels = trial.period.texts(np.arange(periods))
    order = ", ".join(labels if periods <= 24 else [*labels[:12], "...", *labels[-3:]])
    starts = [
        f"{start_label(step, trial.timeline)} ({count:,})"
        for step, count in zip(design.starts, design.counts, strict=True)
    ]
    shares = "" if design.probabilities is None else " The given randomisation probabilities are used."
    return {
        "Design": text + ".",
        "Periods": f"{trial.period.name}, in the order {order}.",
        "Sequences": f"First treated period (clusters): {listing(starts, most=12, quote=False)}.{shares}",
    }
