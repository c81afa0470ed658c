"""lifelines fitters as survival and censoring curves.

lifelines supplies the estimates. The curves are evaluated here, because its Cox predictions interpolate between
jumps and regroup rows by stratum, and because the equation needs left limits.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.interface import Diagnostics, Fit
from bayesnuis.nuisance.learners.curves import CERTAIN, Curve, SurvivalTask
from bayesnuis.nuisance.learners.scikit import WithoutPyMC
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
class _Steps:
    """A cumulative hazard that jumps at ``times``. It has a row of ``totals`` per stratum, each starting with 0."""

    times: np.ndarray
    totals: np.ndarray

    def passed(self, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        return np.where(left, np.searchsorted(self.times, times), np.searchsorted(self.times, times, side="right"))


@dataclass(frozen=True)
class _State:
    """``steps`` times exp(``slopes`` of the features), plus the curve of a ``fitter`` that needs evaluating.

    The features are the ``columns`` that vary independently in the training rows, standardised.
    """

    columns: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    steps: _Steps
    slopes: np.ndarray | None = None
    fitter: Any = None
    knots: np.ndarray | None = None


class LifelinesCurve(WithoutPyMC, Curve):
    """A preset's name or the user's fitter, on the covariates, own treatment, the share treated and their product."""

    def __init__(self, given: Any, task: SurvivalTask) -> None:
        lifelines, kinds = compat.load("lifelines"), compat.load("lifelines.fitters")
        self.task, self._preset = task, isinstance(given, str)
        self._fitter = fitter = getattr(lifelines, PRESETS[given][0])() if self._preset else deepcopy(given)
        name = type(fitter).__name__
        self._description = f"{PRESETS[given][1]} (lifelines)" if self._preset else f"a lifelines {name}"
        self._pooled = isinstance(fitter, kinds.UnivariateFitter)
        self._cox = isinstance(fitter, lifelines.CoxPHFitter) and fitter.baseline_estimation_method == "breslow"
        self._smooth = not self._cox and isinstance(
            fitter, kinds.ParametricUnivariateFitter | kinds.ParametricRegressionFitter | lifelines.CoxPHFitter
        )
        if isinstance(fitter, lifelines.CoxTimeVaryingFitter | lifelines.AalenJohansenFitter):
            raise DataError(f'{task.role}={name}() does not fit one curve per person. Use "cox" or another fitter.')
        strata = getattr(fitter, "strata", None)
        strata = [] if strata is None else [strata] if isinstance(strata, str) else list(strata)
        if strata and not (self._cox and set(strata) <= set(task.covariates.frame)):
            raise DataError(
                f"{task.role}={name}() has strata={show(strata)}. Strata need a Cox model with Breslow's baseline, "
                f"and must be among the covariates ({listing(task.covariates.frame)})."
            )
        groups = task.covariates.frame.groupby(strata, observed=True).ngroup() if strata else None
        self._strata = np.zeros(len(task.outcome), dtype=np.intp) if groups is None else groups.to_numpy()

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        task, strata = self.task, self._strata[train]
        time, case = np.minimum(task.outcome[train], task.times[-1]), task.cases[train]
        # Step curves depend on order alone. Ranks put tied events ahead of censorings, and keep time 0 positive.
        values, ranks = np.unique(time, return_inverse=True)
        order = 2.0 * ranks + 2 - (task.failed[train] & task.censoring)
        features = self._features(train, None)
        columns = independent_columns(features, strata)
        scaling = columns, features[:, columns].mean(axis=0), features[:, columns].std(axis=0)
        frame = _frame(features, *scaling)
        pooled = _baseline(order, case, np.ones(len(train)), np.zeros_like(strata), values, 1)
        enough = (case & ((time > 0) | (not self._smooth))).sum() >= _LEAST_CASES and (self._pooled or len(columns))
        if not enough:
            few = f"The {task.role} model has too little to fit, so it is the pooled Kaplan-Meier curve."
            remarks = (few,) if case.any() and not self._pooled else ()
            return Fit(_State(*scaling, pooled), self._description, Diagnostics(remarks=remarks))

        fitter = deepcopy(self._fitter)
        if self._preset and not self._pooled:
            # lifelines multiplies its penalty by the rows. This much only keeps a separated covariate finite.
            fitter.penalizer = 0.1 / len(train)
        with compat.quiet():
            if self._smooth:
                state = self._fit_smooth(fitter, scaling, frame, time, case, pooled)
            elif self._cox:
                fitter.strata = ["stratum"] if strata.any() else None
                table = frame.assign(time=order, case=case, **({"stratum": strata} if strata.any() else {}))
                slopes = fitter.fit(table, "time", "case").params_[frame.columns].to_numpy()
                risk = np.exp(np.clip(frame.to_numpy() @ slopes, -30, 30))
                state = _State(*scaling, _baseline(order, case, risk, strata, values, self._strata.max() + 1), slopes)
            elif self._pooled:
                state = _State(*scaling, _pooled_steps(fitter.fit(order, case), np.unique(order[case]), values))
            else:
                fitter.fit(frame.assign(time=order, case=case), "time", "case")
                state = _State(*scaling, _Steps(pooled.times, 0 * pooled.totals), None, fitter, np.unique(order[case]))
        return Fit(state, self._description)

    def knots(self, fit: Fit) -> np.ndarray:
        state: _State = fit.state
        return state.steps.times if state.knots is None or not self._smooth else state.knots

    def cumulative(
        self, fit: Fit, rows: np.ndarray, treatment: np.ndarray, times: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        state: _State = fit.state
        rows, passed = rows.repeat(treatment.shape[1]), state.steps.passed(times, left)
        features = self._features(rows, treatment.reshape(len(rows), -1))
        result = state.steps.totals[:, passed][self._strata[rows] * (state.slopes is not None)]
        if state.slopes is not None:
            eta = (features[:, state.columns] - state.centre) / state.spread @ state.slopes
            result = result * np.exp(np.clip(eta, -30, 30))[:, None]
        elif state.fitter is not None:
            with compat.quiet():
                frame = _frame(features, state.columns, state.centre, state.spread)
                result = result + self._evaluate(state, frame, times, passed)
        return result.reshape(*treatment.shape[:2], len(times))

    def _fit_smooth(
        self,
        fitter: Any,
        scaling: tuple[np.ndarray, np.ndarray, np.ndarray],
        frame: pd.DataFrame,
        time: np.ndarray,
        case: np.ndarray,
        pooled: _Steps,
    ) -> _State:
        """A parametric curve has no mass at 0, so the pooled share of cases there is kept as an atom."""
        later = time > 0
        if self._pooled:
            fitter.fit(time[later] / time.max(), case[later])
        else:
            fitter.fit(frame.assign(time=time / time.max(), case=case)[later], "time", "case")
        jumps = int(pooled.times[0] == 0)
        shares = np.linspace(0, 1, _SMOOTH_KNOTS // 2)
        knots = np.unique([*np.quantile(time[case & later], shares), *(self.task.times[-1] * shares)])
        atom = _Steps(pooled.times[:jumps], pooled.totals[:, : jumps + 1])
        return _State(*scaling, atom, None, (fitter, time.max()), knots)

    def _evaluate(self, state: _State, frame: pd.DataFrame, times: np.ndarray, passed: np.ndarray) -> np.ndarray:
        if not self._smooth:  # an additive model, whose estimate may fall
            table = state.fitter.predict_cumulative_hazard(frame).reindex(state.knots).ffill().fillna(0)
            rising = np.maximum.accumulate(np.vstack([np.zeros(len(frame)), table[frame.index].to_numpy()]))
            return rising[passed].T
        fitter, unit = state.fitter
        distinct, places = np.unique(np.maximum(times / unit, 1e-300), return_inverse=True)
        if self._pooled:
            values = fitter.cumulative_hazard_at_times(distinct).to_numpy()[None]
        else:
            values = fitter.predict_cumulative_hazard(frame, times=distinct)[frame.index].to_numpy().T
        return np.where(times > 0, np.clip(values[:, places], 0, 1e9), 0)

    def _features(self, rows: np.ndarray, treatment: np.ndarray | None) -> np.ndarray:
        treatment = self.task.treatment_at(rows, treatment)
        return np.column_stack([treatment, treatment.prod(axis=1), self.task.covariates.matrix[rows]])


def _frame(features: np.ndarray, columns: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame((features[:, columns] - centre) / spread).add_prefix("x")


def _pooled_steps(fitter: Any, jumps: np.ndarray, values: np.ndarray) -> _Steps:
    if hasattr(fitter, "survival_function_"):
        totals = -np.log(np.maximum(fitter.survival_function_.iloc[:, 0][jumps].to_numpy(), np.exp(-CERTAIN)))
    else:
        totals = fitter.cumulative_hazard_.iloc[:, 0][jumps].to_numpy()
    return _Steps(values[(jumps // 2 - 1).astype(int)], np.append(0, totals)[None])


def _baseline(
    order: np.ndarray, case: np.ndarray, risk: np.ndarray, strata: np.ndarray, values: np.ndarray, count: int
) -> _Steps:
    """Kalbfleisch and Prentice's baseline, which unlike Breslow's is right at heavy ties.

    With equal risks it is the Kaplan-Meier curve. A stratum that training lacks gets the baseline of all rows.
    """
    jumps = np.unique(order[case])
    totals = np.zeros((count, len(jumps) + 1))
    last = np.searchsorted(jumps, order, side="right")  # how many jumps a person is at risk for
    for stratum in range(count):
        inside = (strata == stratum) | (stratum not in strata)
        at, own = last[inside & case] - 1, risk[inside & case]
        at_risk = np.bincount(last[inside], risk[inside], len(jumps) + 1)[::-1].cumsum()[::-1][1:]
        cases, everyone = (
            np.bincount(at, minlength=len(jumps)),
            np.bincount(at, own, len(jumps)) >= at_risk * (1 - 1e-9),
        )
        solved = (cases > 0) & ~everyone
        jump = np.where(solved, cases / np.where(solved, at_risk, 1), 1.0)
        for _ in range(50):  # Newton's method climbs from Breslow's estimate without overshooting
            chance = -np.expm1(-jump[at] * own)
            excess = np.bincount(at, own / chance, len(jumps)) - at_risk
            slope = np.bincount(at, own**2 * (1 - chance) / chance**2, len(jumps))
            jump += np.divide(excess, slope, out=np.zeros(len(jumps)), where=solved)
            if np.all(np.abs(excess[solved]) < 1e-12 * at_risk[solved]):
                break
        totals[stratum, 1:] = np.where(solved, jump, CERTAIN * (cases > 0)).cumsum()
    return _Steps(values[(jumps // 2 - 1).astype(int)], totals)
