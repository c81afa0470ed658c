"""lifelines fitters as survival and censoring curves.

lifelines supplies the estimates. The curves are evaluated here, because its Cox predictions interpolate between
jumps and regroup rows by stratum, and because the equation needs left limits.
"""

from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.interface import Diagnostics, Fit
from bayesnuis.nuisance.learners.cox_baseline import cox_baseline
from bayesnuis.nuisance.learners.curves import Curve, FollowUp, Steps, SurvivalTask
from bayesnuis.tables.table import column_names
from estimators.core.linalg import independent_columns

PRESETS = {
    "cox": ("CoxPHFitter", "a Cox model"),
    "kaplan_meier": ("KaplanMeierFitter", "the pooled Kaplan-Meier curve"),
    "weibull": ("WeibullAFTFitter", "a Weibull regression"),
}
_LEAST_CASES = 5
_SMOOTH_KNOTS = 40


def is_fitter(given: object) -> bool:
    return any(kind.__module__.startswith("lifelines.") for kind in type(given).__mro__)


@dataclass(frozen=True)
class _Scaling:
    """The ``columns`` of the features that vary independently in the training rows, and how to standardise them."""

    columns: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, strata: np.ndarray) -> "_Scaling":
        columns = independent_columns(features, strata)
        return cls(columns, features[:, columns].mean(axis=0), features[:, columns].std(axis=0))

    def frame(self, features: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame((features[:, self.columns] - self.centre) / self.spread).add_prefix("x")


@dataclass(frozen=True)
class _Pooled:
    """One step curve for everyone. Each kind of fitted curve has its ``knots`` and its `cumulative` hazard."""

    steps: Steps

    @property
    def knots(self) -> np.ndarray:
        return self.steps.times

    def cumulative(self, frame: pd.DataFrame, strata: np.ndarray, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        return np.tile(self.steps.totals[0, self.steps.passed(times, left)], (len(frame), 1))


@dataclass(frozen=True)
class _Cox:
    """Each stratum's baseline, times each person's relative risk."""

    baseline: Steps
    slopes: np.ndarray

    @classmethod
    def fit(cls, fitter: Any, frame: pd.DataFrame, data: FollowUp, strata: np.ndarray, count: int) -> "_Cox":
        table = frame.assign(time=data.rank, case=data.case)
        fitter.strata = None
        if strata.any():
            table["stratum"], fitter.strata = strata, ["stratum"]
        slopes = fitter.fit(table, "time", "case").params_[frame.columns].to_numpy()
        return cls(cox_baseline(data, _relative_risk(frame, slopes), strata, count), slopes)

    @property
    def knots(self) -> np.ndarray:
        return self.baseline.times

    def cumulative(self, frame: pd.DataFrame, strata: np.ndarray, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        by_stratum = self.baseline.totals[:, self.baseline.passed(times, left)]
        return by_stratum[strata] * _relative_risk(frame, self.slopes)[:, None]


@dataclass(frozen=True)
class _Additive:
    """Aalen's model, fitted to ranks. Its estimate may fall, so each person's is held at its highest so far."""

    fitter: Any
    ranks: np.ndarray
    pooled: Steps  # with the same jumps

    @property
    def knots(self) -> np.ndarray:
        return self.pooled.times

    def cumulative(self, frame: pd.DataFrame, strata: np.ndarray, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        with compat.quiet():
            table = self.fitter.predict_cumulative_hazard(frame).reindex(self.ranks).ffill().fillna(0)
        from_zero = np.vstack([np.zeros(len(frame)), table[frame.index].to_numpy()])
        return np.maximum.accumulate(from_zero)[self.pooled.passed(times, left)].T


@dataclass(frozen=True)
class _Smooth:
    """A parametric curve, fitted to times over ``unit``. It has no mass at 0, so the pooled share there is an atom."""

    fitter: Any
    regression: bool
    unit: float
    atom: _Pooled
    knots: np.ndarray

    @classmethod
    def fit(cls, fitter: Any, frame: pd.DataFrame | None, data: FollowUp, last: float) -> "_Smooth":
        """With no ``frame``, it is one curve for everyone."""
        later, unit = data.time > 0, _change_unit(fitter, data.time.max())
        if frame is None:
            fitter.fit(data.time[later] / unit, data.case[later])
        else:
            fitter.fit(frame.assign(time=data.time / unit, case=data.case)[later], "time", "case")

        pooled = data.kaplan_meier()
        at_zero = int(pooled.times[0] == 0)
        atom = Steps(pooled.times[:at_zero], pooled.totals[:, : at_zero + 1])
        shares = np.linspace(0, 1, _SMOOTH_KNOTS // 2)
        knots = np.union1d(np.quantile(data.time[data.case & later], shares), last * shares)
        return cls(fitter, frame is not None, unit, _Pooled(atom), knots)

    def cumulative(self, frame: pd.DataFrame, strata: np.ndarray, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(np.maximum(times / self.unit, 1e-300), return_inverse=True)
        with compat.quiet():
            if self.regression:
                values = self.fitter.predict_cumulative_hazard(frame, times=distinct)[frame.index].to_numpy().T
            else:
                values = self.fitter.cumulative_hazard_at_times(distinct).to_numpy()[None]
        smooth = np.where(times > 0, np.clip(values[:, places], 0, 1e9), 0)
        return self.atom.cumulative(frame, strata, times, left) + smooth


class LifelinesCurve(Curve):
    """A preset's name or the user's fitter, on the covariates, own treatment, the share treated and their product."""

    def __init__(self, given: Any, task: SurvivalTask) -> None:
        lifelines, kinds = compat.load("lifelines"), compat.load("lifelines.fitters")
        self.task, self._preset = task, isinstance(given, str)
        self._fitter = fitter = getattr(lifelines, PRESETS[given][0])() if self._preset else deepcopy(given)
        name = type(fitter).__name__
        self._description = f"{PRESETS[given][1]} (lifelines)" if self._preset else f"a lifelines {name}"
        if isinstance(fitter, lifelines.CoxTimeVaryingFitter | lifelines.AalenJohansenFitter):
            raise DataError(f'{task.role}={name}() does not fit one curve per person. Use "cox" or another fitter.')

        self._pooled = isinstance(fitter, kinds.UnivariateFitter)
        self._cox = isinstance(fitter, lifelines.CoxPHFitter) and fitter.baseline_estimation_method == "breslow"
        parametric = kinds.ParametricUnivariateFitter | kinds.ParametricRegressionFitter | lifelines.CoxPHFitter
        self._smooth = isinstance(fitter, parametric) and not self._cox
        self._strata = self._read_strata()

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        data, features = self.task.follow_up(train), self._features(train, None)
        scaling = _Scaling.of(features, self._strata[train])
        usable = data.case & (data.time > 0) if self._smooth else data.case
        nothing_varies = not self._pooled and not len(scaling.columns)
        if usable.sum() < _LEAST_CASES or nothing_varies:
            few = f"The {self.task.role} model has too little to fit, so it is the pooled Kaplan-Meier curve."
            remarks = (few,) if data.case.any() and not self._pooled else ()
            return Fit((scaling, _Pooled(data.kaplan_meier())), self._description, Diagnostics(remarks=remarks))
        with compat.quiet():
            curve = self._fit_curve(scaling.frame(features), data, self._strata[train])
        return Fit((scaling, curve), self._description)

    def knots(self, fit: Fit) -> np.ndarray:
        return fit.state[1].knots

    def cumulative(
        self, fit: Fit, rows: np.ndarray, treatment: np.ndarray, times: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        scaling, curve = fit.state
        people, settings, _ = treatment.shape
        rows = rows.repeat(settings)
        frame = scaling.frame(self._features(rows, treatment.reshape(len(rows), -1)))
        return curve.cumulative(frame, self._strata[rows], times, left).reshape(people, settings, len(times))

    def _fit_curve(
        self, frame: pd.DataFrame, data: FollowUp, strata: np.ndarray
    ) -> _Pooled | _Cox | _Additive | _Smooth:
        fitter = deepcopy(self._fitter)
        if self._preset and not self._pooled:
            # lifelines multiplies its penalty by the rows. This much only keeps a separated covariate finite.
            fitter.penalizer = 0.1 / len(frame)
        if self._smooth:
            return _Smooth.fit(fitter, None if self._pooled else frame, data, self.task.times[-1])
        if self._cox:
            return _Cox.fit(fitter, frame, data, strata, self._strata.max() + 1)
        if self._pooled:
            return _Pooled(_pooled_steps(fitter.fit(data.rank, data.case), data))
        fitter.fit(frame.assign(time=data.rank, case=data.case), "time", "case")
        return _Additive(fitter, data.jump_ranks, data.kaplan_meier())

    def _read_strata(self) -> np.ndarray:
        """Each row's stratum, from the fitter's own ``strata``."""
        task, covariates = self.task, self.task.covariates.frame
        names = column_names("strata", getattr(self._fitter, "strata", None))
        if not names:
            return np.zeros(len(task.outcome), dtype=np.intp)
        if not self._cox or not set(names) <= set(covariates):
            raise DataError(
                f"{task.role}={type(self._fitter).__name__}() has strata={show(names)}. Strata need a Cox model with "
                f"Breslow's baseline, and must be among the covariates ({listing(covariates)})."
            )
        return covariates.groupby(names, observed=True).ngroup().to_numpy()

    def _features(self, rows: np.ndarray, treatment: np.ndarray | None) -> np.ndarray:
        treatment = self.task.treatment_at(rows, treatment)
        return np.column_stack([treatment, treatment.prod(axis=1), self.task.covariates.matrix[rows]])


def _relative_risk(frame: pd.DataFrame, slopes: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(frame.to_numpy() @ slopes, -30, 30))


def _pooled_steps(fitter: Any, data: FollowUp) -> Steps:
    """From a fitter of ranks: Kaplan and Meier's gives survival, and Nelson and Aalen's the cumulative hazard."""
    if hasattr(fitter, "survival_function_"):
        return Steps.of_survival(data.jump_times, fitter.survival_function_.iloc[:, 0][data.jump_ranks].to_numpy())
    totals = fitter.cumulative_hazard_.iloc[:, 0][data.jump_ranks].to_numpy()
    return Steps(data.jump_times, np.append(0, totals)[None])


def _change_unit(fitter: Any, unit: float) -> float:
    """Put the fitter's own times in this unit, and return it; or return 1 for a kind whose times we cannot find."""
    parts = [own for own in (fitter, vars(fitter).get("_base_fitter")) if own is not None]  # that of a cure model
    if not all(type(own).__module__.startswith("lifelines.") for own in parts):
        return 1.0
    for own, name in product(parts, ("breakpoints", "knots", "knot_locations")):
        if vars(own).get(name) is not None:
            times = np.asarray(vars(own)[name], dtype=float)
            in_logs = type(own).__name__ == "CRCSplineFitter"
            setattr(own, name, times - np.log(unit) if in_logs else times / unit)
    return unit
