"""The flow of clusters and people as a diagram of boxes."""

import textwrap

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayesnuis.results.figures import GREY, literal, new_figure
from bayesnuis.results.paper.describe import ALL
from bayesnuis.results.paper.flow import KEPT, LEFT_OUT

_MOST_COLUMNS, _MOST_ROWS = 3, 14
_LINE = 0.17  # inches


def diagram(flow: pd.DataFrame) -> Figure:
    """A few groups run down the page side by side, and more run across it. Very many are shown only together."""
    groups = [name for name in flow if name != ALL]
    groups = groups if len(groups) <= _MOST_ROWS else []
    chains = [_chain(name, flow[name]) for name in groups] or [_chain(ALL, flow[ALL])]
    whole = _box("Supplied", flow[ALL], "supplied") if groups else ""
    tall = _LINE * (1 + max(text.count("\n") for chain in chains for text in chain))
    down = len(chains) <= _MOST_COLUMNS
    if down:
        step = tall + 0.5
        size = max(2.9 * len(chains), 4), (3 + bool(whole)) * step
        places = [[(2.9 * (k - (len(chains) - 1) / 2), -step * n) for n in (1, 2, 3)] for k in range(len(chains))]
        limits = {"xlim": (-size[0] / 2, size[0] / 2), "ylim": (-3.5 * step, size[1] - 3.5 * step)}
    else:
        step = tall + 0.25
        size = 9.6, len(chains) * step
        places = [[(x, step * ((len(chains) - 1) / 2 - k)) for x in (2.5, 5.1, 7.7)] for k in range(len(chains))]
        limits = {"xlim": (-0.9, 8.7), "ylim": (-size[1] / 2, size[1] / 2)}
    figure, axes = new_figure(*size)
    axes.set(**limits)
    axes.set_axis_off()
    top = _draw(axes, whole, (0, 0)) if whole else None
    for chain, points in zip(chains, places, strict=True):
        before = top
        for text, point in zip(chain, points, strict=True):
            box = _draw(axes, text, point)
            if before is not None:
                ends = ((0.5, 0), (0.5, 1)) if down else ((1, 0.5), (0, 0.5))
                arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 5, "shrinkB": 5}
                axes.annotate("", ends[1], ends[0], xycoords=box, textcoords=before, arrowprops=arrow)
            before = box
    return figure


def _chain(name: str, counts: pd.Series) -> list[str]:
    reasons = counts[counts.index.str.startswith(LEFT_OUT) & (counts > 0)]
    lines = [f"{reason.removeprefix(LEFT_OUT).capitalize()}: {count:,}" for reason, count in reasons.items()]
    if lost := counts.get("Clusters supplied", 0) - counts.get("Clusters analysed", 0):
        lines.append(f"Whole clusters: {lost:,}")
    analysed = _box("Analysed", counts, "analysed") + f"\n({counts[KEPT]:,} with no outcome)" * bool(counts[KEPT])
    return [_box(name, counts, "supplied"), "\n".join(["Left out", *lines]) if lines else "None left out", analysed]


def _box(title: str, counts: pd.Series, ending: str) -> str:
    units = {stage.removesuffix(f" {ending}"): count for stage, count in counts.items() if stage.endswith(ending)}
    return "\n".join([textwrap.fill(title, 26), *(f"{unit}: {count:,}" for unit, count in units.items())])


def _draw(axes: Axes, text: str, point: tuple[float, float]) -> Text:
    frame = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": GREY}
    return axes.text(*point, literal(text), ha="center", va="center", fontsize=9, bbox=frame, linespacing=1.35)
