"""The nuisance: what is predicted, and the Bayesian model's default terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesnuis.errors import flag
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Layout, Task, with_filler
from bayesnuis.nuisance.model.layouts import SPLINE_KNOTS, linear_factor, product_terms, treatment_factor
from bayesnuis.nuisance.observation import ONE_OF_TWO, bind_observation
from bayesnuis.nuisance.options import RANDOMISED, Options
from bayesnuis.nuisance.terms import Factor, Term, penalised_spline, standardise, trends
from bayesnuis.tables.labels import Labelled
from bayesnuis.wedge.table import Trial

_INTERACTION_KNOTS = 6
_MAX_PERIOD_COLUMNS = 24
_EXTRAS = (
    "spline_by_binary", "spline_by_treatment", "products", "spline_by_period", "baseline", "linear_by_period",
    "spline",
)  # fmt: skip


def _period(task: Task) -> Labelled:
    assert task.period is not None
    return task.period


def _structure(task: Task) -> Iterator[Term]:
    """An indicator per period or, past two dozen, a broken line with that many corners."""
    period = _period(task)
    corners = np.round(np.linspace(0, len(period) - 1, min(len(period), _MAX_PERIOD_COLUMNS))).astype(int)
    table = np.column_stack([np.interp(np.arange(len(period)), corners, hat) for hat in np.eye(len(corners))])
    yield Term("period", Factor(tuple(period.texts(corners)), table, period.codes))
    yield Term("treatment", treatment_factor(task))


def _covariates(task: Task) -> Iterator[Term]:
    period, treated, (linear, curved) = _period(task), treatment_factor(task).only([0]), linear_factor(task)
    binary = [c for c in range(len(linear.labels)) if c not in curved]
    time = Factor((period.name,), standardise(period.codes[:, None].astype(float)))
    yield Term("linear", linear)
    yield Term("linear_by_treatment", linear, treated)
    if len(period) > 1:
        table = trends(len(period), 3)
        labels = tuple(period.name + (f"^{power + 1}" if power else "") for power in range(table.shape[1]))
        yield Term("linear_by_period", linear, Factor(labels, table / 3.0 ** np.arange(len(labels)), period.codes))
    # Covariates are often measured in the baseline periods, and then predict those far better than the rest.
    before = np.cumsum(np.bincount(period.codes, task.observed[:, 0] != 0)) == 0
    baseline = Factor(("baseline",), before[:, None].astype(float), period.codes)
    if before.any():
        yield Term("baseline", linear, baseline)
    yield from product_terms(task, linear)
    for column in curved:
        name, values = linear.labels[column], linear.table[:, column]
        yield Term("spline", penalised_spline(name, values, SPLINE_KNOTS), owner=name)
        spline = penalised_spline(name, values, _INTERACTION_KNOTS)
        yield Term("spline_by_treatment", spline, treated)
        if len(period) > 1:
            yield Term("spline_by_period", spline, time)
        if before.any():
            yield Term("baseline", spline, baseline)
        if binary:
            yield Term("spline_by_binary", spline, linear.only(binary))


_LAYOUT = Layout(
    "splines and interactions",
    _structure,
    _covariates,
    learned=("period", "treatment", "linear", "linear_by_treatment", *_EXTRAS, "cluster_period", "individual"),
    expendable=_EXTRAS,
)


def with_cluster_means(trial: Trial, wanted: object) -> Trial:
    """Of the covariates that vary within a cluster, over the people of all its periods."""
    if not flag("cluster_means", wanted):
        return trial
    design, covariates = trial.design, trial.covariates
    means = covariates.cluster_means(design.cluster, design.weighted(np.ones(len(design.cluster))))
    return replace(trial, covariates=covariates.plus(means))


def outcome_task(trial: Trial) -> Task:
    """Treatment is centred over the randomisation, so that predictions at zero are blind to the sequence."""
    design = trial.design
    centred, names = design.centred(), trial.effect_names()
    treated = (design.durations > 0)[..., None]
    columns = {"treated": (treated - design.expected(treated)[design.stratum])[..., 0]}
    if 1 < len(names) <= 30:
        columns |= dict(zip(names, np.moveaxis(centred, -1, 0), strict=True))
    cells = design.sequence[design.cluster], design.period
    treatment = pd.DataFrame({name: values[cells] for name, values in columns.items()})
    return Task(
        name=trial.outcome_name, layout=_LAYOUT, **with_filler(trial.outcome), covariates=trial.covariates,
        cluster=trial.cluster, treatment=treatment, period=trial.period, person=trial.person, blind=True,
        counted=(trial.kind, trial.size) if trial.kind else None,
    )  # fmt: skip


def fit_models(
    trial: Trial, choice: Choice, observation: Choice, options: Options, notes: Notes
) -> dict[str, CrossFit]:
    """Those of the outcome and of being observed. Random folds are balanced over the sequences within each stratum."""
    if not choice.learned and trial.seen.all():
        return {}
    task, covariates = outcome_task(trial), trial.covariates
    informed = set(covariates.sources) > set(covariates.decided_by(trial.design.cell))
    uncentred = replace(task, treatment=pd.DataFrame({"treated": 1.0 * trial.treated}))
    learners = {
        "outcome": choice.bind(task) if choice.learned else None,
        "observation": bind_observation(uncentred, observation, informed, notes),
    }
    if not any(learners.values()):
        return {}
    sequence = trial.design.sequence if options.fold_column is None else trial.start_codes
    folds = options.make_folds(trial.table.frame, trial.cluster, sequence, "sequence", notes)
    remedy = RANDOMISED if trial.seen.all() else ONE_OF_TWO
    return {name: options.cross_fit(own, folds, notes, remedy) for name, own in learners.items() if own is not None}


def describe_adjustment(choice: Choice, trial: Trial, fitted: CrossFit | None, options: Options, slopes: str) -> str:
    names = trial.covariates.listed() or "period"
    if choice.name == "linear" and trial.covariates.names:
        return f"For {names}, by linear regression with {slopes}."
    if fitted is None:
        return "For period only" + (f'; nuisance="none" leaves out {names}.' if trial.covariates.names else ".")
    return f"For {names}, by {fitted.describe()}, {options.describe(fitted.folds)}."
