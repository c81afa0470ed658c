"""A prognostic score: the covariates' part of a regression in which packages, centres and stages are fixed effects."""

from dataclasses import replace

import numpy as np

from bayesnuis.errors import DataError, show
from bayesnuis.nuisance.interface import Fit, Judged, Task
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from estimators.core.links import LINKS

_FAMILIES = {"identity": "gaussian", "logit": "binomial", "log": "poisson"}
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
