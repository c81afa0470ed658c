"""What the mixed model and GEE need of their data, checked before any fitting."""

import numpy as np

from bayesnuis.errors import DataError, FitError, choose, counted, listing, show
from bayesnuis.notes import Notes
from bayesnuis.wedge.table import Trial
from estimators.core.groups import summing_matrix
from estimators.core.links import SCALES
from estimators.wedge.mean_model import MeanModel
from estimators.working_models.marginal import Marginal


def check_scale(scale: str, effect: object) -> None:
    if choose("scale", scale, list(SCALES)) != "difference" and effect in ("constant", "duration"):
        raise DataError(
            f"scale={show(scale)} cannot be used with effect={show(effect)}: a ratio pooled over periods has no "
            'model-robust estimate. Use effect="saturated" and report its average, or scale="difference". For a '
            "single ratio that assumes no effect structure, use cluster_trial(period=...)."
        )


def check_outcome(trial: Trial, family: str, scale: str) -> None:
    """Refuse values outside the family's or the scale's range, and periods or effects whose mean is at its edge."""
    outcome, named = trial.outcome, f"outcome={show(trial.outcome_name)}"
    bounded = family == "binomial" or scale == "odds_ratio"
    if bounded and trial.kind == "exposure":
        raise DataError(
            f'exposure={show(trial.size_name)} gives rates, which have no odds. Use family="poisson" or "gaussian" '
            'with scale="difference" or "ratio"; or, for events out of a number of people, use trials.'
        )
    if not bounded and family == "gaussian":
        if scale == "ratio" and outcome.min() >= 0:
            _refuse_edge(trial, 0, family, scale)
        return
    if (outside := (outcome < 0) | ((outcome > 1) & bounded)).any():
        setting = f"family={show(family)}" if family == "binomial" or not bounded else f"scale={show(scale)}"
        raise DataError(
            f"{named} holds {show(float(outcome[outside][0]))} ({counted(int(outside.sum()), 'such row')}), but "
            f"{setting} takes only values {'from 0 to 1' if bounded else 'of 0 or more'}. Recode the column, or "
            'use family="gaussian" with scale="difference".'
        )
    for edge in (0, 1) if bounded else (0,):
        _refuse_edge(trial, edge, family, scale)


def require_residuals(trial: Trial, model: MeanModel) -> None:
    """A linear model that fits every row has no likelihood and no correlation."""
    outcome = trial.outcome - trial.outcome.mean()
    residual = outcome - model.predictor(np.linalg.solve(model.unweighted.sum(axis=0), model.total(outcome)))
    if residual.std() <= 1e-9 * outcome.std() and not trial.scatter.any():
        raise DataError(
            f"outcome={show(trial.outcome_name)} is an exact linear function of period, treatment and the covariates, "
            "which leaves no error to measure. Check that it is the outcome, and that no covariate is derived from it."
        )


def _refuse_edge(trial: Trial, edge: int, family: str, scale: str) -> None:
    design = trial.design
    others = design.sequence_sums(design.cell_sums((trial.outcome != edge)[:, None].astype(float))[..., 0])
    untreated = design.durations == 0
    compared = (untreated * design.sequence_sums(design.sizes)).any(axis=0)
    # A period's intercept rests on its untreated rows alone once that period has effects of its own.
    by_period = design.effect in ("period", "saturated")
    # Only a link needs that in every stratum; a ratio of linear means needs it overall.
    strata = summing_matrix(design.stratum * (family != "gaussian"), design.strata)
    seen = strata @ design.sequence_sums(design.sizes) > 0
    stratum, periods = np.nonzero(seen & (strata @ (others * (untreated | (not by_period))) == 0))
    if family == "gaussian":
        periods = periods[(design.durations[:, periods] > 0).any(axis=0)]
    effects = np.flatnonzero(np.tensordot(others, design.indicators) == 0)
    if len(effects):
        where = f"every treated row behind {trial.name_effects(effects)}"
    elif len(periods):
        rows = "untreated row" if by_period else "row"
        if family != "gaussian" and design.strata > 1:
            rows, periods = f"{rows} in stratum {trial.stratum.show(stratum[0])}", periods[stratum == stratum[0]]
        where = f"every {rows} of period {listing(trial.period.labels[periods])}"
    elif not (others * untreated)[:, compared].any():
        where = "every untreated row"
    else:
        return
    problem = "a ratio is zero or infinite" if family == "gaussian" else f"the {family} model has no finite solution"
    remedy = 'scale="difference"' if family == "gaussian" else 'family="gaussian" with scale="difference"'
    raise DataError(
        f"outcome={show(trial.outcome_name)} is {edge} in {where}, so {problem} (separation). Pool periods, use a "
        f"simpler effect structure, or use {remedy}, which stays valid."
    )


def require_defined(trial: Trial, marginal: Marginal, scale: str) -> None:
    """A linear model's means can fall outside the range of a logarithm or a logit."""
    if len(undefined := np.flatnonzero(np.isnan(marginal.effects))):
        odd = marginal.means.min() if marginal.means.min() <= 0 else marginal.means.max()
        raise FitError(
            f"The model's mean {trial.outcome_name} comes to {odd:.3g} in one period and arm, so scale={show(scale)} "
            f'is undefined for {trial.name_effects(undefined)}. Use scale="difference", or stepped_wedge_gee with '
            'family="binomial" or "poisson".'
        )


def warn_of_lost_robustness(trial: Trial, family: str, correlation: str, notes: Notes) -> None:
    """Unless one of the first three conditions of the paper's Theorem 2 holds."""
    if family == "gaussian" or correlation == "independence":
        return
    reason = ""
    if correlation == "cluster_period":
        of_clusters = trial.covariates.decided_by(trial.design.cluster)
        personal = [name for name in dict.fromkeys(trial.covariates.sources) if name not in of_clusters]
        if not personal:
            return
        reason = f" once it adjusts for anything that varies within a cluster ({listing(personal, most=5)})"
    notes.warn(
        f"With family={show(family)}, correlation={show(correlation)} forfeits robustness{reason}: the effects are "
        'valid only if the mean model is right. Use correlation="independence" to keep it.'
    )
