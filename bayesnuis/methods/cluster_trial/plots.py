"""The clusters by arm, a forest plot of the effects, and curves of risk."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesnuis.errors import capitalised, plain
from bayesnuis.methods.cluster_trial.estimates import RATIOS
from bayesnuis.methods.cluster_trial.timeline import TimeToEvent
from bayesnuis.results.figures import (
    BLUE,
    COLOURS,
    ORANGE,
    NotebookFigure,
    draw_forest,
    literal,
    new_figure,
    new_panels,
)


def arms_and_forest(
    clusters: pd.DataFrame, tidy: pd.DataFrame, term: str, names: Mapping[str, str], label: str
) -> Figure:
    """``tidy`` has one weighting's rows, each with its ``name``."""
    means, effects = tidy[tidy["term"] == "mean"], tidy[tidy["term"] == term]
    figure, grid = new_panels(1, 2, 5, min(1.6 + 0.45 * max(len(effects), means["arm"].nunique()), 20))
    _clusters(grid[0, 0], clusters, means, names)
    draw_forest(grid[0, 1], effects, label, term in RATIOS)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def forest(tidy: pd.DataFrame, term: str, label: str) -> Figure:
    effects = tidy[tidy["term"] == term]
    figure, axes = new_figure(7, min(1.6 + 0.45 * len(effects), 20))
    draw_forest(axes, effects, label, term in RATIOS)
    return figure


def risk_curves(curves: pd.DataFrame, in_time: TimeToEvent, names: Mapping[str, str], title: str) -> Figure:
    """A panel for each subgroup, with its numbers at risk below."""
    groups = list(curves.groupby("subgroup", sort=False)) if names["subgroup"] else [(None, curves)]
    width, arms = min(len(groups), 2), curves["arm"].nunique()
    height, table = -(-len(groups) // width), 0.35 + 0.22 * arms
    figure = NotebookFigure(figsize=(7.5 if width == 1 else 11, (3.9 + table) * height), layout="constrained")
    grid = figure.add_gridspec(2 * height, width, height_ratios=[3.2, table] * height)
    first = None
    for place, (subgroup, rows) in enumerate(groups):
        axes = figure.add_subplot(grid[2 * (place // width), place % width], sharey=first)
        first = first or axes
        _risks(axes, rows, in_time.stepped)
        heading = f"{names['subgroup']} = {plain(subgroup)}" if names["subgroup"] else ""
        axes.set(xlabel=literal(in_time.name), ylabel=literal(f"Risk of {in_time.event}"), title=literal(heading))
        _numbers_at_risk(figure.add_subplot(grid[2 * (place // width) + 1, place % width]), axes, rows)
    assert first is not None
    first.set_ylim(0, min(first.get_ylim()[1], 1.02))
    first.legend(frameon=False, loc="upper left", title=literal(names["treatment"]))
    figure.suptitle(title, fontsize="medium")
    return figure


def _risks(axes: Axes, rows: pd.DataFrame, stepped: bool) -> None:
    for place, (arm, own) in enumerate(rows.groupby("arm", sort=False)):
        colour, dashes = COLOURS[place % len(COLOURS)], ("-", "--", ":")[place // len(COLOURS) % 3]
        if stepped:  # so that the last step can be seen
            own = pd.concat([own, own.tail(1).assign(time=1.04 * own["time"].max())])
        style = "steps-post" if stepped else "default"
        axes.plot(own["time"], own["estimate"], dashes, color=colour, drawstyle=style, label=literal(plain(arm)))
        band = own["time"], own["conf_low"], own["conf_high"]
        axes.fill_between(*band, color=colour, alpha=0.15, linewidth=0, step="post" if stepped else None)
    axes.spines[["top", "right"]].set_visible(False)


def _numbers_at_risk(axes: Axes, above: Axes, rows: pd.DataFrame) -> None:
    times = rows["time"].unique()
    round_times = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, times[-1])
    ticks = times[np.isclose(times[:, None], round_times).any(axis=1)]
    ticks = ticks if len(ticks) > 2 else times[:: -(-len(times) // 7)]
    above.set_xticks(ticks)
    arms = list(rows.groupby("arm", sort=False))
    for place, (_, own) in enumerate(arms):
        for time, count in own.loc[own["time"].isin(ticks), ["time", "at_risk"]].itertuples(index=False):
            axes.text(time, place, f"{count:,}", ha="center", va="center", color=COLOURS[place % len(COLOURS)])
    axes.set_yticks(range(len(arms)), [literal(textwrap.shorten(plain(arm), 30)) for arm, _ in arms])
    axes.set(xticks=[], xlim=above.get_xlim(), ylim=(len(arms) - 0.5, -0.5))
    axes.set_title("Number at risk", loc="left", fontsize="medium")
    axes.tick_params(length=0, pad=12)
    axes.spines[:].set_visible(False)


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
    measure = capitalised(names["measure"])
    axes.set(xlabel=literal(measure), ylabel=literal(names["treatment"]), ylim=(len(arms) - 0.5, -0.5))
