"""What a power calculation refuses, and where the analysis will not have the formula's power."""

import pandas as pd

from bayesnuis.errors import DataError, counted, plain
from bayesnuis.notes import Notes
from bayesnuis.planning.assumptions import cluster_counts
from bayesnuis.planning.formula import LARGEST, Formula
from bayesnuis.planning.scheme import Scheme

_FEW, _SMALL_WEDGE = 12, 24


def check_clusters(scheme: Scheme, rows: pd.DataFrame) -> None:
    total, arms = cluster_counts(scheme, rows["clusters"].to_numpy()).sum(axis=1), max(len(scheme.arms), 2)
    if ((total <= arms) & (rows["test"] == "t")).any():
        raise DataError(
            f"{counted(int(total.min()), 'cluster')} leave no degrees of freedom for a test. Give more in each "
            f"{scheme.unit}."
        )


def out_of_reach(formula: Formula, rows: pd.DataFrame, unknown: str, every: bool, notes: Notes) -> None:
    """An error if that is so of ``every`` scenario, and otherwise a warning."""
    first = rows.iloc[:1]
    what = {"size": "cluster size", "clusters": "number of clusters", "effect": "possible effect"}[unknown]
    text = f"No {what} can reach a power of {plain(first['target'].item())}"
    if unknown == "size":
        endless = first.assign(size=LARGEST["size"])
        text += f" with icc={first['icc'].item():.3g}: the most is {formula.evaluate(endless)['power'].item():.3f}."
        if pd.notna(needed := formula.solved(endless, "clusters")["clusters"].item()):
            text += f" That power takes at least {counted(int(needed), 'cluster')} in each {formula.scheme.unit}."
    else:
        text += ". Give a larger effect." if unknown == "clusters" else ". Give more clusters or people."
    if every:
        raise DataError(text)
    notes.warn(f"{text} The {unknown} is missing in {counted(len(rows), 'such scenario')}.")


def remark_on_analysis(formula: Formula, rows: pd.DataFrame, notes: Notes) -> None:
    scheme = formula.scheme
    if (rows["total_clusters"] < _FEW).any():
        notes.remark(
            f"With under {_FEW} clusters, the formula is a rough guide to an analysis's power. Check it with "
            "design.simulate, and plan on randomization_test()."
        )
    if (rows["weighting"] != "").any():
        notes.remark(
            "With unequal sizes, this is the power under the better of cluster_trial's weightings. The other estimates "
            "something else, and can have 15 points less. To see its power, use design.simulate."
        )
    small = (rows["total_clusters"] < _SMALL_WEDGE) & (rows["risk"].notna() | (rows["cv"] > 0))
    if scheme.kind == "stepped_wedge" and (small | ((rows["iac"] > 0) & (rows["decay"] < 1))).any():
        notes.remark(
            "In simulated stepped wedges like this, the analysis's power was 3 to 5 points from the formula's: lower "
            "for a cohort with decay or a binary outcome, and higher for unequal sizes. Check it with design.simulate."
        )
    if (rows["test"] == "z").any():
        notes.remark('test="z" takes the variances as known, and so overstates the power of a trial of few clusters.')
    if len(scheme.arms) > 2:
        notes.remark(
            "The power is that of one comparison, of the smallest active arm with the control. To allow for several, "
            "lower alpha."
        )
