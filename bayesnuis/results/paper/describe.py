"""The baseline characteristics and the outcomes by arm, as one number to a row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.results.paper.sample import MOST_LEVELS, Sample, Variable
from bayesnuis.results.privacy import FEWEST
from bayesnuis.tables.labels import Labelled
from bayesnuis.tables.rounding import significant

ALL = "All"
COLUMNS = ["part", "variable", "level", "group", "statistic", "value"]
_PRIVATE = ["people", "rare"]  # those behind a number, and whether few of all have its level
Line = tuple[str, Mapping[str, float]]  # a level, and its statistics


def baseline(sample: Sample) -> pd.DataFrame:
    """Clusters, and then people. Someone seen several times counts once, as first seen."""
    cluster, people, unit = sample.cluster.codes, sample.people, sample.unit
    rows = np.arange(len(cluster))
    if sample.person is not None:
        rows, unit = np.unique(sample.person.codes, return_index=True)[1], "People"
    sizes, firsts = np.bincount(cluster[rows], people[rows]), np.unique(cluster, return_index=True)[1]
    by_cluster = sample.in_whole_clusters(sample.group.codes) and sizes.max() > 1

    variables = list(sample.characteristics())
    shared = [by_cluster and sample.in_whole_clusters(own.values) for own in variables]
    of_clusters = [own for own, whole in zip(variables, shared, strict=True) if whole]
    of_people = [own for own, whole in zip(variables, shared, strict=True) if not whole]
    records = list(_counts("Clusters", sample.group, rows, "Clusters", lambda own: len(np.unique(cluster[own]))))
    if by_cluster:
        for group, own in _groups(sample.group, firsts):
            ends = np.quantile(sizes[cluster[own]], [0.5, 0, 1]) if len(own) else np.full(3, np.nan)
            spread = dict(zip(("median", "min", "max"), ends, strict=True))
            records += [
                ("Clusters", f"{unit} in a cluster", "", group, *pair, np.inf, False) for pair in spread.items()
            ]
    for variable in of_clusters:
        records += _described("Clusters", variable, sample.group, firsts, np.ones(len(cluster)), sizes[cluster])
    records += _counts(unit, sample.group, rows, unit, lambda own: people[own].sum())
    for variable in of_people:
        records += _described(unit, variable, sample.group, rows, people, people)
    return pd.DataFrame(records, columns=[*COLUMNS, *_PRIVATE])


def outcomes(sample: Sample) -> pd.DataFrame:
    """In each period, if there are any, and over all."""
    rows, people, records = np.arange(len(sample.people)), sample.people, list[tuple]()
    parts = list(_groups(sample.within, rows)) if sample.within.name else [(ALL, rows)]
    for place, (label, own) in enumerate(parts, 1):
        part = ALL if place == len(parts) else f"{sample.within.name} = {label}"
        for variable in sample.outcomes:
            # Totals say nothing of the spread between their people.
            spreads = sample.trials is None or sample.trials.max() == 1
            records += _described(part, variable, sample.arm, own, people, people, spreads)
    return pd.DataFrame(records, columns=[*COLUMNS, *_PRIVATE])


def impersonal(table: pd.DataFrame) -> pd.DataFrame:
    """Without the statistics of very few people, and without the names of rare categories."""
    few = (table["people"] < FEWEST) & ~table["statistic"].isin(["n", "missing"])
    place = table[table["rare"]].groupby("variable")["level"].transform(lambda own: pd.factorize(own)[0] + 1)
    levels = table["level"].mask(table["rare"], place.map("(rare {})".format).astype(object))
    return table.assign(value=table["value"].mask(few), level=levels.astype(table["level"].dtype))


def _groups(group: Labelled, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each group's part of these rows, and then all of them."""
    ordered = rows[np.argsort(group.codes[rows], kind="stable")]
    ends = np.searchsorted(group.codes[ordered], np.arange(1, len(group)))
    yield from zip(map(plain, group.labels.tolist()), np.split(ordered, ends), strict=True)
    yield ALL, rows


