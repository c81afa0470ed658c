"""A user's formula, turned into columns by formulaic."""

import numpy as np

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance.interface import Task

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
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(right, frame, context={}, na_action="raise")
            values, terms = matrix.to_numpy(dtype=float), matrix.model_spec.term_indices
    except Exception as error:  # a formula is an expression, and may raise anything
        raise DataError(
            f"formula={show(formula)} cannot be evaluated: {str(error).splitlines()[0]} It may use the columns "
            f"{listing(frame.columns, most=30)}; list any other in covariates."
        ) from error
    broken = ~np.isfinite(values).all(axis=0)
    if broken.any():
        raise DataError(
            f"formula={show(formula)} gives missing or infinite values in {listing(matrix.columns[broken])}. "
            "Use a transformation that is defined for every row, such as np.log1p for counts."
        )
    if values.shape[1] > _MAX_COLUMNS:
        raise DataError(
            f"formula={show(formula)} makes {values.shape[1]:,} columns, and the limit is {_MAX_COLUMNS:,}. "
            "Remove some terms."
        )
    return {
        str(term): (tuple(matrix.columns[columns]), values[:, columns])
        for term, columns in terms.items()
        if str(term) != "1" and columns
    }
