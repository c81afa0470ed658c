"""`cluster_trial` against statsmodels' mixed model, on a trial shaped like WASH Benefits, and on a million rows."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from timing import peak, timed

import bayesnuis as bn


def seven_arms(rng):
    """90 blocks of eight clusters, two of them controls, with about six children each and five covariates."""
    cluster = np.repeat(np.arange(720), rng.integers(3, 11, 720))
    table = pd.DataFrame(rng.normal(size=(len(cluster), 5))).add_prefix("x")
    table[["x2", "x3", "x4"]] = 1 * (table[["x2", "x3", "x4"]] > 0)
    noise = rng.normal(size=len(cluster)) + 0.2 * rng.normal(size=720)[cluster]
    return table.assign(cluster=cluster, block=cluster // 8, arm=cluster % 8 % 7, y=0.3 * table["x0"] + noise)


if __name__ == "__main__":
    small = bn.simulate.cluster_trial()
    bn.cluster_trial(small.data, **small.arguments)  # pays for the imports
    data, covariates = seven_arms(np.random.default_rng(0)), [f"x{k}" for k in range(5)]
    arguments = {"outcome": "y", "cluster": "cluster", "treatment": "arm", "control": 0, "strata": "block"}
    ours = timed(bn.cluster_trial, data, **arguments, covariates=covariates)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = timed(
            lambda: smf.mixedlm(f"y ~ C(arm) + C(block) + {'+'.join(covariates)}", data, groups="cluster").fit()
        )[1]
    print(f"Seven arms, {len(data):,} rows: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f} times")

    for outcome in ("continuous", "binary"):
        large = bn.simulate.cluster_trial("stratified", 1000, size=1000, outcome=outcome)
        seconds = timed(bn.cluster_trial, large.data, **large.arguments)[1]
        print(f"{len(large.data):,} rows, {outcome}: {seconds:.0f} s, {peak()}")
