"""Wins and losses by level of priority, and the effects with their intervals."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayesnuis.results.figures import BLUE, COLOURS, GREY, MARKERS, ORANGE, PALE, literal, log_axis, new_panels


def wins(tidy: pd.DataFrame, shares: pd.DataFrame | None, outcomes: str, interval: str) -> Figure:
    """``shares`` is one weighting's breakdown, or None for a difference or a real-valued score."""
    if shares is None:
        figure, grid = new_panels(1, 1, 6, 2.5)
        scores = {"win": "Treated", "loss": "Control", "net_benefit": "Net benefit"}
        terms = scores if "net_benefit" in set(tidy["term"]) else {"win": "Treated minus\ncontrol"}
        measure = f"Mean score for {outcomes}" if terms is scores else outcomes
        _effects(grid[0, 0], tidy, terms, f"{literal(measure)} ({interval})", 0)
    else:
        figure, grid = new_panels(1, 3, 3.9, 1.8 + 0.45 * len(shares))
        _levels(grid[0, 0], shares)
        _effects(
            grid[0, 1], tidy, {"win": "Win", "loss": "Loss", "net_benefit": "Net benefit"}, f"Share ({interval})", 0
        )
        _effects(grid[0, 2], tidy, {"win_ratio": "Win ratio", "win_odds": "Win odds"}, f"Ratio ({interval})", 1)
    handles, labels = (a + b for a, b in zip(*(x.get_legend_handles_labels() for x in grid[0, [0, -1]]), strict=True))
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
    return figure


def _levels(axes: Axes, shares: pd.DataFrame) -> None:
    """Each level splits the ties of the one above."""
    places = np.arange(len(shares))
    left = shares["win"].cumsum() - shares["win"]
    for name, label, colour in (("win", "Treated wins", BLUE), ("tie", "Tied", PALE), ("loss", "Control wins", ORANGE)):
        bars = axes.barh(places, shares[name], left=left, color=colour, label=label, height=0.7)
        texts = [f"{value:.0%}" if value >= 0.07 else "" for value in shares[name]]
        axes.bar_label(bars, texts, label_type="center", color="black" if name == "tie" else "white", fontsize="small")
        left = left + shares[name]
    axes.set_yticks(places, [literal(textwrap.fill(name, 18)) for name in shares["outcome"]])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(0, 1), xlabel=f"Observed pairs ({shares['weighting'].iloc[0]} weighting)")
    axes.invert_yaxis()


def _effects(axes: Axes, tidy: pd.DataFrame, terms: dict[str, str], label: str, null: int) -> None:
    for index, (weighting, rows) in enumerate(tidy.groupby("weighting", sort=False)):
        rows, places = rows.set_index("term").loc[list(terms)], np.arange(len(terms)) + 0.24 * index - 0.12
        colour = COLOURS[5 - 3 * index]
        axes.hlines(places, rows["conf_low"], rows["conf_high"], color=colour)
        axes.plot(rows["estimate"], places, MARKERS[index], color=colour, label=f"{weighting} weighting".capitalize())
    axes.axvline(null, color=GREY, linewidth=0.8)
    if null and np.nan_to_num(tidy.query("term in @terms")["conf_low"]).min() > 0:
        log_axis(axes.xaxis)
    axes.set_yticks(range(len(terms)), terms.values())
    axes.set(xlabel=label, ylim=(len(terms) - 0.5, -0.5))
