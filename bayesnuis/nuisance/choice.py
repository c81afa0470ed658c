"""From the ``nuisance`` argument, in any of its forms, to a learner."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bayesnuis.errors import DataError, choose, listing, show, suggestion
from bayesnuis.nuisance.bayes import Bayes, BayesLearner
from bayesnuis.nuisance.interface import Learner, Task
from bayesnuis.nuisance.learners import EnsembleLearner, ScikitLearner

NAMES = ("bayes", "none", "linear", "ensemble")


@dataclass(frozen=True)
class Choice:
    """``name`` is one of `NAMES` or "estimator"; ``settings`` is a `Bayes`, the user's estimator, or None."""

    name: str
    settings: Any = None

    @property
    def learned(self) -> bool:
        """Whether it is cross-fitted, rather than part of the estimating equation."""
        return self.settings is not None

    def bind(self, task: Task) -> Learner:
        if self.name == "estimator":
            return ScikitLearner(self.settings, task)
        return (BayesLearner if self.name == "bayes" else EnsembleLearner)(self.settings, task)


def read_nuisance(given: object) -> Choice:
    """Accept a name, a `Bayes`, a plan's table with a ``model`` key, or a scikit-learn estimator."""
    if isinstance(given, Bayes):
        return Choice("bayes", given)
    if isinstance(given, type):
        raise DataError(f"nuisance={given.__name__} is a class. Pass an instance: {given.__name__}().")
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return Choice("estimator", given)
    settings: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"model": given}
    name = choose("nuisance", settings.pop("model", "bayes"), NAMES)
    keys = [field.name for field in fields(Bayes)] if name in ("bayes", "ensemble") else []
    for key in settings:
        if key not in keys:
            raise DataError(
                f"nuisance has the key {show(key)}, which model={show(name)} does not take."
                f"{suggestion(key, keys)} Its keys are {listing(['model', *keys])}."
            )
    return Choice(name, Bayes(**settings) if keys else None)
