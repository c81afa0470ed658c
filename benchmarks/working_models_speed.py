"""The mixed model and GEE, jackknife included, against statsmodels on 100 clusters and 100,000 rows.

Both sides use one BLAS thread, start from the same table, and are timed as the least CPU time of three runs.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import bayesnuis as bn


def seconds(action):
    times = []
    for _ in range(3):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return min(times)


def table():
    rng = np.random.default_rng(0)
    cluster, period, _ = (index.ravel() for index in np.indices((100, 5, 200)))
    x, treated = rng.normal(size=(3, len(cluster))), (period > cluster % 4).astype(int)
    y = 0.3 * (treated + x.sum(axis=0) + rng.normal(size=100)[cluster] + rng.normal(size=(100, 5))[cluster, period])
    y += rng.normal(size=len(y))
    columns = {"cluster": cluster, "period": period, "treated": treated, "y": y, "event": (y > 0.5).astype(int)}
    return pd.DataFrame(columns | dict(zip(["x1", "x2", "x3"], x, strict=True)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data, terms = table(), " ~ treated + C(period) + x1 + x2 + x3"
    columns = {"cluster": "cluster", "period": "period", "treatment": "treated", "covariates": ["x1", "x2", "x3"]}
    lmm, gee = (partial(f, data, **columns, progress=False) for f in (bn.stepped_wedge_lmm, bn.stepped_wedge_gee))

    def peer_lmm(cells):
        return sm.MixedLM.from_formula("y" + terms, data, groups="cluster", re_formula="1", vc_formula=cells).fit(
            reml=False
        )

    def peer_gee(outcome, family):
        return sm.GEE.from_formula(
            outcome + terms, "cluster", data, family=family, cov_struct=sm.cov_struct.Exchangeable()
        ).fit()

    pairs = {
        "exchangeable LMM": (lambda: lmm(outcome="y", correlation="exchangeable"), lambda: peer_lmm(None)),
        "nested LMM": (lambda: lmm(outcome="y"), lambda: peer_lmm({"cell": "0 + C(period)"})),
        "exchangeable Gaussian GEE": (
            lambda: gee(outcome="y", correlation="exchangeable"),
            lambda: peer_gee("y", sm.families.Gaussian()),
        ),
        "exchangeable binomial GEE": (
            lambda: gee(outcome="event", family="binomial", correlation="exchangeable"),
            lambda: peer_gee("event", sm.families.Binomial()),
        ),
    }
    with threadpool_limits(limits=1):
        for name, actions in pairs.items():
            ours, theirs = map(seconds, actions)
            print(f"{name}: {ours:.3f} s against {theirs:.2f} s, {theirs / ours:.1f} times as fast", flush=True)
