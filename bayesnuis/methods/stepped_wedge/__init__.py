"""Stepped wedges by cross-fitted covariate adjustment and quadratic inference functions (Lyu and Wang 2026)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.stepped_wedge.analysis import stepped_wedge
from bayesnuis.methods.stepped_wedge.result import SteppedWedgeResult

register(
    Analysis(stepped_wedge, SteppedWedgeResult, Demo(lambda simulate, seed: simulate.stepped_wedge(30, seed=seed)))
)
