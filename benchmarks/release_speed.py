"""Default Bayesian analyses against the same calls in 0.1.0, which is taken from the repository's history."""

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
        "stepped wedge, continuous": (wedge(18, 7, 15), 3),
        "stepped wedge, binary": (wedge(18, 7, 15, binary=True), 3),
        "pairwise": (partial(bn.pairwise, pairs.data, **pairs.arguments), 3),
        "lago": (partial(bn.lago, staged.data, **staged.arguments), 3),
        "cohort wedge of 60 periods, 10 to a cluster": (wedge(30, 60, 10, cohort=True), 1),
        "interference with 10 covariates": (wide_cohort(10), 2),
        "interference with 100 covariates": (wide_cohort(100), 1),
    }


def measure():
    """For each call: its rows, its quickest seconds, and its estimates and standard errors."""
    found = {}
    for name, (call, repeats) in calls().items():
        fits, seconds = zip(*(timed(call) for _ in range(repeats)), strict=True)
        found[name] = [
            len(fits[0].data),
            min(seconds),
            *fits[0].tidy()[["estimate", "std_error"]].T.to_numpy().tolist(),
        ]
    return found


def in_the_release():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        script = f"import sys; sys.path[:0] = [{folder!r}]; sys.path.append({str(Path(__file__).parent)!r})\n"
        script += "import bayesnuis, json, runpy\n"
        script += f"print(json.dumps(runpy.run_path({__file__!r})['measure']()))"
        return json.loads(
            subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, check=True).stdout
        )


if __name__ == "__main__":
    before = in_the_release()
    for name, (rows, seconds, estimates, errors) in measure().items():
        gap = np.max(np.abs(np.subtract(estimates, before[name][2])) / errors)
        print(
            f"{name}, {rows:,} rows: {seconds:.2f} s, {before[name][1] / seconds:.1f} times as fast; moved {gap:.0e} SE"
        )
