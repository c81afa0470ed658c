"""Time for planning trials, and time and peak memory for a million rows."""

from timing import peak, timed

import bayesnuis as bn


def analyse(design, trial, nuisance):
    fit = bn.lago(trial.data, **trial.arguments, nuisance=nuisance)
    return fit.optimize(**design.optimize), fit.band()


if __name__ == "__main__":
    print(f"1,000 planning trials, each beside a fixed design: {timed(bn.simulate.plan_lago, runs=1000)[1]:.0f} s")
    for family, changes in (("gaussian", {}), ("binomial", {"goal": 0.05, "center_sd": 0.5})):
        design = bn.simulate.LagoDesign(centers=50, sizes=(10_000, 10_000), explained=0.5, family=family, **changes)
        trial = bn.simulate.lago(design, adaptive=False)
        for nuisance in ("none", "bayes"):
            print(f"A million rows, {family}, {nuisance}: {timed(analyse, design, trial, nuisance)[1]:.1f} s, {peak()}")
