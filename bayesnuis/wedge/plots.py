"""Plots of a stepped-wedge trial."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayesnuis.errors import plain
from bayesnuis.results.figures import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    PALE,
    label_ticks,
    literal,
    log_axis,
    new_figure,
)
from bayesnuis.wedge.rollout import MOST_CLUSTER_ROWS, Wedge


def effects(wedge: Wedge, tidy: pd.DataFrame, label: str, intervals: str, ratio: bool) -> Figure:
    """Effects against duration or period; a single constant effect lies on its side."""
    rows, average = tidy.iloc[:-1], tidy.iloc[-1]
    structure, null = wedge.effect, float(ratio)
    figure, axes = new_figure(height=2.2 if structure == "constant" else 4.2)
    axes.set_title(literal(f"Effect of {wedge.treatment_name}, with {intervals}"), loc="left")
    if structure == "constant":
        axes.axvline(null, color=GREY, linewidth=0.8)
        axes.hlines(0, average["conf_low"], average["conf_high"], color=BLUE, linewidth=2)
        axes.plot(average["estimate"], 0, "o", color=BLUE, markersize=8)
        axes.set(xlabel=literal(label), ylabel="Effect", yticks=[0], yticklabels=["constant"])
        return figure

    period, duration = wedge.keys.T
    axes.axhline(null, color=GREY, linewidth=0.8)
    axes.axhline(average["estimate"], color=ORANGE, linestyle="--", linewidth=1.2, label="Average")
    if np.isfinite(average["conf_low"]):
        axes.axhspan(average["conf_low"], average["conf_high"], color=ORANGE, alpha=0.1, linewidth=0)
    if structure == "duration":
        _points(axes, duration - 1, rows, BLUE, "o", "Effect")
        label_ticks(axes.xaxis, [str(d) for d in range(1, duration.max() + 1)], 16)
        axes.set_xlabel("Periods of exposure")
    else:
        if structure == "period":
            _points(axes, period - period.min(), rows, BLUE, "o", "Effect")
        else:
            _by_duration(axes, period - period.min(), duration, rows)
        label_ticks(axes.xaxis, wedge.periods[period.min() : period.max() + 1], 16)
        axes.set_xlabel(literal(f"Period ({wedge.period_name})"))
    axes.set_ylabel(literal(label))
    axes.margins(x=0.08)
    if ratio:
        log_axis(axes.yaxis)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def design(wedge: Wedge) -> Figure:
    """A row per cluster, or per sequence when clusters are many."""
    labels, title, sizes = wedge.rows, wedge.row_title, wedge.sizes
    state = np.where(sizes == 0, 0, 1 + wedge.treated)
    annotate = sizes.shape[1] <= 14 and len(sizes) <= MOST_CLUSTER_ROWS

    figure, axes = new_figure(height=float(np.clip(1.8 + 0.22 * len(labels), 3.2, 10)))
    edges = {"edgecolors": "white", "linewidth": 1 if annotate else 0.2}
    corners = np.arange(state.shape[1] + 1) - 0.5, np.arange(len(state) + 1) - 0.5
    axes.pcolormesh(*corners, state, cmap=ListedColormap(["white", PALE, BLUE]), vmin=0, vmax=2, **edges)  # type: ignore[arg-type]
    for row, column in np.argwhere(sizes) if annotate else ():
        colour = "white" if state[row, column] == 2 else "black"
        axes.text(column, row, f"{sizes[row, column]:,}", ha="center", va="center", color=colour, fontsize=8)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    label_ticks(axes.xaxis, wedge.periods, 16)
    label_ticks(axes.yaxis, labels, MOST_CLUSTER_ROWS)
    axes.set(xlabel=literal(f"Period ({wedge.period_name})"), ylabel=literal(title))
    axes.set_title(
        literal(f"Roll-out of {wedge.treatment_name}") + (", with cell sizes" if annotate else ""),
        loc="left",
    )
    keys = [Patch(color=PALE, label="Untreated"), Patch(color=BLUE, label="Treated")]
    if (state == 0).any():
        keys.append(Patch(facecolor="white", edgecolor=GREY, label="No rows"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def balance(table: pd.DataFrame, period_name: str) -> Figure:
    """A row for each covariate: its periods from dark to light, and all of them together."""
    row, names = pd.factorize(table["covariate"])
    period, periods = pd.factorize(table["period"], sort=False)
    figure, axes = new_figure(height=float(np.clip(1.8 + 0.28 * len(names), 2.8, 30)))
    axes.axvspan(-0.1, 0.1, color=PALE, alpha=0.5, linewidth=0)
    axes.axvline(0, color=GREY, linewidth=0.8)
    own, gaps = period >= 0, table["standardised"].to_numpy()
    colours = colormaps["viridis"].resampled(max(len(periods), 1))
    points = axes.scatter(gaps[own], row[own], 18, period[own], cmap=colours, vmin=-0.5, vmax=len(periods) - 0.5)
    axes.plot(gaps[~own], row[~own], "D", color=ORANGE, markeredgecolor="black", label="All periods")
    bar = figure.colorbar(points, label=literal(f"Period ({period_name})"))
    label_ticks(bar.ax.yaxis, [plain(label) for label in periods], 10)
    label_ticks(axes.yaxis, list(names), 100)
    axes.set(xlabel="Treated minus untreated, in standard deviations", ylim=(len(names) - 0.5, -0.5))
    axes.set_title("Balance of the covariates within periods", loc="left")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _by_duration(axes: Axes, period: np.ndarray, duration: np.ndarray, rows: pd.DataFrame) -> None:
    durations = np.unique(duration)
    for rank, value in enumerate(durations):
        few = len(durations) <= len(COLOURS)
        colour = COLOURS[rank] if few else colormaps["viridis"](0.9 * rank / len(durations))
        offset = 0.7 * (rank - (len(durations) - 1) / 2) / len(durations)
        chosen = duration == value
        name = f"Duration {value}" if rank % -(-len(durations) // 12) == 0 else None
        _points(axes, period[chosen] + offset, rows[chosen], colour, MARKERS[rank % len(MARKERS)], name)


def _points(axes: Axes, x: np.ndarray, rows: pd.DataFrame, colour: object, marker: str, name: str | None) -> None:
    axes.vlines(x, rows["conf_low"], rows["conf_high"], color=colour, linewidth=1.5)
    axes.plot(x, rows["estimate"], marker, color=colour, label=name)
    for place, estimate in zip(x[rows["conf_low"].isna()], rows["estimate"][rows["conf_low"].isna()], strict=True):
        axes.annotate("no interval", (place, estimate), (0, 7), textcoords="offset points", ha="center", fontsize=8)
