from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.notes import Notes
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.result import Result
from bayesnuis.results.summary import Summary, format_estimates
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.columns import numbers
from bayesnuis.tables.labels import identify, per_cluster
from bayesnuis.tables.table import select
from estimators.core.replicates import Deletions
from estimators.core.sandwich import Equation, sandwich


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ToyResult(Result):
    _outcome: str

    _SOURCE = "Tukey (1958), Bias and confidence in not quite large samples."

    def plot(self):
        from bayesnuis.results.figures import new_figure

        figure, axes = new_figure()
        axes.plot(self.tidy()["estimate"], "o")
        return figure

    def _rows(self):
        return pd.DataFrame({"term": ["mean"]}), self._variance.inference

    def _summary(self, level):
        table = format_estimates(["Mean"], self.tidy(level), level)
        return Summary(f"Toy mean of {self._outcome}", {"Inference": self._variance.description}, table, "", self.notes)


def toy_mean(data, *, outcome, cluster, strata, missing="error"):
    notes = Notes()
    table = select(data, [("outcome", outcome), ("cluster", cluster), ("strata", strata)], missing, notes)
    clusters = identify("cluster", table.frame[cluster])
    stratum = per_cluster("strata", identify("strata", table.frame[strata]), clusters, "Give each cluster one.")
    means = np.bincount(clusters.codes, numbers("outcome", table.frame[outcome])) / np.bincount(clusters.codes)

    equation = Equation(
        estimate=means.mean(keepdims=True),
        clusters=len(means),
        reweighted=lambda weights: np.average(means, weights=weights, keepdims=True),
        deletions=Deletions(np.arange(len(means)), stratum),
    )
    variance = Variance.of(sandwich(equation, "jackknife"), "jackknife", "auto", ())
    return ToyResult(
        _variance=variance,
        _revary=Deferred(None, known={"jackknife": variance}),
        _nuisances=Nuisances(table, {}),
        _notes=tuple(notes.texts),
        _outcome=outcome,
        seed=0,
    )
