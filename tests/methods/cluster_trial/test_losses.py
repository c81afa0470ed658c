"""missing="model": against its formula, a known truth, and its own tipping points."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayesnuis as bn
from tests.helpers import ignoring, literal_completion, numbers, said
from tests.methods.cluster_trial.example import COLUMNS, compare, make_trial

LOGISTIC = make_pipeline(StandardScaler(), LogisticRegression())
LINEAR = {"covariates": ["age", "sex"], "nuisance": "linear", "observation": LOGISTIC, "missing": "model"}


def with_losses(data):
    chance = 0.15 + 0.3 * (data.age * (2 * data.arm.clip(0, 1) - 1) > 0)
    return data.assign(y=data.y.mask(np.random.default_rng(1).random(len(data)) < chance))


DATA = with_losses(make_trial("01" * 6, "011" * 3))


def difference(fit, weighting="individual"):
    return fit.tidy().query("term == 'difference' and weighting == @weighting").iloc[0]


@pytest.mark.parametrize("nuisance", ["linear", "none"])
@pytest.mark.parametrize("by", [None, "sex"])
def test_each_clusters_mean_follows_the_formula(nuisance, by, monkeypatch):
    data = DATA[DATA.groupby(["site", "sex"]).y.transform("count") > 0]
    fit = compare(data, strata="stratum", by=by, **LINEAR | {"nuisance": nuisance})
    own = fit.predictions.fillna({"prediction": 0})
    cells = data.groupby(["site", *[by] * bool(by)]).ngroup()
    means = literal_completion(data.y, own["prediction"], own["chance_observed"], cells)
    # The same predictions and those means, as if nothing had been lost.
    predictions = fit._losses.predictions
    monkeypatch.setattr("bayesnuis.methods.cluster_trial.solving.under_every_arm", lambda _: predictions)
    whole = compare(data.assign(y=means), strata="stratum", by=by, covariates=["age", "sex"], nuisance=nuisance)
    np.testing.assert_allclose(numbers(fit), numbers(whole))


@pytest.mark.parametrize(
    "models", [{"nuisance": "none"}, {"nuisance": "linear", "observation": "none"}], ids=["observation", "outcome"]
)
def test_either_model_removes_the_bias_of_dropping(models):
    trial, whole = (bn.simulate.cluster_trial(clusters=60, size=80, covariates="linear", lost=k) for k in (0.25, 0))
    shared = trial.arguments | {"covariates": ["x1"], "folds": 2}
    target = difference(bn.cluster_trial(whole.data, **shared, nuisance=models["nuisance"])).estimate
    fit = bn.cluster_trial(trial.data, **shared, **models, missing="model")
    with ignoring("Dropped"):
        dropped = bn.cluster_trial(trial.data, **shared, nuisance="none", missing="drop")
    assert abs(difference(fit).estimate - target) < 0.04 < 0.15 < abs(difference(dropped).estimate - target)


def test_with_nothing_lost_it_changes_nothing():
    data = make_trial("01" * 6)
    fit = compare(data, **LINEAR)
    np.testing.assert_array_equal(numbers(fit), numbers(compare(data, covariates=["age", "sex"], nuisance="linear")))
    assert "Missing None." in said(fit)
    with pytest.raises(bn.DataError, match="needs blank outcomes"):
        fit.tipping_point()


def test_with_no_covariates_a_cluster_keeps_its_size_and_its_observed_mean():
    with pytest.warns(bn.BayesnuisWarning, match="No covariate can tell"):
        fit = bn.cluster_trial(DATA, **COLUMNS, missing="model")
    filled = DATA.assign(y=DATA.groupby("site").y.transform("mean"))
    np.testing.assert_allclose(numbers(fit), numbers(compare(filled)))


def test_a_cluster_with_no_outcome_adds_no_false_precision():
    data = DATA.assign(y=DATA.y.mask(DATA.site == 4))
    fit, without = (compare(own, missing="model") for own in (data, data.query("site != 4")))
    assert "No outcome was observed in 1 cluster (4)" in said(fit)
    assert difference(fit).estimate == pytest.approx(difference(without).estimate)
    assert difference(fit).std_error == pytest.approx(difference(without).std_error, rel=0.01)
    shifted = fit.tipping_point(shifts=[0, 1]).tidy()["estimate"].diff().iloc[-1]
    assert shifted == pytest.approx(data.query("arm == 1").y.isna().mean())
    with pytest.raises(bn.DataError, match="at least two with an outcome"):
        compare(DATA.assign(y=DATA.y.mask((DATA.arm == 0) & (DATA.site > 1))), missing="model")


def test_a_pair_with_a_lost_cluster_stays():
    data = with_losses(make_trial(*["01"] * 8)).assign(y=lambda d: d.y.mask(d.site == 4))
    fit = compare(data, strata="stratum", **LINEAR)
    assert len(fit.data) == len(data)
    assert np.isfinite(numbers(fit)).all()


@cache
def bayesian():
    return compare(
        DATA, covariates=["age", "sex"], missing="model", nuisance=bn.Bayes(draws=100, formula="age"), folds=2
    )


def test_the_observation_model_is_a_nuisance_like_any_other(tmp_path):
    fit = bayesian()
    assert list(fit.diagnostics()["nuisance"].unique()) == ["outcome", "observation"]
    training = fit.predictions["fold"] != 0
    assert len(fit.posterior()["observed_data"]["outcome"]) == DATA.y[training].count()
    assert fit.posterior("observation")["observed_data"]["outcome"].values.mean() == DATA.y[training].notna().mean()
    assert "sd_spline" in fit.posterior("observation")["posterior"]  # the outcome's formula is not shared
    assert "Observation: overlap" in [axes.get_title() for axes in fit.plot_diagnostics().axes]
    loaded = bn.load(fit.save(tmp_path / "fit", rows=True))
    assert (loaded.summary(), loaded.data["y"].isna().sum()) == (fit.summary(), DATA.y.isna().sum())
    with pytest.raises(bn.DataError, match="Run the analysis again"):
        loaded.tipping_point()


def test_prior_sensitivity_reaches_the_observation_model():
    fit = compare(DATA, covariates=["age"], missing="model", nuisance="linear", folds=2)
    shifts = fit.prior_sensitivity([1, 0.01]).tidy().groupby("prior")["shift"].agg(lambda own: own.abs().max())
    assert shifts["all x 1"] == 0 < shifts["all x 0.01"]


def test_a_folds_losses_cannot_change_its_own_chances():
    before = compare(DATA, **LINEAR).predictions
    inside = before["fold"] == 0
    after = compare(DATA.assign(y=DATA.y.mask(inside & (DATA.age > 1))), **LINEAR).predictions
    pd.testing.assert_frame_equal(before[inside], after[inside])
    assert not np.allclose(before["chance_observed"][~inside], after["chance_observed"][~inside])


def test_row_order_and_units_do_not_matter():
    data = DATA.assign(age=DATA.age.mask(DATA.index % 9 == 0))
    fit, other = compare(data, **LINEAR), compare(data[::-1].assign(y=lambda d: 10 * d.y), **LINEAR)
    assert difference(other).estimate == pytest.approx(10 * difference(fit).estimate)
    assert other.tipping_point().points()["shift"][0] == pytest.approx(
        10 * fit.tipping_point().points()["shift"][0], 1e-3
    )


@pytest.mark.parametrize(("arm", "sign"), [(None, 1), (1, 1), (0, -1)])
def test_a_shift_moves_the_estimate_by_the_share_lost(arm, sign):
    fit, rows = bayesian(), DATA[DATA.arm == (sign > 0)]
    for weighting, share in (("individual", rows.y.isna()), ("cluster", rows.y.isna().groupby(rows.site).mean())):
        table = fit.tipping_point(arm, [-1, 0, 2], weighting=weighting).tidy()
        expected = difference(fit, weighting).estimate + sign * share.mean() * table["shift"]
        np.testing.assert_allclose(table["estimate"], expected)
        assert table["std_error"][1] == pytest.approx(difference(fit, weighting).std_error)


def test_at_the_tipping_point_the_p_value_is_the_level():
    fit = bayesian()
    tipping = fit.tipping_point(level=0.9)
    turn = tipping.points()["shift"].item()
    assert fit.tipping_point(shifts=[turn]).tidy()["p_value"].item() == pytest.approx(0.1, abs=1e-4)
    assert f"{abs(turn):.3g}" in repr(tipping)
    assert f"Turns at {turn:.3g}" in tipping.plot().axes[0].get_title()
    assert "under every shift from 0 to" in repr(fit.tipping_point(shifts=[abs(turn) / 9], level=0.9))


def test_the_largest_shifts_of_a_binary_outcome_are_the_best_and_worst_cases():
    data = DATA.assign(y=(DATA.y > 5).where(DATA.y.notna()))
    table, treated = compare(data, missing="model").tipping_point(shifts=[-5, 5]).tidy(), data.y[data.arm == 1]
    assert table["estimate"].diff().iloc[-1] == pytest.approx(treated.isna().mean())


def test_periods_baselines_and_rows_of_many_people():
    data = with_losses(make_trial("00 01 " * 6, periods=2)).assign(n=3)
    data = data.assign(y=(data.y - 3).round().clip(0, 3))
    fit = compare(data, period="month", trials="n", **LINEAR)
    assert "y at baseline" in said(fit)
    assert difference(fit).estimate == pytest.approx(
        difference(compare(data.assign(y=data.y / 3), period="month", **LINEAR)).estimate
    )


def test_heavy_weights_warn_and_ordinary_ones_do_not():
    trial = bn.simulate.cluster_trial(lost=0.25, seed=2)
    quick = trial.arguments | {"missing": "model", "nuisance": "linear", "covariates": ["x1"]}
    assert bn.cluster_trial(trial.data, **quick).notes == ()

    data = bn.simulate.cluster_trial(seed=2).data
    kept = np.random.default_rng(0).random(len(data)) < np.where(data.x1 > -0.3, 0.06, 1)
    with ignoring():
        assert "A few people carry most of the weight" in said(
            bn.cluster_trial(data.assign(y=data.y.where(kept)), **quick)
        )
        together = trial.data.assign(x1=trial.data.x1.where(trial.data.y.notna()))
        assert "x1 is blank almost only where the outcome is" in said(bn.cluster_trial(together, **quick))
