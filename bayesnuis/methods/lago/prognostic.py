"""A prognostic score: the covariates' part of a regression in which packages, centres and stages are fixed effects."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.methods.lago.equations import design_of, package_fit
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Draws, Fit, Judged, Layout, Learner, Task
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.model.layouts import SPLINE_KNOTS, linear_factor, product_terms, treatment_factor
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.options import Options
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from bayesnuis.nuisance.terms import Factor, Term, penalised_spline
from bayesnuis.tables.labels import Labelled
from estimators.core.links import LINKS
from estimators.lago.model import Design, DivergenceError, fit as fit_design

_FAMILIES = {"identity": "gaussian", "log": "poisson"} | dict.fromkeys(("logit", "probit", "cloglog"), "binomial")
_ENTRIES, _LEAST_ROWS = 10**7, 20_000  # a larger training set is thinned


class ScoreTask(Task):
    """Its outcome is what packages, centres and stages leave unexplained."""

    def judged(self, predictions: np.ndarray) -> list[Judged]:
        """Within centres, whose effects take up whatever part of a score lies between them."""
        center = self.cluster.codes
        means = np.bincount(center, predictions) / np.maximum(np.bincount(center), 1)
        return super().judged(predictions - means[center])


class ScoreLearner(FromParts):
    """`Bayes` bound to outcomes that are ``totals`` over ``trials``. It predicts on the link scale."""

    def __init__(self, settings: Bayes, task: Task, totals: np.ndarray, trials: np.ndarray, link: str) -> None:
        if settings.family is not None:
            raise DataError(f"nuisance has family={show(settings.family)}. Pass family and link to lago itself.")
        self.task, self.regression = task, Regression(settings, task, clustered=False)
        self._totals, self._trials, self._link = totals, trials, link
        self._fixed = 1 + sum(len(block.labels) for block in self.regression.basis.fixed)
        self._width = self._fixed + sum(len(block.labels) for block in self.regression.basis.blocks)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        model = self.hierarchy(train)
        posterior = self.regression.sample(model, rng)
        slopes = (model.standardisation[1] * posterior.mixture.weights @ posterior.mixture.means)[self._fixed :]
        diagnostics = posterior.diagnostics
        if len(model.outcome) < len(train):
            thinned = "The table is large, so each prognostic score was fitted to an even sample of its training rows."
            diagnostics = replace(diagnostics, remarks=(*diagnostics.remarks, thinned))
        return Fit((posterior, slopes), f"a Bayesian prognostic score with {self.regression.terms}", diagnostics)

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        blocks = np.array_split(rows, 1 + 4 * len(rows) * self._width // _ENTRIES)
        return np.concatenate([self.regression.matrix(block)[:, self._fixed :] @ fit.state[1] for block in blocks])

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return [SampledPart("", self.hierarchy(train), {}, fit.state[0])]

    def hierarchy(self, train: np.ndarray) -> Hierarchy:
        most = min(max(_ENTRIES // self._width, _LEAST_ROWS), len(train))
        train = train[np.arange(most) * len(train) // most]
        totals, trials, link = self._totals[train], self._trials[train], LINKS[self._link]
        matrix, family = self.regression.matrix(train), _FAMILIES[self._link]
        if family == "gaussian":
            return self.regression.hierarchy(family, totals / trials, matrix, train)
        mean = np.array(max(totals.sum(), 0) + 1e-3 * np.abs(totals).mean() + 1e-12) / (trials.sum() + 1e-2)
        # Outcomes that are not counts carry as much information as their own variance implies.
        dispersion = totals.var() / link.slope(mean) if (totals % 1).any() and np.ptp(totals) > 0 else 1
        model = self.regression.hierarchy(family, totals / dispersion, matrix, train)
        return replace(model, exposure=trials / dispersion, known=float(link.forward(mean)))


class ResidualLearner(Learner):
    """Any other learner, fitted to what packages, centres and stages leave unexplained among the training rows.

    The task's own outcome comes from a fit to all rows, so it serves only to judge the predictions.
    """

    def __init__(self, choice: Choice, task: Task, trial: StagedTrial, terms: np.ndarray, link: str) -> None:
        self.task, self._choice, self._predictor = task, choice, choice.bind(task)
        self._trial, self._terms, self._link = trial, terms, link

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        return self._trained_on(train).fit(train, rng)

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        return self._predictor.predict(fit, rows, treatment)

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._trained_on(train).model(fit, train)

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._trained_on(train).posterior(fit, train)

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        learner = self._trained_on(train)
        return learner.parts(fit, train) if isinstance(learner, FromParts) else []

    def _trained_on(self, train: np.ndarray) -> Learner:
        rows, outcome = np.sort(train), np.zeros(len(self._terms))
        trials = self._trial.trials[rows]
        outcome[rows] = _unexplained(*self._fit_packages(rows), trials, self._link == "log")
        return self._choice.bind(replace(self.task, outcome=outcome))

    def _fit_packages(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and weights. If these rows cannot tell the effects apart, each centre and stage has its mean."""
        totals, trials, link = self._trial.outcome[rows], self._trial.trials[rows], LINKS[self._link]
        center, stage = (
            np.unique(own.codes[rows], return_inverse=True)[1] for own in (self._trial.center, self._trial.stage)
        )
        design = Design(self._terms[rows], center, stage)
        means = np.bincount(center, totals) / np.bincount(center, trials)
        if ((link.low < means) & (means < link.high)).all() and not design.dependencies():
            with suppress(DivergenceError):
                plain = fit_design(design, totals, trials, self._link)
                return plain.residuals, plain.weights
        cell = np.unique(center * (stage.max() + 1) + stage, return_inverse=True)[1]
        means = (np.bincount(cell, totals) / np.bincount(cell, trials))[cell]
        return totals - trials * means, trials * np.maximum(link.slope(means), 1e-12)


