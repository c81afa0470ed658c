"""A five-fold analysis with sampler="pymc", against a fresh pm.sample of each fold's model.

Both sides start with nothing compiled, and draw the same chains on one core. The peer uses nutpie, PyMC's quickest
sampler on a CPU. It runs two folds, and the second, which finds numba's cache filled, stands for the other three too.
Give the clusters and steps for another trial.
"""

import os
import sys
import tempfile

from timing import timed

import bayesnuis as bn

SAMPLE = {"draws": 500, "tune": 250, "chains": 2, "cores": 1, "target_accept": 0.9}
PEER = {"nuts_sampler": "nutpie", "progressbar": False, "compute_convergence_checks": False}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder}"
        import pymc as pm

        trial = bn.simulate.ordinary_wedge(*map(int, sys.argv[1:]), covariates="curved", seed=1)
        model = bn.Bayes(sampler="pymc", sample=SAMPLE)
        fit, ours = timed(bn.stepped_wedge, trial.data, **trial.arguments, correlation="bayes", nuisance=model)
        print(f"{len(trial.data):,} rows: {ours:.0f} s, {fit.diagnostics()['divergences'].sum()} divergences")
        peer = 0
        for fold, times in enumerate((1, 4)):
            trace, seconds = timed(pm.sample, model=fit.model(fold=fold), random_seed=fold, **SAMPLE, **PEER)
            peer += times * seconds
            print(f"fold {fold}: {seconds:.0f} s, {int(trace['sample_stats']['diverging'].sum())} divergences")
        print(f"PyMC {pm.__version__}: {peer / ours:.1f} times as fast")
