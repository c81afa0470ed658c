"""The mean outcome with and without treatment, by period and overall, and the user's own comparison of the two."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, is_number, show
from bayesnuis.results.numbers import number_columns
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.records import stored
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread
from estimators.core.inference import Inference, within_pairs
from estimators.core.links import LINKS
from estimators.core.sandwich import Equation, sandwich

_STEP = 1e-4  # of a numerical derivative, in standard errors


@stored("wedge_means")
@dataclass(frozen=True)
class Means:
    """``inference`` has the untreated mean of each row of ``keys``, and then the treated ones. The last is overall.

    Limits are formed on the scale of ``link``, for the means that lie in its range.
    """

    keys: pd.DataFrame
    inference: Inference
    link: str

    def table(self, level: float) -> pd.DataFrame:
        numbers, count = number_columns(self.inference, level), len(self.keys)
        inside = ~np.isnan(LINKS[self.link].inside(self.inference.estimate))
        numbers[inside] = number_columns(self.inference, level, self.link)[inside]
        keys = pd.concat([self.keys] * 2, ignore_index=True)
        keys.insert(0, "term", np.repeat(["untreated", "treated"], count))
        table = pd.concat([keys, numbers.assign(p_value=np.nan)], axis="columns")
        return table.iloc[np.arange(2 * count).reshape(2, count).T.ravel()].reset_index(drop=True)

    def compared(self, function: Callable[[float, float], float], level: float) -> pd.DataFrame:
        """By the delta method."""
        means, count = self.inference, len(self.keys)
        steps = _STEP * np.where(means.std_error > 0, means.std_error, np.abs(means.estimate) + _STEP)

        def values(shift: np.ndarray) -> np.ndarray:
            untreated, treated = (means.estimate + shift).reshape(2, count).tolist()
            return np.array([_value(function, *pair) for pair in zip(treated, untreated, strict=True)])

        halves = steps * np.repeat(np.eye(2), count, axis=1)
        slopes = np.concatenate([values(half) - values(-half) for half in halves]) / (2 * steps)
        inference = means.delta(values(0 * steps), np.tile(np.eye(count), 2) * slopes)
        table = pd.concat([self.keys, number_columns(inference, level).assign(p_value=np.nan)], axis="columns")
        table.insert(0, "term", "comparison")
        return table


def deferred_means(trial: Trial, equation: Callable[[], Equation], revary: Deferred[Variance]) -> Deferred[Means]:
    """By the name of a correction, which is refused where it is for the effects."""

    def means(name: str) -> Means:
        correction = revary(name).correction
        with one_thread():
            inference = within_pairs(sandwich(equation(), correction))
        period, effect = trial.design.comparisons.T
        keys = trial.effect_keys(np.column_stack([period, trial.design.keys[effect, 1]]))
        return Means(keys.reindex(range(len(keys) + 1)), inference, _link(trial))

    return Deferred(means, tuple(key for key in revary.keys if key != "auto"))


def _link(trial: Trial) -> str:
    if trial.kind == "exposure":
        return "log"
    return "logit" if trial.kind or np.isin(trial.outcome[trial.seen], (0, 1)).all() else "identity"


def _value(function: Callable[[float, float], float], treated: float, untreated: float) -> float:
    try:
        with np.errstate(all="ignore"):
            value = function(treated, untreated)
    except (ArithmeticError, ValueError):
        value = np.nan
    if not is_number(value) or not np.isfinite(value):
        raise DataError(
            f"compare gives {show(value)} for a treated mean of {treated:.4g} and an untreated one of {untreated:.4g}. "
            "Pass a function that returns a finite number for the means of means()."
        )
    return float(value)
