"""The estimand, the design and the adjustment in a trialist's words, for the summary."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesnuis.errors import counted, listing
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.survival.events import Events


def measure(trial: Trial) -> str:
    """What an arm's mean is."""
    if trial.events is not None:
        return trial.events.estimand
    if trial.kind == "exposure":
        return f"rate of {trial.outcome_name} per unit of {trial.size_name}"
    return f"{'mean' if trial.kind == 'continuous' else 'proportion with'} {trial.outcome_name}"


def design_name(trial: Trial) -> str:
    cells = trial.whole
    if trial.switches:
        treated = np.where(cells.size > 0, cells.arm > 0, np.nan)
        stops = (pd.DataFrame(treated).ffill(axis="columns").diff(axis="columns") < 0).any(axis=None)
        return "Cluster crossover trial" if stops or len(trial.arms) > 2 else "Stepped-wedge trial"
    name = "Factorial cluster trial" if len(trial.arms.factors) > 1 else "Parallel cluster trial"
    return name + (" with a baseline" if trial.baseline_periods else "")


def design_facts(trial: Trial) -> dict[str, str]:
    arms, cells = trial.arms, trial.whole
    other = arms.described(1) if len(arms) == 2 else "each other arm"
    one = "unit of exposure" if trial.kind == "exposure" else "person"
    estimand = (
        f"The {measure(trial)} had every cluster been assigned to {other}, against the control, {arms.described(0)}. "
        f"The individual weighting counts each {one} equally, so large clusters count more; the cluster weighting "
        "counts each cluster equally."
    )
    if trial.longitudinal:
        estimand += " The period weighting counts each period equally, and cluster_period each cluster in each period."

    sizes, rows = cells.size[cells.size > 0], f"{len(trial.total):,} rows"
    if trial.kind == "trials":
        rows = f"{trial.size.sum():,.0f} {'observations' if trial.longitudinal else 'people'}"
    unit = "cluster-period" if trial.longitudinal else "cluster"
    spread = "" if trial.kind == "exposure" else f", {sizes.min():,.0f} to {sizes.max():,.0f} per {unit}"
    counts = (f"{arms.described(arm)}: {count:,}" for arm, count in enumerate(cells.member.any(axis=1).sum(axis=0)))
    facts = {
        "Estimand": estimand,
        "Design": f"{len(trial.cluster):,} clusters ({trial.cluster.name}) and {rows}{spread}. {_randomisation(trial)}",
        "Arms": f"Clusters{' ever' if trial.switches else ''} with {'; '.join(counts)}.",
    }
    if trial.events is not None:
        facts["Follow-up"] = trial.events.describe()
    if trial.longitudinal:
        kinds = {
            f"Compared, in order ({trial.period.name})": trial.period.labels,
            "Baseline": trial.baseline_periods,
            "Left out, having no comparison": trial.other_periods,
        }
        facts["Periods"] = " ".join(f"{k}: {listing(v, most=24, quote=False)}." for k, v in kinds.items() if len(v))
    return facts


def _randomisation(trial: Trial) -> str:
    stratum, cells = trial.stratum, trial.whole
    if not stratum.name:
        return "Analysed as randomised without strata."
    sizes = np.bincount(cells.stratum)
    if np.median(sizes) == 2 and sizes.max() <= 3:
        kind = counted(len(sizes), "matched pair" if sizes.max() == 2 else "matched set")
    elif len(sizes) > 1 and not cells.large.any():
        kind = counted(len(sizes), "block")
    else:
        kind = f"{len(sizes):,} {'stratum' if len(sizes) == 1 else 'strata'}"
    shares = cells.counts[..., 0].sum(axis=1) / cells.counts.sum(axis=(1, 2))
    unequal = f", with {shares.min():.0%} to {shares.max():.0%} in the control" if np.ptp(shares) > 0.005 else ""
    return f"Randomised within {kind} ({stratum.name}){'' if trial.switches else unequal}."


def describe_adjustment(trial: Trial, fitted: CrossFit | None, options: Options) -> str:
    names = [trial.covariates.listed(), f"{trial.outcome_name} at baseline" if trial.baseline else ""]
    listed = " and ".join(filter(None, names))
    if fitted is None:
        return f'None; nuisance="none" leaves out {names[0]}.' if names[0] else "None."
    return f"For {listed or 'the formula'}, by {fitted.describe()}, {options.describe(fitted.folds)}."


def describe_curves(trial: Trial, events: Events, fitted: Mapping[str, CrossFit], options: Options) -> dict[str, str]:
    if not fitted:
        curves = "Aalen-Johansen" if events.others else "Kaplan-Meier"
        assumed = f"Risks are from weighted {curves} curves, which take censoring to be unrelated to the risk."
        return {"Adjustment": f"{describe_adjustment(trial, None, options)} {assumed}"}
    names, how = trial.covariates.listed() or "the formula", options.describe(fitted["survival"].folds)
    facts = {"Adjustment": f"For {names}, by doubly robust censoring weights, {how}."}
    return facts | {name.capitalize(): f"By {model.describe()}." for name, model in fitted.items()}


def cluster_means(trial: Trial) -> pd.DataFrame:
    """Each cluster's observed mean in each arm that it was in, and the people or rows behind it."""
    trial = trial if trial.seen.all() else trial.take(np.flatnonzero(trial.seen))
    key, codes = np.unique(trial.cluster.codes * len(trial.arms) + trial.arms.rows.codes, return_inverse=True)
    size = np.bincount(codes, trial.size)
    people = np.bincount(codes, trial.people)
    if trial.person is not None:
        people = pd.Series(trial.person.codes).groupby(codes).nunique().to_numpy()
    table = {"arm": key % len(trial.arms), "mean": np.bincount(codes, trial.total) / size, "size": size}
    return pd.DataFrame(table | {"people": people})
