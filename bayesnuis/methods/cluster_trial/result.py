"""The result of a cluster trial's analysis."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import BayesnuisError, DataError, choose, flag, plain, show
from bayesnuis.methods.cluster_trial.estimates import RATIOS
from bayesnuis.methods.cluster_trial.joint_tests import joint_tests
from bayesnuis.methods.cluster_trial.losses import TrialLosses
from bayesnuis.methods.cluster_trial.timeline import TimeToEvent
from bayesnuis.results.numbers import number_columns, read_level
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.randomised import RandomisedResult
from bayesnuis.results.summary import Summary, format_estimates, p_clause
from bayesnuis.results.tipping import TippingPoint, tipping_point
from bayesnuis.survival.events import read_times
from bayesnuis.tables.columns import locate_label
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["term", "weighting", "arm", "subgroup", "time"]
_EFFECTS = ("difference", *RATIOS)
_MOST_ROWS = 16


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ClusterTrialResult(RandomisedResult):
    """Each arm's mean, and its difference and ratios against the control, under each weighting."""

    _keys: pd.DataFrame
    _clusters: pd.DataFrame
    _names: Mapping[str, str]  # of the design, treatment, outcome, measure and subgroup
    _kind: str
    _facts: Mapping[str, str]
    _in_time: TimeToEvent | None = None
    _HEADLINE = ("difference",)
    _SOURCE = "Li, Tong, Fang, Cheng, Kahan and Wang (2025), Model-robust standardization in cluster-randomized trials."

    def tidy(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, a row for each subgroup, time, weighting, term and arm.

        Ratios have limits and tests on the log scale. With ``simultaneous``, the limits of one term and weighting hold
        for all its arms, subgroups and times together. P-values are always pointwise.
        """
        limits = {"continuous": (None, None), "exposure": (0, None)}.get(self._kind, (0, 1))
        return self._table(*self._rows(), level, simultaneous, limits)

    def restricted_mean(self, time: Any = None, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """As `tidy`, for the mean time free of the event up to ``time``. A positive difference is now a benefit.

        ``time`` is a number or a list, by default the analysis's ``times``. After a competing event, a person stays
        free of this one.
        """
        in_time = self._time_to_event()
        times = in_time.times if time is None else read_times(time, "time")
        return self._table(*in_time.restricted_means(self.correction, times), level, simultaneous, (0, None))

    def curves(self, level: float = 0.95, simultaneous: bool = True) -> pd.DataFrame:
        """Each arm's risk and its difference from the control's, from time 0 to the last, with the numbers at risk.

        Each curve's limits hold at all its times together, unless ``simultaneous=False``. They begin at an arm's fifth
        event, and those of risks are formed on the logit scale.
        """
        seed = self.seed if simultaneous else None
        table = self._time_to_event().curve_table(self.correction, read_level(level), seed)
        return table.reindex(columns=list(dict.fromkeys([*_KEYS, *table])))

    def hazard_ratio(self, level: float = 0.95, *, adjusted: bool | None = None) -> pd.DataFrame:
        """Each arm's against the control, from a Cox model of all the follow-up. It assumes proportional hazards.

        The model is stratified by ``strata``, and the standard errors follow the design, as those of `tidy` do. By
        default it is ``adjusted`` for the covariates if the risks are, and is then conditional on them. With competing
        risks it is the ratio of the cause's own hazards, and need not point the same way as the risks.
        """
        in_time = self._time_to_event()
        adjusted = in_time.adjusted if adjusted is None else flag("adjusted", adjusted)
        keys, logs = in_time.hazard_ratios(f"{self.correction}/{'adjusted' if adjusted else 'unadjusted'}")
        table = number_columns(logs.exponentiated(np.ones(len(keys), dtype=bool)), read_level(level), "log")
        assumes = f"proportional {'cause-specific ' * in_time.competing}hazards"
        return pd.concat([keys, table], axis="columns").assign(adjusted=adjusted, assumes=assumes)

    def tipping_point(
        self, arm: Any = None, shifts: Any = None, level: float = 0.95, *, weighting: str = "individual"
    ) -> TippingPoint:
        """Shift one arm's lost outcomes from what missing at random implies, and find where each conclusion turns.

        It follows the differences from the control, needs ``missing="model"``, and refits no model.

        Parameters
        ----------
        arm : optional
            The arm whose lost outcomes are shifted. By default, in each comparison, the one that is not the control.
        shifts : list of numbers, optional
            In the outcome's units. By default they reach past the turn. A chance is never shifted past 0 or 1.
        """
        losses = self._modelled_losses()
        assert isinstance(losses, TrialLosses)
        choose("weighting", weighting, list(self._keys["weighting"].unique()))
        arms, wanted = losses.trial.arms, (self._keys["term"] == "difference") & (self._keys["weighting"] == weighting)
        shifted = (arms.described(1) if len(arms) == 2 else "any arm but the control"), arms.rows.codes > 0
        if arm is not None:
            place = locate_label("arm", arm, arms.labels, f"treatment={show(arms.rows.name)}")
            shifted = arms.described(place), arms.rows.codes == place
            wanted &= (self._keys["arm"] == arms.labels[place]) | (place == 0)
        rows = np.flatnonzero(wanted)

        def effects(shift: np.ndarray) -> Inference:
            return losses.inference(shift, self.correction).take(rows)

        names = [self._row_names()[row] for row in rows]
        keys = self._keys.iloc[rows].reindex(columns=_KEYS[:-1])
        return tipping_point(losses, effects, keys, names, shifted, shifts, read_level(level))

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the rows of `tidy`, with its number columns.

        ``weights`` is a number per row, a dict keyed by (term, weighting, arm) and any subgroup and time, or a list of
        either. For example, ``{("mean", "individual", "B"): 1, ("mean", "individual", "A"): -1}`` compares two arms.
        """
        return super().contrast(weights, level)

    def test(self, term: str = "difference") -> pd.DataFrame:
        """Joint tests on the scale of ``term``, under each weighting and at each time.

        ``arms`` tests that no arm differs from the control, in each subgroup. ``interaction`` tests that the effects
        are the same in all the subgroups that could be estimated. ``cluster_size`` tests that the individual and
        cluster weightings have the same effects. Each is an F test or, with ``small_sample="none"``, a chi-square.
        """
        choose("term", term, [name for name in _EFFECTS if name in self._keys["term"].tolist()])
        return joint_tests(self._keys.reindex(columns=_KEYS), self._variance.inference, term)

    def plot(self, term: str | None = None, weighting: str = "individual", level: float = 0.95) -> "Figure":
        """Each cluster's observed mean by arm, beside a forest plot of ``term``: by default, the difference.

        For a time to an event it draws the `curves` or, if a term is named, its forest plot.
        """
        from bayesnuis.methods.cluster_trial import plots

        choose("weighting", weighting, list(self._keys["weighting"].unique()))
        if term is None and self._in_time is not None:
            curves = self.curves(level).query("term == 'mean'")
            title = f"{100 * level:g}% simultaneous bands, {weighting} weighting"
            return plots.risk_curves(curves[curves["weighting"] == weighting], self._in_time, self._names, title)
        term = "difference" if term is None else term
        choose("term", term, [name for name in self._keys["term"].unique() if name != "mean"])
        tidy = self.tidy(level)
        tidy = tidy.assign(name=self._row_names())[tidy["weighting"] == weighting]
        label = f"{term.replace('_', ' ').capitalize()} ({100 * level:g}% CI), {weighting} weighting"
        if self._in_time is not None:
            return plots.forest(tidy, term, label)
        return plots.arms_and_forest(self._clusters, tidy, term, self._names, label)

    def _table(
        self, keys: pd.DataFrame, inference: Inference, level: float, simultaneous: bool, limits: tuple
    ) -> pd.DataFrame:
        """``limits`` are those of a mean."""
        levels = np.full(len(keys), read_level(level))
        for rows in keys.groupby(["term", "weighting"]).indices.values() if simultaneous else ():
            levels[rows] = pointwise_level(inference.take(rows), level, self.seed)

        table, ratios = number_columns(inference, levels), keys["term"].isin(RATIOS).to_numpy()
        table[ratios] = number_columns(inference, levels, "log")[ratios]
        means, ends = (keys["term"] == "mean").to_numpy(), ["conf_low", "conf_high"]
        table.loc[means, "p_value"] = np.nan
        table.loc[means, ends] = table.loc[means, ends].clip(*limits)
        return pd.concat([keys.reindex(columns=_KEYS), table], axis="columns")

    def _time_to_event(self) -> TimeToEvent:
        if self._in_time is None:
            raise DataError(
                f"outcome={show(self._names['outcome'])} is not a time to an event. Pass time, event and times."
            )
        return self._in_time

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Tests": self.test()}
        if self._in_time is not None:
            tables["Restricted mean time free of the event"] = self.restricted_mean().query("weighting == 'individual'")
            with suppress(BayesnuisError):
                tables["Hazard ratio"] = self.hazard_ratio()
        return {heading: table.dropna(axis="columns", how="all") for heading, table in tables.items()}

    def _impersonal(self) -> Self:
        return replace(super()._impersonal(), _clusters=self._clusters.query("people > 1").reset_index(drop=True))

    def _measure(self, term: str) -> tuple[str, bool]:
        return term, term in RATIOS

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        return self._keys, self._variance.inference

    def _row_names(self) -> list[str]:
        """Each row's arm, subgroup and time."""
        treatment = self._names["treatment"]
        names = [arm if isinstance(arm, str) else f"{treatment} = {plain(arm)}" for arm in self._keys["arm"]]
        if self._in_time is not None:
            times = (f"by {self._in_time.name} {plain(time)}" for time in self._keys["time"])
            names = [f"{name}, {time}" for name, time in zip(names, times, strict=True)]
        if "subgroup" not in self._keys:
            return names
        groups = [f"{self._names['subgroup']} = {plain(label)}" for label in self._keys["subgroup"]]
        return [f"{group}: {name}" for group, name in zip(groups, names, strict=True)]

    def _labels(self) -> pd.Series:
        keys = self._keys.reset_index(drop=True)
        words = keys["term"].str.replace("_", " ").str.capitalize()
        words = words if self._in_time is None else words.replace("Mean", "Risk")
        return words + ", " + pd.Series(self._row_names()) + " (" + keys["weighting"] + ")"

    def _effects(self) -> Effects:
        ratios = self._keys["term"].isin(RATIOS).to_numpy()
        wanted = (self._keys["term"] != "mean").to_numpy() & ~(ratios & (self._kind == "continuous"))
        return Effects(self._labels().tolist(), self._variance.inference, ratios).take(wanted)

    def _summary(self, level: float) -> Summary:
        tidy, names = self.tidy(level), self._names
        labels, ratios = self._labels(), tidy["term"].isin(RATIOS)
        whole = pd.concat(  # ratios have no units, and so their own rounding
            format_estimates(labels[own], tidy[own], level, untested="").set_axis(tidy.index[own])
            for own in (~ratios, ratios)
            if own.any()
        ).sort_index()

        shown, leading = pd.Series(True, tidy.index), tidy["weighting"] == "individual"
        differences = tidy["term"].isin(["difference", "main_effect"])
        latest = tidy["time"].isna() | (tidy["time"] == tidy["time"].max())
        for fewer in (leading | differences, ~ratios, leading, latest, tidy["term"] != "mean"):
            shown = shown & fewer if shown.sum() > _MOST_ROWS else shown
        hint = "" if shown.all() else "tidy() has every term under every weighting."
        if self._in_time is not None:
            hint = f"{hint} See also plot(), restricted_mean() and hazard_ratio().".strip()
        title = f"{names['design']}: effect of {names['treatment']} on {names['outcome']}"
        facts = {**self._facts, "Inference": self._variance.description}
        return Summary(title, facts, whole[shown], self._reading(tidy, whole), self.notes, hint, whole)

    def _reading(self, tidy: pd.DataFrame, whole: pd.DataFrame) -> str:
        tests, sentences, measure, when = self.test(), [], self._names["measure"], ""
        if self._in_time is not None:
            last, measure = self._in_time.times[-1], "risk"
            tests, tidy = tests[tests["time"] == last], tidy[tidy["time"] == last]
            when = f"By {self._in_time.name} {plain(last)}: "
        leading = tidy.query("term == 'difference' and weighting == 'individual'")
        joint = tests.query("weighting == 'individual'").drop_duplicates("test").set_index("test")["p_value"]
        if len(leading) == 1:
            _, value, _, limits, _ = whole.loc[leading.index[0]]
            sentences.append(
                f"For the average person, treatment changed the {measure} by {value} "
                f"({whole.columns[3]} {limits}, {p_clause(leading['p_value'].item())})."
            )
        elif "interaction" in joint:
            sentences.append(
                f"Test that the difference is the same in every subgroup: {p_clause(joint['interaction'])}."
            )
        elif "arms" in joint and "subgroup" not in self._keys:
            sentences.append(f"Test that no arm differs from the control: {p_clause(joint['arms'])}.")
        sizes = tests.query("test == 'cluster_size'")["p_value"]
        if (least := sizes.min() * len(sizes)) < 0.05:
            sentences.append(
                f"The individual and cluster weightings differ by more than chance explains ({p_clause(least)}): the "
                "effect seems to depend on a cluster's size, so report the one that the protocol names."
            )
        text = " ".join(sentences)
        return when + text[0].lower() + text[1:] if when and text else text
