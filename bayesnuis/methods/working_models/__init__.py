"""Stepped wedges by model-robust mixed models and GEE (Wang, Wang and Li 2024)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.working_models.analysis import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.methods.working_models.result import GeeResult, MixedModelResult

_CONTINUOUS = Demo(lambda simulate, seed: simulate.stepped_wedge_robust("B2", seed=seed))
_BINARY = Demo(lambda simulate, seed: simulate.stepped_wedge_robust("C1", seed=seed), {"family": "binomial"})

register(Analysis(stepped_wedge_lmm, MixedModelResult, _CONTINUOUS))
register(Analysis(stepped_wedge_gee, GeeResult, _BINARY))
