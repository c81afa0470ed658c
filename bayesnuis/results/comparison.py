"""``bn.compare``: several analyses of one trial, in a table and a forest plot."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayesnuis.errors import DataError, capitalised, listing, plain, show, suggestion
from bayesnuis.notes import quietly
from bayesnuis.results.numbers import NUMBER_COLUMNS, read_level
from bayesnuis.results.report import Advice, Report, Section
from bayesnuis.results.result import Result
from bayesnuis.results.sections import write_report
from bayesnuis.results.summary import Summary, format_estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _ALIKE = 120, 10
_NOT_ADJUSTED = "The intervals and p-values take no account of there being several."


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Estimates side by side. It prints as a table, with every analysis's notes."""

    _table: pd.DataFrame
    _names: list[str]  # of the rows
    _ratios: set[str]  # among the measures
    _level: float
    _notes: tuple[str, ...]
    _fits: Mapping[Hashable, Result]

    def tidy(self) -> pd.DataFrame:
        """The ``analysis``, the ``measure``, and those rows of its own ``tidy()``."""
        return self._table.copy()

    def plot(self) -> "Figure":
        """A forest plot, with a panel for each measure."""
        from bayesnuis.results.figures import draw_forest, literal, new_panels

        if len(self._table) > _MOST_ROWS:
            raise DataError(f"{len(self._table):,} rows are too many to draw. Compare fewer analyses or terms.")
        measures = self._table.assign(name=self._names).groupby("measure", sort=False)
        heights = measures.size() + 2
        figure, grid = new_panels(len(heights), 1, 7, 0.36 * heights.mean())
        grid[0, 0].get_gridspec().set_height_ratios(heights)
        for axes, (measure, rows) in zip(grid.flat, measures, strict=True):
            label = literal(f"{_words(str(measure))}, with {100 * self._level:g}% intervals")
            draw_forest(axes, rows, label, measure in self._ratios)
        return figure

    def effect_table(self, tidy: bool = False) -> pd.DataFrame:
        """Each result's ``effect_table``, one under another, after its ``name``."""
        tables = {name: fit.effect_table(self._level, tidy) for name, fit in self._fits.items()}
        return _stacked(tables, "name" if tidy else "Name", tidy)

    def report(self, path: str | PathLike) -> Path:
        """Write one report: a table of all the results, and then each analysis. It may end in ".docx" or ".xlsx"."""
        return write_report(self._report(), path, *(fit._source_file() for fit in self._fits.values()))

    def _report(self, advice: Mapping[Hashable, Advice | None] | None = None) -> Report:
        reports = {name: fit._report(advice=(advice or {}).get(name)) for name, fit in self._fits.items()}
        parts = [replace(own, title=f"{plain(name)}. {own.title}") for name, own in reports.items()]
        notes = [f"{plain(name)}: {note}" for name, own in reports.items() for note in own.sections[0].notes]
        with quietly():
            results = Section("Results", _NOT_ADJUSTED, self.effect_table())
            numbers = self.effect_table(tidy=True)
        sections = [results, Section("Warnings and notes", "" if notes else "None.", notes=notes)]
        return Report("Analyses of one trial", (), sections, numbers=numbers, parts=parts)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        measures, parts = self._table.assign(name=self._names).groupby("measure", sort=False), []
        for measure, rows in measures:
            names = rows["name"] if len(measures) == 1 else f"{_words(str(measure))}: " + rows["name"]
            alike = rows["std_error"].max() < _ALIKE * rows["std_error"].min()
            # Outcomes may have their own units, and so need their own rounding.
            for own in [rows] if alike else [own for _, own in rows.groupby(rows["analysis"].map(plain), sort=False)]:
                parts.append(format_estimates(names[own.index].tolist(), own, self._level, untested=""))
        facts = {"Measure": listing(map(_words, self._table["measure"].unique()), quote=False) + "."}
        reading = "Analyses of one trial share their errors, so intervals that overlap are no test of their difference."
        return Summary("Analyses compared", facts, pd.concat(parts), reading, self._notes)


