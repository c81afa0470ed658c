"""A user's formula, turned into columns by formulaic."""

import numpy as np

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.model.formula_size import least_columns

_MAX_COLUMNS = 1000


def formula_terms(task: Task, formula: str) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Each term's column labels and values, for all rows.

    Only the covariates and the period are in scope, so a formula cannot leak the outcome or treatment.
    """
    import formulaic

    frame = task.covariates.frame
    if task.period is not None:
        frame = frame.assign(**{task.period.name: task.period.column()})
    outcome, tilde, right = formula.rpartition("~")
    if tilde and outcome.strip().strip("`") not in ("", task.name):
        raise DataError(
            f"formula={show(formula)} models {show(outcome.strip())}, but outcome={show(task.name)}. "
            "Give only the right-hand side."
        )
    try:
        with np.errstate(all="ignore"), seeded_globals([0]):  # formulaic draws names for columns in backticks
            _check_size(formula, least_columns(right, frame, _MAX_COLUMNS), "at least ")
            matrix = formulaic.model_matrix(right, frame, context={}, na_action="raise")
            values, terms = matrix.to_numpy(dtype=float), matrix.model_spec.term_indices
    except DataError:
        raise
    except Exception as error:  # a formula is an expression, and may raise anything
        reason = (str(error) or type(error).__name__).splitlines()[0]
        raise DataError(
            f"formula={show(formula)} cannot be evaluated: {reason} It may use the columns "
            f"{listing(frame.columns, most=30)}; list any other in covariates."
        ) from error
    broken = ~np.isfinite(values).all(axis=0)
    if broken.any():
        raise DataError(
            f"formula={show(formula)} gives missing or infinite values in {listing(matrix.columns[broken])}. "
            "Use a transformation that is defined for every row, such as np.log1p for counts."
        )
    _check_size(formula, values.shape[1])
    return {
        str(term): (tuple(matrix.columns[columns]), values[:, columns])
        for term, columns in terms.items()
        if str(term) != "1" and columns
    }


def _check_size(formula: str, columns: float, bound: str = "") -> None:
    if columns > _MAX_COLUMNS:
        made = f"makes {bound}{columns:,.0f} columns" if columns < 1e15 else "is of too high an order to expand"
        raise DataError(
            f"formula={show(formula)} {made}, and the limit is {_MAX_COLUMNS:,} columns. Remove some terms."
        )
