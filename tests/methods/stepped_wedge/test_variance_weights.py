"""correlation="bayes" against dense generalised least squares, and its variances against brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from estimators.wedge import components
from tests.helpers import ignoring, numbers, said
from tests.methods.stepped_wedge.literal import regressors
from tests.wedge.trials import analyse, make_trial, quick_bayes

DATA = make_trial(14, people=5, seen=0.7, never=True, seed=2).assign(area=lambda d: d.ward > 6, time=lambda d: d.id / 3)
DATA = DATA[~((DATA.ward == 5) & (DATA.month == 4))]


def weighted(data=DATA, **arguments):
    return analyse(data, **({"correlation": "bayes", "individual": "id"} | arguments))


def covariance(rows, cluster=0, cluster_period=0, individual=0, residual=1, decay=1, weights=1):
    """The variances may have a leading axis of draws."""
    month, person = rows.month.to_numpy(), rows.id.to_numpy()
    lag = abs(month[:, None] - month)
    shared = cluster * decay**lag + cluster_period * (lag == 0) + individual * (person[:, None] == person)
    return shared + residual * np.eye(len(rows)) / weights


def dense(data, effect, parts, strata=False, exposure=False):
    """The regressors and outcome after whitening, each row's ward, and where the effects lie."""
    data, h, _ = regressors(data, effect)
    blocks = pd.get_dummies(data.month + 10 * data.area * strata).to_numpy(float)
    columns = np.column_stack([blocks, h, data[["age", "sex"]], data.y / (data.time if exposure else 1)])
    for rows in data.groupby("ward").indices.values():
        weights = data.time.to_numpy()[rows] / data.time.mean() if exposure else 1
        columns[rows] = np.linalg.solve(
            np.linalg.cholesky(covariance(data.iloc[rows], **parts, weights=weights)), columns[rows]
        )
    return columns[:, :-1], columns[:, -1], data.ward.to_numpy(), slice(blocks.shape[1], -2)


@pytest.mark.parametrize(
    ("effect", "strata"),
    [("constant", False), ("duration", False), ("period", False), ("saturated", False), ("duration", True)],
)
def test_estimates_and_corrections_match_dense_least_squares(effect, strata):
    fit = weighted(effect=effect, strata="area" if strata else None)
    x, y, ward, effects = dense(DATA, effect, fit.variance_components(), strata)
    beta, solver = np.linalg.lstsq(x, y)[0], np.linalg.inv(x.T @ x)
    np.testing.assert_allclose(fit.tidy()["estimate"][:-1], beta[effects])

    wards = np.unique(ward)
    deleted = np.array([np.linalg.lstsq(x[ward != own], y[ward != own])[0][effects] for own in wards])
    peers = np.where(wards > 6, 8, 6) if strata else np.full(14, 14)
    gaps = (deleted - deleted.mean(axis=0)) * np.sqrt((peers - 1) / peers)[:, None]
    np.testing.assert_allclose(fit.vcov(), gaps.T @ gaps)
    assert (fit.tidy()["df"] == 13 - strata).all()

    scores = []
    for rows in (ward == own for own in wards):
        undo = linalg.fractional_matrix_power(np.eye(rows.sum()) - x[rows] @ solver @ x[rows].T, -0.5)
        scores.append((solver @ x[rows].T @ undo.real @ (y - x @ beta)[rows])[effects])
    np.testing.assert_allclose(
        fit.with_correction("kauermann_carroll").vcov(), np.transpose(scores) @ scores, rtol=1e-6
    )


def test_exposure_weights_each_row_by_its_time():
    data = DATA.assign(y=np.round(np.exp(DATA.y / 2) * DATA.time))
    fit = weighted(data, exposure="time")
    x, y, _, effects = dense(data, "constant", fit.variance_components(), exposure=True)
    assert fit.tidy()["estimate"][0] == pytest.approx(np.linalg.lstsq(x, y)[0][effects][0])


