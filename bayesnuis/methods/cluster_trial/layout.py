"""The outcome model's task: its covariates, and the default terms of its Bayesian model."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.interface import Judged, Layout, Task, with_filler
from bayesnuis.nuisance.learners.curves import SurvivalTask
from bayesnuis.nuisance.model.layouts import SPLINE_KNOTS, linear_factor, product_terms, treatment_factor
from bayesnuis.nuisance.terms import Factor, Term, penalised_spline
from bayesnuis.tables.covariates import Covariates
from bayesnuis.tables.labels import Labelled

_MAX_STRATA = 100  # past this, the clusters' own intercepts stand for them
_CLUSTERS_PER_STRATUM = 4


@dataclass(frozen=True, kw_only=True)
class ArmTask(Task):
    """Its predictions have a column for each arm.

    Attributes
    ----------
    block : ndarray
        Each row's set of rows whose mean in each arm the estimate fits for itself: a group, period and subgroup.
    kinds : tuple of str
        For each covariate: "person", "cluster" if it is the same throughout each, "baseline", or "cluster_means".
    """

    arm: Labelled
    stratum: Labelled
    block: np.ndarray
    kinds: tuple[str, ...]

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        if predictions.ndim == 1:  # of being observed, in one's own arm
            return super().columns(predictions)
        by_arm = {f"under {plain(label)}": own for label, own in zip(self.arm.labels, predictions.T, strict=True)}
        return {"prediction": self._own(predictions)} | by_arm

    def judged(self, predictions: np.ndarray) -> list[Judged]:
        cells = self.block * len(self.arm) + self.arm.codes
        return [self._judged(predictions if predictions.ndim == 1 else self._own(predictions), cells)]

    def of_kind(self, *kinds: str) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    def _own(self, predictions: np.ndarray) -> np.ndarray:
        return predictions[np.arange(len(predictions)), self.arm.codes]


@dataclass(frozen=True, kw_only=True)
class ArmCurveTask(SurvivalTask, ArmTask):
    @property
    def arms(self) -> dict[str, np.ndarray]:
        labels = self.arm.texts(np.arange(len(self.arm)))
        return {f"Arm {label}": self.arm.codes == code for code, label in enumerate(labels)}


def curve_task(task: ArmTask, choice: Choice, **events: Any) -> ArmCurveTask:
    """A learner with no priors to shrink them gets no cluster means, and indicators of strata only if those are few."""
    own: dict[str, Any] = (
        {field.name: getattr(task, field.name) for field in fields(task)} | events | {"layout": _HAZARDS}
    )
    if choice.name != "bayes":
        covariates, stratum = task.covariates.without(np.array(task.of_kind("cluster_means"), dtype=int)), task.stratum
        kinds = [kind for kind in task.kinds if kind != "cluster_means"]
        if _CLUSTERS_PER_STRATUM * len(stratum) <= len(task.cluster) and len(stratum) <= _MAX_STRATA:
            texts = enumerate(stratum.texts(np.arange(1, len(stratum))), 1)
            covariates = covariates.plus({f"{stratum.name}={text}": 1.0 * (stratum.codes == k) for k, text in texts})
        own |= {"covariates": covariates, "kinds": (*kinds, *["strata"] * (len(covariates.names) - len(kinds)))}
    return ArmCurveTask(**own)


def arm_task(trial: Trial) -> ArmTask:
    covariates, kinds = _with_derived(trial)
    arms, stratum, period = trial.arms.rows, trial.stratum.codes, trial.period.codes
    indicators = {trial.arms.described(arm): arms.codes == arm for arm in range(1, len(arms))}
    group = np.where(trial.whole.large[stratum, period], stratum, len(trial.stratum))
    block = (group * len(trial.period) + period) * len(trial.subgroup) + trial.subgroup.codes
    return ArmTask(
        name=trial.outcome_name, layout=_LAYOUT, **with_filler(trial.total / trial.size), covariates=covariates,
        cluster=trial.cluster, treatment=pd.DataFrame(indicators), person=trial.person,
        period=trial.period if len(trial.period) > 1 else None,
        counted=(trial.kind, trial.size) if trial.size_name else None,
        arm=arms, stratum=trial.stratum, block=np.unique(block, return_inverse=True)[1], kinds=kinds,
    )  # fmt: skip


def _with_derived(trial: Trial) -> tuple[Covariates, tuple[str, ...]]:
    """The user's covariates, the subgroup, the baseline outcomes, and the cluster's size and means."""
    covariates, subgroup, cluster = trial.covariates, trial.subgroup, trial.cluster.codes
    covariates = covariates.without(np.flatnonzero(np.ptp(covariates.matrix, axis=0) == 0))
    if subgroup.name not in covariates.sources:
        texts = subgroup.texts(np.arange(1, len(subgroup)))
        covariates = covariates.plus(
            {f"{subgroup.name}={t}": 1.0 * (subgroup.codes == k) for k, t in enumerate(texts, 1)}
        )
    kinds = ["person" if varies else "cluster" for varies in covariates.varying(cluster)]
    derived = {} if trial.sizes_follow_the_arm else {"log_cluster_size": np.log(trial.cluster_sizes)[cluster]}
    derived |= covariates.cluster_means(cluster, trial.people)
    for kind, columns in (("baseline", trial.baseline), ("cluster_means", derived)):
        covariates = covariates.plus(columns)
        kinds += [kind] * (len(covariates.names) - len(kinds))
    return covariates, tuple(kinds)


def _indicators(groups: Labelled) -> Factor:
    centred = np.eye(len(groups)) - 1 / len(groups)
    return Factor(tuple(groups.texts(np.arange(len(groups)))), centred, groups.codes)


def _structure(task: Task) -> Iterator[Term]:
    assert isinstance(task, ArmTask)
    yield Term("treatment", treatment_factor(task), sigma=1.0)
    if task.period is not None:
        yield Term("period", _indicators(task.period))
    if 1 < len(task.stratum) <= _MAX_STRATA:
        yield Term("strata", _indicators(task.stratum))
    for column in task.of_kind("baseline"):
        yield Term("baseline", linear_factor(task)[0].only([column]), owner=task.covariates.names[column])


def _covariates(task: Task) -> Iterator[Term]:
    assert isinstance(task, ArmTask)
    (linear, curved), own = linear_factor(task), task.of_kind("person")
    yield Term("linear", linear.only(own))
    yield Term("cluster_covariates", linear.only(task.of_kind("cluster")))
    yield Term("cluster_means", linear.only(task.of_kind("cluster_means")))
    yield Term("linear_by_treatment", linear.only(own), treatment_factor(task))
    yield from product_terms(task, linear, own)
    for column in (column for column in curved if column in own):
        yield Term("spline", penalised_spline(linear.labels[column], linear.table[:, column], SPLINE_KNOTS))


def _centred(indicators: np.ndarray) -> np.ndarray:
    """So that the other terms are those of the average arm."""
    return indicators - 1 / (indicators.shape[-1] + 1)


_LAYOUT = Layout(
    "splines and cluster means",
    _structure,
    _covariates,
    learned=(
        "period", "strata", "baseline", "linear", "cluster_covariates", "cluster_means", "linear_by_treatment",
        "products", "spline", "cluster_period", "individual",
    ),
    fixed=("treatment",),
    expendable=("products", "linear_by_treatment", "spline"),
    regressors=_centred,
    # A slope between clusters is learned from few of them, and a wide prior would add more noise than it removes.
    scales={"cluster_means": 0.05, "cluster_covariates": 0.25},
)  # fmt: skip
_HAZARDS = replace(
    _LAYOUT,
    learned=(*_LAYOUT.learned, "treatment_by_time", "linear_by_time", "linear_by_time_squared"),
    fixed=("treatment", "time"),
)
