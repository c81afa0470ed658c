"""The estimand, the design and the models in words, and the sample."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesnuis.errors import counted, listing, plain
from bayesnuis.methods.interference.policies import Family
from bayesnuis.methods.interference.table import Cohort
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.results.paper.sample import Sample, Variable, named, two_arms
from bayesnuis.survival.described import follow_up
from bayesnuis.tables.labels import Labelled, absent

_POLICIES = {
    "type_b": "everyone is treated independently with that probability",
    "cips": "everyone is treated independently, with their own odds multiplied by that",
    "tpb": "treatment is as observed, given that at least that share of a cluster is treated",
}


def design_facts(cohort: Cohort, families: Sequence[Family]) -> dict[str, str]:
    sizes, (on, off) = cohort.sizes, (f"{cohort.treatment_name} = {plain(arm)}" for arm in cohort.arms)
    measure = f"The mean of {cohort.outcome_name}"
    design = (
        f"{len(sizes):,} clusters ({cohort.cluster.name}) of {sizes.min():,}"
        f"{f' to {sizes.max():,}' if np.ptp(sizes) else ''}, with {sizes.sum():,} people, "
        f"{cohort.treated.mean():.0%} of them treated."
    )
    if cohort.events is not None:
        measure, design = f"The {cohort.events.estimand}", f"{design} {cohort.events.describe()}"
    policies = [
        f"{family.name} ({listing(family.values.tolist(), quote=False)}"
        f"{'' if family.reference is None else f'; reference {plain(family.reference)}'}): "
        f"{_POLICIES.get(family.name, 'your own rule')}."
        for family in families
    ]
    if (drawn := cohort.saturations) is not None:
        levels = [
            f"{plain(label)} ({share:.0%} treated, {counted(count, 'cluster')})"
            for label, share, count in zip(drawn.labels, drawn.shares, np.bincount(drawn.level).tolist(), strict=True)
        ]
        reference = "" if families[0].reference is None else f" The reference is {plain(families[0].reference)}."
        policies = [f"The saturations of {drawn.name}: {listing(levels, most=12, quote=False)}.{reference}"]
    return {
        "Estimand": f"{measure} if treatment followed a policy: for everyone (risk), and with a person's own treatment "
        f"set to {on} (risk_treated) or {off} (risk_untreated). direct is treated minus untreated. overall and the "
        "spillovers are those three minus their values at the reference. Every cluster counts equally.",
        "Policies": " ".join(policies),
        "Design": design,
    }


def method_facts(cohort: Cohort, fitted: Mapping[str, CrossFit], options: Options, bounded: bool) -> dict[str, str]:
    facts = {name.capitalize(): f"By {model.describe()}." for name, model in fitted.items()}
    if cohort.known is not None:
        value = f" to be {plain(cohort.known[0])}" if np.ptp(cohort.known) == 0 else ""
        facts["Propensity"] = f"Known{value}, with people treated independently."
    names = cohort.covariates.listed(most=16) or "no covariates"
    if cohort.saturations is not None:
        design = "Means over each saturation's clusters, as randomised in two stages (Hudgens and Halloran 2008)"
        adjusted = [f", adjusted for {names}, {options.describe(model.folds)}" for model in fitted.values()]
        return facts | {"Estimator": f"{design}{''.join(adjusted[:1])}."}
    how = options.describe(next(iter(fitted.values())).folds)
    return facts | {"Estimator": f"{'Bounded' if bounded else 'Unbounded'} augmented weighting on {names}, {how}."}


def sample(cohort: Cohort) -> Sample:
    """For the descriptive tables. In two stages, the outcomes are by treatment within saturation."""
    arm, within = two_arms(cohort.treatment_name, cohort.treated, cohort.arms), absent(len(cohort.treated))
    if (drawn := cohort.saturations) is not None:
        within = Labelled(drawn.name, drawn.level[cohort.cluster.codes], drawn.labels)
    outcomes = [Variable.of(cohort.outcome_name, cohort.outcome)] if cohort.events is None else follow_up(cohort.events)
    return Sample(
        table=cohort.table, cluster=cohort.cluster, group=named(within) if within.name else arm, arm=arm,
        within=within, outcomes=outcomes, covariates=cohort.covariates,
    )  # fmt: skip
