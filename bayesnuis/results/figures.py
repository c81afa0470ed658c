"""One colour-blind-safe look for every plot, with no use of pyplot's global state."""

import io
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

# Okabe and Ito's palette.
BLUE, ORANGE, GREY, PALE = "#0072B2", "#D55E00", "#555555", "#DDDDDD"
COLOURS = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^Dv"


class NotebookFigure(Figure):
    """A figure that shows in Jupyter, once, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float = 7, height: float = 4.2) -> tuple[Figure, Axes]:
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def new_panels(rows: int, columns: int, width: float = 3.0, height: float = 2.6) -> tuple[Figure, np.ndarray]:
    """A grid of axes, each of about this size."""
    figure = NotebookFigure(figsize=(max(columns * width, 5), max(rows * height, 3.4)), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def log_axis(axis: Axis) -> None:
    """A logarithmic axis for ratios, labelled with plain numbers."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    low, high = axis.get_view_interval()
    steps: tuple[float, ...] = (1,)
    if high < 12 * low:
        steps = (1, 1.5, 2, 3, 5, 7)
    elif high < 500 * low:
        steps = (1, 2, 5)
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]) if high < 3 * low else LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.axes.minorticks_off()


def literal(text: str) -> str:
    """A user's label, safe from being typeset as mathematics."""
    return text.replace("$", r"\$")


def label_ticks(axis: Axis, labels: Sequence[str], most: int) -> None:
    """Label positions 0, 1, ... with an evenly thinned selection of ``labels``."""
    places = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(places, [literal(labels[place]) for place in places])
    if axis is axis.axes.xaxis and sum(len(labels[place]) + 2 for place in places) > 70:
        for label in axis.get_ticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def draw_forest(axes: Axes, effects: pd.DataFrame, label: str, ratio: bool) -> None:
    """``effects`` are rows of `tidy`, each with its ``name``."""
    places = np.arange(len(effects))
    axes.hlines(places, effects["conf_low"], effects["conf_high"], color="black")
    axes.plot(effects["estimate"], places, "s", color="black")
    axes.axvline(int(ratio), color=GREY, linewidth=0.8)
    if ratio and effects["conf_low"].min() > 0 and np.isfinite(effects["conf_high"].max()):
        log_axis(axes.xaxis)
    axes.set_yticks(places, [literal(textwrap.fill(name, 26)) for name in effects["name"]])
    axes.set(xlabel=label, ylim=(len(effects) - 0.5, -0.5))