def _counts(part: str, group: Labelled, rows: np.ndarray, name: str, count: Callable) -> Iterator[tuple]:
    return ((part, name, "", label, "n", float(count(own)), np.inf, False) for label, own in _groups(group, rows))


def _described(
    part: str,
    variable: Variable,
    group: Labelled,
    rows: np.ndarray,
    weights: np.ndarray,
    people: np.ndarray,
    spreads: bool = True,
) -> Iterator[tuple]:
    """A row counts as ``weights``, and stands for ``people``."""
    known, rare = ~np.isnan(variable.values), set()
    if variable.kind == "category":
        variable = _with_few_levels(variable)
        behind = np.bincount(variable.values[known].astype(int), people[known], len(variable.levels))
        rare = {level for level, count in zip(variable.levels, behind, strict=True) if count < FEWEST}
        rare = set() if variable.censored else rare
    for label, inside in _groups(group, rows):
        seen = inside[known[inside]]
        lines = list(_statistics(variable, seen, weights[seen], spreads))
        if not known.all():
            lines.append(("", {"missing": weights[inside].sum() - weights[seen].sum()}))
        for level, statistics in lines:
            for name, value in statistics.items():
                yield part, variable.name, level, label, name, float(value), float(people[seen].sum()), level in rare


def _with_few_levels(variable: Variable) -> Variable:
    """Those that occur, and of very many the commonest."""
    known = ~np.isnan(variable.values)
    counts = np.bincount(variable.values[known].astype(int), minlength=len(variable.levels))
    kept = np.arange(len(counts)) if variable.censored else np.flatnonzero(counts)
    others = len(kept) - (MOST_LEVELS - 1) if len(kept) > MOST_LEVELS else 0
    if others:
        kept = np.sort(np.argsort(-counts, kind="stable")[: MOST_LEVELS - 1])
    codes = np.full(len(counts), float(len(kept)))
    codes[kept] = np.arange(len(kept))
    levels = [variable.levels[place] for place in kept.tolist()] + [f"({others:,} others)"] * bool(others)
    values = np.where(known, codes[np.nan_to_num(variable.values).astype(int)], np.nan)
    return replace(variable, values=values, levels=levels)


def _statistics(variable: Variable, rows: np.ndarray, weights: np.ndarray, spreads: bool) -> Iterator[Line]:
    values, n = variable.values[rows], weights.sum()
    divisor = n or np.nan
    if variable.kind == "category":
        counts = np.bincount(values.astype(int), weights, len(variable.levels))
        for level, count in zip(variable.levels, counts, strict=True):
            yield level, {"n": n, "count": count, "percent": 100 * count / divisor}
    elif variable.kind == "share":
        yield "", {"n": n, "count": weights @ values, "percent": 100 * (weights @ values) / divisor}
    elif variable.exposure is not None:
        events, exposure = variable.exposure[rows] @ values, variable.exposure[rows].sum()
        yield "", {"n": n, "count": events, "exposure": exposure, "rate": events / (exposure or np.nan)}
    else:
        mean = weights @ values / divisor
        sd = np.sqrt(weights @ (values - mean) ** 2 / (n - 1)) if n > 1 and spreads else np.nan
        yield "", {"n": n, "mean": mean, "sd": sd}
        if variable.kind == "skewed" and spreads:
            yield "", dict(zip(("median", "q1", "q3"), _quartiles(values, weights), strict=True))


def _quartiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As NumPy's, had each row been repeated. Three digits are kept, so that none is someone's exact value."""
    if not weights.any():
        return np.full(3, np.nan)
    order = np.argsort(values)
    places = (weights.sum() - 1) * np.array([0.5, 0.25, 0.75])
    below, above = (
        values[order][np.searchsorted(weights[order].cumsum(), own, side="right").clip(max=len(values) - 1)]
        for own in (np.floor(places), np.ceil(places))
    )
    return significant(below + (places % 1) * (above - below), 3)
