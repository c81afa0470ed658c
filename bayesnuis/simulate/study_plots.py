"""A simulation study's measures, with their simulation errors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesnuis.errors import plain
from bayesnuis.results.figures import COLOURS, GREY, MARKERS, literal, new_panels


def measures(table: pd.DataFrame, keys: list[str], names: Mapping[str, str], level: float) -> Figure:
    """Against the scenario if that is a number, and otherwise a row for each scenario and term."""
    along = table["scenario"].dtype.kind in "iuf" and table["scenario"].nunique() > 1
    rows = _labels(table, keys if along else ["scenario", *keys])
    series = (_labels(table, ["analysis", *keys]) if along else table["analysis"].map(plain)).replace("", "Estimate")
    places, labels = pd.factorize(rows)
    height = 3.6 if along else 1.6 + 0.18 * len(labels) * max(series.nunique(), 2)
    figure, grid = new_panels(1, len(names), 3.2, height)
    for axes, (name, title) in zip(grid[0], names.items(), strict=True):
        for index, label in enumerate(series.unique()):
            own, chosen = table[series == label], (series == label).to_numpy()
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": MARKERS[index % len(MARKERS)],
                "label": literal(label),
            }
            if along:
                own = own.sort_values("scenario")
                axes.errorbar(own["scenario"], own[name], 2 * own[f"{name}_error"], **style)
            else:
                shift = 0.6 * ((index + 0.5) / series.nunique() - 0.5)
                axes.errorbar(own[name], places[chosen] + shift, xerr=2 * own[f"{name}_error"], linestyle="", **style)
        if (aim := {"bias": 0, "coverage": level, "power": 0.8}.get(name)) is not None:
            (axes.axhline if along else axes.axvline)(aim, color=GREY, linewidth=0.8)
        if along:
            axes.set(xlabel="Scenario", ylabel=title)
        else:
            axes.set_yticks(np.arange(len(labels)), [literal(text) * (axes is grid[0, 0]) for text in labels])
            axes.set(xlabel=title, ylim=(len(labels) - 0.5, -0.5))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _labels(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    """From those of these columns that vary."""
    varying = table[[name for name in columns if table[name].nunique(dropna=False) > 1]].astype(object)
    return pd.Series(
        [", ".join(plain(v) for v in row if pd.notna(v)) for row in varying.to_numpy().tolist()], table.index
    )
