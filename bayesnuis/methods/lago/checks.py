"""What a learn-as-you-go trial's data can identify, and which units its standard errors may treat as independent."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesnuis.errors import DataError, choose, counted, listing, plain, show
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.notes import Notes
from bayesnuis.tables.labels import Labelled
from estimators.core.inference import Inference
from estimators.core.links import LINKS
from estimators.lago.model import Design

UNITS = {"center_stage": "centre and stage", "center": "centre", "row": "row"}


def extreme_centers(trial: StagedTrial, link: str, notes: Notes) -> np.ndarray:
    """For each centre, 0 or 1 if that is its outcome throughout and its effect infinite; otherwise NaN."""
    extreme = _extreme(trial, trial.center, link)
    if not np.isnan(extreme).any():
        raise DataError(
            f"outcome={show(trial.outcome_name)} does not vary within any centre, so link={show(link)} has nothing to "
            'fit. Check the column, or use link="identity".'
        )
    for value, words in ((0, "no events"), (1, "only events")):
        if (found := extreme == value).any():
            notes.warn(
                f"There are {words} in {counted(int(found.sum()), 'centre')} ({listing(trial.center.labels[found])}). "
                f"Such a centre says nothing about the effects, so it is left out of the fit, and counts as {value} in "
                "every mean whatever the package."
            )
    return extreme


def check_stages(trial: StagedTrial, stages: Labelled, link: str) -> None:
    """``trial`` has lost its extreme centres, and ``stages`` are those of the whole table."""
    lost = [label for label in stages.labels.tolist() if label not in trial.stage.labels]
    lost += trial.stage.labels[~np.isnan(_extreme(trial, trial.stage, link))].tolist()
    if lost:
        raise DataError(
            f"In stage={show(stages.name)} {show(lost[0])}, outcome={show(trial.outcome_name)} has no events or only "
            "events in the centres fitted, so that stage's effect is infinite. Merge it with a neighbour, or leave it "
            "out."
        )


def check_identified(trial: StagedTrial, design: Design, names: Sequence[str]) -> None:
    """``names`` are those of the design's values: the terms and then the covariates."""
    within = f"within centres ({trial.center.name})" if trial.center.name else "at all"
    for column, others in design.dependencies().items():
        if column >= design.width:
            raise DataError(
                f"stage={show(trial.stage.name)} cannot be told from center={show(trial.center.name)}: no centre links "
                f"stage {trial.stage.show(column - design.width + 1)} to the first. Leave stage out, since the centre "
                "effects then absorb it."
            )
        kind = "component" if column < len(trial.terms) else "covariate"
        partners = [show(names[other]) for other in others if other < design.width]
        if len(partners) < len(others):
            partners.append(f"stage={show(trial.stage.name)}")
        problem = f"is determined {within} by {' and '.join(partners)}" if partners else f"does not vary {within}"
        remedy = (
            "Each component must vary once centre and stage are removed, by controls or by centres changing it by "
            "different amounts. Leave it out, or wait for another stage."
            if kind == "component"
            else "The model already allows for it; leave it out."
        )
        raise DataError(f"The {kind} {show(names[column])} {problem}, so its effect cannot be identified. {remedy}")
    if len(design.values) <= design.size:
        raise DataError(
            f"The model has {design.size} coefficients for {counted(len(design.values), 'row')}, which leaves nothing "
            "to measure error by. Add rows, or use fewer components and covariates."
        )


def units(trial: StagedTrial, cluster: object, correction: str) -> tuple[str, str]:
    """The independent units for the effects, and for means. Residuals by centre would lose a mean's variance."""
    unit = choose("cluster", cluster, ("auto", *UNITS))
    if len(trial.center) == 1 and unit not in ("auto", "row"):
        raise DataError(f'cluster={show(unit)} needs several centres, and there is one. Use cluster="row".')
    if unit == "row" or (unit == "auto" and (correction == "none" or len(trial.center) == 1)):
        return "row", "row"
    if len(trial.stage) == 1:
        return "center", "row"
    return "center" if unit == "center" else "center_stage", "center_stage"


def caveats(names: Sequence[str], effects: Inference, unseen: np.ndarray, both: tuple[str, str]) -> Iterator[str]:
    if both == ("center", "row"):
        yield (
            "With one stage, the effects' standard errors are clustered by centre, but those of means treat rows as "
            "independent, and are too small if the centres differ in their response."
        )
    if (alone := unseen > 0.01).any():
        source = "left out" if np.isinf(effects.df).all() else "taken from the rows' pooled variance, as if independent"
        yield (
            f"The effect of {listing(np.array(names)[alone].tolist())} rests in part ({unseen.max():.0%} of its "
            f"variance) on a single {UNITS[both[0]]}, whose own error cannot be seen. That part is {source}, so the "
            "interval may be too narrow. More centres or stages would mend this."
        )
    if (few := effects.df < 4).any():
        yield (
            f"The effect of {listing(np.array(names)[few].tolist())} has as few as {plain(round(effects.df.min(), 1))} "
            "degrees of freedom, since few centres and stages inform it. Its interval is wide and rough. Controls "
            "within centres, or more centres, would mend this."
        )


def _extreme(trial: StagedTrial, groups: Labelled, link: str) -> np.ndarray:
    means = np.bincount(groups.codes, trial.outcome) / np.bincount(groups.codes, trial.trials)
    if link == "identity":
        return np.full(len(means), np.nan)
    if (odd := (means <= 0) & (np.bincount(groups.codes, np.abs(trial.outcome)) > 0)).any():
        raise DataError(
            f"outcome={show(trial.outcome_name)} averages {means[odd][0]:.3g} where {groups.name or 'the table'} is "
            f'{groups.show(odd.argmax())}, and link={show(link)} needs a positive mean. Use link="identity".'
        )
    return np.where((means == 0) | ((means == 1) & LINKS[link].bounded), means, np.nan)
