"""The estimand, the design and the adjustment in words, and the sample."""

import numpy as np
import pandas as pd

from bayesnuis.errors import counted, listing
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.results.paper.sample import Sample, Variable
from bayesnuis.tables.labels import Labelled

_SCALES = {"identity": "mean", "logit": "log odds of", "log": "log of the mean of"}
_SCALES |= {"probit": "probit of the mean of", "cloglog": "complementary log-log of the mean of"}


def design_facts(trial: StagedTrial, family: str, link: str) -> dict[str, str]:
    center, stage = trial.center, trial.stage
    fixed = [f"each {word}" for word, groups in (("centre", center), ("stage", stage)) if groups.name]
    design = f"{int(trial.trials.sum()):,} people" if trial.trials.max() > 1 else counted(len(trial.outcome), "row")
    design += f" in {counted(len(center), 'centre')} ({center.name})" if center.name else ""
    design += (
        "" if trial.treated is None else f", {np.average(trial.treated, weights=trial.trials):.0%} of them treated"
    )
    stages = f" Stages in order ({stage.name}): {listing(stage.labels, most=24, quote=False)}." if stage.name else ""
    return {
        "Estimand": f"The change in the {_SCALES[link]} {trial.outcome_name} for each unit of a component delivered"
        + (", with the others at zero where they interact." if len(trial.terms) > len(trial.components) else "."),
        "Design": f"{design}.{stages}",
        "Model": f"{family.capitalize()} with the {link} link"
        + (f", and a fixed effect for {' and '.join(fixed)}." if fixed else "."),
    }


def describe_adjustment(trial: StagedTrial, choice: Choice, fitted: dict[str, CrossFit], options: Options) -> str:
    names = trial.covariates.listed()
    if choice.name == "none":
        return f'None; nuisance="none" leaves out {names}.' if names else "None."
    scores = "".join(f" and by {own.describe()}, {options.describe(own.folds)}" for own in fitted.values())
    return f"For {names}, linearly{scores}."


def sample(trial: StagedTrial) -> Sample:
    """For the descriptive tables."""
    labels = ["Nothing delivered", "A package delivered"] if trial.treated is None else ["Control", "Intervention"]
    arm = Labelled("", trial.in_arm.astype(np.intp), pd.Index(labels))
    counted = "trials" if "trials" in trial.table.roles.values() else ""
    outcome = Variable.of_totals(trial.outcome_name, trial.outcome / trial.trials, trial.trials, counted)
    return Sample(
        table=trial.table, cluster=trial.center, group=arm, arm=arm, within=trial.stage, outcomes=[outcome],
        covariates=trial.covariates, trials=trial.trials if counted else None,
    )  # fmt: skip
