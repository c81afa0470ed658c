"""Win ratios and other generalized pairwise effects in cluster-randomized trials (Chen and Li 2026)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.pairwise.analysis import pairwise
from bayesnuis.methods.pairwise.result import PairwiseResult

register(Analysis(pairwise, PairwiseResult, Demo(lambda simulate, seed: simulate.pairwise("II", seed=seed))))
