"""Whether the data can support a policy's estimates: the weights, the censoring and the number of events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.methods.interference.policies import Family
from bayesnuis.methods.interference.sums import Sums
from bayesnuis.methods.interference.table import Cohort
from bayesnuis.notes import Notes
from estimators.interference.allocation import FactualLaw
from estimators.interference.risks import RISKS

_LEAST_EFFECTIVE = 10
_LEAST_TELLING = 2.5  # in simulation, effects covered 29% of the time with no such cluster, and 88% with one
_LEAST_TELLING_EVENTS = 2  # in simulation, effects covered as little as 55% with none, and 91% with one
_LEAST_EVENTS = 5
_PADDING = ' For TPB\'s overall and spillover effects, small_sample="padded_jackknife" is safer.'
_TWO_STAGE = "If clusters were randomised to saturations, name that column in saturation."
_MAX_CONTRIBUTIONS = 10**7


def check_size(cohort: Cohort, families: Sequence[Family]) -> None:
    values = sum(len(family.values) for family in families)
    if len(cohort.sizes) * values * len(cohort.times) > _MAX_CONTRIBUTIONS or values * len(cohort.times) > 3000:
        raise DataError(
            f"{counted(values, 'policy value')} at {counted(len(cohort.times), 'time')} is too fine a grid for "
            f"{counted(len(cohort.sizes), 'cluster')}. Values by times may be at most 3,000, and that by clusters "
            f"at most {_MAX_CONTRIBUTIONS:,}. Use fewer times or values."
        )


def weight_table(families: Sequence[Family], sums: Sums) -> pd.DataFrame:
    """A row per policy value and risk."""
    weight = sums.parts.weight[:, :, ::-1, 0].reshape(len(sums.spread), -1)
    keys = [(family.name, value, term) for family in families for value in family.values for term in RISKS[::-1]]
    return pd.DataFrame(keys, columns=["policy", "parameter", "term"]).assign(
        effective_clusters=_effective(weight),
        mean_weight=weight.mean(axis=0),
        largest_share=_shares(weight).max(axis=0),
        floored=round(sums.floored),
    )


def warn_of_support(cohort: Cohort, weights: pd.DataFrame, sums: Sums, notes: Notes) -> None:
    clusters, mean, effective = len(cohort.sizes), weights["mean_weight"], weights["effective_clusters"]
    empty, thresholds = effective == 0, weights.query("policy == 'tpb'")["parameter"].nunique() > 1
    lost = weights[empty].groupby(["policy", "parameter"], sort=False)["term"].agg(tuple).reset_index()
    for terms, rows in lost.groupby("term", sort=False):
        notes.warn(
            f"The data give no support to {_name(rows)} for {listing(terms, quote=False)}: no cluster has treatments "
            f"that would show {'them' if len(terms) > 1 else 'it'}. Those estimates are missing, and so is every "
            "effect that uses them. Choose values nearer the treatment observed."
        )
    if (ratio := _too_even(sums.spread)) is not None:
        found = (
            f"The number treated in a cluster has only {ratio:.0%} of the variance that the propensity model implies"
        )
        if ratio < 0.15:
            notes.warn(
                f"{found}, as when a design fixes it. Other allocations then have no support. Only the risk under "
                '"tpb" at 0 (the factual risk) can be trusted; every other estimate extrapolates the outcome model. '
                + _TWO_STAGE
            )
            return
        notes.warn(
            f"{found}, as when randomisation is balanced within clusters. Unusual allocations then have less support "
            "than the weights assume, so estimates rest on the outcome model more the further a policy is from the "
            "treatment observed, and their intervals may be too narrow. See prior_sensitivity(). " + _TWO_STAGE
        )
    few = ~empty & (effective < min(_LEAST_EFFECTIVE, clusters / 2))
    if few.any():
        notes.warn(
            f"The data give little support to {_name(weights[few])}: its allocations are rare among those observed, so "
            f"as few as {effective[few].min():.1f} of {clusters:,} clusters effectively carry the weight. Those "
            "estimates and intervals are unreliable. See weights(), and choose values nearer the treatment observed."
        )
    elif clusters < _LEAST_EFFECTIVE:
        notes.warn(f"With only {clusters} clusters, the intervals are a rough guide." + _PADDING * thresholds)
    error = mean * np.sqrt(np.maximum(1 / effective.where(~empty) - 1 / clusters, 0))
    off = ~empty & ~few & ((mean > 2) | (mean < 0.5) | ((mean - 1).abs() > np.maximum(4 * error, 0.15)))
    if off.any():
        worst = mean[off].iloc[np.abs(np.log(mean[off])).argmax()]
        notes.warn(
            f"The mean weight should be near 1, but is as far off as {worst:.2g} for {_name(weights[off])}. Either "
            "the data give no support to some of its allocations, or the propensity model is wrong. See weights(), "
            "and choose values nearer the treatment observed."
        )
    if cohort.sizes.max() == 1:
        notes.remark("Every cluster holds one person, so there can be no spillover.")


def warn_of_close_policies(cohort: Cohort, rows: pd.DataFrame, sums: Sums, notes: Notes) -> None:
    """An effect against the reference needs clusters that weigh more under each of the two policies.

    Each policy can be well supported alone while no cluster tells them apart, as when none lies between two
    thresholds of TPB. The scores then hold none of the effect's uncertainty. Nor do they if those clusters have no
    events.
    """
    effects = rows[(rows["minus"] >= 0) & (rows["term"] != "direct")]
    times = rows["time"].nunique(dropna=False)
    weight = sums.parts.weight[..., 0].reshape(len(sums.spread), -1)
    effects = effects[effects["plus"] % times == 0]
    own, reference = (weight[:, effects[side].to_numpy() // times] for side in ("plus", "minus"))
    gap = np.where(np.isclose(own, reference, rtol=1e-12, atol=0), 0, own - reference)
    telling = np.minimum(_effective(np.maximum(gap, 0)), _effective(np.maximum(-gap, 0)))
    distinct = gap.any(axis=0) & own.any(axis=0) & reference.any(axis=0)
    few = distinct & (telling < _LEAST_TELLING)
    if few.any():
        padding = _PADDING if (effects["policy"][few] == "tpb").any() else ""
        notes.warn(
            f"The data can hardly tell {_name(effects[few])} from its reference: effectively {telling[few].min():.1f} "
            f"of {len(weight):,} clusters have treatments that are likelier under one of the two. Its overall and "
            "spillover effects then rest on the outcome model, and their intervals may be far too narrow. Choose a "
            f"value and a reference with several clusters' shares treated between them.{padding}"
        )
    if cohort.binary:
        _warn_of_few_telling_events(cohort, effects[distinct & ~few], gap[:, distinct & ~few], notes)


def _warn_of_few_telling_events(cohort: Cohort, effects: pd.DataFrame, gap: np.ndarray, notes: Notes) -> None:
    """``gap`` is each cluster's weight under each effect's policy, less that under its reference."""
    risk, found = effects["plus"].to_numpy() // len(cohort.times) % len(RISKS), []
    for place, inside in enumerate((~cohort.treated, cohort.treated, np.ones_like(cohort.treated))):
        counts, own = _event_counts(cohort, inside), gap[:, risk == place].T
        fewest = np.minimum((own > 0) @ counts, (own < 0) @ counts)
        # Where events are few in all clusters together, `warn_of_few_events` has the better message.
        few = (fewest < _LEAST_TELLING_EVENTS) & (counts.sum(axis=0) >= _LEAST_EVENTS)
        for term, rows in effects[risk == place][few.any(axis=1)].groupby("term"):
            last = "" if cohort.failed is None else f" up to time {plain(cohort.times[few.any(axis=0)][-1])}"
            found.append(f"{term} for {_name(rows)}{last}")
    if found:
        rarer = "event" if cohort.failed is not None else f"person with the rarer value of {cohort.outcome_name}"
        notes.warn(
            f"The intervals may be far too narrow for {'; '.join(found)}. The clusters whose treatments are likelier "
            f"under the policy, or those likelier under its reference, hold at most one {rarer} among the people "
            "concerned. Choose a value and a reference further apart, or do not report those effects."
        )


def _event_counts(cohort: Cohort, inside: np.ndarray) -> np.ndarray:
    """Of shape (clusters, times): events among those ``inside``, or the rarer value of an uncensored outcome."""
    counts, codes = np.zeros((len(cohort.sizes), len(cohort.times) + 1)), cohort.cluster.codes
    if cohort.failed is None:
        counted_rows = inside & (cohort.outcome == (cohort.outcome[inside].mean() <= 0.5))
        np.add.at(counts, (codes[counted_rows], 0), 1)
    else:
        counted_rows = inside & cohort.failed
        np.add.at(counts, (codes[counted_rows], np.searchsorted(cohort.times, cohort.outcome[counted_rows])), 1)
    return counts.cumsum(axis=1)[:, :-1]


def warn_of_few_events(cohort: Cohort, notes: Notes) -> None:
    if not cohort.binary:
        return
    for arm, inside in zip(("treated", "untreated"), (cohort.treated, ~cohort.treated), strict=True):
        if cohort.failed is None:
            ones = int(cohort.outcome[inside].sum())
            count, value = min((ones, 1), (int(inside.sum()) - ones, 0))
            found = f"{cohort.outcome_name} is {value} for only {count} of the {arm}" if count < _LEAST_EVENTS else ""
        else:
            counts = np.searchsorted(np.sort(cohort.outcome[inside & cohort.failed]), cohort.times, side="right")
            few = np.flatnonzero((counts < _LEAST_EVENTS) & ((cohort.times > 0) | (counts > 0)))
            found = ""
            if len(few):
                found = f"the {arm} have {counted(counts[few[-1]], 'event')} by time {plain(cohort.times[few[-1]])}"
        if found:
            notes.warn(
                f"Too few events for reliable intervals: {found}. A narrow interval there does not show that the risk "
                "is known. Report the counts instead."
            )


def _shares(weight: np.ndarray) -> np.ndarray:
    return weight / np.where(weight.any(axis=0), weight.sum(axis=0), 1)


def _effective(weight: np.ndarray) -> np.ndarray:
    """Kish's effective number of rows in each column; 0 if it has no weight."""
    squares = (_shares(weight) ** 2).sum(axis=0)
    return 1 / np.where(squares > 0, squares, np.inf)


def _too_even(spread: np.ndarray) -> float | None:
    """The totals' variance as a share of the model's, if that is clearly low."""
    ratio, variance = spread[:, 0].mean(), max(spread[:, 1].sum(), 1e-9) / len(spread) ** 2
    return float(ratio) if ratio < 0.85 and stats.gamma.cdf(ratio, 1 / variance, scale=variance) < 1e-3 else None


def _name(rows: pd.DataFrame) -> str:
    groups = rows.groupby("policy", sort=False)["parameter"]
    return " and ".join(f"the policy {show(name)} at {listing(values.unique().tolist())}" for name, values in groups)


def try_own_policies(cohort: Cohort, families: Sequence[Family], notes: Notes) -> None:
    """A rule that cannot run should fail before the models are fitted."""
    for cluster in {cohort.sizes.argmin(), cohort.sizes.argmax()}:
        rows = cohort.starts[cluster] + np.arange(cohort.sizes[cluster])[None]
        for family in families:
            for value in family.values if family.rule else ():
                family.terms(value, cohort, rows, FactualLaw(np.zeros(rows.shape), 0), notes)