def test_variances_and_icc_match_brute_force_over_the_prior():
    data, rng = make_trial(9, 4, 3, seed=5), np.random.default_rng(0)
    with ignoring("rough guide"):
        fit = weighted(data, covariates=[], nuisance="none")
    x, y = np.column_stack([pd.get_dummies(data.month), data.on]).astype(float), data.y.to_numpy()
    unit = np.std(y - x @ np.linalg.lstsq(x, y)[0])
    cluster, cell, person, noise = (unit * np.array([[0.5], [0.5], [1], [1]]) * rng.normal(size=(4, 100_000))) ** 2
    decay = np.exp(-((0.5 * rng.normal(size=len(noise))) ** 2) / 3)
    # Every ward has the same rows, and so the same covariance.
    shared = covariance(data[data.ward == 1], *(own[:, None, None] for own in (cluster, cell, person, noise, decay)))
    columns = np.column_stack([x, y]).reshape(9, 12, -1)
    gram = np.tensordot(np.linalg.inv(shared), np.einsum("wra,wsb->rsab", columns, columns), axes=2)
    squares = gram[:, -1, -1] - (gram[:, -1:, :-1] @ np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:]))[:, 0, 0]
    log_weights = -(9 * np.linalg.slogdet(shared)[1] + np.linalg.slogdet(gram[:, :-1, :-1])[1] + squares) / 2
    weights = np.exp(log_weights - log_weights.max())
    means = np.average([cluster, cell, person, noise, decay], axis=1, weights=weights)
    np.testing.assert_allclose(fit.variance_components(), means, rtol=0.06)
    assert fit.variance_components()["residual"] == pytest.approx(means[3], rel=0.01)

    total = cluster + cell + person + noise
    for name, draws in (("within_period", cluster + cell), ("individual", cluster * decay + person)):
        quantiles = np.quantile(draws / total, [0.5, 0.1, 0.9], weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(fit.icc_interval(0.8).loc[name], quantiles, atol=0.02)


def test_correlation_decays_only_where_the_data_ask():
    for correlation, low, high in (("nested", 0.96, 1), ("irregular", 0.5, 0.85)):
        trial = bn.simulate.ordinary_wedge(60, 8, size=60, correlation=correlation)
        fit = bn.stepped_wedge(trial.data, **trial.arguments, nuisance="linear", correlation="bayes")
        assert low < fit.variance_components()["decay"] < high


def test_a_very_large_trial_takes_its_variances_from_a_part(monkeypatch):
    whole = weighted(make_trial(60, 6))
    monkeypatch.setattr(components, "_MOST_PERIODS", 4)
    monkeypatch.setattr(components, "_MOST_CLUSTERS", 50)
    part = weighted(make_trial(60, 6))
    assert "from part of the trial" in said(part)
    np.testing.assert_allclose(numbers(part), numbers(whole), rtol=0.05)


def test_row_order_labels_and_units_do_not_matter():
    changed = DATA.sample(frac=1, random_state=0).assign(ward=lambda d: 99 - d.ward, y=lambda d: 1e6 + 1e3 * d.y)
    np.testing.assert_allclose(numbers(weighted(changed)), 1e3 * numbers(weighted()), rtol=1e-5)


def test_a_model_that_learns_only_its_folds_level_changes_nothing():
    fit = weighted(nuisance=DummyRegressor())
    assert np.ptp(fit.predictions["prediction"]) > 0.05
    np.testing.assert_allclose(numbers(fit), numbers(weighted(nuisance="none")), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "nuisance"), [("gaussian", None), ("binary", None), ("count", None), ("gaussian", LinearRegression())]
)
def test_every_family_and_learner_takes_variance_from_the_people(family, nuisance):
    data = make_trial(12, people=12, family=family)
    fit, plain = quick_bayes(data, nuisance, correlation="bayes", individual="id"), weighted(data, nuisance="none")
    assert fit.variance_components()["individual"] < plain.variance_components()["individual"]
    assert abs(fit.tidy()["estimate"][0] - plain.tidy()["estimate"][0]) < plain.tidy()["std_error"][0]


def test_stretched_priors_reach_the_variances():
    fit = quick_bayes(DATA, bn.Bayes(draws=200, scale={"cluster": 0.01}), correlation="bayes")
    assert fit.variance_components()["cluster"] < 1e-3 < weighted().variance_components()["cluster"]


def test_the_summary_names_the_estimand_and_auto_points_here():
    assert "by the information" in said(weighted())
    assert 'correlation="bayes"' in analyse(DATA).summary()
    assert 'correlation="bayes"' not in analyse(DATA, correlation=["independence"]).summary()
    with pytest.raises(bn.DataError, match="cannot combine"):
        analyse(DATA, correlation=["bayes", "cluster"])
    with pytest.raises(bn.DataError, match='correlation="bayes"'):
        analyse(DATA).variance_components()
