"""The default analysis of 100 clusters and 10,000 rows, against a fresh pm.sample for each of its folds.

Both sides use one core and one BLAS thread. The peer samples each fold's own model with nutpie, in two
chains of 1,000 draws after 1,000 of tuning; its time covers compiling and sampling only. It takes minutes a
fold, so by default only its first fold is run, against the mean of our five; pass a number for more.
"""

import sys

import pymc as pm
from threadpoolctl import threadpool_limits
from timing import timed

import bayesnuis as bn

if __name__ == "__main__":
    folds = int(sys.argv[1]) if sys.argv[1:] else 1
    trial = bn.simulate.stepped_wedge(100, seed=0)
    # Without person effects the peer has 7,000 fewer parameters, so this is the comparison kinder to it.
    arguments = trial.arguments | {"individual": None}
    with threadpool_limits(limits=1):
        fit, ours = timed(lambda: bn.stepped_wedge(trial.data, **arguments))
        _, cohort = timed(lambda: bn.stepped_wedge(trial.data, **trial.arguments))
        _, nuts = timed(lambda: bn.stepped_wedge(trial.data, **arguments, nuisance=bn.Bayes(sampler="nuts")))
        print(f"{len(trial.data):,} rows: default {ours:.1f} s, with person effects {cohort:.1f} s, nuts {nuts:.1f} s")
        peer = 0
        for fold in range(folds):
            options = {"chains": 2, "cores": 1, "nuts_sampler": "nutpie", "progressbar": False, "random_seed": fold}
            _, seconds = timed(lambda: pm.sample(model=fit.model(fold=fold), tune=1000, **options))  # noqa: B023
            peer += seconds
            print(f"pm.sample, fold {fold}: {seconds:.0f} s", flush=True)
    five = 5 * peer / folds
    print(f"PyMC {pm.__version__}, per fold: {five / ours:.0f} times the default, {five / nuts:.1f} times nuts")
