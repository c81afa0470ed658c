"""What a simulation study shows, with the simulation error of each figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, plain
from bayesnuis.results.numbers import NUMBER_COLUMNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "mean_se": "Mean SE",
    "coverage": "Coverage",
    "power": "Power",
    "width": "Mean width",
}
_GROUP = ["scenario", "analysis"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """``runs`` has every run's estimates beside their ``truth``, or the ``error`` that stopped its analysis."""

    runs: pd.DataFrame
    level: float

    @property
    def failures(self) -> pd.DataFrame:
        """Each reason for which an analysis failed, commonest first."""
        counts = self.runs.dropna(subset="error").groupby([*_GROUP, "error"], sort=False).size()
        return counts.sort_values(ascending=False, kind="stable").rename("count").reset_index()

    def tidy(self) -> pd.DataFrame:
        """A row per scenario, analysis and term. Each measure has its simulation error in ``<measure>_error``.

        ``failed`` counts the runs with no estimate or no interval for that term. They count against ``power``, and
        are left out of the other measures. ``warned`` is the share of runs that raised a warning.
        """
        rows, keys = [], self._keys
        for names, own in self.runs.groupby(_GROUP, sort=False):
            runs, sound = own["run"].nunique(), own[own["error"].isna()]
            shared = {"runs": runs, "warned": own.groupby("run")["warned"].first().mean()}
            groups = sound.groupby([*_GROUP, *keys], sort=False, dropna=False) if len(sound) else [(names, sound)]
            rows += [
                dict(zip(_GROUP + keys, key, strict=False)) | shared | self._measures(g, runs) for key, g in groups
            ]
        measures = [name + end for name in MEASURES for end in ("", "_error")]
        return pd.DataFrame(rows).reindex(columns=[*_GROUP, *keys, "truth", "runs", "failed", "warned", *measures])

    def plot(
        self, measures: str | Sequence[str] = ("bias", "empirical_se", "coverage", "power"), **where: object
    ) -> "Figure":
        """Each measure with two simulation errors. ``where`` picks rows, as in ``plot("power", term="average")``.

        Scenarios named by numbers, such as sample sizes, run along the horizontal axis.
        """
        from bayesnuis.simulate import study_plots

        table = self.tidy()
        for key, value in where.items():
            chosen = table[table[choose("A keyword of plot", key, [*_GROUP, *self._keys])] == value]
            if chosen.empty:
                raise DataError(
                    f"No row has {key} = {plain(value)}. Choose from {listing(table[key].dropna().unique())}."
                )
            table = chosen
        names = [choose("measures", name, list(MEASURES)) for name in np.atleast_1d(measures).tolist()]
        return study_plots.measures(table, self._keys, {name: MEASURES[name] for name in names}, self.level)

    @property
    def _keys(self) -> list[str]:
        others = {*_GROUP, *NUMBER_COLUMNS, "run", "warned", "error", "truth"}
        return [name for name in self.runs if name not in others and self.runs[name].notna().any()]

    def _measures(self, own: pd.DataFrame, runs: int) -> dict[str, float]:
        if len(own):
            has_limits = own["conf_low"].notna() | self.runs["conf_low"].isna().all()
            own = own[own["estimate"].notna() & has_limits]
        if not len(own):
            return {"failed": runs, "power": 0.0}
        errors = own["estimate"] - own["truth"].fillna(0)
        judged = own["truth"].notna() & own["conf_low"].notna()
        rejected = np.append(own["p_value"] < 1 - self.level, np.zeros(max(runs - len(own), 0)))
        samples = {
            "bias": own["estimate"] - own["truth"],
            "empirical_se": (errors - errors.mean()) ** 2 * len(own) / max(len(own) - 1, 1),
            "mean_se": own["std_error"],
            "coverage": own["truth"].between(own["conf_low"], own["conf_high"]).astype(float).where(judged),
            "power": pd.Series(rejected if own["p_value"].notna().any() else [np.nan]),
            "width": own["conf_high"] - own["conf_low"],
        }
        result = {"truth": own["truth"].mean(), "failed": runs - own["run"].nunique()}
        for name, values in samples.items():
            result[name], result[f"{name}_error"] = values.mean(), values.sem()
        result["empirical_se"] **= 0.5
        result["empirical_se_error"] /= 2 * result["empirical_se"] or np.inf
        return result

    def _shown(self) -> pd.DataFrame:
        table = self.tidy()
        shown = table[
            [name for name in (*_GROUP, *self._keys) if name == "term" or table[name].nunique(dropna=False) > 1]
        ]
        shown = shown.astype(object).map(lambda value: "" if pd.isna(value) else plain(value))
        for name in (name for name in MEASURES if table[name].notna().any()):
            pairs = zip(table[name], table[f"{name}_error"], strict=True)
            shown[name] = ["" if np.isnan(value) else f"{value:z.3f} ({error:.3f})" for value, error in pairs]
        return shown.assign(failed=table["failed"])

    def _texts(self) -> list[str]:
        failed = [
            f"{count} failed ({scenario}, {name}): {error}" for scenario, name, error, count in self.failures[:5].values
        ]
        return [f"{self.runs['run'].nunique():,} runs, with simulation errors in brackets", *failed]

    def __repr__(self) -> str:
        title, *failed = self._texts()
        return "\n\n".join([title, self._shown().to_string(index=False), *failed])

    def _repr_html_(self) -> str:
        title, *failed = (f"<p>{escape(text)}</p>" for text in self._texts())
        table = self._shown().to_html(index=False, border=0, escape=True)
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{"".join(failed)}</div>'
