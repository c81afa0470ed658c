"""Tests of the effect structure."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import BayesnuisError, DataError
from bayesnuis.notes import quietly
from bayesnuis.results.summary import p_clause
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread
from estimators.core.inference import joint_test
from estimators.wedge.design import Design

_MOST_DURATIONS = 12


def against_duration(trial: Trial, analyse: Callable[[Trial], Variance]) -> Deferred[pd.DataFrame] | None:
    """For a constant effect: the F test that it is the same at every duration. No nuisance model is refitted.

    Where the clusters cannot support an effect for each duration, short exposures are compared with long ones.
    """

    def test(_: str) -> pd.DataFrame:
        for design in _richer(trial.design):
            with suppress(BayesnuisError), quietly(), one_thread():
                variance, effects = analyse(replace(trial, design=design)), len(design.keys)
                found = joint_test(variance.inference.contrast(np.eye(effects)[1:] - np.eye(effects)[0]))
                if np.isfinite(found.statistic):
                    groups = f", durations up to {design.short} against longer ones" if design.short else ""
                    return pd.DataFrame([{"test": f"{variance.correction} F{groups}", **asdict(found), "robust": True}])
        raise DataError("These clusters cannot show whether the effect changes with the length of exposure.")

    return Deferred(test, ("",)) if trial.design.effect == "constant" else None


def structure_sentence(table: pd.DataFrame) -> str:
    test, p_value = table["test"][0], table["p_value"][0]
    text = f"Test that the effect is the same at every length of exposure: {p_clause(p_value)} ({test})."
    if p_value < 0.05:
        return f'{text} If it is not, a constant effect can be far from the average one: try effect="duration".'
    return f"{text} A large p-value does not show that it is."


def _richer(design: Design) -> list[Design]:
    each = replace(design, effect="duration")
    treated = design.durations[design.sequence][design.sizes > 0]
    durations = np.unique(treated[treated > 0])
    if len(durations) < 2:
        return []
    halves = replace(each, short=int(min(np.median(treated[treated > 0]), durations[-2])))
    return [each, halves] if len(durations) <= min(_MOST_DURATIONS, design.shape[0] / 2) else [halves]
