"""Results of the mixed model and GEE: a stepped-wedge result, with the working model laid open."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesnuis.results.summary import Summary, format_estimates
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.result import BY_CELL, BY_INFORMATION, WedgeResult
from estimators.core.inference import Inference


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WorkingModelResult(WedgeResult):
    """Marginal effects from a model that need not be right."""

    _coefficients: Deferred[pd.DataFrame]
    _model_based: Deferred[Inference]
    _rows_stand_for: str = ""  # "trials", "exposure", or "cells" if each is alone in its cluster-period
    _SOURCE = (
        "Wang, Wang and Li (2024), How to achieve model-robust inference in stepped wedge "
        "trials with model-based methods?"
    )

    @property
    def _weighting(self) -> str:
        if self._rows_stand_for == "cells":
            return BY_CELL
        if self.correlation != ("independence",):
            return BY_INFORMATION
        unit = {"trials": "people", "exposure": "units of exposure"}.get(self._rows_stand_for, "rows")
        return f"The model weighs {unit}, not cluster-periods, equally."

    def icc(self) -> pd.Series:
        """The model's correlation of two people in a cluster, given covariates: in one period, and in adjacent ones.

        Under independence it has none, and these are the estimates of `icc_interval`.
        """
        if not self._has_own_icc:
            return super().icc()
        return pd.Series(self._own_icc(), ["within_period", "between_period"], name="icc")

    @property
    def _has_own_icc(self) -> bool:
        people = self._rows_stand_for in ("", "trials") and self._wedge.sizes.max() > 1
        return people and self.correlation != ("independence",)

    @abstractmethod
    def _own_icc(self) -> tuple[float, float]: ...

    def coefficients(self) -> pd.DataFrame:
        """The model's own coefficients, on the link scale, with robust and model-based standard errors."""
        return self._coefficients(self.correction).copy()

    def model_based(self, level: float = 0.95) -> pd.DataFrame:
        """`tidy` with standard errors that assume the model is right: for comparison, not for reporting."""
        return replace(self, _variance=replace(self._variance, inference=self._model_based(), caveats=())).tidy(level)

    def _summary(self, level: float) -> Summary:
        summary, tidy = super()._summary(level), self.tidy(level)
        errors = format_estimates([""] * len(tidy), tidy, level, {"Model SE": self.model_based()["std_error"]})
        table = summary.table.rename(columns={"Std. error": "Robust SE"})
        table.insert(3, "Model SE", errors["Model SE"])
        facts = dict(summary.facts)
        inference = facts.pop("Inference") + " The model SE assumes that the model is right, and is not used."
        return replace(summary, facts=facts | self._model_facts() | {"Inference": inference}, table=table)

    def _without_covariates(self, arguments: Mapping[str, Any]) -> Mapping[str, Any] | None:
        return {"covariates": ()} if self._has_covariates() else None

    def _model_facts(self) -> dict[str, str]:
        if not self._has_own_icc:
            return {}
        within, between = self._own_icc()
        return {"Model ICC": f"{within:.3g} within a period, {between:.3g} between adjacent periods, given covariates."}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MixedModelResult(WorkingModelResult):
    """Effects from a linear mixed model."""

    log_likelihood: float
    _components: dict[str, float]
    _log_likelihood_of: Deferred[float]

    def variance_components(self) -> pd.Series:
        """The ``cluster``, ``cluster_period`` and ``residual`` variances that the model has.

        With decay, ``cluster`` is the variance of a cluster's effect in one period, and ``decay`` is the
        correlation of its effects one period apart.
        """
        return pd.Series(self._components, name="estimate")

    def _own_icc(self) -> tuple[float, float]:
        parts = self.variance_components()
        cluster, cell = parts.get("cluster", 0.0), parts.get("cluster_period", 0.0)
        total = cluster + cell + parts["residual"]
        return (cluster + cell) / total, cluster * parts.get("decay", 1.0) / total

    def test_structure(self, simpler: str = "constant") -> pd.DataFrame:
        """Test whether a simpler effect structure would do.

        The first row is the jackknife F test. On the difference scale a second gives the likelihood-ratio
        test of Wang, Wang and Li, which is not robust: it rejects far too often if the model is wrong.
        """
        table = super().test_structure(simpler)
        if self.scale == "difference" and self._wedge.effect != "constant":
            statistic, df = max(2 * (self.log_likelihood - self._log_likelihood_of(simpler)), 0), table["df"][0]
            table.loc[1] = ["likelihood ratio (not robust)", statistic, df, np.inf, stats.chi2.sf(statistic, df), False]
        return table

    def _model_facts(self) -> dict[str, str]:
        parts = self.variance_components()
        variances = ", ".join(
            f"{name.replace('_', '-')} {value:.3g}" for name, value in parts.items() if name != "decay"
        )
        decay = f"; decay {parts['decay']:.3g} per period" if "decay" in parts else ""
        return {"Variances": f"{variances.capitalize()}{decay}."} | super()._model_facts()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GeeResult(WorkingModelResult):
    """Effects from generalised estimating equations."""

    _working: tuple[float, float]  # the correlation between periods, and what sharing a period adds

    def _own_icc(self) -> tuple[float, float]:
        return sum(self._working), self._working[0]
