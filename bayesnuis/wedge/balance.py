"""Covariates among the treated and the untreated, period by period (Lyu and Wang, supplement D)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.missing import is_blank
from bayesnuis.wedge.table import Trial


def deferred_balance(trial: Trial) -> Deferred[pd.DataFrame]:
    return Deferred(lambda _: _balance(trial), ("",))


def _balance(trial: Trial) -> pd.DataFrame:
    tables = [_by_period(trial, values).assign(covariate=name) for name, values in _columns(trial)]
    if not tables:
        raise DataError("There are no covariates to compare. Run the analysis with covariates=[...].")
    table = pd.concat(tables, ignore_index=True)
    table["period"] = trial.effect_keys(np.column_stack([table["period"]] * 2))["period"]
    return table[["covariate", "period", "treated", "untreated", "difference", "standardised"]]


def _columns(trial: Trial) -> Iterator[tuple[str, np.ndarray]]:
    """Every category has one. A number that was blank is NaN again."""
    given = {str(name): column for name, column in trial.table.frame.items()}
    for name, column in trial.covariates.frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            for level in column.cat.categories:
                yield f"{name}={level}", (column == level).to_numpy(dtype=float)
        elif name in given:
            yield str(name), np.where(is_blank(given[name]), np.nan, column.to_numpy(dtype=float))


def _by_period(trial: Trial, values: np.ndarray) -> pd.DataFrame:
    """The periods that have both treatments, and then all of them as period -1.

    A stratum in a period counts by n1 n0 / (n1 + n0), as it does in an unadjusted regression on treatment.
    """
    design, known = trial.design, ~np.isnan(values)
    group, shape = 2 * design.block + trial.treated, (design.strata, design.shape[1], 2)
    weights, values = design.weighted(1.0 * known), np.nan_to_num(values)
    sizes, sums = (np.bincount(group, own, np.prod(shape)).reshape(shape) for own in (weights, weights * values))
    means = sums / np.where(sizes > 0, sizes, 1)
    overlap = sizes.prod(axis=2) / np.where(sizes.any(axis=2), sizes.sum(axis=2), 1)

    periods = np.flatnonzero(overlap.any(axis=0))
    totals, shares = (overlap[..., None] * means).sum(axis=0)[periods], overlap.sum(axis=0)[periods]
    overall = totals.sum(axis=0) / (shares.sum() or np.nan)
    untreated, treated = np.vstack([totals / shares[:, None], overall]).T
    mean = weights @ values / (weights.sum() or np.nan)
    deviation = np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() or np.nan))
    varies = known.any() and np.ptp(values[known]) > 0
    table = pd.DataFrame({"period": [*periods, -1], "treated": treated, "untreated": untreated})
    return table.assign(
        difference=treated - untreated, standardised=(treated - untreated) / deviation if varies else 0.0
    )
