"""Coverage of bn.lago in the design of Bui et al. and under shocks, and what the Bayesian score buys."""

from functools import partial

import numpy as np
import pandas as pd
from runner import against_truth, read_options, repeat

import bayesnuis as bn

Design = bn.simulate.LagoDesign
ONE_PACKAGE = {"delivery": "center", "shock": 0.05}
PAPER = [Design(centers=j) for j in (6, 10, 20)] + [Design(sizes=(100, 200))]
SHOCKS = {
    "6 centres": (Design(**ONE_PACKAGE, controls=0), False),
    "20 centres": (Design(**ONE_PACKAGE, controls=0, centers=20), False),
    "10 centres, 4 stages": (Design(**ONE_PACKAGE, controls=0, centers=10, sizes=(50, 100, 100, 100)), False),
    "6 centres, adaptive with controls": (Design(**ONE_PACKAGE), True),
}


def coverage(seed, design, adaptive=True):
    trial, rows = bn.simulate.lago(design, adaptive=adaptive, seed=seed), []
    fit = bn.lago(trial.data, **trial.arguments)
    # The true optimum lies on the edge where a2 is zero, if a1 alone can reach the goal.
    needed = (trial.true_mean({"a1": 0, "a2": 0})[0] - design.goal) / -design.effects["a1"]
    optimum = {"a1": np.clip(needed, 0, 4), "a2": np.clip((needed - 4) * 1.7 / 0.7, 0, 3)}
    for name, own in (("by row", fit.with_correction("none")), ("default", fit)):
        band, mean = own.band(design.bounds, step=0.25), own.mean(optimum)
        covered = [(t["conf_low"] <= trial.true_mean(t)) & (trial.true_mean(t) <= t["conf_high"]) for t in (mean, band)]
        effects = dict(zip(design.effects, against_truth(own.tidy(), trial.truth)["covered"], strict=True))
        rows.append({"variance": name, **effects, "mean at the optimum": covered[0].all(), "band": covered[1].all()})
    return pd.DataFrame(rows)


def adjusted(seed):
    trial = bn.simulate.lago(Design(explained=0.5), seed=seed)
    fits = {
        name: bn.lago(trial.data, **trial.arguments, nuisance=name, seed=seed) for name in ("none", "linear", "bayes")
    }
    return pd.concat(against_truth(fit.tidy(), trial.truth).assign(nuisance=name) for name, fit in fits.items())


if __name__ == "__main__":
    options = read_options(__doc__, runs=2000)
    settings = {f"the paper's, {d.centers} centres, sizes {d.sizes}": (d, True) for d in PAPER}
    for name, (design, adaptive) in (settings | {f"shocks, {k}": v for k, v in SHOCKS.items()}).items():
        runs = repeat(partial(coverage, design=design, adaptive=adaptive), options.runs, options.jobs)
        table = 100 * runs.drop(columns="seed").groupby("variance").mean()
        print(f"{name}: {runs['seed'].nunique()} runs\n{table.round(1).to_string()}", flush=True)
    runs = repeat(adjusted, options.runs // 4, options.jobs).groupby(["nuisance", "term"])
    variance = runs["error"].var().unstack()
    print(f"Variance relative to none\n{variance / variance.loc['none']}\nCoverage\n{runs['covered'].mean().unstack()}")
