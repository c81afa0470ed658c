"""What a stepped-wedge design can support, decided before any fitting."""

from collections.abc import Iterable

import numpy as np

from bayesnuis.errors import DataError, choose, counted, listing, show
from bayesnuis.notes import Notes
from bayesnuis.wedge.support import Support, refuse_unidentified
from bayesnuis.wedge.table import Trial
from estimators.stepped_wedge import moments
from estimators.stepped_wedge.adjustment import Adjustment
from estimators.stepped_wedge.deletion import sole_supports
from estimators.stepped_wedge.estimate import unidentified_by

_CLUSTERS_FOR_QIF = 100  # for each effect: with fewer, it loses to weighting by variance components


def check_support(trial: Trial, slopes: np.ndarray) -> Support:
    """Refuse effects that the design, or covariates with a slope in each period, leave unidentified."""
    no_outcome = np.zeros(len(trial.outcome))
    adjustment = Adjustment(trial.design, no_outcome, slopes)
    if (lost := adjustment.solve().undetermined).any():
        unadjusted = Adjustment(trial.design, no_outcome, slopes[:, :0]).solve()
        refuse_unidentified(trial, np.flatnonzero(lost), np.flatnonzero(unadjusted.undetermined))
    return Support(trial, sole_supports(adjustment), adjusted=bool(slopes.shape[1]))


def choose_bases(correlation: object, trial: Trial, notes: Notes) -> tuple[tuple[str, ...], str]:
    """The working correlations to use, and a sentence for the summary."""
    design = trial.design
    automatic = isinstance(correlation, str) and correlation == "auto"
    bases = moments.automatic_bases(design) if automatic else _listed_bases(correlation, trial, notes)
    needed = 2 * moments.CLUSTERS_PER_MOMENT * len(design.keys)
    if len(bases) > 1:
        text = f"Quadratic inference functions (QIF) over {', '.join(bases)}"
        text += ", chosen automatically." if automatic else "."
    elif automatic and design.shape[0] < needed:
        text = f"Working independence, as QIF would need {needed} clusters for {counted(len(design.keys), 'effect')}."
    elif bases[0] in moments.WHOLE:
        text = f"One {bases[0]} working correlation, estimated by moments."
    else:
        text = "Working independence." if bases == ("independence",) else f"The {bases[0]} basis alone."
    if automatic and design.shape[0] < _CLUSTERS_FOR_QIF * len(design.keys):
        text += f' With {design.shape[0]:,} clusters, correlation="bayes" is usually more precise.'
    return bases, text


def _listed_bases(correlation: object, trial: Trial, notes: Notes) -> tuple[str, ...]:
    listed = [correlation] if isinstance(correlation, str) or not isinstance(correlation, Iterable) else correlation
    asked = {choose("correlation", name, ("bayes", "auto", *moments.WHOLE, *moments.BASES)) for name in listed}
    if len(asked) == 1 and asked <= set(moments.WHOLE):
        return tuple(asked)
    if alone := sorted(asked - set(moments.BASES)):
        raise DataError(
            f"correlation lists {show(alone[0])}, which QIF cannot combine. Pass correlation={show(alone[0])}."
        )
    bases = tuple(name for name in moments.BASES if name in asked)
    if not bases:
        raise DataError(f'correlation is empty. Use "auto", or list some of {listing(moments.BASES)}.')
    if (personal := [name for name in bases if name.startswith("individual")]) and trial.person is None:
        raise DataError(
            f"correlation lists {show(personal[0])}, but no column links a person's rows. Name it in individual=."
        )
    clusters, effects = len(trial.cluster), len(trial.design.keys)
    count = effects * len(bases)
    size = f"correlation={list(bases)} gives {count} moments for {clusters:,} clusters".replace("'", '"')
    remedy = 'Use correlation="bayes" or "auto", or fewer bases.'
    if len(bases) > 1 and clusters - 1 <= count:
        raise DataError(f"{size}, and QIF needs at least {count + 2} clusters for them. {remedy}")
    if len(bases) > 1 and clusters * count * effects > moments.MAX_SLOPE_ENTRIES:
        raise DataError(f"{size}, which would not fit in memory. {remedy}")
    if len(bases) > 1 and clusters < moments.CLUSTERS_PER_MOMENT * count:
        notes.warn(f"{size}. With under four clusters to a moment, QIF is unstable and often less precise. {remedy}")
    if "independence" not in bases and (lost := unidentified_by(bases, trial.design)).any():
        raise DataError(
            f"correlation={show(', '.join(bases))} cannot determine {trial.name_effects(np.flatnonzero(lost))}. "
            'Add "independence" to the list.'
        )
    return bases
