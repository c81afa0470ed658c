"""The estimand, the design and the adjustment in words, the observed pairs by level, and the sample."""

import numpy as np
import pandas as pd

from bayesnuis.errors import capitalised, plain
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.results.paper.sample import Sample, Variable, two_arms
from bayesnuis.tables.labels import absent
from estimators.pairwise.contrast import Difference
from estimators.pairwise.estimate import WEIGHTINGS


def design_facts(trial: ParallelTrial, subsamples: int, choice: Choice) -> dict[str, str]:
    arms, (on, off) = trial.arms, (f"{trial.treatment_name} = {plain(label)}" for label in trial.arm_labels)
    estimand = (
        f"Take a person from a treated cluster ({on}) and one from a control cluster ({off})"
        f"{' of the same stratum' if trial.stratum.name else ''}. Then win is the treated person's mean score and loss "
        f"the control's, for {trial.contrast.words}. Cluster weighting counts each pair of clusters equally, and "
        "individual weighting each pair of people."
    )
    if isinstance(trial.contrast.node, Difference):
        words = trial.contrast.words
        estimand = (
            f"{capitalised(words)}, treated ({on}) minus control ({off}). Cluster weighting counts each "
            "cluster equally, and individual weighting each person."
        )
    design = (
        f"{len(arms.sizes):,} clusters ({trial.cluster.name}), {arms.treated.sum():,} of them treated, of "
        f"{arms.sizes.min():,}{f' to {arms.sizes.max():,}' if np.ptp(arms.sizes) else ''} people; "
        f"{arms.sizes.sum():,} in all."
    )
    if arms.probability is not None and choice.name != "none":
        design += f" The chance of treatment is known to be {plain(arms.probability)}."
    if subsamples > 1:
        design += f" Clusters are compared within {subsamples} random subsamples."
    if trial.stratum.name:
        design += (
            f" They are compared within {len(trial.stratum):,} strata ({trial.stratum.name}), which count by their "
            "clusters or their people."
        )
    return {"Estimand": estimand, "Design": design}


def breakdown_table(trial: ParallelTrial, shares: np.ndarray) -> pd.DataFrame:
    names = trial.contrast.level_names
    keys = [(weighting, level + 1, name) for weighting in WEIGHTINGS for level, name in enumerate(names)]
    return pd.DataFrame(keys, columns=["weighting", "level", "outcome"]).assign(
        win=shares[..., 0].ravel(),
        loss=shares[..., 1].ravel(),
        tie=np.round(1 - shares.sum(axis=2).cumsum(axis=1), 14).ravel() + 0.0,
    )


def describe_adjustment(trial: ParallelTrial, choice: Choice, fitted: CrossFit | None, options: Options) -> str:
    names = trial.covariates.listed() or "nothing"
    if fitted is not None:
        return f"For {names}, by {fitted.describe()}, {options.describe(fitted.folds)}."
    return f"For {names}, by a probabilistic index model fitted in sample." if choice.name == "pim" else "None."


def sample(trial: ParallelTrial) -> Sample:
    """For the descriptive tables."""
    arm, rule = two_arms(trial.treatment_name, trial.arms.treated_people, trial.arm_labels), trial.contrast
    outcomes = []
    for name, values in zip(rule.columns, trial.values, strict=True):
        if name in rule.events:
            outcomes.append(Variable(str(name), values, "skewed", censored=True))
        elif name in rule.levels:
            outcomes.append(Variable(str(name), values, "category", [plain(own) for own in rule.levels[name]]))
        else:
            outcomes.append(Variable.of(str(name), values))
    return Sample(
        table=trial.table, cluster=trial.cluster, group=arm, arm=arm, within=absent(len(arm.codes)), outcomes=outcomes,
        covariates=trial.covariates, factors=(trial.stratum,),
    )  # fmt: skip
