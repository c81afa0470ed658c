"""One colour-blind-safe look for every plot, with no use of pyplot's global state."""

import io
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator

from bayesnuis.notes import Notes
from bayesnuis.results.fonts import fallbacks, is_beyond_europe

# Okabe and Ito's palette.
BLUE, ORANGE, GREY, PALE = "#0072B2", "#D55E00", "#555555", "#DDDDDD"
COLOURS = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^Dv"
_JOINED = re.compile("[\u0590-\u0dff]")  # Hebrew, Arabic and the scripts of South Asia
_CONTROLS = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_NO_FONT = (
    "No installed font has all the characters of this figure's labels, so some show as boxes. Install one that has, "
    "such as Noto Sans for that script. The HTML report does not need it."
)
_NOT_JOINED = (
    "This matplotlib cannot order and join the letters of some labels. Upgrade it to 3.11, or use the HTML report."
)


class NotebookFigure(Figure):
    """A figure that shows in Jupyter, once, whether or not pyplot has been imported."""

    def draw(self, renderer: Any) -> None:
        """With installed fonts for any labels that need them."""
        labels = _foreign_labels(self)
        characters = frozenset(own for label in labels for own in label.get_text() if own.isprintable())
        families, lacking = fallbacks(characters)
        for label in labels:
            label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *families])))
        by_browser = rcParams["svg.fonttype"] == "none"
        if labels and not by_browser and (lacking or (_cannot_join_letters() and _JOINED.search("".join(characters)))):
            Notes().warn(_NO_FONT if lacking else _NOT_JOINED)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Glyph .* missing|Matplotlib currently does not support)")
            super().draw(renderer)

    def _repr_png_(self) -> bytes | None:
        return None if _foreign_labels(self) else for_a_browser(self)[1]

    def _repr_svg_(self) -> str | None:
        return for_a_browser(self)[1].decode() if _foreign_labels(self) else None


def for_a_browser(figure: Figure, dpi: float | str = "figure") -> tuple[str, bytes]:
    """A media type and an image. Labels in other scripts stay text, which a browser sets in its own fonts."""
    buffer = io.BytesIO()
    if not _foreign_labels(figure):
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
        return "image/png", buffer.getvalue()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "image/svg+xml", _CONTROLS.sub(b"", buffer.getvalue())


def _foreign_labels(figure: Figure) -> list[Text]:
    return [label for label in figure.findobj(Text) if is_beyond_europe(label.get_text())]


def _cannot_join_letters() -> bool:
    return matplotlib.__version_info__ < (3, 11)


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
