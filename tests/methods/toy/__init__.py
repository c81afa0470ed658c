"""A whole method in one folder: the mean of the clusters' means, in a stratified sample.

`test_new_method.py` puts this folder among the real ones in a copy of the package.
"""

from bayesnuis.methods import Analysis, Demo, register

from .analysis import ToyResult, toy_mean


def _sample(simulate, seed):
    data = simulate.pairwise(seed=seed).data
    return simulate.SimulatedTrial(data, {"outcome": "y2", "cluster": "cluster", "strata": "c2"}, {"mean": 2})


register(Analysis(toy_mean, ToyResult, Demo(_sample)))
