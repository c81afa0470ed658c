"""Reference values computed independently, mostly in R, on real trials kept outside the repository."""

import json
from pathlib import Path

import pandas as pd
import pytest

import bayesnuis as bn
from tests.helpers import ignoring

SHARED = Path(__file__).resolve().parents[2] / "shared"
DESIGNS = ("parallel", "wedges", "survival")
CASES = [
    case
    for file in [
        *sorted(SHARED.glob("cases/*.json")),
        *(file for name in DESIGNS for file in SHARED.glob(f"cases/designs/{name}.json")),
    ]
    for case in json.loads(file.read_text())
    if case["function"] in bn.__all__
]
pytestmark = pytest.mark.skipif(not CASES, reason="the reference cases and their data are not beside this checkout")


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_case(case):
    data = pd.read_csv(SHARED / "data" / case["data"])
    with ignoring():
        fit = getattr(bn, case["function"])(data.query(case["query"]) if "query" in case else data, **case["arguments"])
        table = fit.tidy()
    for want in case["expect"]:
        row = table
        for column, value in want["where"].items():
            row = row[row[column].eq(value).fillna(False)]
        for column in want.keys() - {"where", "atol", "rtol"}:
            assert row[column].item() == pytest.approx(want[column], abs=want.get("atol", 0), rel=want.get("rtol", 0))
    if want := case.get("optimize"):
        with ignoring("outside the range"):
            best = fit.optimize(**want["arguments"])
        assert best.package | {"cost": best.cost} == pytest.approx(
            want["package"] | {"cost": want["cost"]}, abs=want["atol"]
        )


def test_bayesian_adjustment_sharpens_the_police_trial():
    data = pd.read_csv(SHARED / "data" / "sw-police-yearly.csv.gz").query("year >= 2012")
    arguments = {"outcome": "complaints", "cluster": "session", "period": "year", "treatment": "trained"}
    adjusted = bn.stepped_wedge(data, **arguments, covariates=["service", "prior_complaints", "prior_force"])
    assert adjusted.tidy()["std_error"][0] < bn.stepped_wedge(data, **arguments, nuisance="none").tidy()["std_error"][0]
    assert adjusted.diagnostics()["ok"].all()


def test_bayesian_adjustment_sharpens_the_pain_trial():
    arguments = next(case["arguments"] for case in CASES if case["name"] == "ppact-pim")
    arguments = {key: arguments[key] for key in ("cluster", "treatment", "contrast", "covariates")}
    adjusted, plain = (
        bn.pairwise(SHARED / "data" / "crt-ppact.csv", **arguments, nuisance=n) for n in ("bayes", "none")
    )
    assert (adjusted.tidy()["std_error"] < plain.tidy()["std_error"]).all()


def test_lago_tests_means_and_cr2_match_r():
    # sandwich 3.0.2 (HC0), and clubSandwich (CR2 with Satterthwaite's degrees of freedom).
    data = pd.read_csv(SHARED / "data" / "lago-simulated-continuous.csv").query("stage <= 2")
    arguments = {"outcome": "y", "center": "center", "components": ["a1", "a2"], "stage": "stage", "arm": "arm"}
    fit = bn.lago(data, **arguments, small_sample="none")
    assert fit.test()["statistic"][0] == pytest.approx(1672.518, abs=1e-3)
    assert fit.test().loc[1, ["estimate", "std_error"]].tolist() == pytest.approx([-3.858465, 0.182724], abs=1e-6)
    row = fit.band({"a1": [3, 3], "a2": [0, 0]}).loc[0, ["estimate", "std_error", "conf_low", "conf_high"]]
    assert row.tolist() == pytest.approx([-5.061945, 0.116868, -5.38865, -4.73524], abs=1e-5)
    for cluster, error, df in (("auto", 0.028980, 8.191), ("center", 0.038146, 4.670)):
        row = bn.lago(data, **arguments, cluster=cluster).tidy().iloc[0]
        assert (round(row["std_error"], 6), round(row["df"], 3)) == (error, df)
