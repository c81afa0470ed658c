"""Risks and effects of treatment policies, under interference within clusters (Lee et al. 2024)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.interference.analysis import interference
from bayesnuis.methods.interference.policies import Policy
from bayesnuis.methods.interference.result import InterferenceResult

_DEMO = Demo(lambda simulate, seed: simulate.interference(times=[0.3], seed=seed))

register(Analysis(interference, InterferenceResult, _DEMO, exports=(Policy,)))
