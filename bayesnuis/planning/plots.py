"""Pictures of a design, its power, and an allocation's balance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bayesnuis.errors import counted, plain
from bayesnuis.planning.assumptions import control_mean, on_own_scale
from bayesnuis.planning.formula import Formula
from bayesnuis.planning.scheme import Scheme
from bayesnuis.results.figures import BLUE, COLOURS, GREY, MARKERS, ORANGE, PALE, label_ticks, literal, new_figure

_AXES = {
    "power": "Power", "target_power": "Power", "effect": "Effect", "icc": "Intracluster correlation",
    "clusters": "Clusters in each arm or sequence", "size": "People in a cluster-period",
}  # fmt: skip


def design(scheme: Scheme) -> Figure:
    sequence = np.arange(len(scheme.patterns))
    figure, axes = _grid(scheme, sequence, scheme.counts)
    axes.pcolormesh(*_edges(scheme.patterns), scheme.patterns, cmap=ListedColormap([PALE, BLUE]), edgecolors="white")
    keys = [Patch(color=PALE, label="Untreated"), Patch(color=BLUE, label="Treated")]
    keys += [Patch(facecolor="white", edgecolor=GREY, label="Not observed")] * bool(np.isnan(scheme.patterns).any())
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def information(scheme: Scheme, sequence: np.ndarray, ratios: np.ndarray) -> Figure:
    figure, axes = _grid(scheme, sequence, None)
    growth = 100 * (ratios - 1)
    most = max(np.max(growth, where=np.isfinite(growth), initial=0), 1e-9)
    mesh = axes.pcolormesh(*_edges(ratios), np.minimum(growth, most), cmap="Blues", vmin=0, edgecolors="white")
    figure.colorbar(mesh, label="Growth of the variance without one cell, %")
    for row, period in np.argwhere(~np.isnan(ratios)) if ratios.size <= 200 else ():
        colour = "white" if growth[row, period] > 0.6 * most else "black"
        weight = "bold" if scheme.patterns[sequence[row], period] == 1 else "normal"
        axes.text(period, row, f"{growth[row, period]:.1f}", ha="center", va="center", color=colour, weight=weight)
    axes.set_title("Treated cells are in bold" * (ratios.size <= 200), fontsize="medium")
    return figure


def curves(table: pd.DataFrame, against: str, found: str, others: list[str]) -> Figure:
    figure, axes = new_figure()
    for place, (key, rows) in enumerate(table.groupby(others, sort=False) if others else [((), table)]):
        label = ", ".join(f"{name} = {plain(value)}" for name, value in zip(others, key, strict=True))
        numeric = pd.api.types.is_numeric_dtype(rows[against])
        rows = rows.sort_values(against) if numeric else rows
        x = rows[against].astype(float) if numeric else [literal(plain(value)) for value in rows[against]]
        style: dict[str, Any] = {
            "color": COLOURS[place % 6],
            "marker": MARKERS[place // 6 % 5] * (len(rows) < 25),
            "markersize": 4,
        }
        axes.plot(x, rows[found].astype(float), "-" if numeric else " ", label=literal(label), **style)
    if len(others) > 0 and len(axes.lines) <= 18:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    if against == "clusters":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=_AXES.get(against, against), ylabel=_AXES[found])
    axes.set_ylim(0, 1.02 if found == "power" else None)
    axes.grid(axis="y", color=PALE)
    return figure


def against_effect(formula: Formula, scenario: pd.DataFrame) -> Figure:
    own, mean = scenario.iloc[0], control_mean(scenario)[0]
    reach = max(2 * abs(own["difference"]), 4 * own["std_error"])
    reach = np.fmin(reach, 0.999 * (mean if own["difference"] < 0 else 1 - own["risk"]))
    table = scenario.iloc[[0] * 60].assign(difference=np.linspace(0, -reach if own["difference"] < 0 else reach, 60))
    table = table.assign(
        effect=on_own_scale(table, table["difference"].to_numpy()), power=formula.evaluate(table)["power"].to_numpy()
    )
    figure = curves(table, "effect", "power", [])
    figure.axes[0].plot(own["effect"], own["power"], "o", color=ORANGE)
    return figure


def scores(values: np.ndarray, cutoff: float, chosen: float) -> Figure:
    figure, axes = new_figure()
    edges = np.linspace(0, values.max(), 61)
    axes.hist(
        [values[values <= cutoff], values[values > cutoff]],
        edges.tolist(),
        stacked=True,
        color=[BLUE, PALE],
        label=["Kept", "Not kept"],
    )
    axes.axvline(chosen, color=ORANGE, label="Drawn")
    axes.set(xlabel="Imbalance score", ylabel="Allocations")
    axes.legend(frameon=False)
    return figure


def _edges(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(cells.shape[1] + 1) - 0.5, np.arange(len(cells) + 1) - 0.5


def _grid(scheme: Scheme, sequence: np.ndarray, counts: np.ndarray | None) -> tuple[Figure, Axes]:
    periods = scheme.patterns.shape[1]
    figure, axes = new_figure(min(4 + 0.6 * periods, 12), min(2.4 + 0.3 * len(sequence), 10))
    names = [plain(scheme.arms[code]) if scheme.arms else str(code + 1) for code in sequence]
    if counts is not None:
        names = [f"{name} ({counted(int(count), 'cluster')})" for name, count in zip(names, counts, strict=True)]
    label_ticks(axes.yaxis, names, 30)
    label_ticks(axes.xaxis, [str(period + 1) for period in range(periods)], 20)
    axes.set(xlabel="Period", ylabel=scheme.unit.capitalize(), ylim=(len(sequence) - 0.5, -0.5))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure, axes
