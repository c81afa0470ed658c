"""Clusters and people supplied, left out and analysed, in each arm or sequence."""

import numpy as np
import pandas as pd

from bayesnuis.results.paper.describe import ALL
from bayesnuis.results.paper.sample import Sample
from bayesnuis.tables.missing import Supplied

UNKNOWN = "Not known"
LEFT_OUT = "Left out: "
KEPT = "Analysed with a missing outcome"


def flow(sample: Sample) -> pd.DataFrame:
    supplied, kept = sample.table.supplied, sample.table.positions
    assert supplied is not None
    group, cluster, people = _groups(sample, supplied), supplied.codes("cluster", "center"), supplied.people()
    analysed = np.zeros(len(group), dtype=bool)
    analysed[kept] = True
    everyone, unit = np.ones(len(group), dtype=bool), sample.unit
    inside = {label: group == code for code, label in enumerate(sample.group.labels)}
    inside |= {UNKNOWN: group < 0} if (group < 0).any() else {}
    inside[ALL] = everyone

    def distinct(codes: np.ndarray, rows: np.ndarray) -> list[int]:
        return [len(np.unique(codes[rows & own & (codes >= 0)])) for own in inside.values()]

    def total(rows: np.ndarray) -> list[int]:
        return [round(people[rows & own].sum()) for own in inside.values()]

    stages: dict[str, list[int]] = {}
    if sample.cluster.name:
        stages |= {"Clusters supplied": distinct(cluster, everyone), "Clusters analysed": distinct(cluster, analysed)}
    if sample.person is not None:
        person = supplied.codes("cluster", "individual")
        stages |= {"People supplied": distinct(person, everyone), "People analysed": distinct(person, analysed)}
    stages |= {
        f"{unit} supplied": total(everyone),
        f"{LEFT_OUT}outcome missing": total(~analysed & supplied.no_outcome),
        f"{LEFT_OUT}another value missing": total(supplied.dropped & ~supplied.no_outcome),
        f"{LEFT_OUT}not part of a comparison": total(~analysed & ~supplied.dropped & ~supplied.no_outcome),
        f"{unit} analysed": total(analysed),
        KEPT: total(analysed & supplied.no_outcome),
    }
    return pd.DataFrame.from_dict(stages, orient="index", columns=list(inside)).rename_axis("stage")


def _groups(sample: Sample, supplied: Supplied) -> np.ndarray:
    """Each supplied row's group, or -1 if the table cannot tell.

    A row that was left out has its cluster's. Failing that, it has the one group that was treated as it was, in the
    same periods.
    """
    kept, cluster = sample.table.positions, supplied.codes("cluster", "center")
    group = np.full(len(cluster), -1)
    group[kept] = sample.group.codes
    unit = np.arange(len(cluster))  # the rows that must share a group
    if sample.in_whole_clusters(sample.group.codes):
        unit = np.where(cluster >= 0, cluster, unit + len(unit))
    unit = np.unique(unit, return_inverse=True)[1]
    of_unit = np.full(unit.max() + 1, -1)
    of_unit[unit[kept]] = group[kept]

    assigned = ("saturation",) if supplied.has("saturation") else ("treatment", "arm", "start")
    if supplied.has(*assigned):
        cell = supplied.codes(*assigned, "period")
        occurs = np.zeros((cell.max() + 1, len(sample.group)), dtype=bool)
        known, lost = ((of_unit[unit] >= 0) == wanted for wanted in (True, False))
        occurs[cell[known & (cell >= 0)], of_unit[unit[known & (cell >= 0)]]] = True
        telling = lost & (cell >= 0)
        fits = pd.DataFrame(occurs[cell[telling]]).groupby(unit[telling]).all()
        fits = fits[fits.sum(axis="columns") == 1]
        of_unit[fits.index] = fits.to_numpy().argmax(axis=1)
    return of_unit[unit]
