"""The clusters by arm, and a forest plot of the effects."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesnuis.errors import plain
from bayesnuis.methods.cluster_trial.estimates import RATIOS
from bayesnuis.results.figures import BLUE, GREY, ORANGE, literal, log_axis, new_panels


def arms_and_forest(
    clusters: pd.DataFrame, tidy: pd.DataFrame, term: str, names: Mapping[str, str], label: str
) -> Figure:
    """``tidy`` has one weighting's rows, each with its ``name``."""
    means, effects = tidy[tidy["term"] == "mean"], tidy[tidy["term"] == term]
    figure, grid = new_panels(1, 2, 5, min(1.6 + 0.45 * max(len(effects), means["arm"].nunique()), 20))
    _clusters(grid[0, 0], clusters, means, names)
    _forest(grid[0, 1], effects, label, term in RATIOS)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _clusters(axes: Axes, clusters: pd.DataFrame, means: pd.DataFrame, names: Mapping[str, str]) -> None:
    arms = means["arm"].drop_duplicates()
    jitter = np.arange(len(clusters)) * 0.618034 % 1 - 0.5
    areas = 8 + 70 * clusters["size"] / clusters["size"].max()
    axes.scatter(
        clusters["mean"], clusters["arm"] + 0.4 * jitter - 0.08, areas, BLUE, alpha=0.45, linewidths=0,
        label="A cluster, by its size", rasterized=len(clusters) > 2000,
    )  # fmt: skip
    if len(means) == len(arms):  # there are no subgroups
        places = np.arange(len(arms)) + 0.27
        axes.hlines(places, means["conf_low"], means["conf_high"], color=ORANGE)
        axes.plot(means["estimate"], places, "D", color=ORANGE, markersize=5, label="The arm's estimate")
    axes.set_yticks(range(len(arms)), [literal(textwrap.fill(plain(arm), 20)) for arm in arms])
    measure = names["measure"][0].upper() + names["measure"][1:]
    axes.set(xlabel=literal(measure), ylabel=literal(names["treatment"]), ylim=(len(arms) - 0.5, -0.5))


def _forest(axes: Axes, effects: pd.DataFrame, label: str, ratio: bool) -> None:
    places = np.arange(len(effects))
    axes.hlines(places, effects["conf_low"], effects["conf_high"], color="black")
    axes.plot(effects["estimate"], places, "s", color="black")
    axes.axvline(int(ratio), color=GREY, linewidth=0.8)
    if ratio and effects["conf_low"].min() > 0 and np.isfinite(effects["conf_high"].max()):
        log_axis(axes.xaxis)
    axes.set_yticks(places, [literal(textwrap.fill(name, 26)) for name in effects["name"]])
    axes.set(xlabel=label, ylim=(len(effects) - 0.5, -0.5))
