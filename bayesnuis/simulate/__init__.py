"""Simulated trials with known truth, and studies that repeat them."""

from bayesnuis.simulate.cohort import cholera, interference
from bayesnuis.simulate.everyday_trial import cluster_trial
from bayesnuis.simulate.everyday_wedge import ordinary_wedge
from bayesnuis.simulate.lago_design import LagoDesign
from bayesnuis.simulate.lago_planning import plan_lago
from bayesnuis.simulate.misspecified_wedge import stepped_wedge_robust
from bayesnuis.simulate.nonlinear_wedge import stepped_wedge
from bayesnuis.simulate.parallel_trial import pairwise
from bayesnuis.simulate.runner import study
from bayesnuis.simulate.staged_trial import lago
from bayesnuis.simulate.trial import SimulatedTrial

__all__ = [
    "LagoDesign",
    "SimulatedTrial",
    "cholera",
    "cluster_trial",
    "interference",
    "lago",
    "ordinary_wedge",
    "pairwise",
    "plan_lago",
    "stepped_wedge",
    "stepped_wedge_robust",
    "study",
]
