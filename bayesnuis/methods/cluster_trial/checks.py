"""What is refused before any fitting, and what a design gives warning of."""

import numpy as np
from scipy import stats

from bayesnuis.errors import DataError, counted, listing, show
from bayesnuis.methods.cluster_trial.arms import Arms
from bayesnuis.notes import Notes
from bayesnuis.results.randomisation import EXACT
from bayesnuis.tables.labels import Labelled
from estimators.cluster_trial.design import Cells
from estimators.core.groups import summing_matrix

MAX_SUBGROUPS = 50
_MAX_ENTRIES = 5 * 10**6
_FEW = 10
_UNLIKELY = 1e-3


def check_arguments(treatments: list, period: object, need_period: dict) -> None:
    if not treatments:
        raise DataError("treatment names no column. Give the column of arms, or a list of a factorial trial's factors.")
    for name, value in need_period.items():
        if value is not None and period is None:
            raise DataError(f"{name}={show(value)} needs period. Give that too, or leave it out.")


def check_time_to_event(time: object, others: dict) -> None:
    for name, value in others.items():
        if time is not None and value is not None:
            raise DataError(
                f"time and {name} are both given. A time to an event needs one row for each person, in a trial whose "
                f"clusters keep their arm, so leave out {name}."
            )


def check_outcome(name: str, values: np.ndarray) -> None:
    if np.ptp(values) == 0:
        raise DataError(f"outcome={show(name)} is {show(float(values[0]))} in every row compared. Check the column.")


def check_assignment(arms: Arms, cluster: Labelled, period: Labelled) -> None:
    """Each cluster has one arm in a period."""
    if len(cluster) * len(period) * len(arms) > _MAX_ENTRIES:
        raise DataError(
            f"{len(cluster):,} clusters by {counted(len(period), 'period')} by {len(arms)} arms is more than the limit "
            f"of {_MAX_ENTRIES:,}. Check cluster={show(cluster.name)}, or pool periods."
        )
    cell, codes = cluster.codes * len(period) + period.codes, arms.rows.codes
    highest = np.zeros(len(cluster) * len(period), dtype=np.intp)
    np.maximum.at(highest, cell, codes)
    differs = np.flatnonzero(highest[cell] != codes)
    if len(differs):
        row = differs[cell[differs].argmin()]
        when = f" at period {period.show(period.codes[row])}" if period.name else ""
        in_time = "" if period.name else " If clusters change arm over time, pass period."
        raise DataError(
            f"treatment={show(arms.rows.name)} is both {arms.rows.show(codes[row])} and "
            f"{arms.rows.show(highest[cell[row]])} in cluster {cluster.show(cluster.codes[row])}{when} "
            f"({len(np.unique(cluster.codes[differs]))} of {len(cluster)} clusters vary). Pass the arm to which each "
            f"whole cluster was randomised.{in_time} If people were assigned one by one, use bn.interference."
        )


def check_subgroups(found: Labelled, role: str) -> None:
    if role not in ("by", "covariates", "strata"):
        raise DataError(f"by={show(found.name)} is also the {role}. Give a column of baseline subgroups.")
    if len(found) > MAX_SUBGROUPS:
        raise DataError(
            f"by={show(found.name)} has {len(found):,} values ({listing(found.labels, most=3)}), and the limit is "
            f"{MAX_SUBGROUPS}. Cut it into a few groups."
        )


def check_arms(cells: Cells, arms: Arms, cluster: Labelled) -> None:
    for arm in np.flatnonzero(cells.clusters_by_arm < 2):
        own = cluster.labels[cells.observed[..., arm].any(axis=1)]
        found = f"only one cluster ({listing(own)})" if len(own) else "no cluster"
        raise DataError(
            f"treatment={show(arms.rows.name)} is {arms.rows.show(arm)} in {found} that can be compared, so its effect "
            "cannot be told from the clusters' own differences. Each arm needs at least two with an outcome."
        )
    if len(cluster) < 3:
        raise DataError(f"cluster={show(cluster.name)} has only {len(cluster)} clusters. It needs at least three.")


def check_strata(cells: Cells, arms: Arms, stratum: Labelled, period: Labelled, notes: Notes) -> None:
    if not cells.comparing.any():
        within = " and ".join(
            f"{role}={show(own.name)}" for role, own in (("strata", stratum), ("period", period)) if own.name
        )
        raise DataError(
            f"No value of {within} has both {arms.described(0)} and another arm, so there is nothing to compare. "
            "Check those columns."
        )
    for text in left_out(cells, arms, stratum, period):
        notes.warn(text)


def left_out(cells: Cells, arms: Arms, stratum: Labelled, period: Labelled, where: str = "") -> list[str]:
    """For each comparison, the strata that lack one of its arms while others have both."""
    arms_by_loss: dict[str, list[int]] = {}
    for arm in range(1, len(arms)):
        having = cells.having(np.array([0, arm]))
        lacking = cells.counts.any(axis=2) & ~having & having.any(axis=0)
        never, sometimes = lacking.any(axis=1) & ~having.any(axis=1), lacking.any(axis=1) & having.any(axis=1)
        if not lacking.any():
            continue
        names = [stratum.show(code) for code in np.flatnonzero(never)]
        names += [
            f"{stratum.show(code)} (in period {listing(period.labels[lacking[code]], most=4)})"
            for code in np.flatnonzero(sometimes)
        ]
        clusters = int((lacking[cells.stratum] & (cells.size > 0)).any(axis=1).sum())
        loss = f"{stratum.name} {listing(names, most=12, quote=False)}, with {counted(clusters, 'cluster')}"
        arms_by_loss.setdefault(loss, []).append(arm)
    return [
        f"Left out of the comparison of {' and of '.join(map(arms.described, own))} with the control{where}, for lack "
        f"of one of those arms: {loss}. To keep them, pool each with a similar stratum."
        for loss, own in arms_by_loss.items()
    ]


def warn_of_few_clusters(cells: Cells, notes: Notes) -> None:
    if len(cells.size) < _FEW:
        notes.warn(f"With only {len(cells.size)} clusters, the intervals are a rough guide. {EXACT}")
    elif (least := cells.clusters_by_arm.min()) < 4:
        notes.warn(f"With only {least} clusters in an arm, its intervals are a rough guide. {EXACT}")


def sizes_follow_the_arm(cells: Cells, people: np.ndarray) -> bool:
    """Whether, within strata, the clusters' sizes differ between arms far more than randomisation would make them."""
    member, count = np.any(cells.member, axis=1), np.bincount(cells.stratum)
    if (member.sum(axis=1) > 1).any() or np.ptp(people) == 0:
        return False
    values = np.column_stack([np.log(people), member[:, 1:]])
    within = values - (summing_matrix(cells.stratum, len(count)) @ values / count[:, None])[cells.stratum]
    size, arms = within[:, 0], within[:, 1:]
    explained = arms @ np.linalg.lstsq(arms, size, rcond=None)[0]
    left = len(people) - len(count) - arms.shape[1]
    if left < 1 or size @ size < 1e-12:
        return False
    return bool(stats.beta.sf(explained @ explained / (size @ size), arms.shape[1] / 2, left / 2) < _UNLIKELY)


def warn_of_sizes(notes: Notes) -> None:
    notes.warn(
        "Clusters' sizes differ between the arms far more than randomisation explains, so size is not adjusted for. "
        "If the arm changed who was enrolled or followed up, the effect may be biased. If it sets the size itself, "
        "use the cluster weighting."
    )
