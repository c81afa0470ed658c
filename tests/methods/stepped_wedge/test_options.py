"""A person's own AR-1 basis, single working correlations and clusters' means, against literal versions."""

import numpy as np
import pytest

import bayesnuis as bn
from tests.helpers import numbers
from tests.methods.stepped_wedge import literal
from tests.methods.stepped_wedge.test_analysis import assert_matches_literal, ragged
from tests.wedge.trials import analyse, make_trial


def test_the_basis_for_a_persons_adjacent_periods():
    assert_matches_literal(ragged(16), "constant", ["independence", "individual_ar1"], ["age"], "jackknife")
    with pytest.raises(bn.DataError, match='lists "individual_ar1", but no column'):
        analyse(ragged(16), correlation=["independence", "individual_ar1"])


@pytest.mark.parametrize(("name", "shock"), [("exchangeable", 0), ("nested", 0), ("nested", 1)])
def test_one_working_correlation_by_moments(name, shock):
    """With no shock to each cluster-period, the correlation between periods comes out larger, and is cut back."""
    data = make_trial(12, people=5, seen=0.7, never=True)
    data["y"] += shock * 0.6 * np.sin(7 * data.ward * data.month)
    plain = analyse(data, correlation=["independence"])
    centred = data.on - data.month.map(data.groupby(["month", "ward"]).on.first().groupby("month").mean())
    errors = (data.y - plain.predictions["prediction"] - centred * plain.tidy()["estimate"][0]).to_numpy()
    ward, month = (np.equal.outer(own, own) for own in data[["ward", "month"]].to_numpy().T)
    products, others = np.outer(errors, errors) / np.mean(errors**2), ward & ~np.eye(len(data), dtype=bool)
    pairs = [others & ~month, others & month] if name == "nested" else [others] * 2
    between, within = (products[own].mean() for own in pairs)
    assert (between < within) == bool(shock)
    working = min(between, within), within
    estimate, covariance = literal.analyse(data, "constant", [working], ["age", "sex"], "jackknife")
    np.testing.assert_allclose(numbers(analyse(data, correlation=name))[0, :2], [estimate[0], covariance.item() ** 0.5])
    with pytest.raises(bn.DataError, match="cannot combine"):
        analyse(data, correlation=["independence", name])


def test_totals_give_the_working_correlation_of_their_people():
    data = make_trial(12, people=9, seen=0.7, family="binary")
    totals = data.groupby(["ward", "month", "on"]).y.agg(y="sum", n="size").reset_index()
    settings = {"correlation": "nested", "covariates": []}
    np.testing.assert_allclose(numbers(analyse(totals, trials="n", **settings)), numbers(analyse(data, **settings)))


def test_cluster_means_are_further_covariates():
    data = make_trial(16, seen=0.7).assign(
        beds=lambda d: d.ward % 5, own=lambda d: d.groupby("ward").age.transform("mean")
    )
    fit = analyse(data, covariates=["age", "beds"], cluster_means=True, correlation="bayes")
    by_hand = analyse(data, covariates=["age", "beds", "own"], correlation="bayes")
    np.testing.assert_allclose(numbers(fit), numbers(by_hand), rtol=1e-6)
    assert "age, beds, mean_age" in fit.summary()
