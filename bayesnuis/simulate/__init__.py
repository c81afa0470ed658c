"""Simulated trials with known truth."""

from bayesnuis.simulate.chen_li import pairwise
from bayesnuis.simulate.lee_et_al import cholera, interference
from bayesnuis.simulate.lyu_wang import stepped_wedge
from bayesnuis.simulate.wang_wang_li import stepped_wedge_robust

__all__ = ["cholera", "interference", "pairwise", "stepped_wedge", "stepped_wedge_robust"]
