"""Two-stage randomisation: the saturations as the policy, with the known design in place of a propensity model."""

from collections.abc import Mapping

import numpy as np

from bayesnuis.errors import DataError, counted, listing, show
from bayesnuis.methods.interference.policies import Family
from bayesnuis.methods.interference.sums import Split, Sums
from bayesnuis.methods.interference.table import Cohort, Saturations
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.tables.columns import locate_label
from estimators.interference.risks import Contributions
from estimators.interference.two_stage import saturation_contributions

_FEW = 5


def check_arguments(policy: object, propensity: object, bounded: bool) -> None:
    for name, given in (
        ("policy", policy is not None),
        ("propensity", propensity is not None),
        ("bounded", not bounded),
    ):
        if given:
            raise DataError(
                f"saturation and {name} are both given. With saturation the design is known, and its saturations are "
                f"the policies, so leave out {name}."
            )


def saturation_family(cohort: Cohort, saturations: Saturations, reference: object) -> Family:
    """By default, effects are measured from the lowest saturation."""
    labels, place = saturations.labels.tolist(), 0
    if isinstance(reference, Mapping) and list(reference) == ["saturation"]:
        reference = reference["saturation"]
    if reference is not None:
        given = cohort.table.label_for(saturations.name, reference)
        place = locate_label("reference", given, labels, f"saturation={show(saturations.name)}")
    return Family("saturation", saturations.labels.to_numpy(), labels[place] if len(labels) > 1 else None)


def settle_nuisance(choice: Choice, cohort: Cohort, notes: Notes) -> Choice:
    """An uncensored outcome needs no model."""
    if cohort.failed is None:
        return choice.for_table(len(cohort.covariates.names) > len(cohort.covariates.derived), notes)
    if not choice.learned:
        raise DataError(
            'nuisance="none" cannot allow for censoring. Leave it out, or choose models with survival and censoring.'
        )
    return choice


def saturation_sums(cohort: Cohort, saturations: Saturations, fitted: Mapping[str, CrossFit], floor: float) -> Sums:
    shares, people = saturations.shares, len(cohort.outcome)
    settings = np.column_stack([np.tile([0.0, 1.0], len(shares)), shares.repeat(2)])

    def parts(outcomes: np.ndarray, predicted: np.ndarray) -> Contributions:
        by_level = predicted.reshape(people, len(shares), 2, -1)
        return saturation_contributions(
            cohort.cluster.codes, cohort.treated, saturations.level, shares, outcomes, by_level
        )

    splits = [(cohort.outcome[:, None], 0, np.zeros((people, len(settings), 1)))]
    if fitted:
        repeats = [Split(cohort, fitted, repeat) for repeat in range(next(iter(fitted.values())).folds.repeats)]
        splits = [(*split.outcomes(floor), split.levelled(settings)) for split in repeats]
    outcomes, floored, predicted = (np.mean(own, axis=0) for own in zip(*splits, strict=True))
    unadjusted = parts(outcomes, np.zeros_like(predicted)).residual
    return Sums(parts(outcomes, predicted), unadjusted, np.zeros((len(cohort.sizes), 2)), float(floored))


def warn_of_design(cohort: Cohort, saturations: Saturations, notes: Notes) -> None:
    counts = np.bincount(saturations.level)
    if counts.min() < _FEW:
        notes.warn(f"With only {counts.min()} clusters at one saturation, the intervals are a rough guide.")
    for word, term, people in (
        ("treated", "risk_treated", cohort.totals),
        ("untreated", "risk_untreated", cohort.sizes - cohort.totals),
    ):
        lacking = np.bincount(saturations.level, people == 0).astype(int)
        if (none := lacking == counts).any():
            notes.remark(
                f"No one is {word} at saturation {listing(saturations.labels[none])}, so there {term} and the effects "
                "that use it are missing."
            )
        if some := int(lacking[~none].sum()):
            notes.warn(
                f"No one is {word} in {counted(some, 'cluster')} of a saturation where others are, so {term} is a mean "
                "over the rest. If those differ, as larger clusters may, its effects mix that with treatment."
            )
