"""The part of every result that gives a manuscript's tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnuis.errors import BayesnuisError, saved_before
from bayesnuis.notes import Notes
from bayesnuis.results.numbers import read_level
from bayesnuis.results.paper import describe, effects, flow
from bayesnuis.results.paper.call import Call
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.paper.icc import icc_table, sample_components
from bayesnuis.results.paper.layout import WITHHELD, laid_out
from bayesnuis.results.paper.sample import Sample
from bayesnuis.results.privacy import FEWEST
from bayesnuis.results.report import Section
from bayesnuis.storage.deferred import Deferred
from estimators.wedge.components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = {"baseline": describe.baseline, "outcome": describe.outcomes, "flow": flow.flow}
_POOLED = "The rows for all together are not standardised, so they may differ for reasons other than treatment."
_PARTS = {
    "_described": "baseline table, outcome table or flow",
    "_icc": "ICC with an interval",
    "_unadjusted": "unadjusted estimate",
    "_priors": "table of priors",
    "_call": "record of its call",
}


def deferred_tables(sample: Callable[[], Sample]) -> Deferred[pd.DataFrame]:
    return Deferred(lambda name: _TABLES[name](sample()), tuple(_TABLES))


def deferred_components(sample: Callable[[], Sample], periods: bool = False) -> Deferred[Components]:
    """For the ICC. With ``periods``, those are the sample's ``within``."""
    return Deferred(lambda _: sample_components(sample(), periods), ("",))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tabulated(ABC):
    """A file of format 1 has none of these fields. ``_unadjusted`` is None in a new one if nothing was adjusted for."""

    _described: Deferred[pd.DataFrame] | None = None
    _icc: Deferred[Components] | None = None
    _unadjusted: Deferred[Effects] | None = None  # by correction
    _priors: Deferred[pd.DataFrame] | None = None
    _call: Call | None = None

    @property
    @abstractmethod
    def correction(self) -> str: ...

    @abstractmethod
    def _effects(self) -> Effects:
        """Those that a paper reports: for a binary outcome, both absolute and relative."""

    def baseline_table(self, tidy: bool = False) -> pd.DataFrame:
        """The clusters and people analysed, and their covariates, by arm or sequence. It has no p-values.

        Someone seen several times counts once. A covariate of whole clusters is described over the clusters.

        Parameters
        ----------
        tidy : bool
            One number to a row, in place of text laid out for print.
        """
        table = self._part("_described")("baseline")
        if tidy:
            return table[describe.COLUMNS].rename(columns={"part": "unit"})
        return laid_out(table, "Characteristic", with_sizes=False).drop(columns="part")

    def outcome_table(self, tidy: bool = False) -> pd.DataFrame:
        """The outcomes as observed, by arm, in each period, stage or subgroup and over all of them.

        Parameters
        ----------
        tidy : bool
            One number to a row, in place of text laid out for print.
        """
        table = self._part("_described")("outcome")
        if tidy:
            return table[describe.COLUMNS].rename(columns={"part": "within"})
        shown = laid_out(table, "Outcome", with_sizes=True)
        return shown.rename(columns={"part": "Within"}) if shown["part"].nunique() > 1 else shown.drop(columns="part")

    def flow(self) -> pd.DataFrame:
        """Clusters and people supplied, left out and analysed, by arm or sequence.

        It knows only the table that was supplied, and so nothing of those screened or never recorded.
        """
        return self._part("_described")("flow").copy()

    def plot_flow(self) -> "Figure":
        """`flow` as a diagram."""
        from bayesnuis.results.paper import flow_plot

        return flow_plot.diagram(self.flow())

    def effect_table(self, level: float = 0.95, tidy: bool = False) -> pd.DataFrame:
        """The effects without covariates, on the same rows, beside those with them.

        A binary outcome's are both absolute and relative. The first call runs the unadjusted analysis.

        Parameters
        ----------
        tidy : bool
            The number columns of `tidy`, with a row for each ``effect`` and ``analysis``, in place of text.
        """
        numbers, trouble = self._effect_numbers(read_level(level))
        if trouble:
            Notes().warn(trouble)
        return numbers if tidy else effects.side_by_side(numbers, level)

    def icc_interval(self, level: float = 0.95) -> pd.DataFrame:
        """The correlation of two people in a cluster, in one period and in adjacent ones, before covariates.

        With ``individual``, a third row is that of one person's outcomes. The estimates are posterior medians, with
        credible intervals, from a Gaussian model of the outcome on its own scale, given period and treatment. A
        stepped wedge's are given its strata too. With several outcomes, they are of the first.
        """
        return icc_table(self._part("_icc")(), read_level(level))

    def priors(self) -> pd.DataFrame:
        """Every prior of the `Bayes` models and of a wedge's weights, as used: in outcome SDs, or on the link scale."""
        return self._part("_priors")().copy()

    def call(self) -> str:
        """The Python call that gives this result again, with its seed."""
        return self._part("_call").text(self.correction)

    def _part(self, name: str) -> Any:
        if (part := getattr(self, name)) is None:
            raise saved_before(f"its {_PARTS[name]}")
        return part

    def _effect_numbers(self, level: float) -> tuple[pd.DataFrame, str]:
        """And why there are no unadjusted ones, if that is not because these are."""
        own = self._effects().numbers(level)
        analyses, trouble = {"adjusted": own}, ""
        if self._call is None:
            analyses, trouble = {"estimate": own}, f"This result was saved before it had its {_PARTS['_unadjusted']}."
        elif self._unadjusted is None:
            analyses = {"unadjusted": own}
        else:
            try:
                crude = self._unadjusted(self.correction).numbers(level)
                analyses = {"unadjusted": crude[crude["effect"].isin(own["effect"])]} | analyses
            except BayesnuisError as error:
                trouble = f"There is no unadjusted estimate. {error}"
        table = pd.concat([rows.assign(analysis=name) for name, rows in analyses.items()], ignore_index=True)
        table = table.iloc[np.argsort(pd.Index(own["effect"]).unique().get_indexer(table["effect"]), kind="stable")]
        return table[["effect", "analysis", *own.columns[1:]]].reset_index(drop=True), trouble

    def _impersonal_tables(self) -> Deferred[pd.DataFrame] | None:
        if self._described is None:
            return None
        tables = self._described.settled()
        known = {name: own if name == "flow" else describe.impersonal(own) for name, own in tables.known.items()}
        return replace(tables, known=known)

    def _participants(self) -> Iterator[Section]:
        """For the report."""
        if self._described is None:
            lacking = [words for name, words in _PARTS.items() if getattr(self, name) is None]
            text = f"This result was saved by an earlier version, and has no {'; no '.join(lacking)}."
            yield Section("Not in this file", f"{text} Run the analysis again for them.")
            return
        counts = self.flow()
        counts = counts[counts[describe.ALL] > 0].rename_axis("").reset_index()
        yield Section("Flow", table=counts, figures={"Clusters and people supplied and analysed": self.plot_flow()})
        for heading, table in (("Baseline", self.baseline_table()), ("Outcomes as observed", self.outcome_table())):
            withheld = f"{WITHHELD} Withheld, since it describes fewer than {FEWEST} people."
            texts = [_POOLED] * ("Within" in table) + [withheld] * bool((table == WITHHELD).any(axis=None))
            yield Section(heading, " ".join(texts), table)

    def _effect_sections(self) -> Iterator[Section]:
        numbers, trouble = self._effect_numbers(0.95)
        yield Section("Effects", trouble, effects.side_by_side(numbers, 0.95))
        if self._icc is not None:
            try:
                table = self.icc_interval().dropna()
            except BayesnuisError as error:
                yield Section("Intracluster correlation", str(error))
                return
            names = ["two people in a cluster"] if len(table) == 1 else [own.replace("_", " ") for own in table.index]
            cells = [f"{value:.3f} ({low:.3f} to {high:.3f})" for value, low, high in table.to_numpy()]
            shown = pd.DataFrame({"Of": names, "ICC (95% credible interval)": cells})
            yield Section("Intracluster correlation", "Before covariates, on the outcome's own scale.", shown)

    def _provenance(self) -> Iterator[Section]:
        if self._priors is not None and len(priors := self.priors()):
            terms = priors.groupby(["nuisance", "on", "prior"], sort=False)["term"].agg(", ".join).reset_index()
            text = "In outcome SDs for a Gaussian model, and otherwise on the link's scale."
            if (priors["on"] == "d").any():
                text += " A cluster's effects at the trial's two ends correlate exp(-d²)."
            yield Section("Priors", text, terms.rename(columns={"term": "terms"}))
        if self._call is not None:
            yield Section("To run it again", code=self.call())
