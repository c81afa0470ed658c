"""A grid of 1,000 power scenarios, and 100,000 allocations of 100 clusters; each beside a plain loop in NumPy."""

import numpy as np
import pandas as pd
from scipy import stats
from timing import least, timed

import bayesnuis as bn

DESIGN = bn.Design.stepped_wedge(6, 3, 20)
GRID = {"effect": np.linspace(0.1, 0.5, 10), "icc": np.linspace(0.01, 0.2, 10), "size": range(10, 60, 5)}


def power_by_loop():
    for effect, icc, size in pd.MultiIndex.from_product(GRID.values()):
        precision = np.linalg.inv(icc * 0.8 + (0.2 * icc + (1 - icc) / size) * np.eye(7))
        information = sum(x.T @ precision @ x for x in (np.column_stack([row, np.eye(7)]) for row in DESIGN.matrix))
        stats.nct.sf(stats.t.isf(0.025, 16), 16, effect / np.sqrt(np.linalg.inv(information)[0, 0]))


def scores_by_loop(columns, rng):
    standard, arm = stats.zscore(columns), np.arange(100) % 2 == 1
    for _ in range(100_000):
        drawn = rng.permutation(arm)
        ((standard[drawn].mean(axis=0) - standard[~drawn].mean(axis=0)) ** 2).sum()


if __name__ == "__main__":
    ours = least(bn.power, DESIGN, **GRID, cac=0.8)
    print(f"1,000 scenarios: {ours:.2f} s, {timed(power_by_loop)[1] / ours:.0f} times as fast as a loop")
    solved = least(bn.power, DESIGN, **GRID, cac=0.8, power=0.9, solve="clusters")
    print(f"Solving each for its clusters: {solved:.2f} s")
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.normal(size=(100, 5)), columns=list("abcde")).assign(site=range(100))
    ours = least(bn.allocate, sites, [0, 1], cluster="site", balance=list("abcde"), seed=1)
    loop = timed(scores_by_loop, sites[list("abcde")].to_numpy(), rng)[1]
    print(f"100,000 allocations of 100 clusters: {ours:.2f} s, {loop / ours:.0f} times as fast as a loop")
