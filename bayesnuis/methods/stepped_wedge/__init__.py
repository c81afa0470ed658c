"""Stepped wedges by cross-fitted covariate adjustment and quadratic inference functions (Lyu and Wang 2026)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.stepped_wedge.analysis import stepped_wedge
from bayesnuis.methods.stepped_wedge.result import SteppedWedgeResult

_DEMO = Demo(lambda simulate, seed: simulate.ordinary_wedge(covariates="curved", seed=seed), {"correlation": "bayes"})
register(Analysis(stepped_wedge, SteppedWedgeResult, _DEMO))
