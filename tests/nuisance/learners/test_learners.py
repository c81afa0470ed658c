"""Cross-fitting, and each kind of nuisance model, through the public function."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayesnuis as bn
from bayesnuis.nuisance.sampling import importance
from tests.helpers import ignoring, numbers
from tests.wedge.trials import analyse, make_trial, quick_bayes

DATA = make_trial(seen=0.8)
FOREST = make_pipeline(StandardScaler(), RandomForestRegressor(10, min_samples_leaf=10))
SMALL_NUTS = bn.Bayes(sampler="nuts", formula="age", draws=100)


@pytest.mark.parametrize(
    ("family", "nuisance"),
    [
        ("gaussian", None),
        ("binary", None),
        ("count", None),
        ("gaussian", SMALL_NUTS),
        ("gaussian", FOREST),
        ("gaussian", {"model": "ensemble", "draws": 200, "formula": "age"}),
    ],
    ids=["gaussian", "binary", "count", "nuts", "forest", "ensemble"],
)
@pytest.mark.usefixtures("small_models")
def test_a_clusters_outcomes_cannot_change_its_own_predictions(family, nuisance):
    data = make_trial(family=family, seen=0.8)
    own = data.ward == 3
    changed = data.assign(y=data.y.mask(own, 3 * data.y + 5.5))  # no longer binary, nor a count
    before, after = (quick_bayes(d, nuisance, individual="id").predictions for d in (data, changed))
    same_fold = before["fold"] == before["fold"][own].iloc[0]
    pd.testing.assert_frame_equal(before[same_fold], after[same_fold], check_exact=True)
    assert not np.allclose(before["prediction"][~same_fold], after["prediction"][~same_fold])


def test_predictions_ignore_a_held_out_clusters_treatment_and_identity():
    twins = pd.concat(
        [DATA, DATA[DATA.ward == 1].assign(ward=99, y=0.0, on=lambda d: (d.month > 3).astype(int))], ignore_index=True
    )
    predictions = quick_bayes(twins.assign(fold=twins.ward % 2), folds="fold").predictions["prediction"]
    np.testing.assert_allclose(predictions[twins.ward == 99], predictions[twins.ward == 1], rtol=1e-12)


@pytest.mark.parametrize("nuisance", [None, FOREST], ids=["bayes", "forest"])
def test_the_seed_alone_decides_the_result(nuisance):
    state = np.random.get_state()  # noqa: NPY002
    fit = quick_bayes(DATA, nuisance)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    again = quick_bayes(DATA.sample(frac=1, random_state=1), nuisance, n_jobs=2)
    np.testing.assert_array_equal(numbers(again), numbers(fit))
    pd.testing.assert_frame_equal(again.predictions.sort_index(), fit.predictions, check_exact=True)
    assert not quick_bayes(DATA, nuisance, seed=1).predictions["fold"].equals(fit.predictions["fold"])


def test_bayesian_fit_follows_a_change_of_units():
    fit, scaled = quick_bayes(DATA), quick_bayes(DATA.assign(y=1000 * DATA.y - 5e4, age=DATA.age / 50 + 3))
    np.testing.assert_allclose(numbers(scaled), 1000 * numbers(fit), rtol=1e-3)


def test_estimate_is_the_unadjusted_analysis_of_what_the_predictions_leave():
    fit = analyse(DATA, nuisance=LinearRegression(), repeats=3, effect="duration")
    table = fit.predictions
    np.testing.assert_allclose(table["prediction"], table[[f"prediction_{r}" for r in range(3)]].mean(axis=1))
    assert not table["fold_0"].equals(table["fold_1"])
    left = analyse(DATA.assign(y=DATA.y - table["prediction"]), nuisance="none", effect="duration")
    np.testing.assert_allclose(numbers(fit), numbers(left))


def test_scikit_learn_is_cross_fitted_by_cluster():
    data = make_trial(family="binary").assign(fold=lambda d: np.array(list("ab"))[d.ward % 2])
    with ignoring("worse than"):
        fit = analyse(data, nuisance=LogisticRegression(tol=1e-10), folds="fold")
    x = np.column_stack([data.age, data.sex, data.month - 1, *(data.month == m for m in (2, 3, 4))])
    for label in "ab":
        held = (data.fold == label).to_numpy()
        expected = LogisticRegression(tol=1e-10).fit(x[~held], data.y[~held]).predict_proba(x[held])[:, 1]
        np.testing.assert_allclose(fit.predictions["prediction"][held], expected, atol=1e-6)
    assert fit.predictions["fold"].tolist() == data.fold.tolist()
    with pytest.raises(bn.DataError, match="no PyMC model"):
        fit.posterior()


def test_folds_are_whole_clusters_balanced_by_sequence():
    data = make_trial(30)
    clusters = data.assign(fold=analyse(data, nuisance=LinearRegression()).predictions["fold"])[
        ["ward", "start", "fold"]
    ].drop_duplicates()
    assert len(clusters) == 30
    assert (pd.crosstab(clusters.start, clusters.fold) == 2).all(axis=None)


def test_a_failing_estimator_is_a_fit_error():
    with pytest.raises(bn.FitError, match="failed in fold 0"):
        analyse(DATA, nuisance=RandomForestRegressor(n_estimators=-1))


@pytest.mark.parametrize("nuisance", [None, bn.Bayes(formula="age + C(sex)", draws=200), LinearRegression()])
def test_a_level_seen_only_in_the_held_out_fold(nuisance):
    data = DATA.assign(sex=np.where(DATA.ward == 1, "other", np.where(DATA.sex == 1, "F", "M")))
    assert np.isfinite(quick_bayes(data, nuisance).predictions["prediction"]).all()


def test_flexible_models_learn_what_a_line_cannot():
    data = make_trial(24, people=12)
    truth = 2 * np.cos(2 * data.age) + data.age * data.sex
    data = data.assign(y=truth + 0.3 * np.random.default_rng(0).normal(size=len(data)))

    def error(nuisance):
        return (quick_bayes(data, nuisance).predictions["prediction"] - truth).std()

    line = error(bn.Bayes(formula="y ~ age + sex"))
    assert error(bn.Bayes(formula="np.cos(2 * age) + age:sex")) < 0.05
    assert max(error("bayes"), error("ensemble")) < line / 4


def test_the_ensemble_turns_to_trees_when_the_bayesian_model_is_wrong():
    data = make_trial(24, people=12).assign(y=lambda d: 4 * (abs(d.age) > 0.7) + 0.1 * d.y)
    assert (
        quick_bayes(data, {"model": "ensemble", "formula": "age", "draws": 200}).diagnostics()["held_out_r2"].min()
        > 0.9
    )


def test_a_model_that_hurts_is_reported():
    with pytest.warns(bn.BayesnuisWarning, match="worse than simple means"):
        analyse(DATA.assign(age=np.arange(len(DATA)) * 7919 % 101), nuisance=RandomForestRegressor(1))


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        (DATA, {"individual": "id"}, {"cluster", "cluster_period", "individual", "residual"}),
        (DATA.assign(id=DATA.index), {"individual": "id"}, {"cluster", "cluster_period", "residual"}),
        (make_trial(40, people=1), {"individual": "id"}, {"cluster", "residual"}),
        (make_trial(family="binary"), {}, {"cluster", "cluster_period"}),
        (make_trial(family="count"), {}, {"cluster", "cluster_period", "dispersion"}),
        (DATA.assign(y=(130 + 10 * DATA.y).round()), {}, {"cluster", "cluster_period", "residual"}),
    ],
    ids=["cohort", "cross-sectional", "individually randomised", "binary", "count", "whole-number score"],
)
def test_the_model_has_the_variances_that_the_data_can_tell_apart(data, options, expected):
    names = {
        name.removeprefix("sd_") for name in quick_bayes(data, **options).model().named_vars if name.startswith("sd_")
    }
    assert names & {"cluster", "cluster_period", "individual", "residual", "dispersion"} == expected


def test_named_priors_reach_the_posterior_and_the_model():
    priors = {
        "cluster": {"dist": "Uniform", "lower": 2, "upper": 3},
        "spline": {"dist": "LogNormal", "mu": -5, "sigma": 0.1},
    }
    fit = quick_bayes(DATA, {"priors": priors, "draws": 200})
    draws = fit.posterior()["posterior"]
    assert 2 < draws["sd_cluster"].min() < draws["sd_cluster"].max() < 3
    assert float(np.log(draws["sd_spline[age]"]).mean()) == pytest.approx(-5, abs=0.05)
    assert fit.model()["sd_cluster"].owner.op.name == "uniform"
    assert any(
        '"individual" was not used' in n
        for n in quick_bayes(DATA, {"priors": {"individual": {"dist": "HalfNormal"}}}).notes
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"clutser": {"dist": "HalfNormal"}}, 'Did you mean "cluster"'),
        ({"cluster": 0.5}, "PyMC distribution"),
        ({"cluster": {"dist": "Halfnormal"}}, 'Did you mean "HalfNormal"'),
        ({"cluster": {"dist": "HalfNormal", "sigma": -1}}, "cluster"),
        ({"cluster": {"dist": "Exponential", "rate": 1}}, 'no parameter "rate"'),
        ({"cluster": {"dist": "Normal"}}, "cannot describe a standard deviation"),
        ({"intercept": {"dist": "StudentT", "nu": 3}}, "must be normal"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(bn.DataError, match=message):
        analyse(DATA, nuisance=bn.Bayes(priors=priors))


@pytest.mark.parametrize("family", ["gaussian", "count"])
def test_auto_turns_to_nuts_when_pareto_k_is_too_high(monkeypatch, family):
    data, model = make_trial(family=family), bn.Bayes(formula="age + sex")
    usual = quick_bayes(data, model)
    assert usual.diagnostics()[["r_hat", "divergences"]].isna().all(axis=None)
    monkeypatch.setattr(importance, "MAX_PARETO_K", -np.inf)
    fit = quick_bayes(data, model)
    assert fit.diagnostics()[["sampler", "ok"]].to_numpy().tolist() == [["nuts", True]] * 2
    assert (fit.predictions["prediction"] - usual.predictions["prediction"]).std() < 0.02 * data.y.std()


@pytest.mark.parametrize(
    "outcome",
    [
        2 * DATA.age + DATA.on,
        (DATA.age > 0).astype(int),
        (DATA.index == 5).astype(int),
        np.round(np.exp(6 + 2 * DATA.y)),
    ],
    ids=["no noise", "separation", "one event", "huge counts"],
)
def test_extreme_outcomes_give_finite_results(outcome):
    with ignoring():
        assert np.isfinite(numbers(quick_bayes(DATA.assign(y=outcome)))).all()


def test_without_covariates_there_is_nothing_to_fit():
    fit = analyse(DATA, covariates=[], nuisance="bayes")
    np.testing.assert_array_equal(numbers(fit), numbers(analyse(DATA, covariates=[], nuisance="none")))
    assert "no covariates" in fit.notes[0]
    with pytest.raises(bn.DataError, match="at least one covariate"):
        fit.model()


def test_many_covariates_shrink_the_basis_and_say_so():
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 30))).add_prefix("x")
    fit = quick_bayes(DATA.join(extra), covariates=["age", *extra])
    assert any("leaves out these blocks" in note for note in fit.notes)
    assert np.isfinite(numbers(fit)).all()


def test_progress_goes_to_standard_error_and_only_when_wanted(capsys):
    analyse(DATA, nuisance=LinearRegression())
    assert capsys.readouterr() == ("", "")
    analyse(DATA, nuisance=LinearRegression(), progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "Fitting the nuisance model" in printed.err) == ("", True)
