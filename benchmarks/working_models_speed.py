"""The mixed model and GEE, jackknife included, against statsmodels and, where it is installed, R.

All use one BLAS thread, and start from the same table of 100 clusters. R's cost grows with the cube of a cluster's
size, so it gets the smaller table alone, and a cap on its time.
"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits
from timing import least

import bayesnuis as bn

CAP, TERMS = 120, " ~ treated + C(period) + x1 + x2 + x3"
COLUMNS = {"cluster": "cluster", "period": "period", "treatment": "treated", "covariates": ["x1", "x2", "x3"]}


def table(per_cell):
    rng = np.random.default_rng(0)
    cluster, period, _ = (index.ravel() for index in np.indices((100, 5, per_cell)))
    x, treated = rng.normal(size=(3, len(cluster))), (period > cluster % 4).astype(int)
    y = 0.3 * (treated + x.sum(axis=0) + rng.normal(size=100)[cluster] + rng.normal(size=(100, 5))[cluster, period])
    y += rng.normal(size=len(y))
    columns = {"cluster": cluster, "period": period, "treated": treated, "y": y, "event": (y > 0.5).astype(int)}
    return pd.DataFrame(columns | dict(zip(["x1", "x2", "x3"], x, strict=True)))


def peer_lmm(cells, data):
    model = sm.MixedLM.from_formula("y" + TERMS, data, groups="cluster", re_formula="1", vc_formula=cells)
    return model.fit(reml=False)


def peer_gee(outcome, family, data):
    structure = sm.cov_struct.Exchangeable()
    return sm.GEE.from_formula(outcome + TERMS, "cluster", data, family=family, cov_struct=structure).fit()


def in_r(name, data, ours, fit):
    if not shutil.which("Rscript"):
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "trial.csv"), index=False)
        try:
            command = ["Rscript", Path(__file__).with_name("peers.R"), path, name]
            done = subprocess.run(command, capture_output=True, text=True, timeout=CAP)
        except subprocess.TimeoutExpired:
            return f"R was stopped after {CAP} s"
    if done.returncode:
        return f"R failed: {' '.join(done.stderr.split())[:120]}"
    seconds, effect = map(float, done.stdout.split())
    gap = np.abs(fit.coefficients()["estimate"] - effect).min()
    return f"R {seconds:.2f} s ({seconds / ours:.0f} times; its coefficient differs by {gap:.0e})"


lmm, gee = (partial(f, **COLUMNS, correlation="exchangeable") for f in (bn.stepped_wedge_lmm, bn.stepped_wedge_gee))
MODELS = {
    "exchangeable LMM": (partial(lmm, outcome="y"), partial(peer_lmm, None)),
    "nested LMM": (partial(lmm, outcome="y", correlation="nested"), partial(peer_lmm, {"cell": "0 + C(period)"})),
    "exchangeable Gaussian GEE": (partial(gee, outcome="y"), partial(peer_gee, "y", sm.families.Gaussian())),
    "exchangeable binomial GEE": (
        partial(gee, outcome="event", family="binomial"),
        partial(peer_gee, "event", sm.families.Binomial()),
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(limits=1):
        for data in (table(20), table(200)):
            for name, (analysis, peer) in MODELS.items():
                ours, theirs = least(analysis, data), least(peer, data)
                line = (
                    f"{len(data):,} rows, {name}: {ours:.3f} s; statsmodels {theirs:.2f} s ({theirs / ours:.1f} times)"
                )
                print(line, in_r(name, data, ours, analysis(data)) if len(data) < 50_000 else "", sep="; ", flush=True)
