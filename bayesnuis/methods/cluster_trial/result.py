"""The result of a cluster trial's analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import choose, plain
from bayesnuis.methods.cluster_trial.estimates import RATIOS
from bayesnuis.results.numbers import number_columns, read_level
from bayesnuis.results.result import Result
from bayesnuis.results.summary import Summary, format_estimates, p_clause
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference, joint_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["term", "weighting", "arm", "subgroup", "time"]
_EFFECTS = ("difference", *RATIOS)
_MOST_ROWS = 16


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ClusterTrialResult(Result):
    """Each arm's mean, and its difference and ratios against the control, under each weighting."""

    _keys: pd.DataFrame
    _clusters: pd.DataFrame
    _names: Mapping[str, str]  # of the design, treatment, outcome, measure and subgroup
    _kind: str
    _facts: Mapping[str, str]
    _SOURCE = "Li, Tong, Fang, Cheng, Kahan and Wang (2025), Model-robust standardization in cluster-randomized trials."

    def tidy(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, a row for each subgroup, weighting, term and arm.

        Ratios have limits and tests on the log scale. With ``simultaneous``, the limits of one term and weighting hold
        for all its arms and subgroups together. P-values are always pointwise.
        """
        keys, inference = self._rows()
        levels = np.full(len(keys), read_level(level))
        for rows in keys.groupby(["term", "weighting"]).indices.values() if simultaneous else ():
            levels[rows] = pointwise_level(inference.take(rows), level, self.seed)

        table, ratios = number_columns(inference, levels), keys["term"].isin(RATIOS).to_numpy()
        table[ratios] = number_columns(inference, levels, "log")[ratios]
        means, limits = (keys["term"] == "mean").to_numpy(), ["conf_low", "conf_high"]
        table.loc[means, "p_value"] = np.nan
        if self._kind != "continuous":
            table.loc[means, limits] = table.loc[means, limits].clip(0, None if self._kind == "exposure" else 1)
        return pd.concat([keys.reindex(columns=_KEYS), table], axis="columns")

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the rows of `tidy`, with its number columns.

        ``weights`` is a number per row, a dict keyed by (term, weighting, arm) and any subgroup, or a list of either.
        For example, ``{("mean", "individual", "B"): 1, ("mean", "individual", "A"): -1}`` compares two active arms.
        """
        return super().contrast(weights, level)

    def test(self, term: str = "difference") -> pd.DataFrame:
        """Joint tests on the scale of ``term``, under each weighting.

        ``arms`` tests that no arm differs from the control, in each subgroup. ``interaction`` tests that the effects
        are the same in all the subgroups that could be estimated. ``cluster_size`` tests that the individual and
        cluster weightings have the same effects. Each is an F test or, with ``small_sample="none"``, a chi-square.
        """
        choose("term", term, [name for name in _EFFECTS if name in self._keys["term"].tolist()])
        columns = ["test", "weighting", "subgroup", "statistic", "df", "df_denominator", "p_value"]
        rows = [
            {
                "test": name,
                "weighting": weighting,
                "subgroup": subgroup,
                **asdict(joint_test(inference, typical_df=True)),
            }
            for name, weighting, subgroup, inference in self._tested(term)
        ]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, term: str = "difference", weighting: str = "individual", level: float = 0.95) -> "Figure":
        """Each cluster's observed mean by arm, beside a forest plot of ``term`` for the arms and subgroups."""
        from bayesnuis.methods.cluster_trial import plots

        choose("term", term, [name for name in self._keys["term"].unique() if name != "mean"])
        choose("weighting", weighting, list(self._keys["weighting"].unique()))
        tidy = self.tidy(level)
        tidy = tidy.assign(name=self._row_names())[tidy["weighting"] == weighting]
        label = f"{term.replace('_', ' ').capitalize()} ({100 * level:g}% CI), {weighting} weighting"
        return plots.arms_and_forest(self._clusters, tidy, term, self._names, label)

    def _tested(self, term: str) -> Iterator[tuple[str, object, object, Inference]]:
        keys = self._keys.reindex(columns=_KEYS).assign(place=range(len(self._keys)))
        scaled = self._variance.inference.on_scale("log" if term in RATIOS else "identity")
        keys = keys[(keys["term"] == term) & np.isfinite(scaled.std_error)]
        for weighting, rows in keys.groupby("weighting", sort=False):
            for subgroup, own in rows.groupby("subgroup", sort=False, dropna=False):
                yield "arms", weighting, subgroup, scaled.take(own["place"].to_numpy())
            first = rows.groupby("arm", sort=False)["place"].transform("first").to_numpy()
            if (later := rows["place"].to_numpy() != first).any():
                yield (
                    "interaction",
                    weighting,
                    np.nan,
                    scaled.differences(rows["place"].to_numpy()[later], first[later]),
                )
        person, cluster = (keys[keys["weighting"] == name] for name in ("individual", "cluster"))
        for subgroup, own in person.merge(cluster, on=["arm", "subgroup"]).groupby(
            "subgroup", sort=False, dropna=False
        ):
            yield (
                "cluster_size",
                None,
                subgroup,
                scaled.differences(own["place_x"].to_numpy(), own["place_y"].to_numpy()),
            )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Tests": self.test().dropna(axis="columns", how="all")}

    def _impersonal(self) -> Self:
        return replace(super()._impersonal(), _clusters=self._clusters.query("people > 1").reset_index(drop=True))

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        return self._keys, self._variance.inference

    def _row_names(self) -> list[str]:
        """Each row's arm and subgroup."""
        treatment = self._names["treatment"]
        names = [arm if isinstance(arm, str) else f"{treatment} = {plain(arm)}" for arm in self._keys["arm"]]
        if "subgroup" not in self._keys:
            return names
        groups = [f"{self._names['subgroup']} = {plain(label)}" for label in self._keys["subgroup"]]
        return [f"{group}: {name}" for group, name in zip(groups, names, strict=True)]

    def _summary(self, level: float) -> Summary:
        tidy, names = self.tidy(level), self._names
        words = tidy["term"].str.replace("_", " ").str.capitalize()
        labels = words + ", " + pd.Series(self._row_names()) + " (" + tidy["weighting"] + ")"
        ratios = tidy["term"].isin(RATIOS)
        whole = pd.concat(  # ratios have no units, and so their own rounding
            format_estimates(labels[own], tidy[own], level, untested="").set_axis(tidy.index[own])
            for own in (~ratios, ratios)
            if own.any()
        ).sort_index()

        shown, leading = pd.Series(True, tidy.index), tidy["weighting"] == "individual"
        differences = tidy["term"].isin(["difference", "main_effect"])
        for fewer in (leading | differences, ~ratios, leading, tidy["term"] != "mean"):
            shown = shown & fewer if shown.sum() > _MOST_ROWS else shown
        hint = "" if shown.all() else "tidy() has every term under every weighting."
        title = f"{names['design']}: effect of {names['treatment']} on {names['outcome']}"
        facts = {**self._facts, "Inference": self._variance.description}
        return Summary(title, facts, whole[shown], self._reading(tidy, whole), self.notes, hint, whole)

    def _reading(self, tidy: pd.DataFrame, whole: pd.DataFrame) -> str:
        tests, sentences = self.test(), []
        leading = tidy.query("term == 'difference' and weighting == 'individual'")
        joint = tests.query("weighting == 'individual'").drop_duplicates("test").set_index("test")["p_value"]
        if len(leading) == 1:
            _, value, _, limits, _ = whole.loc[leading.index[0]]
            sentences.append(
                f"For the average person, treatment changed the {self._names['measure']} by {value} "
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
        return " ".join(sentences)
