"""What a result keeps of a time to an event: restricted means, curves and hazard ratios, each worked out on demand."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, plain, show
from bayesnuis.methods.cluster_trial import follow_up
from bayesnuis.methods.cluster_trial.estimates import Estimates
from bayesnuis.methods.cluster_trial.follow_up import FEW_EVENTS
from bayesnuis.methods.cluster_trial.hazard_ratio import CoxFits, fit_cox
from bayesnuis.methods.cluster_trial.risks import TrialRisks
from bayesnuis.notes import Notes, quietly
from bayesnuis.results.numbers import number_columns
from bayesnuis.results.privacy import FEWEST
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.records import stored
from bayesnuis.survival.events import require_follow_up
from bayesnuis.tables.columns import number_list
from bayesnuis.work import one_thread
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference
from estimators.core.sandwich import CORRECTIONS

_STEPS = 50
Estimated = tuple[pd.DataFrame, Inference]  # key columns, and inference for their rows


@stored("time_to_event")
@dataclass(frozen=True)
class TimeToEvent:
    """Each `Deferred` is keyed by a correction and then, after a slash, by the times or by whether to adjust.

    Attributes
    ----------
    stepped : bool
        Whether the curves' times are all those at which events occur.
    at_risk : DataFrame
        At those times, the people still followed and the events so far, in each arm and subgroup.
    """

    name: str
    event: str
    times: np.ndarray
    competing: bool
    adjusted: bool
    stepped: bool
    at_risk: pd.DataFrame
    restricted: Deferred[Estimated]
    curves: Deferred[Estimated]
    hazard_ratios: Deferred[Estimated]

    @classmethod
    def of(cls, risks: TrialRisks) -> "TimeToEvent":
        grid, stepped = _grid(risks)
        worker, times, adjusted = _Worker(risks, grid), risks.events.times, bool(risks.fitted)
        corrections = [name for name in CORRECTIONS if name != "auto"]
        kinds = ("adjusted", "unadjusted") if risks.trial.covariates.names else ("unadjusted",)
        return cls(
            risks.events.time_name, risks.events.label, times, bool(risks.events.others),
            adjusted and len(kinds) > 1, stepped,            _at_risk(risks, grid),
            Deferred(worker.restricted, tuple(f"{name}/{_listed(times)}" for name in corrections)),
            Deferred(worker.curves, tuple(corrections)),
            Deferred(worker.hazard_ratios, tuple(f"{name}/{kind}" for name in corrections for kind in kinds)),
        )  # fmt: skip

    def curve_table(self, correction: str, level: float, seed: int | None) -> pd.DataFrame:
        """With a ``seed``, each curve's limits hold at all its times together. They start once it has a few events."""
        keys, inference = self.curves(correction)
        rows = np.flatnonzero(keys["term"].isin(["mean", "difference"]))
        keys, inference = keys.iloc[rows].reset_index(drop=True), inference.take(rows)
        when = [name for name in ("subgroup", "time") if name in keys]
        counts = keys.merge(self.at_risk, "left", on=["arm", *when])[["at_risk", "events"]]
        control = keys[when].merge(self.at_risk.drop_duplicates(when), "left", on=when)
        means = (keys["term"] == "mean").to_numpy()
        banded = ((counts["events"] >= FEW_EVENTS) & (means | (control["events"] >= FEW_EVENTS))).to_numpy()

        levels, curve = np.full(len(keys), level), [name for name in keys if name != "time"]
        for own in keys.groupby(curve, sort=False).indices.values() if seed is not None else ():
            levels[own] = pointwise_level(inference.take(own[banded[own]]), level, seed or 0)
        table = number_columns(inference, levels)
        inside = means & (np.abs(inference.estimate - 0.5) < 0.5 - 1e-9)
        table[inside] = number_columns(inference, levels, "logit")[inside]
        table.loc[~banded, ["conf_low", "conf_high"]] = np.nan
        return pd.concat(
            [keys, table.drop(columns="p_value"), counts.where(pd.Series(means), axis="index").astype("Int64")],
            axis="columns",
        )

    def restricted_means(self, correction: str, times: np.ndarray) -> Estimated:
        if np.isin(times, self.times).all():
            keys, inference = self.restricted(f"{correction}/{_listed(self.times)}")
            rows = np.flatnonzero(keys["time"].isin(times))
            return keys.iloc[rows].reset_index(drop=True), inference.take(rows)
        if self.restricted.function is None:
            raise DataError(
                f"A loaded result has restricted means only at its own times ({listing(self.times.tolist())}). For "
                "others, run the analysis again."
            )
        return self.restricted(f"{correction}/{_listed(times)}")


