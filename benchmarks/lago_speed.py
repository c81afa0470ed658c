"""Time for planning trials, and time and peak memory for a million rows."""

import resource
import time

import bayesnuis as bn

if __name__ == "__main__":
    start = time.process_time()
    bn.simulate.plan_lago(runs=1000)
    print(f"1,000 planning trials, each beside a fixed design: {time.process_time() - start:.0f} s")
    for family, changes in (("gaussian", {}), ("binomial", {"goal": 0.05, "center_sd": 0.5})):
        design = bn.simulate.LagoDesign(centers=50, sizes=(10_000, 10_000), explained=0.5, family=family, **changes)
        trial = bn.simulate.lago(design, adaptive=False)
        for nuisance in ("none", "bayes"):
            start = time.process_time()
            fit = bn.lago(trial.data, **trial.arguments, nuisance=nuisance)
            fit.optimize(**design.optimize), fit.band()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(
                f"A million rows, {family}, {nuisance}: {time.process_time() - start:.1f} s, peak so far {peak:.2f} GB"
            )
