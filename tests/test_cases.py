"""Reference values computed independently, mostly in R, on real trials kept outside the repository."""

import json
from pathlib import Path

import pandas as pd
import pytest

import bayesnuis as bn
from tests.trials import ignoring

SHARED = Path(__file__).resolve().parents[2] / "shared"
CASES = [
    case
    for file in sorted(SHARED.glob("cases/*.json"))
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