def compare(
    fits: Mapping[Hashable, Result], *, terms: str | Sequence[str] | None = None, level: float = 0.95
) -> Comparison:
    """Put several analyses of one trial side by side.

    Parameters
    ----------
    fits : dict
        Results by name, of any of the analyses.
    terms : str or list of str, optional
        The values of ``term`` in ``tidy()`` to show. By default, a stepped wedge's average, a cluster trial's
        differences, the net benefit, the direct effects, or a package's components.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.ordinary_wedge(12, 4, seed=1)
    >>> fits = {"LMM": bn.stepped_wedge_lmm, "GEE": bn.stepped_wedge_gee}
    >>> table = bn.compare({name: run(trial.data, **trial.arguments) for name, run in fits.items()}).tidy()
    >>> table[["analysis", "measure", "term"]]
      analysis     measure     term
    0      LMM  difference  average
    1      GEE  difference  average
    """
    if not isinstance(fits, Mapping) or not fits:
        raise DataError('fits must be a dict of results by name, such as {"Adjusted": fit, "Unadjusted": other}.')
    tables, names, ratios, notes = [], [], set(), []
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise DataError(f"fits[{show(name)}] is a {type(fit).__name__}. Pass the result of an analysis.")
        rows = _chosen(name, fit, terms, read_level(level))
        measures = [fit._measure(term) for term in rows["term"]]
        ratios |= {measure for measure, is_ratio in measures if is_ratio}
        names += _row_names(name, rows)
        notes += [f"{plain(name)}: {note}" for note in fit.notes]
        tables.append(rows.assign(analysis=[name] * len(rows), measure=[measure for measure, _ in measures]))
    first = ["analysis", "measure"]
    keys = dict.fromkeys(key for rows in tables for key in rows if key not in (*first, *NUMBER_COLUMNS))
    table = pd.concat(tables, ignore_index=True).reindex(columns=[*first, *keys, *NUMBER_COLUMNS])
    return Comparison(table, names, ratios, level, tuple(notes), dict(fits))


def _stacked(tables: Mapping[Hashable, pd.DataFrame], heading: str, numbers: bool) -> pd.DataFrame:
    names = [name for name, table in tables.items() for _ in range(len(table))]
    widest = max(tables.values(), key=lambda table: table.shape[1])
    table = pd.concat([widest[:0], *tables.values()], ignore_index=True)
    table = table if numbers else table.fillna("")
    table.insert(0, heading, pd.Series(names, dtype=object))
    return table


def _chosen(name: Hashable, fit: Result, terms: object, level: float) -> pd.DataFrame:
    """Without the columns that say nothing about these rows."""
    tidy = fit.tidy(level)
    known = tidy["term"].unique().tolist()
    if terms is None:
        wanted = [term for term in fit._HEADLINE if term in known][:1] or known
    else:
        wanted = list(terms) if isinstance(terms, list | tuple) else [terms]
    if not any(term in known for term in wanted):
        raise DataError(
            f"terms={show(terms)} names no term of {show(name)}.{suggestion(terms, known)} Add one of {listing(known)}."
        )
    return tidy[tidy["term"].isin(wanted)].dropna(axis="columns", how="all")


def _row_names(name: Hashable, rows: pd.DataFrame) -> list[str]:
    """The analysis, and the keys that tell its rows apart."""
    keys = [key for key in rows if key not in ("term", *NUMBER_COLUMNS) and rows[key].nunique(dropna=False) > 1]
    return [
        ", ".join([plain(name), *(f"{key} {plain(row[key])}" for key in keys if not pd.isna(row[key]))])
        for row in rows.to_dict("records")
    ]


def _words(measure: str) -> str:
    return capitalised(measure.replace("_", " "))
