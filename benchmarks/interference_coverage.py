"""Bias and coverage of bn.interference, with its defaults, in the design of Lee et al."""

import numpy as np
from runner import against_truth, read_options, repeat

import bayesnuis as bn

POLICY = {"type_b": [0.3, 0.5, 0.7], "cips": [0.5, 1, 2], "tpb": [0, 0.3, 0.6]}


def run(seed):
    study = bn.simulate.interference(200, policy=POLICY, seed=seed)
    fit = bn.interference(study.data, **study.arguments, seed=seed)
    bands = against_truth(fit.tidy(simultaneous=True), study.truth)
    return against_truth(fit.tidy(), study.truth).assign(in_band=bands["covered"])


if __name__ == "__main__":
    options = read_options(__doc__, runs=600)
    runs = repeat(run, options.runs, options.jobs)
    print(f"{runs['seed'].nunique()} of {options.runs} runs gave a result")
    for name, own in [*runs.groupby("policy", sort=False), ("all", runs)]:
        rows = own.groupby(["policy", "parameter", "time", "term"])
        bias, coverage = rows["error"].mean(), rows["covered"].mean()
        worst = bias.abs().idxmax()
        bands = own.groupby(["policy", "term", "seed"])["in_band"].all().groupby(["policy", "term"]).mean()
        print(
            f"{name}: {len(bias)} rows, worst bias {bias[worst]:.4f} ({rows['error'].sem()[worst]:.4f}), coverage "
            f"{coverage.mean():.1%} ({coverage.min():.1%} to {coverage.max():.1%}), bands {bands.mean():.1%} "
            f"({bands.min():.1%} to {bands.max():.1%})"
        )
    row = runs.query("policy == 'type_b' and parameter == 0.3 and time == 0.3 and term == 'risk'")
    error, spread = row["error"], row["error"].std()
    of_spread = ((error - error.mean()) ** 2).std() / (2 * spread * np.sqrt(len(error)))
    print(f"risk at alpha 0.3, time 0.3: SD {spread:.4f} ({of_spread:.4f}), mean SE {row['std_error'].mean():.4f}")