def _unexplained(residuals: np.ndarray, weights: np.ndarray, trials: np.ndarray, multiplying: bool) -> np.ndarray:
    """On the link scale. ``multiplying`` covariates change the mean by a factor, whatever its size."""
    if multiplying:
        return np.log(np.maximum(residuals / weights, -1) + 1.5)
    return residuals / trials / (weights.sum() / trials.sum())


def _structure(task: Task) -> Iterator[Term]:
    """Priors so wide that nothing is pooled, which would bring confounding by centre back."""
    if task.treatment.shape[1]:
        yield Term("treatment", treatment_factor(task), sigma=10.0)
        for kind, groups in (("center", task.cluster), ("stage", task.period)):
            if groups is not None and len(groups) > 1:
                labels = tuple(groups.texts(np.arange(len(groups))))
                yield Term(kind, Factor(labels, np.eye(len(groups)), groups.codes), sigma=10.0)


def _covariates(task: Task) -> Iterator[Term]:
    linear, curved = linear_factor(task)
    yield Term("linear", linear)
    yield from product_terms(task, linear)
    for name, values in ((linear.labels[column], linear.table[:, column]) for column in curved):
        yield Term("spline", penalised_spline(name, values, SPLINE_KNOTS), owner=name)


_LAYOUT = Layout(
    "splines and interactions",
    _structure,
    _covariates,
    learned=("linear", "products", "spline"),
    fixed=("treatment", "center", "stage"),
    expendable=("products", "spline"),
)


def cross_fit_score(
    trial: StagedTrial, values: np.ndarray, link: str, choice: Choice, options: Options, notes: Notes
) -> CrossFit:
    terms = values[:, : len(trial.terms)]
    people = Labelled("row", np.arange(len(terms)), pd.RangeIndex(len(terms)))
    cells = trial.center.codes * len(trial.stage) + trial.stage.codes
    if isinstance(options.folds, int) and options.folds > len(terms):
        raise DataError(f"folds={options.folds} is more than the {len(terms)} rows. Use fewer.")
    folds = replace(options.make_folds(trial.table.frame, people, cells, None, notes), units="people")
    plain = package_fit(trial, terms, link, trial.term_names, Notes())
    residuals = _unexplained(plain.residuals, plain.weights, trial.trials, link == "log" and choice.name != "bayes")
    task = ScoreTask(
        name=trial.outcome_name, layout=_LAYOUT, outcome=residuals, covariates=trial.covariates,
        cluster=trial.center, treatment=pd.DataFrame(index=people.labels),
    )  # fmt: skip
    if choice.name != "bayes":
        return options.cross_fit(ResidualLearner(choice, task, trial, terms, link), folds, notes)
    task = replace(task, treatment=pd.DataFrame(terms / terms.std(axis=0), columns=trial.term_names))
    task = replace(task, period=trial.stage if trial.stage.name else None)
    return options.cross_fit(ScoreLearner(choice.settings, task, trial.outcome, trial.trials, link), folds, notes)


def with_score(trial: StagedTrial, values: np.ndarray, score: np.ndarray, notes: Notes) -> np.ndarray:
    wider = design_of(trial, np.column_stack([values, score - score.mean()]))
    if np.ptp(score) > 0 and len(score) > wider.size and not wider.dependencies():
        return wider.values
    notes.remark("The prognostic score adds nothing to the covariates, and was left out.")
    return values
