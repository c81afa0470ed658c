"""Letting a result run its own analysis again, for sensitivity checks and for the unadjusted estimates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from bayesnuis.errors import BayesnuisError
from bayesnuis.notes import Notes
from bayesnuis.nuisance.options import WORSE_THAN_MEANS
from bayesnuis.results.nuisances import variance_ratio
from bayesnuis.results.paper.call import Call
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.paper.priors import deferred_priors
from bayesnuis.results.sensitivity import Refit
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.cleaning import IDENTIFIERS
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.table import Table

Function = TypeVar("Function", bound=Callable[..., Any])
_COSTLY = 1.5  # a variance ratio; under it, a loss from adjusting cannot be told from chance


def refittable(function: Function) -> Function:
    """The result gets its own copy of the columns and arguments, so later changes to the caller's cannot reach it."""

    @wraps(function)
    def analysis(data: Any, **arguments: Any) -> Any:
        frame, arguments = as_frame(data, _identifiers(arguments)), _copied(arguments)
        result = function(frame, **arguments)
        nuisances = result._nuisances
        changes = result._without_covariates(arguments)
        # Set in place: a copy of the result would raise its warnings again.
        vars(result).update(
            _call=Call.of(function, data, arguments, result.correction),
            _priors=result._priors or deferred_priors(nuisances.fitted),
        )
        if changes is None and not nuisances.fitted:
            return result
        refit = Refit(analysis, frame[list(nuisances.table.frame.columns)].copy(), arguments)
        if changes is not None:
            vars(result).update(_unadjusted=Deferred(partial(_unadjusted, refit.changing(**changes), nuisances.table)))
        if nuisances.fitted:
            errors = result.tidy()["std_error"].to_numpy()
            gain = nuisances.gain or Deferred(lambda _: _gain(errors, refit))
            vars(result).update(_refit=refit, _nuisances=replace(nuisances, gain=gain))
            # The cheap measure spares most analyses the unadjusted refit.
            adjusting = (own for name, own in nuisances.fitted.items() if name != "observation")
            worse = nuisances.gain is None and any(own.cluster_error() > 1 for own in adjusting)
            if worse and not any(WORSE_THAN_MEANS in note for note in result._notes) and gain() > _COSTLY:
                vars(result).update(_notes=(*result._notes, _warn_of_loss(gain())))
        return result

    return cast(Function, analysis)


def _unadjusted(refit: Refit, table: Table, correction: str) -> Effects:
    """On the rows that the adjusted analysis had, even where only a covariate was blank."""
    assert table.supplied is not None
    complete = replace(refit, data=refit.data[~table.supplied.dropped])
    return complete.changing(small_sample=correction)()._effects()


def _warn_of_loss(ratio: float) -> str:
    text = (
        f"The adjustment predicts held-out clusters worse than no adjustment does, and makes the variance {ratio:.2f} "
        "times as large. The estimates are still valid, and switching to whichever interval is narrower would not be. "
        "Check the priors with prior_sensitivity(), and the covariates with plot_diagnostics()."
    )
    Notes().warn(text)
    return text


def _identifiers(arguments: Mapping[str, Any]) -> list:
    given = [arguments.get(role) for role in IDENTIFIERS]
    return [name for own in given for name in (own if isinstance(own, list | tuple) else [own])]


def _gain(errors: np.ndarray, refit: Refit) -> float:
    try:
        return variance_ratio(errors, refit.changing(nuisance="none")().tidy()["std_error"].to_numpy())
    except BayesnuisError:
        return np.nan


def _copied(value: Any, depth: int = 0) -> Any:
    """Plain containers, as deep as any sound argument goes."""
    if depth < 30 and isinstance(value, Mapping):
        return {key: _copied(own, depth + 1) for key, own in value.items()}
    if depth < 30 and isinstance(value, list | Iterator):
        return [_copied(own, depth + 1) for own in value]
    return value.copy() if isinstance(value, np.ndarray | set) else value
