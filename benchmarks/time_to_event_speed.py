"""A time to an event in `cluster_trial`, at 20,000 and 200,000 people. Name the cases to run, or give none for all.

Each runs in a process of its own, so that its peak memory is its own.
"""

import subprocess
import sys

from timing import peak, timed

import bayesnuis as bn

CASES = {
    "bayes": ("time", {}),
    "competing": ("competing", {}),
    "cox": ("time", {"nuisance": "linear"}),
    "kaplan-meier": ("time", {"nuisance": "none"}),
}


def costs(clusters, outcome, models):
    trial = bn.simulate.cluster_trial("stratified", clusters, size=100, outcome=outcome)
    fit, seconds = timed(bn.cluster_trial, trial.data, **trial.arguments, **models)
    return {"fit": seconds, "curves": timed(fit.curves)[1], "hazard ratio": timed(fit.hazard_ratio)[1]}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
    else:
        _, small, large = (costs(clusters, *CASES[sys.argv[1]]) for clusters in (12, 200, 2000))  # the first imports
        parts = [f"{part} {large[part]:.1f} s ({large[part] / small[part]:.1f} times)" for part in large]
        print(f"{sys.argv[1]}: {', '.join(parts)}; {peak()}", flush=True)
