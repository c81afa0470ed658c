"""A folder per method, and the one registry that the exports, plans, demos, storage and shared tests all read.

A folder registers its analyses when it is imported, which its line in ``bayesnuis/__init__.py`` does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesnuis.results.report import Advice
from bayesnuis.results.result import Result
from bayesnuis.storage.records import register_record


@dataclass(frozen=True)
class Demo:
    """What ``bayesnuis demo`` runs.

    Attributes
    ----------
    trial : function
        Makes a `SimulatedTrial` from ``bn.simulate`` and a seed. That module is handed in because it lies above this.
    arguments, advice : dict
        For the analysis, beside the trial's own; and for its advice.
    """

    trial: Callable[[Any, int], Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)
    advice: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Analysis:
    """A public function. Its name is also its name in plans and demos, and its result's in saved files.

    Attributes
    ----------
    advice : method of the result, optional
        One that recommends what to do next. A plan calls it with a table of the same name.
    exports : tuple of classes
        Any that users need in order to call the function.
    """

    function: Callable[..., Result]
    result: type[Result]
    demo: Demo
    advice: Callable[..., Advice] | None = None
    exports: tuple[type, ...] = ()

    def advise(self, result: Result, arguments: Mapping[str, Any] | None) -> Advice | None:
        return self.advice(result, **arguments) if self.advice and arguments else None


ANALYSES: dict[str, Analysis] = {}


def register(analysis: Analysis) -> None:
    name = analysis.function.__name__
    register_record(name, analysis.result)
    ANALYSES[name] = analysis


def exported_names() -> list[str]:
    return [*ANALYSES, *(kind.__name__ for analysis in ANALYSES.values() for kind in analysis.exports)]
