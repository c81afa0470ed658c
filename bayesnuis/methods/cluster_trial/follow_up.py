"""Whether follow-up is long enough, and has events enough, for the times asked."""

import numpy as np

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.methods.cluster_trial.estimates import CERTAIN
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.survival.events import Events, require_follow_up
from estimators.survival.incidence import Followed

FEW_EVENTS = 5
_FEW_AT_RISK = 10


def check_times(trial: Trial, events: Events, times: np.ndarray) -> None:
    for arm in range(len(trial.arms)):
        known = events.people.take(trial.arms.rows.codes == arm).known_until()
        require_follow_up(times, events.time_name, known, f" with {trial.arms.described(arm)}")


def check_follow_up(trial: Trial, events: Events, notes: Notes) -> None:
    check_times(trial, events, events.times)
    if not trial.total.any():
        raise DataError(
            f"No one has the event ({events.label}) by {events.time_name} {show(float(events.times[-1]))}, so there is "
            "nothing to compare. Give a later time, or check the column."
        )
    for subgroup, arm in np.ndindex(len(trial.subgroup), len(trial.arms)):
        rows = np.flatnonzero((trial.subgroup.codes == subgroup) & (trial.arms.rows.codes == arm))
        if len(rows):
            who = trial.arms.described(arm) + trial.in_subgroup(subgroup)
            _warn_of_few_events(events, events.people.take(rows), who, notes)
            _warn_of_few_at_risk(events, events.people.take(rows), trial.cluster.codes[rows], who, notes)


def warn_of_short_strata(trial: Trial, events: Events, last: float, notes: Notes) -> None:
    """Unadjusted, each large stratum has curves of its own."""
    stratum, short = trial.stratum.codes, set()
    curve = (stratum * len(trial.subgroup) + trial.subgroup.codes) * len(trial.arms) + trial.arms.rows.codes
    rows = np.flatnonzero(trial.whole.large[stratum, 0] & (len(trial.stratum) > 1))
    rows = rows[np.argsort(curve[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(curve[rows])) + 1):
        if len(own) and events.people.take(own).known_until() < last:
            short.add(stratum[own[0]])
    if short:
        notes.warn(
            f"In {trial.stratum.name} {listing(trial.stratum.labels[sorted(short)])}, an arm's follow-up ends before "
            f"{events.time_name} {plain(last)}. Its curve there is held level, which understates the risk. Use earlier "
            "times, or pool strata."
        )


def _warn_of_few_events(events: Events, people: Followed, who: str, notes: Notes) -> None:
    counts = np.searchsorted(np.sort(people.time[people.failed]), events.times, side="right")
    when = [f"{events.time_name} {plain(time)}" for time in events.times.tolist()]
    if len(none := np.flatnonzero(counts == 0)):
        notes.warn(f"There is no event by {when[none[-1]]} with {who}. {CERTAIN}")
    if len(few := np.flatnonzero((counts > 0) & (counts < FEW_EVENTS))):
        notes.warn(
            f"Too few events for reliable intervals: {counted(int(counts[few[-1]]), 'event')} by {when[few[-1]]} with "
            f"{who}. Report the counts too."
        )
    if people.failed[people.ended].all() and people.known_until() == np.inf and people.time.max() <= events.times[-1]:
        notes.warn(f"The risk reaches 1 by {when[-1]} with {who}. {CERTAIN}")


def _warn_of_few_at_risk(events: Events, people: Followed, cluster: np.ndarray, who: str, notes: Notes) -> None:
    last = float(events.times[-1])
    followed, when = people.time >= last, f"{events.time_name} {plain(last)}"
    if people.known_until() < last:
        notes.warn(
            f"Follow-up with {who} ends before {when}, so its risk by then is not known: the estimate holds its curve "
            "level, or rests on the model. Use earlier times."
        )
    elif (~people.ended & ~followed).any() and followed.any():
        clusters = len(np.unique(cluster[followed]))
        if followed.sum() < _FEW_AT_RISK or clusters < 2:
            notes.warn(
                f"Only {followed.sum():,} in {counted(clusters, 'cluster')} are still followed at {when} with {who}, "
                "so the intervals there may be too narrow. Use earlier times."
            )
