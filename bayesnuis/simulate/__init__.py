"""Simulated trials with known truth."""

from bayesnuis.simulate.lyu_wang import stepped_wedge

__all__ = ["stepped_wedge"]
