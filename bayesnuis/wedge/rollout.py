"""What a result keeps of a stepped-wedge trial: its names and its shape, but none of its rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import counted, listing, plain
from bayesnuis.storage.records import stored
from bayesnuis.wedge.schedule import start_label
from bayesnuis.wedge.table import Trial

MOST_CLUSTER_ROWS = 40


@stored("wedge")
@dataclass(frozen=True)
class Wedge:
    """The effects, and the roll-out.

    Attributes
    ----------
    keys, labels, names
        Each effect's period and duration: as positions (-1 where not applicable), as the user's labels, and in words.
    rows, row_title, sizes, treated
        The picture of the roll-out, with a row per cluster or, when clusters are many, per sequence.
    """

    outcome_name: str
    treatment_name: str
    arms: list[str]
    effect: str
    keys: np.ndarray
    labels: pd.DataFrame
    names: list[str]
    clusters: int
    period_name: str
    periods: list[str]
    facts: dict[str, str]
    rows: list[str]
    row_title: str
    sizes: np.ndarray
    treated: np.ndarray

    @classmethod
    def of(cls, trial: Trial) -> "Wedge":
        design = trial.design
        if len(trial.cluster) <= MOST_CLUSTER_ROWS:
            order = np.argsort(design.sequence, kind="stable")
            sequence, sizes = design.sequence[order], design.sizes[order]
            rows, title = trial.cluster.texts(order), f"Cluster ({trial.cluster.name})"
        else:
            sequence, counts = np.unique(design.sequence, return_counts=True)
            sizes = np.array([design.sizes[design.sequence == s].sum(axis=0) for s in sequence])
            starts = [start_label(step, trial.timeline) for step in design.starts[sequence]]
            rows = [f"{start} ({counted(int(n), 'cluster')})" for start, n in zip(starts, counts, strict=True)]
            title = "First treated period"
        return cls(
            trial.outcome_name, trial.treatment_name, [f"{trial.treatment_name} = {plain(arm)}" for arm in trial.arms],
            design.effect, design.keys, trial.effect_keys(), trial.effect_names(), len(trial.cluster),
            trial.period.name, trial.period.texts(np.arange(len(trial.period))), _design_facts(trial), rows, title,
            sizes, design.durations[sequence] > 0,
        )  # fmt: skip


def _design_facts(trial: Trial) -> dict[str, str]:
    design = trial.design
    clusters, periods = design.shape
    filled = design.sizes[design.sizes > 0]
    cells = f"{filled.min():,} to {filled.max():,}" if filled.min() < filled.max() else f"{filled[0]:,}"
    text = (
        f"{counted(clusters, 'cluster')} ({trial.cluster.name}), {counted(periods, 'period')} and "
        f"{counted(len(trial.outcome), 'row')}, {cells} per cluster-period"
    )
    if len(filled) < design.sizes.size:
        text += f" and none in {design.sizes.size - len(filled):,} of the {design.sizes.size:,}"
    if trial.person is not None and len(trial.person) > clusters:
        people = len(trial.person)
        closed = people == design.sizes.max(axis=1).sum() and (np.ptp(design.sizes, axis=1) == 0).all()
        kind = "Closed cohort" if closed else "Open cohort"
        if people == len(trial.outcome):
            kind = "Cross-sectional sample"
        text += f". {kind} of {people:,} people"

    labels = trial.period.texts(np.arange(periods))
    order = ", ".join(labels if periods <= 24 else [*labels[:12], "...", *labels[-3:]])
    starts = [
        f"{start_label(step, trial.timeline)} ({count:,})"
        for step, count in zip(design.starts, design.counts, strict=True)
    ]
    shares = "" if design.probabilities is None else " The given randomisation probabilities are used."
    return {
        "Design": text + ".",
        "Periods": f"In order ({trial.period.name}): {order}.",
        "Sequences": f"First treated period (clusters): {listing(starts, most=12, quote=False)}.{shares}",
    }
