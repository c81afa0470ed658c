"""Descriptive statistics laid out as a journal prints them: a line for each variable, and a column for each group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

# The statistic that marks each kind of line, with the line's caption and the form of its cells.
_LINES = {
    "missing": ("missing, n", "{missing}"),
    "rate": ("events/exposure (rate)", "{count}/{exposure} ({rate})"),
    "percent": ("n/N (%)", "{count}/{n} ({percent})"),
    "mean": ("mean (SD)", "{mean} ({sd})"),
    "q1": ("median (quartiles)", "{median} ({q1} to {q3})"),
    "min": ("median (range)", "{median} ({min} to {max})"),
    "n": ("n", "{n}"),
}
WITHHELD = "*"


def laid_out(table: pd.DataFrame, heading: str, with_sizes: bool) -> pd.DataFrame:
    """``with_sizes`` gives the number observed beside each share and mean; otherwise an earlier line has it."""
    cells: dict[tuple, dict[str, dict[str, float]]] = {}
    for row in table.itertuples():
        line = "missing" if row.statistic == "missing" else row.statistic in ("median", "q1", "q3", "min", "max")
        cells.setdefault((row.part, row.variable, row.level, line), {}).setdefault(row.group, {})[row.statistic] = (
            row.value
        )
    spreads = table[table["statistic"] == "sd"].groupby("variable")["value"].median()
    lines = []
    for (part, variable, level, _), groups in cells.items():
        kind = next(name for name in _LINES if name in next(iter(groups.values())))
        caption, form = _LINES[kind]
        if kind == "percent" and not with_sizes:
            caption, form = "n (%)", "{count} ({percent})"
        elif kind == "mean" and with_sizes:
            caption, form = f"{caption}; n", form + "; {n}"
        name = f"{variable}: {level}" if level else variable
        decimals = _decimals(spreads.get(variable, np.nan), groups)
        texts = {group: _cell(form, own, decimals) for group, own in groups.items()}
        lines.append({"part": part, heading: f"{name}{' ' if kind == 'missing' else ', '}{caption}"} | texts)
    return pd.DataFrame(lines)


def _decimals(spread: float, groups: Mapping[str, Mapping[str, float]]) -> int:
    """Enough for three digits of the SD or, failing that, of the means."""
    size = spread if spread > 0 else np.nanmax([0, *(abs(own.get("mean", 0)) for own in groups.values())])
    return max(0, 2 - int(np.floor(np.log10(size)))) if size > 0 else 0


def _cell(form: str, statistics: Mapping[str, float], decimals: int) -> str:
    if statistics.get("n") == 0 and len(statistics) > 1:
        return ""
    shown = [value for name, value in statistics.items() if name != "n"]
    if shown and np.isnan(shown).all():
        return WITHHELD if "n" in statistics else ""
    texts = {name: _number(name, value, decimals) for name, value in statistics.items()}
    return form.format(**texts).replace(" ()", "")


def _number(statistic: str, value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    if statistic in ("mean", "sd"):
        return f"{value:z,.{decimals}f}"
    if statistic == "percent":
        return f"{value:.1f}" if value == 0 or value >= 0.095 else f"{value:.2g}"
    if abs(value) >= 100 or abs(value - round(value)) < 1e-6 * abs(value):
        return f"{value:,.0f}"
    return f"{value:z.3g}"