@dataclass
class _Worker:
    """It remembers what does not depend on the correction."""

    risks: TrialRisks
    grid: np.ndarray
    _estimates: dict[str, Estimates] = field(default_factory=dict)
    _cox: dict[str, CoxFits] = field(default_factory=dict)

    def restricted(self, key: str) -> Estimated:
        correction, _, listed = key.partition("/")
        risks, events, times = self.risks, self.risks.events, np.array(listed.split(), dtype=float)
        if times[-1] > events.times[-1]:
            if risks.fitted:
                raise DataError(
                    f"time={show(float(times[-1]))} is past the last of times ({plain(float(events.times[-1]))}), up "
                    "to which the curves were fitted. Run the analysis again with it among them."
                )
            follow_up.warn_of_short_strata(risks.trial, events, float(times[-1]), Notes())
        require_follow_up(times, events.time_name, float(events.people.time.max()))
        follow_up.check_times(risks.trial, events, times)
        return self._estimated(listed, times, True, correction)

    def curves(self, correction: str) -> Estimated:
        return self._estimated("curves", self.grid, False, correction)

    def hazard_ratios(self, key: str) -> Estimated:
        correction, _, kind = key.partition("/")
        if kind == "adjusted" and not self.risks.trial.covariates.names:
            raise DataError("adjusted=True needs covariates. Run the analysis again with them.")
        with one_thread():
            if kind not in self._cox:
                self._cox[kind] = fit_cox(self.risks.trial, self.risks.events, kind == "adjusted")
            return self._cox[kind].keys, self._cox[kind].inference(correction)

    def _estimated(self, name: str, times: np.ndarray, areas: bool, correction: str) -> Estimated:
        with one_thread(), quietly():
            if name not in self._estimates:
                self._estimates[name] = self.risks.estimates(times, areas, 1 + areas, Notes())
            return self._estimates[name].keys, self._estimates[name].variance(correction).inference


def _listed(times: np.ndarray) -> str:
    return " ".join(map(repr, times.tolist()))


def _grid(risks: TrialRisks) -> tuple[np.ndarray, bool]:
    """The times of the events if they are few and are no one person's own, and otherwise round ones."""
    people, times = risks.events.people, risks.events.times
    values = np.unique(people.time[people.failed & (people.time <= times[-1])])
    shared = pd.Series(people.time).value_counts()[values].min() >= FEWEST
    if stepped := bool(len(values) <= _STEPS and shared):
        return np.union1d([0, *values], times), stepped
    power = 10.0 ** np.floor(np.log10(times[-1] / _STEPS)) if times[-1] else 1.0
    step = next(digit * power for digit in (1, 2, 2.5, 5, 10) if digit * power * _STEPS >= times[-1])
    return np.union1d(number_list("times", np.arange(0, times[-1] * (1 - 1e-9), step).tolist() or [0]), times), stepped


def _at_risk(risks: TrialRisks, grid: np.ndarray) -> pd.DataFrame:
    trial, rows = risks.trial, list[tuple]()
    for code, subgroup in enumerate(trial.subgroup.labels.tolist()):
        for place, arm in enumerate(trial.arms.labels):
            people = risks.events.people.take((trial.subgroup.codes == code) & (trial.arms.rows.codes == place))
            followed = len(people.time) - np.searchsorted(np.sort(people.time), grid)
            events = np.searchsorted(np.sort(people.time[people.failed]), grid, side="right")
            rows += [(arm, subgroup, *own) for own in zip(grid, followed, events, strict=True)]
    table = pd.DataFrame(rows, columns=["arm", "subgroup", "time", "at_risk", "events"])
    return table if trial.subgroup.name else table.drop(columns="subgroup")
