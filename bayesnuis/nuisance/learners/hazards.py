"""Curves that are piecewise exponential with atoms: the Bayesian model, estimators, their stack and BART."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.nuisance.interface import Diagnostics, Draws, Examples, Fit, ordered_features
from bayesnuis.nuisance.learners.bart import Bart
from bayesnuis.nuisance.learners.cell_model import Cells
from bayesnuis.nuisance.learners.curves import CERTAIN, Curve, Grid, SurvivalTask
from bayesnuis.nuisance.learners.ensemble import convex_weights, inner_folds, stacked, trees
from bayesnuis.nuisance.learners.projection import project
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.learners.scikit import adapt
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.posterior import Posterior
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart


class GridCurve(Curve):
    """A curve given by each cell's cumulative hazard. A fit's state is its grid and whatever else it needs."""

    @abstractmethod
    def fit_on(self, grid: Grid, train: np.ndarray, rng: np.random.Generator) -> Fit: ...

    @abstractmethod
    def increments(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        """Of shape (rows, settings, cells)."""

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        return self.fit_on(self.task.grid(train), train, rng)

    def knots(self, fit: Fit) -> np.ndarray:
        return np.union1d(fit.state[0].edges, fit.state[0].atoms)

    def cumulative(
        self, fit: Fit, rows: np.ndarray, treatment: np.ndarray, times: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        increments = self.increments(fit, rows, treatment)
        flat = increments.reshape(len(rows) * treatment.shape[1], increments.shape[2])
        return (flat @ fit.state[0].passed(times, left)).reshape(*increments.shape[:2], len(times))


@dataclass(frozen=True)
class Piece:
    """The regression for the intervals or for the atoms, and the coefficients at which it predicts."""

    cells: Cells
    posterior: Posterior
    coefficients: np.ndarray
    offset: float


class BayesHazard(FromParts, GridCurve):
    """A Poisson regression for the intervals and a complementary log-log one for the atoms.

    A cell with no cases has no hazard. There is no frailty unless the model is ``clustered``, and then effects
    do not change with time.
    """

    def __init__(self, settings: Bayes, task: SurvivalTask, clustered: bool = False) -> None:
        self.task, self.regression, self._clustered = task, Regression(settings, task, clustered), clustered

    def fit_on(self, grid: Grid, train: np.ndarray, rng: np.random.Generator) -> Fit:
        table, pieces = self.task.cells(grid, train), []
        places = np.split(np.arange(table[0].shape[1]), [grid.intervals])
        for family, own in zip(("poisson", "cloglog"), places, strict=True):
            cells = Cells.of(family, own, grid.labels, table, varying=not self._clustered)
            if len(cells.places):
                model = cells.hierarchy(self.regression, train, table)
                posterior = self.regression.sample(model, rng)
                pieces.append(
                    Piece(cells, posterior, project(self.regression, cells, model, posterior, train), model.offset)
                )
        description = f"a Bayesian hierarchical piecewise-exponential model with {self.regression.terms}"
        return Fit((grid, pieces), description, Diagnostics.worst([piece.posterior.diagnostics for piece in pieces]))

    def increments(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        (grid, pieces), basis = fit.state, self.regression.basis
        result = np.zeros((len(rows), treatment.shape[1], len(grid.labels)))
        regressors = basis.layout.regressors(treatment)
        count = regressors.shape[-1]
        # The predictor is linear in the regressors, so a few evaluations give it at any number of settings.
        direct = treatment.shape[1] <= count
        probes = regressors if direct else np.broadcast_to(np.eye(count + 1, count, -1), (len(rows), count + 1, count))
        people = basis.matrix(rows.repeat(probes.shape[1]), probes.reshape(-1, count))
        for piece in pieces:
            eta = (piece.cells.matrix(self.regression, people) @ piece.coefficients).reshape(*probes.shape[:2], -1)
            if not direct:
                eta = eta[:, :1] + regressors @ (eta[:, 1:] - eta[:, :1])
            result[:, :, piece.cells.places] = np.exp(np.minimum(eta + piece.cells.crude, 20))
        return result

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        grid, pieces = fit.state
        table, labels = self.task.cells(grid, train), self.regression.labels(train)
        return [
            SampledPart(
                "atom_" if piece.cells.family == "cloglog" else "",
                piece.cells.hierarchy(self.regression, train, table),
                labels,
                piece.posterior,
            )
            for piece in pieces
        ]


def _life_table(task: SurvivalTask, grid: Grid, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Person, cell and whether a case, counting those who leave a cell otherwise only if they saw half of it."""
    cases, exposure = task.cells(grid, rows)
    person, cell = np.nonzero((cases | (exposure >= 0.5)) & cases.any(axis=0))
    return person, cell, cases[person, cell].astype(float)


