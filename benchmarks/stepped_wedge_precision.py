"""Precision and coverage of bn.stepped_wedge, with its defaults, in the constant-effect design of Lyu and Wang."""

from functools import partial

from runner import average_against_truth, main

import bayesnuis as bn


def run(seed, clusters, noise):
    trial = bn.simulate.stepped_wedge(clusters, noise=noise, seed=seed)
    return average_against_truth(bn.stepped_wedge, trial, seed=seed)


SETTINGS = {
    "constant, noise-free, 20 clusters": (partial(run, clusters=20, noise=False), 600),
    "constant, noise-free, 100 clusters": (partial(run, clusters=100, noise=False), 400),
    "constant, noisy, 12 clusters": (partial(run, clusters=12, noise=True), 800),
    "constant, noisy, 20 clusters": (partial(run, clusters=20, noise=True), 800),
    "constant, noisy, 30 clusters": (partial(run, clusters=30, noise=True), 800),
}

if __name__ == "__main__":
    main(__doc__, SETTINGS)
