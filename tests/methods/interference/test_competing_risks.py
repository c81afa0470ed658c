"""Competing risks under interference."""

import numpy as np
import pytest

from tests.helpers import numbers, said
from tests.methods.cluster_trial.example import literal_risk
from tests.methods.interference.example import make_cohort, policies

POOLED = {"propensity": 0.5, "survival": "kaplan_meier", "censoring": "kaplan_meier", "policy": {"tpb": [0]}}


def cohort(**arguments):
    data = make_cohort(**arguments)
    return data.assign(ill=data.ill * np.random.default_rng(0).integers(1, 3, len(data)))


@pytest.mark.parametrize("ties", [False, True])
def test_the_factual_risk_is_aalen_johansens(ties):
    data = cohort(sizes=(4, 4), ties=ties)
    fit = policies(data, **POOLED, cause=1, folds=1)
    expected = [literal_risk(data.days, data.ill, np.ones(len(data)), time) for time in (1, 2)]
    assert fit.tidy().query("term == 'risk'")["estimate"].tolist() == pytest.approx(expected)
    assert "competing (ill = 2)" in said(fit)


def test_with_no_censoring_bayesian_causes_add_up_to_any_event():
    data = cohort().assign(ill=lambda d: np.where(d.days < 3, d.ill.clip(1), 0))
    shared = {"propensity": 0.5, "policy": {"tpb": [0]}}
    first, second = (policies(data, **shared, cause=cause).tidy().query("term == 'risk'") for cause in (1, 2))
    either = [(data.days <= time).groupby(data.bari).mean().mean() for time in (1, 2)]
    assert (first["estimate"] + second["estimate"]).tolist() == pytest.approx(either, abs=0.01)


def test_naming_the_only_cause_changes_nothing():
    data = make_cohort()
    named = data.assign(ill=data.ill + 1)
    np.testing.assert_array_equal(
        numbers(policies(named, **POOLED, cause=2, censored=1)), numbers(policies(data, **POOLED))
    )
