"""The result of a stepped-wedge analysis."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, capitalised, choose, counted, saved_before, show
from bayesnuis.notes import Notes
from bayesnuis.results.numbers import read_level, with_term
from bayesnuis.results.paper.effects import Effects, ratios_of
from bayesnuis.results.paper.icc import icc_sentence
from bayesnuis.results.paper.prose import lowered
from bayesnuis.results.randomised import RandomisedResult
from bayesnuis.results.summary import Summary, format_estimates, p_clause
from bayesnuis.results.variance import Variance
from bayesnuis.results.weights import weight_matrix
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.means import Means
from bayesnuis.wedge.rollout import Wedge
from bayesnuis.wedge.structure import structure_sentence
from estimators.core.inference import Inference, joint_test, precision_weighted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BY_CELL = "Every cluster-period counts equally."
BY_INFORMATION = (
    "People count by the information that they carry. If the effect varies with cluster size, this is "
    "neither the average over people nor that over cluster-periods."
)
_STRUCTURES = {
    "constant": "assumed to be the same in every period and after any length of exposure",
    "duration": "for each length of exposure (duration 1 is the first treated period), assumed not to depend on "
    "calendar time",
    "period": "in each period, assumed not to depend on the length of exposure",
    "saturated": "in each period and for each length of exposure (duration 1 is the first treated period)",
}
_CLUSTERS_PER_WEIGHT = 15
_DIFFERENCE_WORDS = ("minus", "equally", "changed")
_RATIO_WORDS = ("divided by", "geometrically", "multiplied")
_SCALES = {"difference": "Difference in mean", "ratio": "Ratio of mean", "odds_ratio": "Odds ratio of"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WedgeResult(RandomisedResult):
    """Treatment effects in a stepped-wedge trial, and their average.

    Attributes
    ----------
    correlation : tuple of str
        The working correlations used.
    scale : str
        On a ratio scale, averages, contrasts, intervals and tests are formed on logarithms and transformed back.
    """

    _wedge: Wedge
    _method: Mapping[str, str]
    correlation: tuple[str, ...]
    scale: str = "difference"
    _by_duration: Deferred[pd.DataFrame] | None = None  # a file of format 1 has none of these
    _means: Deferred[Means] | None = None
    _balance: Deferred[pd.DataFrame] | None = None
    _HEADLINE = ("average",)

    @property
    @abstractmethod
    def _weighting(self) -> str:
        """A sentence on who counts how much."""

    def icc(self) -> pd.Series:
        """The estimates of `icc_interval`. They are missing where the rows cannot give them."""
        try:
            return self.icc_interval()["estimate"].rename("icc")
        except DataError:
            return pd.Series(np.nan, ["within_period", "between_period"], name="icc")

    def means(self, level: float = 0.95, *, compare: Callable[[float, float], float] | None = None) -> pd.DataFrame:
        """The standardised mean outcome, ``untreated`` and ``treated``, in each period that has an effect.

        The last two rows, with no period, weigh the periods as the average effect does.

        Parameters
        ----------
        compare : function, optional
            Of a treated and an untreated mean, such as ``lambda treated, untreated: 1 - treated / untreated``. Its
            value for each pair is then returned, with limits by the delta method.
        """
        if self._means is None:
            raise saved_before("means")
        if compare is None:
            return self._means(self.correction).table(read_level(level))
        if not callable(compare):
            raise DataError(f"compare={show(compare)} is not a function. Pass one of the treated and untreated means.")
        if self._wedge.effect in ("constant", "duration"):
            raise DataError(
                f"compare cannot be used with effect={show(self._wedge.effect)}: only a difference can be pooled over "
                'periods. Use effect="period" or "saturated".'
            )
        return self._means(self.correction).compared(compare, read_level(level))

    def balance(self) -> pd.DataFrame:
        """Each covariate's mean among the treated and the untreated in each period, and with no period over all.

        Strata are compared within themselves. ``standardised`` is the difference in the covariate's overall SDs.
        """
        if self._balance is None:
            raise DataError(
                "This result was saved without its balance. Run the analysis again, or save it with rows=True."
            )
        return self._balance().copy()

    def plot_balance(self) -> "Figure":
        """The standardised differences of `balance`."""
        from bayesnuis.wedge import plots

        return plots.balance(self.balance(), self._wedge.period_name)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the effects as `tidy` reports them, in its order and without the average."""
        names, inference = self._wedge.names, self._variance.inference
        if self.scale != "difference":
            ratios = np.exp(inference.estimate)
            inference = inference.delta(ratios, np.diag(ratios))
        return pd.DataFrame(inference.covariance, index=names, columns=names)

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
        """A weighted mean of the effects. The weights, as for `contrast`, are divided by their sum.

        ``"precision"`` gives the mean of least variance. Some of its weights may be negative, so it is meaningful
        only if all the effects are equal.
        """
        if isinstance(weights, str) and weights == "precision":
            return with_term("average", self._numbers(self._most_precise(), level))
        matrix = np.ones((1, len(self._wedge.keys))) if weights is None else self._weights(weights)
        if (matrix < 0).any():
            raise DataError(f"weights holds {show(float(matrix.min()))}. For negative weights, use contrast().")
        return self._combine("average", matrix / matrix.sum(axis=1, keepdims=True), level)

    def test(self, weights: Any = None) -> pd.DataFrame:
        """Test that all effects, or all the contrasts in ``weights``, are zero.

        It is an F test, or with ``small_sample="none"`` a Wald chi-square test (``df_denominator`` infinite).
        """
        matrix = np.eye(len(self._wedge.keys)) if weights is None else self._weights(weights)
        return self._joint_test(self._variance, matrix)

    def test_structure(self, simpler: str = "constant") -> pd.DataFrame:
        """Test whether a simpler effect structure would do, by the jackknife F test that its effects are equal.

        A large p-value is weak evidence for it when clusters are few. ``small_sample`` does not affect the test.
        A constant effect is tested against one that changes with the length of exposure.
        """
        structure = self._wedge.effect
        choose("simpler", simpler, ("constant", "duration", "period") if structure == "saturated" else ("constant",))
        if structure == "constant":
            if self._by_duration is None:
                raise DataError('This result was saved without that test. Fit effect="duration", and test that.')
            return self._by_duration().copy()
        keys = self._wedge.keys
        group = np.zeros(len(keys)) if simpler == "constant" else keys[:, int(simpler == "duration")]
        _, first, member = np.unique(group, return_index=True, return_inverse=True)
        differences = np.delete(np.eye(len(keys)) - np.eye(len(keys))[first[member]], first, axis=0)
        if not len(differences):
            raise DataError(
                f"In this design effect={show(structure)} and {show(simpler)} are the same model, so there is nothing "
                "to test. Report either."
            )
        variance = self._variance if self.correction == "jackknife" else self._revary("auto")
        table = self._joint_test(variance, differences)
        table.insert(0, "test", f"{variance.correction} F")
        return table.assign(robust=True)

    def plot(self, level: float = 0.95, simultaneous: bool = False) -> "Figure":
        """The effects with their intervals, beside their average."""
        from bayesnuis.wedge import plots

        label = f"{_SCALES[self.scale]} {self._wedge.outcome_name}"
        intervals = f"{100 * level:g}% {'simultaneous' if simultaneous else 'confidence'} intervals"
        return plots.effects(self._wedge, self.tidy(level, simultaneous), label, intervals, self.scale != "difference")

    def plot_design(self) -> "Figure":
        """The wedge: who is treated when, with the number of rows in each cell."""
        from bayesnuis.wedge import plots

        return plots.design(self._wedge)

    def _figures(self) -> dict[str, "Figure"]:
        return super()._figures() | {"The roll-out": self.plot_design()}

    def _to_save(self, rows: bool, posteriors: bool) -> Self:
        """A mean over few people can show their covariates, so the balance goes with the rows."""
        return replace(super()._to_save(rows, posteriors), _balance=self._balance if rows else None)

    def _effects(self) -> Effects:
        """For events, the overall means also give whichever of the difference and the ratio the effects are not."""
        wedge, inference, word = self._wedge, self._rows()[1], self.scale.replace("_", " ").capitalize()
        several, ratios = len(wedge.names) > 1, np.full(len(wedge.names) + 1, self.scale != "difference")
        names = [*(f"{word}, {name}" for name in wedge.names), f"{word}, average" if several else word]
        effects = Effects(names, inference.exponentiated(ratios), ratios).take([several] * len(wedge.names) + [True])
        with suppress(DataError):
            if self._means is not None and (means := self._means(self.correction)).link != "identity":
                untreated, treated = np.array([[len(means.keys) - 1], [2 * len(means.keys) - 1]])
                if self.scale != "difference":
                    difference = means.inference.differences(treated, untreated)
                    effects = effects.plus(Effects(["Difference of the overall means"], difference, np.zeros(1, bool)))
                if self.scale != "ratio":
                    effects = effects.plus(
                        ratios_of(["Ratio of the overall means"], means.inference, treated, untreated)
                    )
        return effects

    def _aim(self, facts: Mapping[str, str]) -> str:
        return "We estimated the " + lowered(facts["Estimand"]).removeprefix("the ")

    def _measure(self, term: str) -> tuple[str, bool]:
        return self.scale, self.scale != "difference"

    def _most_precise(self) -> Inference:
        count, clusters = len(self._wedge.keys), self._wedge.clusters
        best = precision_weighted(self._variance.inference)
        if best is None:
            raise DataError(
                f"{counted(clusters, 'cluster')} cannot give the covariance of {counted(count, 'effect')}, which "
                'weights="precision" needs. Leave out weights, or fit effect="constant".'
            )
        if count > 1 and clusters < _CLUSTERS_PER_WEIGHT * count:
            Notes().warn(
                f"The weights of {counted(count, 'effect')} are learned from only {counted(clusters, 'cluster')}, so "
                'this average is noisy and its interval may be too narrow. Fit effect="constant" instead.'
            )
        if count > 1 and (p_value := self.test_structure()["p_value"].iloc[0]) < 0.05:
            Notes().warn(
                f"The effects differ ({p_clause(p_value)}), so weighting them by precision may give no average of "
                "them at all. Leave out weights."
            )
        return best

    def _joint_test(self, variance: Variance, matrix: np.ndarray) -> pd.DataFrame:
        used = matrix.any(axis=0)
        _, values, directions = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True), full_matrices=False)
        test = joint_test(variance.inference.contrast(directions[values > 1e-10 * values[0]] * used))
        if np.isnan(test.statistic):
            raise DataError(
                f"{counted(self._wedge.clusters, 'cluster')} cannot support a joint test of "
                f"{counted(test.df, 'contrast')}: their covariance is singular or unknown. Pass fewer contrasts "
                "to test(), leaving out any effect that rests on one cluster."
            )
        return pd.DataFrame([asdict(test)])

    def _weights(self, weights: object) -> np.ndarray:
        table = self._wedge.labels.dropna(axis="columns")
        keys = [row[0] if len(row) == 1 else row for row in table.astype(object).itertuples(index=False, name=None)]
        return weight_matrix(weights, self._wedge.names, keys or ["effect"])

    def _combine(self, term: str, matrix: np.ndarray, level: float) -> pd.DataFrame:
        return with_term(term, self._numbers(self._variance.inference.contrast(matrix), level))

    def _numbers(self, inference: Inference, level: float) -> pd.DataFrame:
        table = super()._numbers(inference, level)
        if self.scale != "difference":
            with np.errstate(over="ignore"):
                table[["estimate", "conf_low", "conf_high"]] = np.exp(table[["estimate", "conf_low", "conf_high"]])
            table["std_error"] *= table["estimate"]
        return table

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        count = len(self._wedge.keys)
        keys = self._wedge.labels.reindex(range(count + 1))
        keys.insert(0, "term", ["effect"] * count + ["average"])
        return keys, self._variance.inference.contrast(np.vstack([np.eye(count), np.full(count, 1 / count)]))

    def _checks(self, level: float) -> dict[str, str]:
        """What the summary says of the ICC and the effect structure, or why it cannot."""
        facts = {}
        parts: list[tuple[str, Deferred | None, Callable]] = [
            ("ICC", self._icc, partial(icc_sentence, level=level)),
            ("Structure", self._by_duration, structure_sentence),
        ]
        for heading, part, sentence in parts:
            if part is not None:
                try:
                    facts[heading] = sentence(part())
                except DataError as error:
                    facts[heading] = str(error)
        return facts

    def _summary(self, level: float) -> Summary:
        wedge, tidy = self._wedge, self.tidy(level)
        table = format_estimates([*map(capitalised, wedge.names), "Average"], tidy, level)
        measure = ("the odds of " if self.scale == "odds_ratio" else "mean ") + wedge.outcome_name
        operation, averaged, verb = _DIFFERENCE_WORDS if self.scale == "difference" else _RATIO_WORDS

        _, estimate, _, interval, _ = table.iloc[-1]
        several = len(wedge.names) > 1
        subject = f"Averaged {averaged} over these effects, treatment" if several else "Treatment"
        reading = f"{subject} {verb} {measure} by {estimate}"
        if interval != "n/a":
            reading += f" ({table.columns[3]} {interval}, {p_clause(tidy['p_value'].iloc[-1])})"

        comparison = f"when treated ({wedge.arms[0]}) {operation} untreated ({wedge.arms[1]})"
        facts = {
            "Estimand": f"{capitalised(measure)} {comparison}, {_STRUCTURES[wedge.effect]}. {self._weighting}",
            **wedge.facts,
            **self._method,
            **self._checks(level),
            "Inference": self._variance.description,
        }
        title = f"Stepped-wedge trial: effect of {wedge.treatment_name} on {wedge.outcome_name}"
        return Summary(title, facts, table if several else table[:1], reading + ".", self.notes)
