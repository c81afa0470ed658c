"""Risks and effects against a policy's parameter or against time, and the clusters behind them."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from bayesnuis.errors import plain
from bayesnuis.results.figures import COLOURS, GREY, MARKERS, literal, new_panels

_TITLES = {
    "risk": "Everyone",
    "risk_treated": "If treated",
    "risk_untreated": "If untreated",
    "direct": "Direct effect",
    "spillover_treated": "Spillover if treated",
    "spillover_untreated": "Spillover if untreated",
    "overall": "Overall effect",
}
_PARAMETERS = {
    "type_b": "Type B: chance of treatment",
    "cips": "CIPS: multiplier of the odds",
    "tpb": "TPB: least share treated",
}
_MOST_LINES = 6


def curves(
    table: pd.DataFrame, references: dict[str, float], against: str, measure: str, time_name: str, bands: str
) -> Figure:
    """``table`` is from `tidy`. Each policy starts a row of panels, and each value of the other key is a line."""
    by = "parameter" if against == "time" else "time"
    policies = dict(iter(table.fillna({"time": 0}).groupby("policy", sort=False)))
    counts = [rows["term"].nunique() for rows in policies.values()]
    width = min(4, max(counts))
    heights = [-(-count // width) for count in counts]
    figure, grid = new_panels(sum(heights), width)
    for (name, rows), panels in zip(policies.items(), np.split(grid, np.cumsum(heights)[:-1]), strict=True):
        labels = {"time": literal(time_name), "parameter": _PARAMETERS.get(name, literal(name))}
        values, order = rows[by].unique(), pd.Index(rows["parameter"].unique())
        values = values[np.unique(np.linspace(0, len(values) - 1, _MOST_LINES).round().astype(int))]
        terms = [term for term in _TITLES if term in set(rows["term"])]
        for axes, term in zip(panels.flat, terms, strict=False):
            for place, value in enumerate(values):
                colour = COLOURS[place] if len(values) <= 3 else colormaps["viridis"](0.85 * place / (len(values) - 1))
                own = rows[(rows["term"] == term) & (rows[by] == value)]
                if against == "parameter" and name in references and term not in list(_TITLES)[:4]:
                    zero = {"parameter": [references[name]], "estimate": 0.0, "conf_low": 0.0, "conf_high": 0.0}
                    own = pd.concat([own, pd.DataFrame(zero)]).sort_values("parameter", key=order.get_indexer)
                _line(axes, own, against, colour, literal(plain(value)), place, len(values))
            effect = not term.startswith("risk")
            if effect:
                axes.axhline(0, color=GREY, linewidth=0.8)
            ylabel = f"Difference in {measure[0].lower()}{measure[1:]}" if effect else measure
            axes.set(title=_TITLES[term], xlabel=labels[against], ylabel=literal(textwrap.fill(ylabel, 26)))
        spare = list(panels.flat)[len(terms) :]
        for axes in spare:
            axes.set_axis_off()
        if table[by].notna().any() and (spare or len(values) > 1):
            handles = panels[0, 0].get_legend_handles_labels()
            style = {"loc": "center"} if spare else {"fontsize": "small", "title_fontsize": "small"}
            (spare or panels.flat)[0].legend(*handles, title=labels[by], frameon=False, **style)
    figure.suptitle(f"Estimates with {bands}", fontsize="medium")
    return figure


def risks(table: pd.DataFrame, measure: str, time_name: str, bands: str) -> Figure:
    """A row of panels for each policy, with at most four of the times."""
    times, policies = table["time"].unique(), table.groupby("policy", sort=False)
    times = times[np.unique(np.linspace(len(times) - 1, 0, 4).round().astype(int))]
    figure, grid = new_panels(len(policies), len(times), 3.4, 2.8)
    for (name, rows), panels in zip(policies, grid, strict=True):
        for axes, time in zip(panels, times, strict=True):
            own = rows if pd.isna(time) else rows[rows["time"] == time]
            for place, term in enumerate(("risk_treated", "risk_untreated")):
                _line(axes, own[own["term"] == term], "parameter", COLOURS[place], _TITLES[term], place, 2)
            title = "" if pd.isna(time) else literal(f"By {time_name} {plain(time)}")
            axes.set(title=title, xlabel=_PARAMETERS.get(str(name), literal(str(name))), ylabel=literal(measure))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"Estimates with {bands}", fontsize="medium")
    return figure


def design(kinds: np.ndarray, treatment: str) -> Figure:
    """``kinds`` has a row for each size and number treated, with the clusters that have them."""
    sizes, treated, counts = kinds.T
    shares, label = treated / sizes, literal(f"Share with {treatment}")
    figure, ((by_size, by_share, both),) = new_panels(1, 3, 3.4, 3)
    edges = np.arange(sizes.min(), sizes.max() + (step := 1 + np.ptp(sizes) // 30) + 1, step) - 0.5
    by_size.hist(sizes, edges, weights=counts, color=COLOURS[0])
    by_size.set(xlabel="People in a cluster", ylabel="Clusters")
    by_share.hist(shares, np.linspace(-0.025, 1.025, 22), weights=counts, color=COLOURS[0])
    by_share.set(xlabel=label, ylabel="Clusters")
    both.scatter(sizes, shares, 8 + 90 * counts / max(counts.max(), 5), COLOURS[0], alpha=0.4, linewidths=0)
    both.set(xlabel="People in a cluster", ylabel=label, ylim=(-0.05, 1.05))
    return figure


def _line(axes: Axes, rows: pd.DataFrame, against: str, colour: object, label: str, place: int, lines: int) -> None:
    """One of a panel's ``lines``: with a band, or with bars that stand beside the other lines'."""
    x, low, high = (rows[name].infer_objects().to_numpy() for name in (against, "conf_low", "conf_high"))
    named = x.dtype.kind not in "iuf"  # named saturations and tuples have nothing between them
    marker = MARKERS[place % len(MARKERS)] if named or len(x) < 15 else ""
    if named:
        x = np.array([literal(plain(value)) for value in x])
    style: dict = {"linestyle": "" if named else "-", "marker": marker, "markersize": 4}
    (line,) = axes.plot(x, rows["estimate"], color=colour, label=label, **style)
    if len(x) > 2 and not named:
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        return
    inches = 0.07 * (place - (lines - 1) / 2)
    beside = axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
    for drawn in (line, axes.vlines(x, low, high, color=colour, alpha=0.6)):
        drawn.set_transform(beside)
    axes.margins(x=0.15)
