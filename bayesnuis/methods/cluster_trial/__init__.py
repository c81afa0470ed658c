"""Parallel, crossover and baseline cluster-randomized trials, by model-robust standardisation (Li et al. 2025)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.cluster_trial.analysis import cluster_trial
from bayesnuis.methods.cluster_trial.result import ClusterTrialResult

_DEMO = Demo(lambda simulate, seed: simulate.cluster_trial("stratified", seed=seed))
register(Analysis(cluster_trial, ClusterTrialResult, _DEMO))
