"""The result of an interference analysis."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, plain, saved_before, show
from bayesnuis.methods.interference.estimates import KEYS, TERMS, PolicyEstimates
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.numbers import number_columns, read_level, with_term
from bayesnuis.results.paper.effects import Effects, ratios_of
from bayesnuis.results.paper.prose import lowered
from bayesnuis.results.result import Result
from bayesnuis.results.summary import Summary, format_estimates
from bayesnuis.results.weights import weight_matrix
from bayesnuis.storage.deferred import Deferred
from estimators.core.bands import pointwise_level
from estimators.core.freedom import satterthwaite
from estimators.core.inference import Inference
from estimators.core.sandwich import PLAIN, with_own_df

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_ROWS = 60


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class InterferenceResult(Result):
    """Risks under treatment policies, and the direct, spillover and overall effects."""

    _estimates: PolicyEstimates
    _weights: pd.DataFrame
    _names: tuple[str, str, str]  # of the treatment, the outcome or time, and the event
    _facts: Mapping[str, str]
    _clusters: np.ndarray | None = None  # each size and number treated that occur, and how many clusters have them
    _HEADLINE = ("direct",)
    _SOURCE = "Lee et al. (2024), Nonparametric causal survival analysis with clustered interference."

    def tidy(self, level: float = 0.95, simultaneous: bool | str = False) -> pd.DataFrame:
        """The estimates, a row for each term, policy value and time. Effects at the reference itself are left out.

        With ``simultaneous=True``, the limits for one term under one policy hold at all its values and times
        together; with ``"all"``, the whole table's do. P-values are always pointwise, and risks have none.
        """
        return self._table(self._variance.inference, level, simultaneous, self._estimates.binary)

    def restricted_mean(self, level: float = 0.95, simultaneous: bool | str = False) -> pd.DataFrame:
        """As `tidy`, for the mean time free of the event up to each time. A positive effect is now a benefit.

        The three risks become ``restricted_mean``, ``restricted_mean_treated`` and ``restricted_mean_untreated``.
        """
        if not self._estimates.censored:
            raise DataError(f"outcome={show(self._names[1])} is not a time to an event. Pass time, event and times.")
        table = self._table(self._estimates.inference(self.correction, areas=True), level, simultaneous, False)
        return table.assign(term=table["term"].str.replace("risk", "restricted_mean"))

    def weights(self) -> pd.DataFrame:
        """How well the data support each policy value, for each of the three risks.

        ``effective_clusters`` is (sum W)^2 / sum W^2 for the clusters' weights W. ``mean_weight`` should be near 1.
        ``largest_share`` is the heaviest cluster's share, and ``floored`` the people that the censoring floor touches.
        """
        return self._weights.copy()

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the rows of `tidy`, with its number columns.

        Parameters
        ----------
        weights : list, dict, or a list of either
            A number per row, or a dict keyed by (term, policy, parameter, time), without the time for an uncensored
            outcome, or by the names in `vcov`.
        """
        keys = self._estimates.rows[KEYS[: 3 + self._estimates.censored]].itertuples(index=False, name=None)
        matrix = weight_matrix(weights, self._estimates.names(), list(keys))
        inference = with_own_df(self._variance.inference.contrast(matrix), self.correction, satterthwaite)
        return with_term("contrast", self._numbers(inference, level))

    def plot(
        self,
        against: str = "auto",
        terms: str | Sequence[str] = TERMS,
        policy: str | None = None,
        level: float = 0.95,
        simultaneous: bool | str = True,
    ) -> "Figure":
        """A panel for each policy and term, with its uniform band.

        Parameters
        ----------
        against : {"auto", "parameter", "time"}
            "auto" is whichever has more values.
        terms, policy
            Those to show; by default, all.
        """
        from bayesnuis.methods.interference import plots

        table = self.tidy(level, simultaneous)
        choose("against", against, ("auto", "parameter", "time")[: 2 + self._estimates.censored])
        table = table[table["term"].isin([choose("terms", t, TERMS) for t in np.atleast_1d(terms).tolist()])]
        if policy is not None:
            table = table[table["policy"] == choose("policy", policy, self._weights["policy"].unique().tolist())]
        if table.empty:
            raise DataError(f"There are no rows for {listing(np.atleast_1d(terms))}. List a second policy value.")
        if against == "auto":
            against = "time" if table["time"].nunique() > table.groupby("policy")["parameter"].nunique().max() else ""
        rows = self._estimates.rows
        moved = rows.groupby(["policy", "parameter"])["term"].agg(lambda own: "overall" in set(own))
        references = dict(moved.index[~moved].tolist())
        return plots.curves(table, references, against or "parameter", *self._plot_labels(level, simultaneous))

    def plot_risks(self, level: float = 0.95, simultaneous: bool | str = True) -> "Figure":
        """The risks if treated and if untreated together, against each policy's parameter, in a panel for each time."""
        from bayesnuis.methods.interference import plots

        return plots.risks(self.tidy(level, simultaneous), *self._plot_labels(level, simultaneous))

    def plot_design(self) -> "Figure":
        """The clusters' sizes and their shares treated, which say where a policy has data to stand on."""
        from bayesnuis.methods.interference import plots

        if self._clusters is None:
            raise saved_before("its clusters' sizes")
        return plots.design(self._clusters, self._names[0])

    def _plot_labels(self, level: float, simultaneous: bool | str) -> tuple[str, str, str]:
        """The names of the measure, the time and the limits."""
        measure = "Risk" if self._estimates.censored else f"Mean {self._names[1]}"
        bands = f"{100 * level:g}% {'uniform bands' if simultaneous else 'pointwise intervals'}"
        return measure, self._names[1], bands

    def _reopened(self) -> Self:
        """Any correction follows from the contributions."""
        return replace(self, _revary=Deferred(self._estimates.variance))

    def _term_names(self) -> list[str]:
        return self._estimates.names()

    def _effects(self) -> Effects:
        """For risks, each is also given as a ratio."""
        rows, inference, names = self._estimates.rows, self._variance.inference, self._estimates.names()
        wanted = (rows["minus"] >= 0).to_numpy()
        effects = Effects(names, inference, np.zeros(len(rows), dtype=bool)).take(wanted)
        if not self._estimates.binary:
            return effects
        risks = pd.Series(np.flatnonzero(~wanted), rows["plus"][~wanted])
        above, below = (risks[rows[side][wanted]].to_numpy() for side in ("plus", "minus"))
        return effects.plus(ratios_of([f"{name}, as a ratio" for name in effects.names], inference, above, below))

    def _without_covariates(self, arguments: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """Outside a two-stage trial the models stay, since they carry the other people's treatments."""
        if arguments.get("saturation") is not None:
            return super()._without_covariates(arguments)
        assert isinstance(self._nuisances, Nuisances)
        defaults = {role: None for role in ("propensity", "survival", "censoring") if role in self._nuisances.fitted}
        return {"covariates": (), "nuisance": "bayes"} | defaults if self._has_covariates() else None

    def _aim(self, facts: Mapping[str, str]) -> str:
        measure = lowered(facts["Estimand"].partition(" if treatment followed a policy")[0])
        policies = facts["Policies"].replace("The saturations of", "The policies were the saturations of", 1)
        for name, words in (("type_b", "Type B"), ("cips", "CIPS"), ("tpb", "TPB")):
            policies = re.sub(rf"\b{name} \((.*?)\): ", rf"Under the {words} policy (\1), ", policies)
        return (
            f"We estimated {measure} under treatment policies, for everyone and with a person's own treatment fixed, "
            "counting every cluster equally. The direct effect compares treated with untreated under one policy, and "
            f"the spillover and overall effects compare a policy with its reference. {policies}"
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Support for each policy": self.weights()}

    def _table(self, inference: Inference, level: float, simultaneous: bool | str, logit: bool) -> pd.DataFrame:
        rows, level = self._estimates.rows, read_level(level)
        levels = np.full(len(rows), level)
        if isinstance(simultaneous, str):
            choose("simultaneous", simultaneous, ["all"])
            levels[:] = pointwise_level(inference, level, self.seed)
        elif simultaneous:
            for places in rows.groupby(["policy", "term"]).indices.values():
                levels[places] = pointwise_level(inference.take(places), level, self.seed)
        numbers, risks = number_columns(inference, levels), (rows["minus"] < 0).to_numpy()
        if logit and self.correction not in PLAIN:
            inside = risks & (np.abs(inference.estimate - 0.5) < 0.5 - 1e-12)
            numbers[inside] = number_columns(inference, levels, "logit")[inside]
        return pd.concat([rows[KEYS], numbers.assign(p_value=numbers["p_value"].mask(risks))], axis="columns")

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        return self._estimates.rows[KEYS], self._variance.inference

    def _summary(self, level: float) -> Summary:
        tidy, (treatment, outcome, event) = self.tidy(level), self._names
        table = format_estimates(self._estimates.names(), tidy, level, untested="")
        shown, reading, hint = np.ones(len(tidy), dtype=bool), "", ""
        if len(tidy) > _SUMMARY_ROWS:
            shown = (tidy["time"].isna() | (tidy["time"] == tidy["time"].max())).to_numpy()
            shown = shown & (np.cumsum(shown) <= _SUMMARY_ROWS)
            hint = f"This shows {shown.sum()} of the {len(tidy):,} rows of tidy()."
        place = np.flatnonzero(shown & (tidy["term"] == "direct"))[0]
        row, (_, value, _, interval, _) = tidy.iloc[place], table.iloc[place]
        measure = f"risk by time {plain(row['time'])}" if self._estimates.censored else f"mean {outcome}"
        if value != "n/a":
            reading = (
                f"For example, under {row['policy']} {plain(row['parameter'])}, a person's own treatment changed their "
                f"{measure} by {value} ({table.columns[3]} {interval})."
            )
        title = f"Clustered interference: effects of {treatment} on {event if self._estimates.censored else outcome}"
        facts = {**self._facts, "Inference": self._variance.description}
        return Summary(title, facts, table[shown], reading, self.notes, hint, whole_table=table)
