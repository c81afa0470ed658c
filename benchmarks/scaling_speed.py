"""What ten times the clusters costs each analysis, with its defaults, in time and in memory allocated."""

import sys
import tracemalloc
from functools import partial

from timing import timed

import bayesnuis as bn

simulate = bn.simulate
binary, continuous = (partial(simulate.stepped_wedge_robust, design) for design in ("C1", "B2"))
CASES = {
    "cluster_trial": (bn.cluster_trial, partial(simulate.cluster_trial, "stratified"), 100),
    "cluster_trial, pairs": (bn.cluster_trial, partial(simulate.cluster_trial, "paired"), 300),
    "stepped_wedge": (bn.stepped_wedge, simulate.stepped_wedge, 100),
    "stepped_wedge_lmm": (bn.stepped_wedge_lmm, continuous, 100),
    "stepped_wedge_gee, Gaussian": (bn.stepped_wedge_gee, continuous, 100),
    "stepped_wedge_gee, binomial": (partial(bn.stepped_wedge_gee, family="binomial"), binary, 100),
    "interference": (bn.interference, simulate.cholera, 560),
    "pairwise": (bn.pairwise, partial(simulate.pairwise, "II"), 100),
    "lago": (bn.lago, lambda count: simulate.lago(simulate.LagoDesign(centers=count, explained=0.5)), 20),
}


def cost(analysis, trial):
    """Memory is traced in a run of its own, since tracing takes time."""
    seconds = timed(lambda: analysis(trial.data, **trial.arguments).tidy())[1]
    tracemalloc.start()
    analysis(trial.data, **trial.arguments).tidy()
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, megabytes


if __name__ == "__main__":
    for name, (analysis, generator, clusters) in CASES.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            small, large = generator(clusters), generator(10 * clusters)
            analysis(small.data, **small.arguments)  # pays for the imports
            (s, m), (ss, mm) = cost(analysis, small), cost(analysis, large)
            print(
                f"{name}, {clusters} to {10 * clusters} clusters: {s:.2f} to {ss:.2f} s ({ss / s:.1f} times), "
                f"{m:.0f} to {mm:.0f} MB ({mm / m:.1f} times)",
                flush=True,
            )
