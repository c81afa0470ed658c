"""From the ``nuisance`` argument, in any of its forms, to a learner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.notes import Notes
from bayesnuis.nuisance.interface import Learner, Task
from bayesnuis.nuisance.learners.bart import BartSettings, require_bart
from bayesnuis.nuisance.learners.bayes import BayesLearner
from bayesnuis.nuisance.learners.curves import Curve, SurvivalTask
from bayesnuis.nuisance.learners.ensemble import EnsembleLearner
from bayesnuis.nuisance.learners.hazards import BartHazard, BayesHazard, EnsembleHazard, ScikitHazard
from bayesnuis.nuisance.learners.lifelines_curves import PRESETS, LifelinesCurve, is_fitter
from bayesnuis.nuisance.learners.own_model import check_builder
from bayesnuis.nuisance.learners.scikit import ScikitLearner
from bayesnuis.nuisance.learners.survival_estimator import EstimatorCurve, predicts_curves
from bayesnuis.nuisance.model.settings import Bayes

NAMES = ("bayes", "none", "linear", "ensemble", "bart")
_SETTINGS: dict[str, type] = {"bayes": Bayes, "ensemble": Bayes, "bart": BartSettings}


@dataclass(frozen=True)
class Choice:
    """A name that the analysis offers, or "estimator", "lifelines" or "curves".

    ``settings`` is a `Bayes` or `BartSettings`, the user's estimator, fitter or model builder, the name of a lifelines
    preset, or None.
    """

    name: str
    settings: Any = None

    @property
    def learned(self) -> bool:
        """Whether it is cross-fitted, rather than part of the estimating equation."""
        return self.settings is not None

    def for_table(self, has_covariates: bool, notes: Notes) -> "Choice":
        """With no covariates a model could only learn means that the estimating equation removes exactly."""
        if has_covariates or not self.learned or getattr(self.settings, "formula", None) is not None:
            return self
        notes.remark("There are no covariates, so no nuisance model was fitted. Baseline covariates can add precision.")
        return Choice("none")

    def companion(self) -> Bayes:
        """The default model for another task, sampled as this one is. It shares no formula or prior."""
        own = self.settings if isinstance(self.settings, Bayes) else Bayes()
        return Bayes(sampler=own.sampler, draws=own.draws, sample=own.sample)

    def bind(self, task: Task) -> Learner:
        kinds: dict[str, type] = {"bayes": BayesLearner, "ensemble": EnsembleLearner}
        return (kinds | {"estimator": ScikitLearner, "bart": ScikitLearner})[self.name](self.settings, task)

    def bind_curve(self, task: SurvivalTask) -> Curve:
        kinds = {"bayes": BayesHazard, "ensemble": EnsembleHazard, "estimator": ScikitHazard, "bart": BartHazard}
        return (kinds | {"lifelines": LifelinesCurve, "curves": EstimatorCurve})[self.name](self.settings, task)


def read_nuisance(given: object, names: Sequence[str] = NAMES, argument: str = "nuisance") -> Choice:
    """Accept one of ``names``, a `Bayes`, a plan's table with a ``model`` key, or the user's own estimator."""
    if isinstance(given, Bayes):
        return Choice("bayes", given)
    if isinstance(given, type):
        raise DataError(f"{argument}={given.__name__} is a class. Pass an instance: {given.__name__}().")
    if is_fitter(given) or predicts_curves(given):
        if "cox" not in names:
            kind = "a lifelines fitter" if is_fitter(given) else "an estimator of survival curves"
            raise DataError(
                f"{argument}={type(given).__name__}() is {kind}, which suits only the survival and censoring "
                f"arguments. Choose from {listing(names)}."
            )
        return Choice("lifelines" if is_fitter(given) else "curves", given)
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return Choice("estimator", given)
    if callable(given) or hasattr(given, "free_RVs"):
        check_builder(given, argument)
        return Choice("estimator", given)
    settings: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"model": given}
    name = choose(argument, settings.pop("model", "bayes"), names)
    keys = [field.name for field in fields(_SETTINGS[name])] if name in _SETTINGS else []
    for key in settings:
        if key not in keys:
            raise DataError(
                f"{argument} has the key {show(key)}, which model={show(name)} does not take."
                f"{suggestion(key, keys)} Its keys are {listing(['model', *keys])}."
            )
    if name == "bart":
        require_bart(argument)
    if name in PRESETS:
        return Choice("lifelines", name)
    return Choice(name, _SETTINGS[name](**settings) if keys else None)