class ScikitHazard(GridCurve):
    """An estimator of the chance of being a case in a cell, from the task's features and the cell."""

    def __init__(self, estimator: Any, task: SurvivalTask) -> None:
        self.task, self._estimator = task, adapt(estimator, task.name, task.cases)

    def fit_on(self, grid: Grid, train: np.ndarray, rng: np.random.Generator) -> Fit:
        cell = _life_table(self.task, grid, train)[1]
        if not len(cell):
            return Fit((grid, cell, None), self._estimator.description)
        own = self._estimator.fit(self._examples(grid, train), rng)
        return Fit((grid, np.unique(cell), own), own.description, own.diagnostics)

    def increments(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        grid, places, own = fit.state
        result = np.zeros((len(rows), treatment.shape[1], len(grid.labels)))
        if len(places):
            person, setting, cell = np.indices((*result.shape[:2], len(places))).reshape(3, -1)
            features = self._features(grid, rows[person], treatment[person, setting], places[cell])
            result[person, setting, places[cell]] = _hazard(self._chances(own, features, _ends(grid)[places]))
        return result

    def _chances(self, own: Fit, features: pd.DataFrame, ends: np.ndarray) -> np.ndarray:
        """``features`` runs through the cells with these ``ends`` for each person and setting in turn."""
        return self._estimator.predict(own, features)

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._estimator.model(self._examples(fit.state[0], train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._estimator.posterior(fit.state[2] or fit)

    def _examples(self, grid: Grid, train: np.ndarray) -> Examples:
        person, cell, case = _life_table(self.task, grid, train)
        return Examples(self._features(grid, train[person], None, cell), case, self.task.cluster.take(train[person]))

    def _features(self, grid: Grid, rows: np.ndarray, treatment: np.ndarray | None, cell: np.ndarray) -> pd.DataFrame:
        order = np.argsort(_ends(grid), kind="stable")
        columns = ordered_features("(time)", np.argsort(order)[cell], [grid.labels[place] for place in order])
        return pd.concat([self.task.features(rows, treatment), pd.DataFrame(columns)], axis="columns")


class BartHazard(ScikitHazard):
    """Its cluster intercept is a frailty, so those who reach a later cell are more often from low-risk clusters."""

    _estimator: Bart

    def _chances(self, own: Fit, features: pd.DataFrame, ends: np.ndarray) -> np.ndarray:
        given, mass = self._estimator.given_intercept(own, features)
        return among_survivors(given.reshape(-1, len(ends), len(mass)), mass, ends).ravel()


def among_survivors(given: np.ndarray, mass: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Chances of shape (people, cells, frailties), averaged over the frailties of those who reach each cell."""
    result, left = np.empty(given.shape[:2]), np.tile(mass, (len(given), 1))
    for cell in np.argsort(ends, kind="stable"):
        result[:, cell] = np.average(given[:, cell], weights=left + 1e-300, axis=1)
        left *= 1 - given[:, cell]
    return result


class EnsembleHazard(FromParts, GridCurve):
    """The Bayesian model, boosted trees and a forest, stacked on the chance of being a case in each cell."""

    def __init__(self, settings: Bayes, task: SurvivalTask, clustered: bool = False) -> None:
        self.task, self.bayes = task, BayesHazard(settings, task, clustered)
        self._members: list[GridCurve] = [self.bayes]
        self._members += [ScikitHazard(estimator, task) for estimator in trees(4 * len(task.outcome), leaf=30)]

    def fit_on(self, grid: Grid, train: np.ndarray, rng: np.random.Generator) -> Fit:
        errors = [np.zeros((len(self._members),) * 2)]
        for held in inner_folds(self.task, train, rng):
            rows = train[held]
            person, cell, case = _life_table(self.task, grid, rows)
            fits = [member.fit_on(grid, train[~held], rng) for member in self._members]
            chances = self._chances(fits, rows, self.task.observed[rows, None], np.ones(len(fits)))
            errors.append((case - np.array(chances)[:, person, 0, cell]).T)
        fit = stacked(convex_weights(np.vstack(errors)), [m.fit_on(grid, train, rng) for m in self._members])
        return Fit((grid, *fit.state), fit.description, fit.diagnostics)

    def increments(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        _, weights, fits = fit.state
        return _hazard(np.sum(self._chances(fits, rows, treatment, weights), axis=0))

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return self.bayes.parts(fit.state[2][0], train)

    def _chances(self, fits: list[Fit], rows: np.ndarray, treatment: np.ndarray, weights: np.ndarray) -> list:
        members = zip(self._members, fits, weights, strict=True)
        return [-w * np.expm1(-member.increments(own, rows, treatment)) for member, own, w in members if w > 0]


def _ends(grid: Grid) -> np.ndarray:
    return np.concatenate([grid.edges[1:], grid.atoms])


def _hazard(chance: np.ndarray) -> np.ndarray:
    return -np.log(np.clip(1 - chance, np.exp(-CERTAIN), 1))
