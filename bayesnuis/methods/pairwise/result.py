"""The result of a pairwise analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, saved_before
from bayesnuis.results.numbers import number_columns
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.randomised import RandomisedResult
from bayesnuis.results.summary import Summary, format_estimates
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from estimators.core.inference import Inference
from estimators.pairwise.estimate import WEIGHTINGS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TERMS = ("win", "loss", "net_benefit", "win_ratio", "win_odds")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PairwiseResult(RandomisedResult):
    """Wins, losses and their summaries, with each pair of clusters or each pair of people counting equally."""

    _breakdown: pd.DataFrame | None  # None for a difference or a real-valued score
    _names: tuple[str, str]  # of the treatment and the outcomes
    _facts: Mapping[str, str]
    _ties: Deferred[pd.DataFrame] | None = None  # a file of format 1 has neither
    _shorter: Deferred[list[Variance]] | None = None
    _HEADLINE = ("net_benefit", "win")
    _SOURCE = (
        "Chen and Li (2026), Optimal estimation of generalized causal effects in "
        "cluster-randomized trials with multiple outcomes."
    )

    def tidy(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, a row for each weighting and term. Ratios have limits and tests on the log scale.

        With ``simultaneous``, the limits hold for all rows together. P-values are always pointwise.
        For a ``difference`` contrast, the term "win" is treated minus control, and "loss" its negative.
        """
        table = super().tidy(level, simultaneous)
        return table if self._difference else table.assign(p_value=table["p_value"].where(self._is(*TERMS[2:])))

    def breakdown(self) -> pd.DataFrame:
        """The observed shares of pairs won and lost at each level of priority, and still tied after it.

        They are not adjusted for covariates, so they add up to the estimates of ``nuisance="none"``.
        """
        if self._breakdown is None:
            raise DataError(
                "A difference has no wins or ties to break down, nor has any real-valued score. Use a contrast such as "
                '{"outcome": ...}.'
            )
        return self._breakdown.copy()

    def by_level(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` as the contrast's parts are added one at a time, with no refit of a cross-fitted model.

        Each ``level`` adds an ``outcome``, and the last is the whole contrast. ``tie`` is the observed share of pairs
        that this outcome ties on its own. The limits and p-values take no account of the several looks.
        """
        if self._ties is None or self._shorter is None:
            raise saved_before("effects by level")
        ties = self._ties()
        fits = [*(replace(self, _variance=own) for own in self._shorter(self.correction)), self]
        table = pd.concat(
            fit.tidy(level).assign(level=own) for fit, own in zip(fits, ties["level"].unique(), strict=True)
        )
        return table.merge(ties)[["level", "outcome", *table.columns[:-1], "tie"]]

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the rows of `tidy`, with its number columns.

        ``weights`` is a number per row, a dict keyed by (term, weighting), or a list of either. For example,
        ``{("win", "individual"): 1, ("win", "cluster"): -1}`` asks whether the effect depends on cluster size.
        """
        return super().contrast(weights, level)

    def plot(self, weighting: str = "cluster", level: float = 0.95) -> "Figure":
        """The breakdown under one weighting, beside the effects and their intervals under both."""
        from bayesnuis.methods.pairwise import plots

        choose("weighting", weighting, WEIGHTINGS)
        shares = None if self._breakdown is None else self._breakdown.query("weighting == @weighting")
        return plots.wins(self.tidy(level), shares, self._names[1], f"{100 * level:g}% CI")

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {} if self._breakdown is None else {"Observed pairs by level": self._breakdown}

    @property
    def _terms(self) -> tuple[str, ...]:
        return TERMS[: len(self._variance.inference.estimate) // len(WEIGHTINGS)]

    @property
    def _difference(self) -> bool:
        return "net_benefit" not in self._terms

    def _is(self, *terms: str) -> np.ndarray:
        return self._rows()[0]["term"].isin(terms).to_numpy()

    def _numbers(self, inference: Inference, level: float) -> pd.DataFrame:
        table, ratios = super()._numbers(inference, level), self._is(*TERMS[3:])
        table[ratios] = number_columns(inference, level, "log")[ratios]
        return table

    def _effects(self) -> Effects:
        keys, inference = self._rows()
        words = keys["term"].map(lambda term: self._measure(term)[0].replace("_", " ").capitalize())
        effects = Effects((words + " (" + keys["weighting"] + ")").tolist(), inference, self._is(*TERMS[3:]))
        return effects.take(self._is("win") if self._difference else self._is(*TERMS[2:]))

    def _aim(self, facts: Mapping[str, str]) -> str:
        if self._difference:
            return super()._aim(facts)
        text = facts["Estimand"].replace("Take a person", "We compared each person", 1)
        text = text.replace(") and one from a control", ") with each from a control", 1)
        return text.replace(". Then win is", ". The win is", 1).replace("score and loss", "score and the loss", 1)

    def _measure(self, term: str) -> tuple[str, bool]:
        return "difference" if self._difference and term == "win" else term, term in TERMS[3:]

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        keys = pd.DataFrame([(term, way) for way in WEIGHTINGS for term in self._terms], columns=["term", "weighting"])
        return keys, self._variance.inference

    def _summary(self, level: float) -> Summary:
        tidy = self.tidy(level)
        table = format_estimates(self._term_names(), tidy, level, untested="")
        interval = table.columns[3]
        if self._difference:
            table = format_estimates([f"difference, {way}" for way in WEIGHTINGS], tidy[self._is("win")], level)
            _, value, _, limits, _ = table.iloc[0]
            reading = f"Counting clusters equally, {self._names[1]} is {value} ({interval} {limits})."
        else:
            _, value, _, limits, _ = table.iloc[2]
            win, loss = tidy["estimate"][:2]
            scores = f"wins {win:.1%} of comparisons and loses {loss:.1%}"
            if self._breakdown is None:
                scores = f"scores {table.iloc[0, 1]} and the control {table.iloc[1, 1]}"
            reading = (
                f"Counting clusters equally, the treated person {scores}: a net benefit of {value} "
                f"({interval} {limits})."
            )
        title = f"Pairwise comparisons: effect of {self._names[0]} on {self._names[1]}"
        return Summary(title, {**self._facts, "Inference": self._variance.description}, table, reading, self.notes)
