"""Precision and coverage of bn.pairwise, with its defaults, in the two studies of Chen and Li."""

from functools import partial

import numpy as np
from runner import against_truth, read_options, repeat

import bayesnuis as bn


def run(seed, study, clusters):
    trial = bn.simulate.pairwise(study, clusters, seed=seed)
    return against_truth(bn.pairwise(trial.data, **trial.arguments, seed=seed).tidy(), trial.truth)


if __name__ == "__main__":
    options = read_options(__doc__, runs=800)
    for clusters in (30, 16, 60):
        for study in ("I", "II"):
            runs = repeat(partial(run, study=study, clusters=clusters), options.runs, options.jobs)
            for weighting, rows in runs.groupby("weighting"):
                win, ratio = (rows[rows["term"] == term] for term in ("win", "win_ratio"))
                spread = win["error"].std()
                print(
                    f"{study}, {clusters} clusters, {weighting}: {len(win)} runs, bias {win['error'].mean():.4f}, "
                    f"SD {spread:.4f} ({spread / np.sqrt(2 * len(win)):.4f}), mean SE {win['std_error'].mean():.4f}, "
                    f"coverage {win['covered'].mean():.1%} (win ratio {ratio['covered'].mean():.1%})",
                    flush=True,
                )
