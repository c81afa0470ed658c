"""The two ways to weight the estimating equation: by variance components, or by QIF over working correlations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from bayesnuis.errors import FitError
from bayesnuis.methods.stepped_wedge.checks import check_support, choose_bases
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.levels import levelled
from bayesnuis.results.summary import p_clause
from bayesnuis.results.variance import Variance
from bayesnuis.wedge.support import Support, mean_model
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread, tracker
from estimators.core.linalg import SingularError
from estimators.core.sandwich import Equation, sandwich
from estimators.stepped_wedge.deletion import affordable
from estimators.stepped_wedge.estimate import Estimator
from estimators.stepped_wedge.means import means_equation
from estimators.stepped_wedge.moments import CLUSTERS_PER_MOMENT
from estimators.stepped_wedge.weighted import Weighted
from estimators.wedge.components import PRIOR_SCALES, fit_components, prior_scales

_DRAWS = 128
_DISAGREEMENT = 0.01  # the p-value of Hansen's J below which we warn


@dataclass(frozen=True)
class Solution:
    """``outcome`` is less any cross-fitted prediction. ``components`` are the variances that weighted it, if any.

    ``solver`` gives the estimator of another outcome, under those same variances. ``priors`` are their priors' scales.
    """

    weighting: "Weighting"
    outcome: np.ndarray
    estimator: Estimator | Weighted
    solver: Callable[[np.ndarray], Estimator | Weighted]
    description: str
    components: dict[str, float] | None = None
    priors: dict[str, float] | None = None

    def variance(self, name: str, progress: bool | str = False) -> Variance:
        weighting, correction = self.weighting, self.weighting.settle(name)
        with one_thread():
            inference = sandwich(self.estimator.equation(tracker("Jackknife", progress)), correction)
        westgate = len(weighting.names) > 1 and correction in ("mancl_derouen", "kauermann_carroll")
        form = " in Westgate's form for QIF" if westgate else ""
        return Variance.of(inference, correction, name, weighting.support.caveats(inference, correction), form)

    def means(self, outcomes: np.ndarray) -> Equation:
        """Of the ``outcomes`` before adjustment, counting people or cluster-periods as the effects do."""
        design = self.weighting.trial.design
        return means_equation(design, outcomes, self.estimator.equation(), by_cell=self.components is None)

    def shifted(self, shift: np.ndarray) -> "Solution":
        with one_thread():
            return replace(self, outcome=self.outcome + shift, estimator=self.solver(self.outcome + shift))

    def reanalysed(self, richer: Trial) -> Variance:
        """The same adjusted outcome under another effect structure."""
        return self.weighting.for_trial(richer).solve(self.outcome, Notes()).variance("auto")


class Weighting(ABC):
    """Making one checks the design, and fits nothing.

    Attributes
    ----------
    trial : Trial
        With only the covariates that the equation itself adjusts for.
    slopes : str
        How it does so, in words.
    feasible : bool
        Whether the jackknife is affordable.
    """

    trial: Trial
    names: tuple[str, ...]
    support: Support
    slopes: str
    feasible: bool

    def settle(self, name: str) -> str:
        return self.support.settle(name, self.feasible)

    def solve(self, outcome: np.ndarray, notes: Notes) -> Solution:
        solution = self._solve(outcome, notes)
        if solution.estimator.exact:
            notes.warn(
                "Period, treatment and covariates explain every cluster-period mean exactly, so there is no variation "
                "between clusters and the standard errors are zero up to rounding. Check the outcome and covariates."
            )
        return solution

    @abstractmethod
    def predictions(self, fitted: CrossFit | None) -> np.ndarray | float:
        """The cross-fitted part of g."""

    @abstractmethod
    def for_trial(self, richer: Trial) -> "Weighting": ...

    @abstractmethod
    def _solve(self, outcome: np.ndarray, notes: Notes) -> Solution: ...


def choose_weighting(correlation: object, trial: Trial, choice: Choice, notes: Notes) -> Weighting:
    if choice.name != "linear":
        trial = replace(trial, covariates=trial.covariates.without(np.arange(len(trial.covariates.names))))
    if (list(correlation) if isinstance(correlation, list | tuple) else [correlation]) == ["bayes"]:
        scale = getattr(choice.settings, "scale", 1.0) if choice.name in ("bayes", "ensemble") else 1.0
        return ByVariances(trial, scale, notes)
    return ByMoments(trial, correlation, notes)


class ByVariances(Weighting):
    """``scale`` is that of `Bayes`, which stretches the priors of the variance components too."""

    names, slopes, feasible = ("bayes",), "common slopes", True

    def __init__(self, trial: Trial, scale: float | Mapping[str, float], notes: Notes) -> None:
        self.trial, self._model = mean_model(trial, notes)
        self.support, self._scale = Support.of(self.trial, self._model), scale

    def predictions(self, fitted: CrossFit | None) -> np.ndarray | float:
        return 0.0 if fitted is None else levelled(fitted, self.trial.design.block)

    def for_trial(self, richer: Trial) -> "ByVariances":
        return ByVariances(richer, self._scale, Notes())

    def _solve(self, outcome: np.ndarray, notes: Notes) -> Solution:
        trial = self.trial
        stretches = self._scale if isinstance(self._scale, Mapping) else dict.fromkeys(PRIOR_SCALES, self._scale)
        posterior = fit_components(trial.design, outcome, trial.covariates.matrix, trial.scatter, _DRAWS, stretches)
        variances = posterior.mean()
        components = {
            name: value for name, value in asdict(variances).items() if name in (*posterior.names, "residual")
        }
        listed = [f"{name.replace('_', '-')} {value:.3g}" for name, value in components.items() if name != "decay"]
        text = f"Weighted by the posterior-mean variances of the adjusted outcome: {', '.join(listed)}."
        if "decay" in components:
            text += f" A cluster's effects correlate {variances.decay:.2f} one period apart."
        solver = partial(Weighted, self._model, variances=variances)
        priors = prior_scales(posterior.names, stretches)
        return Solution(self, outcome, solver(outcome), solver, text, components, priors)


class ByMoments(Weighting):
    slopes = "separate slopes in each period"

    def __init__(self, trial: Trial, correlation: object, notes: Notes) -> None:
        self.trial, self._automatic = trial, isinstance(correlation, str) and correlation == "auto"
        self.names, self._description = choose_bases(correlation, trial, notes)
        self.support = check_support(trial, trial.covariates.matrix)
        self.feasible = affordable(trial.design, self.names, len(trial.covariates.names))

    def predictions(self, fitted: CrossFit | None) -> np.ndarray | float:
        return 0.0 if fitted is None else fitted.predictions.mean(axis=0)

    def for_trial(self, richer: Trial) -> "ByMoments":
        moments = len(self.names) * len(richer.design.keys)
        enough = len(self.names) == 1 or len(richer.cluster) >= CLUSTERS_PER_MOMENT * moments
        return ByMoments(richer, self.names if enough and not self._automatic else "auto", Notes())

    def _solve(self, outcome: np.ndarray, notes: Notes) -> Solution:
        trial, remedy = self.trial, 'Use correlation="bayes" or ["independence"].'
        solver = partial(
            Estimator, trial.design, covariates=trial.covariates.matrix, bases=self.names, scatter=trial.scatter
        )
        try:
            estimator = solver(outcome)
        except SingularError as error:
            raise FitError(
                f"QIF cannot determine {trial.name_effects(error.terms)} from these outcomes. {remedy}"
            ) from error
        if not estimator.settled:
            notes.warn(f"The QIF iteration did not converge, so do not rely on this estimate. {remedy}")
        statistic, df = estimator.disagreement()
        if df > 0 and (p_value := stats.chi2.sf(statistic, df)) < _DISAGREEMENT:
            notes.warn(
                f"QIF's working correlations disagree about the effect (J = {statistic:.1f} on {df} df, "
                f"{p_clause(p_value)}). The effect structure may be wrong, or the effect may vary with cluster size, "
                "and this estimate may then be no average of the true effects. Try a richer effect structure."
            )
        return Solution(self, outcome, estimator, solver, self._description)
