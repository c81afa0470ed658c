"""What a stepped-wedge design can support: which effects it identifies, and which rest on one cluster."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from bayesnuis.errors import DataError, capitalised, choose, listing, show
from bayesnuis.notes import Notes
from bayesnuis.results.randomisation import EXACT
from bayesnuis.wedge.table import Trial
from estimators.core.inference import Inference
from estimators.core.sandwich import CORRECTIONS
from estimators.wedge.mean_model import MeanModel

_FEW_CLUSTERS = 10
_MAX_ENTRIES = 10**8


@dataclass(frozen=True)
class Support:
    """The effects that rest on a single cluster, by that cluster's code."""

    trial: Trial
    sole: dict[int, np.ndarray]
    adjusted: bool

    @classmethod
    def of(cls, trial: Trial, model: MeanModel) -> "Support":
        lost = model.lost_without[:, model.effects]
        sole = {int(cluster): np.flatnonzero(lost[cluster]) for cluster in np.flatnonzero(lost.any(axis=1))}
        return cls(trial, sole, adjusted=bool(len(model.centre)))

    @property
    def fragile(self) -> np.ndarray:
        return np.unique(np.concatenate([np.empty(0, dtype=np.intp), *self.sole.values()]))

    def settle(self, name: str, affordable: bool) -> str:
        """The correction that ``name`` stands for, unless this design rules it out."""
        clusters, effects = len(self.trial.cluster), len(self.trial.design.keys)
        if choose("small_sample", name, CORRECTIONS) == "auto":
            name = "jackknife" if affordable else "mancl_derouen"
        if name == "jackknife" and not affordable:
            raise DataError(
                f'small_sample="jackknife" is too costly for QIF with {clusters:,} clusters and {effects} effects. '
                'Use small_sample="mancl_derouen", or correlation=["independence"].'
            )
        strata = " and strata together" if self.trial.design.strata > 1 else ""
        if name == "df" and clusters <= effects + self.trial.design.strata - 1:
            raise DataError(
                f'small_sample="df" needs more clusters ({clusters}) than effects ({effects}){strata}. Use "auto".'
            )
        if name == "jackknife" and len(self.fragile) == effects:
            covariates = ", or fewer covariates" if self.adjusted else ""
            raise DataError(
                f"{self._statement()}, so there is no jackknife and a sandwich error would be falsely small. "
                f"Use data with at least two clusters per sequence, or a simpler effect structure{covariates}."
            )
        return name

    def caveats(self, inference: Inference, correction: str) -> tuple[str, ...]:
        """The warnings that go with these standard errors."""
        found, clusters = [], len(self.trial.cluster)
        blank = np.flatnonzero(np.isnan(inference.std_error))
        if self.sole:
            result = "left blank" if set(self.fragile) <= set(blank) else "falsely small"
            found.append(
                f"{self._statement()}, so the standard error is {result} there and for the average. "
                "Use average(weights) with zero weight there, or a simpler effect structure."
            )
        if len(others := np.setdiff1d(blank, self.fragile)):
            found.append(
                f"One cluster decides {self.trial.name_effects(others)}, by its leverage or by holding all the events, "
                f"so small_sample={show(correction)} gives no standard error there or for the average. Use a simpler "
                "effect structure or working correlation, or the difference scale."
            )
        if clusters < _FEW_CLUSTERS:
            found.append(f"With only {clusters} clusters, even corrected intervals are a rough guide. {EXACT}")
        return tuple(found)

    def _statement(self) -> str:
        effects, labels = self.trial.name_effects(self.fragile), self.trial.cluster.labels[list(self.sole)]
        verb = "each rest" if len(self.fragile) > 1 else "rests"
        return f"{capitalised(effects)} {verb} on one cluster ({listing(labels, most=5)})"


def affordable_corrections(jackknife: bool) -> tuple[str, ...]:
    """Those to work out when a result is saved."""
    return tuple(name for name in CORRECTIONS if jackknife or name != "jackknife")


def refuse_unidentified(trial: Trial, lost: np.ndarray, lost_unadjusted: np.ndarray) -> NoReturn:
    """Given the positions of the effects that a model cannot identify, with the covariates and without."""
    if len(lost_unadjusted):
        raise DataError(
            f"With effect={show(trial.design.effect)}, the periods in which clusters start cannot tell "
            f"{trial.name_effects(lost_unadjusted)} from time. Use a simpler effect structure, or remove the "
            f"periods of {show(trial.period.name)} in which every cluster is treated."
        )
    raise DataError(
        f"Within periods, the covariates ({listing(dict.fromkeys(trial.covariates.sources))}) determine who is "
        f"treated, so {trial.name_effects(lost)} cannot be told from them. Remove those that follow the "
        "sequence or are constant within clusters."
    )


def mean_model(trial: Trial, notes: Notes) -> tuple[Trial, MeanModel]:
    """The regressors, less any redundant covariate. Effects that they do not identify are refused."""
    design = trial.design
    size = design.strata * design.shape[1] + len(design.keys) + len(trial.covariates.names)
    if design.shape[0] * size**2 > _MAX_ENTRIES:
        raise DataError(
            f"{design.shape[0]:,} clusters with {size} coefficients would not fit in memory. Use a simpler effect "
            f"structure, pool the periods of {show(trial.period.name)}, or use stepped_wedge with "
            'correlation="auto".'
        )
    model = MeanModel(design, trial.covariates.matrix)
    redundant, hidden = model.aliased()
    if len(hidden):
        _, hidden_unadjusted = MeanModel(design, trial.covariates.matrix[:, :0]).aliased()
        refuse_unidentified(trial, hidden, hidden_unadjusted)
    if len(redundant):
        names = listing(trial.covariates.names[column] for column in redundant)
        structure = "Stratum, period" if design.strata > 1 else "Period"
        notes.warn(f"{structure} and the other covariates determine {names}, which adds nothing and was left out.")
        trial = replace(trial, covariates=trial.covariates.without(redundant))
        model = MeanModel(design, trial.covariates.matrix)
    return trial, model
