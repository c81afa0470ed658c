"""A stepped wedge's rows for the descriptive tables."""

import numpy as np
import pandas as pd

from bayesnuis.results.paper.sample import Sample, Variable, two_arms
from bayesnuis.tables.labels import Labelled
from bayesnuis.wedge.schedule import start_label
from bayesnuis.wedge.table import Trial


def sample(trial: Trial) -> Sample:
    design = trial.design
    starts, codes = np.unique(design.starts[design.sequence], return_inverse=True)
    labels = [f"Start: {start_label(step, trial.timeline)}" for step in starts]
    arm = Labelled("", trial.treated.astype(np.intp), pd.Index(["Untreated", "Treated"]))
    return Sample(
        table=trial.table, cluster=trial.cluster, group=Labelled("", codes[design.cluster], pd.Index(labels)),
        arm=arm if trial.arms is None else two_arms(trial.treatment_name, trial.treated, trial.arms),
        within=trial.period, outcomes=[Variable.of_totals(trial.outcome_name, trial.outcome, trial.size, trial.kind)],
        covariates=trial.covariates, person=trial.person, trials=trial.size if trial.kind == "trials" else None,
        factors=(trial.stratum,),
    )  # fmt: skip
