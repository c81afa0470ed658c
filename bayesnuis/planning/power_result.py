"""The result of `power`: its table, its curves, and its sentence for the protocol."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesnuis.errors import DataError, choose, show, whole_number
from bayesnuis.planning.formula import Formula
from bayesnuis.planning.protocol import sentence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ANSWERS = ["effect", "clusters", "total_clusters", "size", "observations", "std_error", "df", "power"]
_WHOLE = ("clusters", "total_clusters", "size", "clusters_saved")


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """Its numbers are single for one scenario, and otherwise arrays in the order of `tidy`."""

    _table: pd.DataFrame
    _formulas: Mapping[tuple, Formula]
    _varied: Sequence[str]
    _unknown: str
    notes: tuple[str, ...]

    @property
    def power(self) -> Any:
        return self._numbers("power")

    @property
    def std_error(self) -> Any:
        """Of the effect as a difference, were the variances known."""
        return self._numbers("std_error")

    @property
    def effect(self) -> Any:
        return self._numbers("effect")

    @property
    def clusters(self) -> Any:
        """In each arm or sequence; in the smallest, if they differ."""
        return self._numbers("clusters")

    @property
    def size(self) -> Any:
        """The mean number of people in a cluster-period."""
        return self._numbers("size")

    def tidy(self) -> pd.DataFrame:
        """A row for each scenario: what varies between them, and then the answers.

        With ``r2``, ``clusters_saved`` is how many more it would take, in all, to have that power without covariates.
        With unequal sizes, ``weighting`` is that of `cluster_trial` for which the power is.
        """
        extras = ["clusters_saved"] * ("clusters_saved" in self._table) + ["weighting"] * bool(
            self._table["weighting"].dropna().ne("").any()
        )
        names = dict.fromkeys([*self._varied, *_ANSWERS, *extras])
        table = self._table[list(names)].rename(columns={"target": "target_power"})
        whole = [name for name in _WHOLE if name in table and not (table[name] % 1).any()]
        return table.astype({name: "Int64" if table[name].hasnans else int for name in whole})

    def sentence(self, row: int = 0) -> str:
        """For the protocol, with every assumption of that ``row`` of `tidy`."""
        formula, scenario = self._scenario(row)
        return sentence(formula, scenario.iloc[0])

    def summary(self) -> str:
        parts = [textwrap.fill(self.sentence(), 88) if len(self._table) == 1 else self._shown().to_string(index=False)]
        return "\n\n".join([*parts, *(textwrap.fill(note, 88) for note in self.notes)])

    def plot(self, against: str | None = None) -> "Figure":
        """What was found, against the longest list or the one named, with a curve for each combination of the others.

        For one scenario it draws power against the effect.
        """
        from bayesnuis.planning import plots

        table, varied, unknown = (
            self.tidy(),
            [name.replace("target", "target_power") for name in self._varied],
            self._unknown,
        )
        if not varied:
            formula, scenario = self._scenario(0)
            return plots.against_effect(formula, scenario)
        against = max(varied, key=lambda name: table[name].nunique()) if against is None else against
        return plots.curves(table, choose("against", against, varied), unknown, [n for n in varied if n != against])

    def plot_information(self, row: int = 0) -> "Figure":
        """How much the variance would grow, for that ``row`` of `tidy`, if one cluster were not seen in one period."""
        from bayesnuis.planning import plots

        formula, scenario = self._scenario(row)
        return plots.information(formula.scheme, *formula.information(scenario))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        one = len(self._table) == 1
        first = (
            f"<p>{escape(self.sentence())}</p>" if one else self._shown().to_html(index=False, border=0, max_rows=60)
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">{first}{notes}</div>'

    def _shown(self) -> pd.DataFrame:
        table = self.tidy().drop(columns=["observations", "df"])
        return table.assign(**{name: table[name].map("{:.3g}".format) for name in ("effect", "std_error", "power")})

    def _numbers(self, name: str) -> Any:
        values = self.tidy()[name]
        return values.tolist()[0] if len(values) == 1 else values.to_numpy(dtype=float)

    def _scenario(self, row: int) -> tuple[Formula, pd.DataFrame]:
        scenario = self._table.iloc[whole_number("row", row, 0) :][:1]
        if scenario["power"].isna().all():
            raise DataError(f"row={show(row)} is not a row of tidy() that has a power. Choose one that has.")
        return self._formulas[scenario["design"].item(), scenario["structure"].item()], scenario
