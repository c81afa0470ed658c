"""The nuisances: which models are fitted, and the Bayesian ones' default terms."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, is_number, listing, show, suggestion
from bayesnuis.methods.interference.propensity import bind_propensity
from bayesnuis.methods.interference.table import Cohort
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Layout, Learner, Task
from bayesnuis.nuisance.learners.curves import SurvivalTask
from bayesnuis.nuisance.model.layouts import linear_factor
from bayesnuis.nuisance.options import RANDOMISED, Options, require_both_arms
from bayesnuis.nuisance.terms import Settable, Term, natural_spline
from bayesnuis.survival.models import bind_curves, read_curves, refuse_curves

_POOR = "That can bias the estimates. Check its priors and covariates, and see plot_diagnostics()."
MODELS = ("bayes", "ensemble", "bart")
_EXTRAS = ("linear_by_own_by_share", "linear_by_share", "spline", "linear_by_own")
_IN_TIME = ("treatment_by_time", "linear_by_time", "linear_by_time_squared")
_LEARNED = ("linear", "treatment_by_treatment", *_EXTRAS, *_IN_TIME)
_EXPOSURE = Settable(("own", "share", "own:share", "share^2", "own:share^2"), tuple(range(5)))


def _nothing(task: Task) -> Iterator[Term]:
    yield from ()


def _additive(task: Task) -> Iterator[Term]:
    linear, curved = linear_factor(task)
    yield Term("linear", linear)
    for column in curved:
        yield Term("spline", natural_spline(linear.labels[column], linear.table[:, column]))


def _exposure_regressors(treatment: np.ndarray) -> np.ndarray:
    """From own treatment and the share of others treated, both measured from one half."""
    own, share = np.moveaxis(treatment - 0.5, -1, 0)
    return np.stack([own, share, own * share, share**2, own * share**2], axis=-1)


def _exposure_structure(task: Task) -> Iterator[Term]:
    yield Term("treatment", _EXPOSURE.only([0, 1]), sigma=1.0)
    yield Term("treatment_by_treatment", _EXPOSURE.only([2, 3, 4]))


def _exposure_covariates(task: Task) -> Iterator[Term]:
    yield from _additive(task)
    linear = linear_factor(task)[0]
    for column, kind in enumerate(("linear_by_own", "linear_by_share", "linear_by_own_by_share")):
        yield Term(kind, linear, _EXPOSURE.only([column]))


# One `Bayes` may serve both, so both accept the same priors.
_PROPENSITY = Layout("splines", _nothing, _additive, _LEARNED, ("treatment", "time"), _EXTRAS)
_OUTCOME = Layout(
    "splines and interactions",
    _exposure_structure,
    _exposure_covariates,
    _LEARNED,
    ("treatment", "time"),
    _EXTRAS,
    _exposure_regressors,
)


def known_propensity(given: Any, columns: list) -> float | str | None:
    if isinstance(given, str) and given not in MODELS and given not in columns:
        raise DataError(
            f"propensity={show(given)} is neither a model nor a column.{suggestion(given, [*MODELS, *columns])} "
            f"Give {listing(MODELS)}, a known probability or a column of them."
        )
    column = isinstance(given, str) and given in columns and given not in ("bayes", "ensemble")  # even one named bart
    return given if is_number(given) or column else None


def bind_learners(
    cohort: Cohort, default: Choice, propensity: Any, survival: Any, censoring: Any
) -> dict[str, Learner]:
    shared: dict[str, Any] = {"covariates": cohort.covariates, "cluster": cohort.cluster}
    exposure = cohort.exposure()
    modelled: dict[str, Any] = shared | {"treatment": exposure, "layout": _OUTCOME}
    learners: dict[str, Learner] = {}
    if cohort.events is not None:
        choices = read_curves(default, survival, censoring)
        learners = bind_curves(cohort.events, choices, lambda _, **own: SurvivalTask(**modelled, **own))
    else:
        refuse_curves(cohort.outcome_name, survival, censoring)
        if default.learned:
            task = Task(**modelled, name=cohort.outcome_name, outcome=cohort.outcome, role="outcome")
            learners["outcome"] = default.bind(task)
    if cohort.known is None and cohort.saturations is None:
        own = {"name": cohort.treatment_name, "outcome": cohort.treated.astype(float), "treatment": exposure[[]]}
        chances = Task(**shared, **own, layout=_PROPENSITY, role="propensity")
        choice = default if propensity is None else read_nuisance(propensity, MODELS, "propensity")
        learners["propensity"] = bind_propensity(choice, chances)
    return learners


def cross_fit_all(
    cohort: Cohort, learners: Mapping[str, Learner], options: Options, notes: Notes
) -> dict[str, CrossFit]:
    """On one set of folds, balanced over the clusters' saturations or shares treated."""
    if not learners:
        return {}
    coverage = np.round(4 * cohort.totals / cohort.sizes) if cohort.saturations is None else cohort.saturations.level
    splits = options.make_folds(cohort.table.frame, cohort.cluster, coverage, None, notes)
    require_both_arms(splits, cohort.treated, options.folds, "Each must be found in more than one fold.")
    remedy = RANDOMISED if cohort.saturations is not None and cohort.failed is None else _POOR
    return {name: options.cross_fit(learner, splits, notes, remedy) for name, learner in learners.items()}
