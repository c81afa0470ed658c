"""Default Bayesian analyses against the same calls in 0.1.0, which is taken from the repository's history.

The two versions take turns, each in its own process, so that a busy spell slows both. Each one's quickest counts.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import timed

import bayesnuis as bn

ROOT, RELEASE = Path(__file__).resolve().parents[1], "6e751a69541ba6cd424eaaa7188f3735542f02fe"


def wedge(clusters, periods, size, cohort=False, binary=False):
    rng = np.random.default_rng(0)
    counts = np.full((clusters, periods), size) if cohort else 2 + rng.poisson(size - 2, (clusters, periods))
    cluster, period = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    person = cluster * size + np.arange(len(cluster)) % size if cohort else np.arange(len(cluster))
    x, treated = rng.normal(size=(4, person.max() + 1))[:, person], period > cluster * (periods - 1) // clusters
    y = 0.3 * (treated + rng.normal(size=clusters)[cluster]) + np.sin(x[0]) + x[1] + x[3] + rng.normal(size=len(period))
    data = pd.DataFrame({"c": cluster, "p": period, "id": person, "on": treated, "y": y > 0 if binary else y})
    columns = {"outcome": "y", "cluster": "c", "period": "p", "treatment": "on", "covariates": ["x1", "x2", "x3"]}
    data = data.assign(x1=x[0], x2=x[1], x3=x[2])
    return partial(bn.stepped_wedge, data, **columns, individual="id" if cohort else None)


def wide_cohort(covariates):
    study = bn.simulate.interference(100, policy={"type_b": [0.4, 0.6]}, times=[0.3], seed=1)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(study.data), covariates - 3))).add_prefix("n")
    arguments = study.arguments | {"covariates": ["c1", "x1", "x2", *noise]}
    return partial(bn.interference, pd.concat([study.data, noise], axis="columns"), **arguments)


def calls():
    pairs, stages = bn.simulate.pairwise("II", 200, seed=1), bn.simulate.LagoDesign(explained=0.5, centers=10)
    staged = bn.simulate.lago(stages, seed=1)
    return {
        "stepped wedge, continuous": (wedge(18, 7, 15), 6),
        "stepped wedge, binary": (wedge(18, 7, 15, binary=True), 6),
        "pairwise": (partial(bn.pairwise, pairs.data, **pairs.arguments), 6),
        "lago": (partial(bn.lago, staged.data, **staged.arguments), 6),
        "cohort wedge of 60 periods, 10 to a cluster": (wedge(30, 60, 10, cohort=True), 2),
        "interference with 10 covariates": (wide_cohort(10), 4),
        "interference with 100 covariates": (wide_cohort(100), 2),
    }


def serve():
    """For each name read: the call's seconds, rows, estimates and standard errors."""
    known = calls()
    for name in sys.stdin:
        fit, seconds = timed(known[name.strip()][0])
        print(
            json.dumps([seconds, len(fit.data), *fit.tidy()[["estimate", "std_error"]].T.values.tolist()]), flush=True
        )


def worker(folder):
    script = f"import sys; sys.path[:0] = {[str(folder), str(Path(__file__).parent)]!r}; import release_speed as own"
    command = [sys.executable, "-c", f"{script}; own.serve()"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


if __name__ == "__main__":
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        with worker(folder) as old, worker(ROOT) as new:
            for name, (_, repeats) in calls().items():
                before, now = map(min, zip(*((ask(old, name), ask(new, name)) for _ in range(repeats)), strict=True))
                gap = np.max(np.abs(np.subtract(now[2], before[2])) / now[3])
                speed = f"{now[0]:.2f} s, {before[0] / now[0]:.1f} times as fast"
                print(f"{name}, {now[1]:,} rows: {speed}; moved {gap:.0e} SE", flush=True)
