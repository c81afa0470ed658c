"""A cluster-randomized trial with two parallel arms, checked and encoded for `pairwise`."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.methods.pairwise.contrasts import Contrast, read_contrast
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import event_indicator, find_label, follow_up, numbers, treatment_indicator
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, distinct, identify, per_cluster
from bayesnuis.tables.missing import Modelled, is_blank
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.spelling import is_ordered, to_numbers
from bayesnuis.tables.strata import read_strata
from bayesnuis.tables.table import Table, column_names, one_or_more, select
from estimators.pairwise.contrast import Difference, Leaf, is_share, nodes, with_slack
from estimators.pairwise.estimate import Arms

_MODELLED = Modelled(
    ("covariates",), "Pairs have no model for a lost outcome. For a difference in means, bn.cluster_trial has one."
)


@dataclass(frozen=True)
class ParallelTrial:
    """The rows analysed, sorted by cluster.

    Attributes
    ----------
    values : ndarray of shape (the contrast's columns, people)
        NaN where missing. Ordered categories are their positions.
    covariates : Covariates
        With the cluster's size and its means of the others.
    """

    table: Table
    cluster: Labelled
    arms: Arms
    stratum: Labelled
    treatment_name: str
    arm_labels: tuple[object, object]
    contrast: Contrast
    values: np.ndarray
    covariates: Covariates

    @property
    def stratum_of(self) -> np.ndarray:
        """Each cluster's stratum."""
        return self.stratum.codes[self.arms.starts]


def encode_parallel(
    data: object,
    *,
    cluster: Hashable,
    treatment: Hashable,
    contrast: object,
    covariates: object,
    strata: object,
    probability: float | None,
    treated: object,
    missing: str,
    folds: Hashable | None,
    notes: Notes,
) -> ParallelTrial:
    frame, strata_names = as_frame(data), one_or_more("strata", strata)
    names = [name for name in column_names("covariates", covariates) if name not in strata_names]
    rule = read_contrast(contrast, frame)
    roles = [("cluster", cluster), ("treatment", treatment), *(("contrast", name) for name in rule.columns)]
    roles += [*(("covariates", name) for name in names), *(("strata", name) for name in strata_names)]
    blank = ["contrast"] if is_share(rule.node) else []
    coded = [name for name in rule.columns if name not in rule.orders]
    table = select(frame, roles, missing, notes, {"folds": folds}, blank, coded, _MODELLED)
    clusters = identify("cluster", table.frame[cluster])
    is_treated, labels = treatment_indicator(table.frame[treatment], table.label_for(treatment, treated))
    stratum = read_strata(table.frame, strata_names, clusters)
    if len(compared := _compared(stratum, clusters, is_treated, notes)) < len(is_treated):
        table, is_treated = table.take(compared), is_treated[compared]
        clusters, stratum = clusters.take(compared), stratum.take(compared)
    frame = table.frame
    assigned = Labelled(str(treatment), is_treated.astype(np.intp), pd.Index(labels[::-1]))
    remedy = "Pass the arm to which each whole cluster was randomised."
    arms = Arms(np.bincount(clusters.codes), per_cluster("treatment", assigned, clusters, remedy) == 1, probability)
    for label, inside in zip(labels, (arms.treated, ~arms.treated), strict=True):
        if inside.sum() < 2:
            raise DataError(
                f"treatment={show(treatment)} is {show(label)} in only one cluster "
                f"({listing(clusters.labels[inside])}), so its effect cannot be told from that cluster's. "
                "Each arm needs at least two."
            )
    values = np.array([_outcome(frame[name], rule, notes) for name in rule.columns])
    epsilons = np.array([table.epsilons[name] for name in rule.columns])
    rule.node = with_slack(rule.node, 2 * epsilons * np.nanmax(np.abs(values), axis=1))
    if rule.summed:
        values, rule.columns = np.dot(list(rule.summed.values()), values)[None], [rule.quantity]
    encoded = encode_covariates(frame, names, notes)
    encoded.refuse_copies(treatment, is_treated)

    # One order whatever the input's, so that random draws do not depend on it.
    rows = np.lexsort([*values, *encoded.matrix.T, clusters.codes])
    clusters, encoded = clusters.take(rows), encoded.take(rows)
    derived = {"cluster_size": arms.sizes[clusters.codes].astype(float)} | encoded.cluster_means(clusters.codes)
    kept = table.take(rows)
    return ParallelTrial(
        kept, clusters, arms, stratum.take(rows), str(treatment), labels, rule, values[:, rows], encoded.plus(derived)
    )


def _compared(stratum: Labelled, cluster: Labelled, treated: np.ndarray, notes: Notes) -> np.ndarray:
    """The rows of the strata that have both arms."""
    share, named = np.bincount(stratum.codes, treated) / np.bincount(stratum.codes), f"strata={show(stratum.name)}"
    single = (share == 0) | (share == 1)
    if single.all():
        raise DataError(
            f"{named} has a single arm in each stratum ({listing(stratum.labels, most=5)}), so no one can be compared. "
            "Pass the groups within which clusters were randomised."
        )
    if single.any():
        lost = counted(len(np.unique(cluster.codes[single[stratum.codes]])), "cluster")
        notes.warn(
            f"{named} has a single arm in {listing(stratum.labels[single], most=5)}, which informs nothing, so {lost} "
            "had to be left out. The estimates are for the other strata."
        )
    return np.flatnonzero(~single[stratum.codes])


def _outcome(column: pd.Series, rule: Contrast, notes: Notes) -> np.ndarray:
    name, seen, result = column.name, ~is_blank(column), np.full(len(column), np.nan)
    if not seen.any():
        raise DataError(f"The contrast's column {show(name)} is missing in every row. Fill it in, or leave it out.")
    if not seen.all():
        notes.warn(
            f"{show(name)} is missing in {(~seen).sum():,} of {counted(len(seen), 'row')}. Comparisons on it then tie, "
            "which dilutes the effect."
        )
    column = column[seen]
    ordered = is_ordered(column)
    if name in rule.events.values():
        result[seen] = event_indicator("event", column)
    elif name not in rule.orders and ordered and _levels_are_amounts(column, rule):
        result[seen] = column.astype(object).map(_amount)
    elif name in rule.orders or ordered:
        order = rule.orders.get(name) or column.cat.categories.tolist()
        result[seen], rule.levels[name] = _positions(column, order), order
        notes.remark(f"From lowest to highest, one step apart, {name} is {listing(order, most=20, quote=False)}.")
        if name not in rule.orders and _uses_distances(name, rule) and _unevenly_numbered(order):
            notes.warn(
                f"The levels of {show(name)} ({listing(order)}) are not evenly spaced, but count as one step apart. "
                "To compare their amounts, give the column as numbers."
            )
    elif column.dtype.kind not in "biufcmM" and to_numbers(column.astype(object)).isna().all():
        raise DataError(
            f"outcome={show(name)} holds {listing(distinct('outcome', column)[1])}, which have no order. List them "
            'from lowest to highest as "order" in its contrast, or make the column an ordered categorical.'
        )
    else:
        result[seen] = (follow_up if name in rule.events else numbers)("outcome", column)
    return result


def _positions(column: pd.Series, order: list) -> np.ndarray:
    codes, found = distinct("outcome", column)
    places = [find_label(value, order) for value in found.tolist()]
    if None in places:
        raise DataError(
            f"outcome={show(column.name)} holds {show(found.tolist()[places.index(None)])}, which is not in its order "
            f"({', '.join(map(plain, order))}). Add it there."
        )
    return np.array(places, dtype=float)[codes]


def _amount(level: object) -> float:
    """NaN for a level that is no number or percentage."""
    return float(to_numbers(str(level).strip().removesuffix("%")))


def _levels_are_amounts(column: pd.Series, rule: Contrast) -> bool:
    """Whether an ordered column's levels are numbers, and those can stand for it without changing its order."""
    amounts = np.array([_amount(level) for level in column.cat.remove_unused_categories().cat.categories])
    return bool(np.isfinite(amounts).all() and (isinstance(rule.node, Difference) or (np.diff(amounts) > 0).all()))


def _uses_distances(name: Hashable, rule: Contrast) -> bool:
    margins = [node for node in nodes(rule.node) if isinstance(node, Leaf) and node.margin]
    return isinstance(rule.node, Difference) or any(rule.columns[node.column] == name for node in margins)


def _unevenly_numbered(levels: list) -> bool:
    """As 0 mg, 10 mg and 50 mg are."""
    found = [re.search(r"-?[0-9]+\.?[0-9]*", str(level)) for level in levels]
    steps = np.diff([float(match[0]) for match in found if match])
    return len(steps) > 1 and not np.allclose(steps, steps[0])
