"""``bn.allocate``: simple, stratified, matched and covariate-constrained randomisation of clusters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, is_number, listing, show, whole_number
from bayesnuis.notes import Notes, quietly
from bayesnuis.planning import validity
from bayesnuis.planning.allocation import Allocation
from bayesnuis.planning.design import Design, read_design
from bayesnuis.planning.scheme import Scheme
from bayesnuis.results.randomisation import Constraint
from bayesnuis.storage.files import versions
from bayesnuis.tables.covariates import encode_covariates
from bayesnuis.tables.labels import Labelled, identify
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.strata import read_strata
from bayesnuis.tables.table import column_names, one_or_more, select
from estimators.core.permutations import Permutations, below
from estimators.planning import balance as balancing

_MOST_ENTRIES, _MOST_MATCHED = 5 * 10**8, 1000


def allocate(
    data: Any,
    design: Any,
    *,
    cluster: Hashable,
    seed: int,
    balance: Sequence[Hashable] | Mapping[Hashable, float] = (),
    strata: Hashable | Sequence[Hashable] | None = None,
    match: Sequence[Hashable] = (),
    keep: float = 0.1,
    candidates: int = 100_000,
) -> Allocation:
    """Randomise clusters to a design's arms or sequences.

    The same table and seed give the same allocation on any machine, whatever the order of the rows.

    Parameters
    ----------
    data : table or path
        One row for each cluster.
    design : Design, or a list of arms
        If it has no numbers of clusters, they are shared as evenly as can be.
    cluster : column name
    seed : int
        There is no default, which would give every trial the same allocation. Choose it at random, and record it.
    balance : list of column names, or a dict of their weights
        Only the allocations that best balance these are kept (Raab and Butcher 2001).
    strata : column name or list of them, optional
        Strata, blocks or pairs. Each gets its share of every arm, to within one cluster.
    match : list of column names
        In place of ``strata``: form sets of clusters that are alike in these, with one for each arm or sequence.
    keep : number
        With ``balance``, the share of allocations kept. Any that tie with the last are kept too.
    candidates : int
        How many different allocations are drawn and scored, if there are over twice as many to list.

    Returns
    -------
    Allocation

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesnuis as bn
    >>> wards = pd.DataFrame({"ward": list("ABCDEFGHIJKL"), "beds": [12, 30, 18, 25, 40, 9, 22, 28, 15, 33, 20, 27]})
    >>> bn.allocate(wards, bn.Design.parallel(), cluster="ward", balance=["beds"], seed=2718).table["arm"].tolist()
    [1, 0, 1, 0, 0, 0, 1, 1, 0, 1, 0, 1]
    """
    notes, seed, candidates = Notes(), whole_number("seed", seed, 0), whole_number("candidates", candidates, 100)
    scheme = (Design.parallel(arms=design) if isinstance(design, list | tuple) else read_design(design))._scheme
    if not is_number(keep) or not 0 < keep <= 1:
        raise DataError(f"keep={show(keep)} is not a share. Give a number above 0 and up to 1, such as 0.1.")
    weights, strata, match = _weights(balance), one_or_more("strata", strata), column_names("match", match)
    if strata and match:
        raise DataError("strata and match are both given. Give strata, or let match form them.")
    added = ["start" if scheme.kind == "stepped_wedge" else "arm", *["set"] * bool(match)]
    whole, frame, clusters = _read_clusters(data, cluster, [*weights, *match], strata, added, notes)

    bits = np.random.PCG64(seed)
    stratum = read_strata(frame, strata, clusters).codes
    if match:
        stratum = _matched(_columns(frame, dict.fromkeys(match, 1.0), notes)[0], len(scheme.patterns))
    shares = balancing.shared_out(np.bincount(stratum), _counts(scheme, len(frame), bits), bits)
    codes = np.empty(len(frame), dtype=np.intp)
    codes[np.argsort(stratum, kind="stable")] = np.tile(np.arange(shares.shape[1]), len(shares)).repeat(shares.ravel())
    allowed = Permutations(codes, stratum)

    constraint, scores = None, np.empty(0)
    if weights:
        if candidates * len(frame) > _MOST_ENTRIES:
            raise DataError(f"candidates={candidates} is too many for {len(frame):,} clusters. Give fewer.")
        listed = allowed.listed() if allowed.count <= 2 * candidates else allowed.distinct(candidates, bits)
        starts = np.minimum(scheme.starts, scheme.patterns.shape[1] + 1) if scheme.kind == "stepped_wedge" else None
        imbalance = balancing.Imbalance(*_columns(frame, weights, notes), starts)
        scores = imbalance(listed)
        cutoff = balancing.cutoff(scores, keep)
        constraint = Constraint(imbalance, cutoff, listed[scores <= cutoff])
        drawn = constraint.kept[below(len(constraint.kept), bits)].astype(np.intp)
    else:
        drawn = allowed.drawn(1, bits)[0].astype(np.intp)
    validity.warn_of_reference_set(allowed, constraint, clusters, scheme, notes)

    assigned = pd.Series(scheme.labels, dtype="Int64" if scheme.kind == "stepped_wedge" else None)[drawn].array
    table = whole.assign(**dict(zip(added, (assigned, stratum + 1), strict=False)))
    with quietly():
        shown = _expanded(frame, [*dict.fromkeys([*weights, *match])], Notes())
    shown.columns = pd.Index([label for _, label in shown])
    roles = {"balance": [*map(str, weights)], "strata": [*map(str, strata)], "match": [*map(str, match)]}
    return Allocation(
        _cluster=str(cluster), _labels=clusters.labels.tolist(), _codes=drawn, _stratum=stratum, _constraint=constraint,
        _table=table, _scheme=scheme, _covariates=shown, _scores=np.sort(scores), _roles=roles, _versions=versions(),
        notes=tuple(notes.texts), _seed=str(seed),
    )  # fmt: skip


def _weights(balance: Any) -> dict[Hashable, float]:
    weights = dict(balance) if isinstance(balance, Mapping) else dict.fromkeys(column_names("balance", balance), 1.0)
    for name, weight in weights.items():
        if not is_number(weight) or not 0 < weight < np.inf:
            raise DataError(f"balance gives {show(name)} the weight {show(weight)}. Give a number above 0.")
    return weights


def _read_clusters(
    data: Any, cluster: Hashable, covariates: list, strata: list, added: list[str], notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame, Labelled]:
    """The user's whole table, the columns in use, and the clusters; all in the order of the clusters' labels."""
    whole = as_frame(data, [cluster, *strata])
    for name in (name for name in added if name in whole):
        raise DataError(f"data already has a column {show(name)}, which an allocation never replaces. Rename it.")
    roles = [("cluster", cluster), *(("strata", name) for name in strata)]
    roles += [("covariates", name) for name in dict.fromkeys(covariates) if name not in strata]
    table = select(whole, roles, "error", notes, may_be_blank=("cluster", "strata", "covariates"))
    for name in table.frame:
        if blanks := int(is_blank(table.frame[name]).sum()):
            raise DataError(f"{show(name)} is blank in {counted(blanks, 'row')}. Fill it in for every cluster.")
    clusters = identify("cluster", table.frame[cluster])
    if len(clusters) < len(whole):
        twice = clusters.labels[np.bincount(clusters.codes) > 1]
        raise DataError(f"cluster={show(cluster)} repeats {listing(twice, most=4)}. Give one row for each cluster.")
    order = np.argsort(clusters.codes)
    return whole.iloc[order].reset_index(drop=True), table.take(order).frame, clusters.take(order)


def _counts(scheme: Scheme, clusters: int, bits: np.random.BitGenerator) -> np.ndarray:
    groups = len(scheme.patterns)
    if clusters < groups:
        raise DataError(
            f"The design has more {scheme.unit}s ({groups}) than data has clusters ({clusters}). Use fewer, or add "
            "clusters."
        )
    if scheme.counts is None:
        extra = 1 * (np.arange(groups) < clusters % groups)
        return clusters // groups + (
            Permutations(extra, 0 * extra).drawn(1, bits)[0].astype(np.intp) if extra.any() else extra
        )
    if scheme.counts.sum() != clusters:
        raise DataError(
            f"The design has {scheme.describe(scheme.counts)}, but data has {clusters:,}. Make them agree, or leave "
            "clusters out of the design to share them evenly."
        )
    return scheme.counts


def _expanded(frame: pd.DataFrame, names: list, notes: Notes) -> pd.DataFrame:
    """Numbers, and an indicator of every category; of only one, if there are two. Each is under its column's name."""
    encoded, columns = encode_covariates(frame, names, notes).frame, {}
    for name, column in encoded.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            columns[name, name] = column
            continue
        levels = column.cat.categories
        columns |= {(name, f"{name}={level}"): 1.0 * (column == level) for level in levels[int(len(levels) == 2) :]}
    return pd.DataFrame(columns, index=frame.index)


def _columns(frame: pd.DataFrame, weights: Mapping[Hashable, float], notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Those that vary, as whole numbers, and their weights. They are in the order of their names."""
    table = _expanded(frame, sorted(weights, key=str), notes)
    table, by_name = table.loc[:, table.nunique() > 1], {str(name): weight for name, weight in weights.items()}
    if table.empty:
        raise DataError(f"{listing(weights)} is the same in every cluster, so there is nothing to balance or match.")
    return balancing.as_whole_numbers(table.to_numpy(dtype=float)), np.array(
        [by_name[n] for n, _ in table], dtype=float
    )


def _matched(columns: np.ndarray, size: int) -> np.ndarray:
    if len(columns) > _MOST_MATCHED:
        raise DataError(
            f"match takes up to {_MOST_MATCHED:,} clusters. Form the sets yourself, and pass them as strata."
        )
    return balancing.matched(columns, size)
