"""Plots of the nuisance models' checks, and of how far refits move the estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesnuis.results.checks import Panel
from bayesnuis.results.figures import BLUE, COLOURS, GREY, ORANGE, PALE, literal, new_figure, new_panels

_WIDTH = 4
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "faint": {"linewidth": 0.8, "alpha": 0.4},
    "dashed": {"linestyle": "--"},
    "steps": {"drawstyle": "steps-post"},
    "points": {"marker": "o", "markersize": 4, "linestyle": "", "elinewidth": 1},
}


def panels(groups: list[list[Panel]]) -> Figure:
    rows = [group[first : first + _WIDTH] for group in groups for first in range(0, len(group), _WIDTH)]
    figure, grid = new_panels(len(rows), max(map(len, rows)), 3.2, 2.9)
    for row, places in zip(rows, grid, strict=True):
        for axes in places[len(row) :]:
            axes.set_axis_off()
        for panel, axes in zip(row, places, strict=False):
            for line in panel.lines:
                style = {"color": COLOURS[line.colour], "label": literal(line.label), **_STYLES[line.style]}
                if line.error is None:
                    axes.plot(line.x, line.y, **style)
                else:
                    axes.errorbar(line.x, line.y, line.error, **style)
            axes.set(xlabel=literal(panel.x_label), ylabel=literal(panel.y_label))
            axes.set_title(panel.title, fontsize="medium")
            if any(line.label for line in panel.lines):
                axes.legend(frameon=False, fontsize="x-small")
    return figure


def shifts(table: pd.DataFrame, key: str, small: float) -> Figure:
    """A row per refit, and a point per estimate."""
    names = list(dict.fromkeys(table[key]))
    figure, axes = new_figure(7, 1.3 + 0.28 * len(names))
    axes.axvspan(-small, small, color=PALE, alpha=0.6, linewidth=0)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(table["shift"], table[key].map(names.index), "o", color=BLUE, alpha=0.7, markersize=5)
    reach = 1.1 * max(2 * small, np.nan_to_num(table["shift"].abs().max()))
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.set(xlabel="Shift of each estimate, in standard errors", ylabel=key.capitalize())
    axes.set(xlim=(-reach, reach), ylim=(len(names) - 0.5, -0.5))
    return figure


def tipping(table: pd.DataFrame, turns: list[float], names: Sequence[str], x_label: str, y_label: str) -> Figure:
    """A panel for each effect, whose rows in ``table`` come in turn."""
    width = min(len(names), 3)
    figure, grid = new_panels(-(-len(names) // width), width, 6.5 if width == 1 else 3.6, 3.2)
    for place, axes in enumerate(grid.flat):
        if place >= len(names):
            axes.set_axis_off()
            continue
        rows = table.iloc[place :: len(names)]
        axes.fill_between(rows["shift"], rows["conf_low"], rows["conf_high"], color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(rows["shift"], rows["estimate"], color=BLUE, marker="o", markersize=3)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        if np.isfinite(turns[place]):
            axes.axvline(turns[place], color=ORANGE)
        turn = f"Turns at {turns[place]:.3g}" if np.isfinite(turns[place]) else "Does not turn"
        axes.set_title(f"{literal(names[place])}\n{turn}", fontsize="medium")
    figure.supxlabel(literal(x_label), fontsize="medium")
    figure.supylabel(y_label, fontsize="medium")
    return figure
