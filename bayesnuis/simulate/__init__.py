"""Simulated trials with known truth."""

from bayesnuis.simulate.lyu_wang import stepped_wedge
from bayesnuis.simulate.wang_wang_li import stepped_wedge_robust

__all__ = ["stepped_wedge", "stepped_wedge_robust"]
