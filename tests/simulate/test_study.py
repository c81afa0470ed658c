"""The study runner: its arithmetic, failures, checkpoints, and the same answer on any workers."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesnuis as bn
from tests.analyses import EXAMPLES, bayesian
from tests.helpers import ignoring


def sample(seed, size=10):
    data = pd.DataFrame({"y": np.random.default_rng(seed).normal(0.5, 2, size)})
    return bn.simulate.SimulatedTrial(data, {}, {"mean": 0.5})


def t_test(trial):
    test, y = stats.ttest_1samp(trial.data.y, 0), trial.data.y
    low, high = test.confidence_interval()
    numbers = {"estimate": y.mean(), "std_error": y.sem(), "conf_low": low, "conf_high": high, "p_value": test.pvalue}
    return pd.DataFrame([{"term": "mean"} | numbers, {"term": "no truth", "estimate": 9}])


def fragile(trial):
    if trial.data.y[0] > 2:
        raise ValueError("too large")
    return t_test(trial)


def test_a_t_test_has_its_known_properties():
    result = bn.simulate.study({size: partial(sample, size=size) for size in (10, 40)}, t_test, runs=400)
    table = result.tidy()
    for size, row in zip((10, 40), table.to_dict("records"), strict=True):
        error, limit = 2 / np.sqrt(size), stats.t.ppf(0.975, size - 1)
        power = stats.nct.sf(limit, size - 1, 0.5 / error) + stats.nct.cdf(-limit, size - 1, 0.5 / error)
        for name, truth in {"bias": 0, "empirical_se": error, "coverage": 0.95, "power": power}.items():
            assert row[name] == pytest.approx(truth, abs=3.3 * row[f"{name}_error"])
        assert row["bias_error"] == pytest.approx(row["empirical_se"] / 20)
        assert row["empirical_se_error"] == pytest.approx(error / np.sqrt(800), rel=0.25)
        assert row["width"] == pytest.approx(2 * limit * row["mean_se"])
    np.testing.assert_allclose(result.plot("power").axes[0].lines[0].get_xydata(), table[["scenario", "power"]])


def test_failures_are_counted_shown_and_held_against_power():
    with pytest.warns(bn.BayesnuisWarning, match="analyses failed.*too large"):
        result = bn.simulate.study(sample, {"sound": t_test, "fragile": fragile}, 50)
    failed = sum(sample(seed).data.y[0] > 2 for seed in range(50))
    assert result.tidy()["failed"].tolist() == [0, failed] != [0, 0]
    assert result.tidy()["power"][1] == (result.runs.query("analysis == 'fragile'")["p_value"] < 0.05).sum() / 50
    assert f"{failed} failed (sample, fragile): ValueError: too large" in repr(result)
    with ignoring():
        broken = bn.simulate.study(sample, lambda trial: 1 / 0, 3)
    assert (broken.tidy()["failed"].tolist(), "ZeroDivisionError" in repr(broken)) == ([3], True)


def test_our_analyses_get_the_trials_arguments_unless_overridden():
    generator, analysis = partial(bn.simulate.pairwise, "II"), partial(bn.pairwise, nuisance="pim", covariates=["x1"])
    result, trial = bn.simulate.study(generator, analysis, 2), generator(seed=1)
    direct = analysis(trial.data, **{key: value for key, value in trial.arguments.items() if key != "covariates"})
    np.testing.assert_array_equal(result.runs.query("run == 1")["estimate"], direct.tidy()["estimate"])
    assert len(result.plot(weighting="cluster").axes[0].get_yticks()) == 5


def test_a_killed_study_resumes_to_the_same_answer(tmp_path):
    path, root = tmp_path / "study.jsonl", Path(__file__).parents[2]
    code = (
        f"from tests.simulate.test_study import *; bn.simulate.study(sample, t_test, 100_000, checkpoint={str(path)!r})"
    )
    process = subprocess.Popen([sys.executable, "-c", code], cwd=root)
    while not path.exists() or path.stat().st_size < 3000:
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()
    path.write_bytes(path.read_bytes()[:2950])
    resumed = bn.simulate.study(sample, t_test, 30, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.runs, bn.simulate.study(sample, t_test, 30).runs, check_exact=True)
    assert len(path.read_text().splitlines()) == 31
    for arguments, message in [
        ({"seed": 1}, "other seed"),
        ({"generator": partial(sample, size=9)}, "other scenarios"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            bn.simulate.study(**({"generator": sample, "analyses": t_test, "checkpoint": path} | arguments))
    path.write_text("my notes")
    with pytest.raises(bn.DataError, match="not a study's checkpoint"):
        bn.simulate.study(sample, t_test, 2, checkpoint=path)
    assert path.read_text() == "my notes"


def test_a_checkpoint_of_format_1_is_read_and_not_run_again(tmp_path):
    def t_test(trial):
        raise AssertionError

    (path := tmp_path / "study.jsonl").write_bytes((Path(__file__).parents[1] / "saved" / "1-study.jsonl").read_bytes())
    runs = bn.simulate.study(sample, t_test, 2, checkpoint=path).runs
    np.testing.assert_allclose(runs["estimate"], [sample(seed).data.y.mean() for seed in range(2)])


def test_dask_gives_the_same_results_even_if_a_worker_is_lost(tmp_path):
    from distributed import Client, LocalCluster

    def dying(trial, seed):
        """The worker that first reaches run 9 is killed in the middle of it."""
        (tmp_path / f"worker {os.getpid()}").touch()
        if seed == 9 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bn.pairwise(trial.data, **trial.arguments, nuisance="none")

    fit, generator = bayesian("lago"), bn.simulate.pairwise
    with ignoring():
        alone = bn.simulate.study(generator, {"dying": partial(bn.pairwise, nuisance="none")}, 20)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, local_directory=tmp_path) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread, sensitivity = EXAMPLES["lago"].bayesian(repeats=2), fit.prior_sensitivity([0.5, 2])
        shared = bn.simulate.study(generator, dying, 20)
    pd.testing.assert_frame_equal(spread.tidy(), EXAMPLES["lago"].bayesian(repeats=2).tidy(), check_exact=True)
    pd.testing.assert_frame_equal(sensitivity.tidy(), fit.prior_sensitivity([0.5, 2]).tidy(), check_exact=True)
    pd.testing.assert_frame_equal(shared.runs, alone.runs, check_exact=True)
    workers = {path.name for path in tmp_path.glob("worker *")}
    assert ((tmp_path / "died").exists(), len(workers) > 1, f"worker {os.getpid()}" in workers) == (True, True, False)
