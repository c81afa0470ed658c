"""What a result keeps of a stepped-wedge trial: its names and its shape, but none of its rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import counted, listing, plain
from bayesnuis.storage.records import stored
from bayesnuis.wedge.schedule import start_label
from bayesnuis.wedge.table import Trial
from estimators.core.groups import summing_matrix
from estimators.wedge.design import Design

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
            sequence, sizes = design.sequence[order], design.people[order]
            rows, title = trial.cluster.texts(order), f"Cluster ({trial.cluster.name})"
        else:
            _, first, kind, counts = np.unique(
                trial.start_codes, return_index=True, return_inverse=True, return_counts=True
            )
            sequence, sizes = design.sequence[first], summing_matrix(kind, len(first)).astype(int) @ design.people
            starts = [start_label(step, trial.timeline) for step in design.starts[sequence]]
            rows = [f"{start} ({counted(int(n), 'cluster')})" for start, n in zip(starts, counts, strict=True)]
            title = "First treated period"
        arms = [f"{trial.treatment_name} = {plain(arm)}" for arm in trial.arms or ()] or ["from its start", "before it"]
        return cls(
            "/".join(filter(None, (trial.outcome_name, trial.size_name))), trial.treatment_name, arms,
            design.effect, design.keys, trial.effect_keys(), trial.effect_names(), len(trial.cluster),
            trial.period.name, trial.period.texts(np.arange(len(trial.period))), _design_facts(trial), rows, title,
            sizes, design.durations[sequence] > 0,
        )  # fmt: skip


def _design_facts(trial: Trial) -> dict[str, str]:
    design = trial.design
    clusters, periods = design.shape
    filled = design.people[design.people > 0]
    cells = f"{filled.min():,} to {filled.max():,}" if filled.min() < filled.max() else f"{filled[0]:,}"
    held = f" that hold {filled.sum():,} people" if design.counted else ""
    text = (
        f"{counted(clusters, 'cluster')} ({trial.cluster.name}), {counted(periods, 'period')} and "
        f"{counted(len(trial.outcome), 'row')}{held}, {cells} per cluster-period"
    )
    if len(filled) < design.sizes.size:
        text += f" and none in {design.sizes.size - len(filled):,} of the {design.sizes.size:,}"
    if trial.person is not None and len(trial.person) > clusters:
        text += f". {_cohort(design)}"

    labels = trial.period.texts(np.arange(periods))
    order = ", ".join(labels if periods <= 24 else [*labels[:12], "...", *labels[-3:]])
    counts = pd.Series(design.counts).groupby(design.starts).sum()
    starts = [f"{start_label(step, trial.timeline)} ({count:,})" for step, count in counts.items()]
    shares = "" if design.probabilities is None else " The given randomisation probabilities are used."
    facts = {
        "Design": text + ".",
        "Periods": f"In order ({trial.period.name}): {order}.",
        "Sequences": f"First treated period (clusters): {listing(starts, most=12, quote=False)}.{shares}",
    }
    if trial.stratum.name:
        names = trial.stratum.texts(np.arange(design.strata))
        strata = [f"{name} ({count:,})" for name, count in zip(names, design.deletions.sizes, strict=True)]
        facts["Strata"] = (
            f"By {trial.stratum.name} (clusters): {listing(strata, most=12, quote=False)}. Clusters are compared "
            "within strata, each of which has its own period intercepts."
        )
    return facts


def _cohort(design: Design) -> str:
    """One that nobody joins is closed, even if some leave."""
    assert design.person is not None
    _, first, visits = np.unique(design.person, return_index=True, return_counts=True)
    people, cluster, seen = f"of {len(first):,} people", design.cluster[first], design.rows > 0
    if visits.max() == 1:
        return f"Cross-sectional sample {people}"
    if (design.period[first] > seen.argmax(axis=1)[cluster]).any():
        return f"Open cohort {people}"
    incomplete = int((visits < seen.sum(axis=1)[cluster]).sum())
    return f"Closed cohort {people}" + (f", with gaps or losses in {incomplete:,}" if incomplete else "")
