"""Each subsample's equation, under no adjustment, the index model or cross-fitted predictions; and their inference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesnuis.errors import DataError, FitError, counted
from bayesnuis.methods.pairwise import checks
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.options import Options
from bayesnuis.results.variance import Variance
from bayesnuis.work import one_thread, tracker
from estimators.core.inference import mean_of_independent
from estimators.core.sandwich import Equation, sandwich
from estimators.pairwise.contrast import Difference, is_share
from estimators.pairwise.estimate import Arms, Touching, effects, fixed_equation, observed
from estimators.pairwise.pim import SeparationError, fit_pim, usable_columns
from estimators.pairwise.strata import Pooled

_SEPARATION = (
    'The covariates order the outcomes perfectly, so nuisance="pim" separates. Use fewer, or nuisance="bayes".'
)


@dataclass(frozen=True)
class Observed:
    """A subsample or stratum: its clusters and rows, what touches each of the scores seen, and their means by level."""

    arms: Arms
    rows: np.ndarray
    scores: np.ndarray
    by_level: np.ndarray

    @classmethod
    def of(cls, trial: ParallelTrial, group: np.ndarray) -> "Observed":
        arms, rows = trial.arms.take(group), np.isin(trial.cluster.codes, group)
        return cls(arms, rows, *observed(trial.contrast.node, trial.values[:, None, rows], arms))

    def equation(self, predicted: Touching | None = None) -> Equation:
        return fixed_equation(self.scores, predicted, self.arms)


def pim_equation(trial: ParallelTrial, seen: Observed, options: Options, notes: Notes) -> Equation:
    arms, rows, scores = seen.arms, seen.rows, seen.scores
    features, clusters = usable_columns(trial.covariates.matrix[rows], arms), len(arms.sizes)
    shared = int((features == features[arms.starts].repeat(arms.sizes, axis=0)).all(axis=0).sum())
    crowded = (
        f'nuisance="pim" has {counted(shared, "cluster-level column")} (the size, cluster means and cluster '
        f"covariates) for {clusters} clusters"
    )
    if shared and shared >= clusters - 3:
        raise DataError(f'{crowded}, which leaves nothing to measure error by. Use fewer, or nuisance="bayes".')
    if shared > clusters / 3:
        notes.warn(f'{crowded}, so it may be less precise than no adjustment. Use fewer, or nuisance="bayes".')
    try:
        fit = fit_pim(
            trial.contrast.node, trial.values[:, None, rows], features, scores, arms,
            tracker("Jackknife", options.progress),
        )  # fmt: skip
    except SeparationError as error:
        raise FitError(_SEPARATION) from error
    if fit.separated:
        notes.warn(
            'nuisance="pim" separates: some covariate values always win or always lose, so its standard errors may be '
            'too small. Pool rare categories, or use nuisance="bayes".'
        )
    return fit.equation


@dataclass(frozen=True)
class Comparisons:
    """An equation for each subsample of clusters, or one for all the strata.

    ``by_level`` holds the observed shares won and lost, of shape (weightings, levels, 2). A ``real`` score is no
    share, and so has no ratios.
    """

    clusters: int
    equations: Sequence[Equation]
    by_level: np.ndarray
    difference: bool
    real: bool

    @classmethod
    def of(
        cls, trial: ParallelTrial, seen: Sequence[Observed], equations: Sequence[Equation], clusters: int
    ) -> "Comparisons":
        by_level, difference = np.array([own.by_level for own in seen]), isinstance(trial.contrast.node, Difference)
        real = not is_share(trial.contrast.node)
        if len(trial.stratum) == 1:
            return cls(clusters, equations, by_level.mean(axis=0), difference, real)
        pooled = Pooled(equations, [own.arms for own in seen])
        return cls(
            clusters, [pooled.equation()], np.einsum("sw,swlk->wlk", pooled.shares[:, ::2], by_level), difference, real
        )

    def variance(self, name: str) -> Variance:
        correction = checks.settle_correction(name, self.clusters)
        try:
            with one_thread():
                inference = mean_of_independent([sandwich(equation, correction) for equation in self.equations])
        except SeparationError as error:
            raise FitError(_SEPARATION) from error
        no_losses = not self.real and self.by_level[..., 1].sum() < 1e-14
        if not self.real:
            inference = effects(inference, no_losses)
        elif not self.difference:
            inference = inference.contrast(np.kron(np.eye(2), [[1, 0], [0, 1], [1, -1]]))
        return Variance.of(inference, correction, name, tuple(checks.caveats(inference, self.real, no_losses)))
