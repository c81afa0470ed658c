"""Simulated trials with known truth, and studies that repeat them."""

from bayesnuis.simulate.bui_et_al import LagoDesign, lago
from bayesnuis.simulate.chen_li import pairwise
from bayesnuis.simulate.lago_planning import plan_lago
from bayesnuis.simulate.lee_et_al import cholera, interference
from bayesnuis.simulate.lyu_wang import stepped_wedge
from bayesnuis.simulate.runner import study
from bayesnuis.simulate.trial import SimulatedTrial
from bayesnuis.simulate.wang_wang_li import stepped_wedge_robust

__all__ = [
    "LagoDesign",
    "SimulatedTrial",
    "cholera",
    "interference",
    "lago",
    "pairwise",
    "plan_lago",
    "stepped_wedge",
    "stepped_wedge_robust",
    "study",
]
