"""Standardised means, the balance of covariates, and the average of least variance, against literal versions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesnuis as bn
from estimators.core.inference import Inference, precision_weighted
from estimators.wedge.mean_model import MeanModel
from tests.helpers import ignoring
from tests.wedge.trials import COLUMNS, analyse, make_trial

BINARY = make_trial(12, people=12, family="binary", seen=0.8, never=True, seed=2)
NUMBERS = make_trial(12, people=5, seen=0.7, never=True, seed=4)
gee = partial(bn.stepped_wedge_gee, **COLUMNS, covariates=["age"])


def jackknife(statistic, data):
    replicates = np.array([statistic(data[data.ward != ward]) for ward in data.ward.unique()])
    return np.sqrt((len(replicates) - 1) * replicates.var(axis=0))


def standardised(data):
    """Equation 7 with an effect for each period: (untreated, treated) in months 2 to 4, and then overall."""
    formula = "y ~ 0 + C(month) + age + " + " + ".join(f"I(on * (month == {month}))" for month in (2, 3, 4))
    model = smf.glm(formula, data, family=sm.families.Binomial()).fit(tol=1e-12)
    pairs = np.array([[model.predict(data.assign(month=j, on=on)).mean() for on in (0, 1)] for j in (2, 3, 4)])
    return np.append(pairs, pairs.mean(axis=0))


def test_risks_and_a_function_of_them_match_g_computation_by_statsmodels():
    fit = gee(BINARY, family="binomial", effect="period", scale="odds_ratio")
    means = fit.means()
    assert means["term"].tolist() == ["untreated", "treated"] * 4
    assert means["period"].fillna(0).tolist() == [2, 2, 3, 3, 4, 4, 0, 0]
    np.testing.assert_allclose(means["estimate"], standardised(BINARY), rtol=1e-7)
    np.testing.assert_allclose(means["std_error"], jackknife(standardised, BINARY), rtol=1e-5)
    assert means["conf_low"].gt(0).all()

    plain = fit.with_correction("none")
    odds = plain.means(compare=lambda treated, untreated: treated / (1 - treated) / untreated * (1 - untreated))
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(odds[columns][:3], plain.tidy()[columns][:3], rtol=1e-6)


@pytest.mark.parametrize("effect", ["constant", "duration", "period", "saturated"])
@pytest.mark.parametrize("strata", [None, "half"])
@pytest.mark.parametrize(
    "run",
    [partial(gee, family="binomial"), partial(bn.stepped_wedge_lmm, **COLUMNS), partial(analyse, correlation="bayes")],
    ids=["gee", "lmm", "bayes"],
)
def test_the_overall_means_differ_by_the_average_effect(run, strata, effect):
    with ignoring(".*"):
        data = make_trial(24, people=10, family="binary", never=True, seed=1).assign(half=lambda d: d.ward > 12)
        fit = run(data, effect=effect, strata=strata, small_sample="df")
    untreated, treated = fit.means()["estimate"].tail(2)
    assert treated - untreated == pytest.approx(fit.tidy()["estimate"].iloc[-1])


@pytest.mark.parametrize("name", ["jackknife", "none"])
def test_the_means_of_differences_are_the_outcomes_less_their_effects(name):
    def literal(data):
        with ignoring(".*"):
            effects = analyse(data, effect="period", correlation=["independence"], small_sample="none").tidy()
        effects = effects.dropna(subset="period").set_index("period")["estimate"]
        cells = data[data.month > 1].groupby(["ward", "month"], as_index=False).mean()
        untreated = (cells.y - cells.on * cells.month.map(effects)).groupby(cells.month).mean()
        pairs = np.column_stack([untreated, untreated + effects])
        return np.append(pairs, pairs.mean(axis=0))

    fit = analyse(NUMBERS, effect="period", correlation=["independence"], small_sample=name)
    np.testing.assert_allclose(fit.means()["estimate"], literal(NUMBERS))
    if name == "jackknife":
        np.testing.assert_allclose(fit.means()["std_error"], jackknife(literal, NUMBERS))
    gaps = fit.means(compare=lambda treated, untreated: treated - untreated)
    np.testing.assert_allclose(gaps["std_error"], fit.tidy()["std_error"], rtol=1e-6)


@pytest.mark.parametrize("run", [partial(analyse, correlation="bayes"), partial(gee, family="binomial")])
def test_the_sandwich_of_the_means_nears_their_jackknife(run):
    fit = run(make_trial(60, family="binary", never=True))
    ratios = fit.with_correction("mancl_derouen").means()["std_error"] / fit.means()["std_error"]
    np.testing.assert_allclose(ratios, 1, atol=0.03)


def test_slight_deletions_of_a_large_trial_give_the_same_errors(monkeypatch):
    """What one step leaves out shrinks with the clusters: it is 0.4% with 60."""
    data = make_trial(240, people=2, never=True)
    data["age"] += data.ward % 3
    exact = gee(data).means()["std_error"]
    monkeypatch.setattr(MeanModel, "large", True)
    np.testing.assert_allclose(gee(data).means()["std_error"], exact, rtol=2e-3)


def test_a_mean_that_rests_on_one_cluster_has_no_standard_error():
    with ignoring(".*"):
        means = gee(NUMBERS.query("start != 2 or ward == 1"), effect="saturated").means()
    lone = means["period"].isna() | (means["period"] - means["duration"] == 1)
    assert means["std_error"].isna().tolist() == lone.tolist()


def test_means_are_saved_and_the_balance_only_with_the_rows(tmp_path):
    fit = gee(NUMBERS, effect="period")
    loaded = bn.load(fit.save(tmp_path / "fit"))
    pd.testing.assert_frame_equal(loaded.with_correction("df").means(0.9), fit.with_correction("df").means(0.9))
    pd.testing.assert_frame_equal(bn.load(fit.save(tmp_path / "rows", rows=True)).balance(), fit.balance())
    for call, message in [
        (loaded.balance, "rows=True"),
        (partial(fit.means, compare="ratio"), "not a function"),
        (partial(fit.means, compare=lambda a, b: np.log(-abs(a))), "compare gives"),
        (partial(gee(NUMBERS).means, compare=np.divide), "only a difference can be pooled"),
        (gee(NUMBERS, covariates=[]).balance, "no covariates"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            call()


def test_balance_is_a_regression_on_treatment_within_periods_and_strata():
    data = make_trial(16, seen=0.7, never=True).assign(
        half=lambda d: d.ward > 8, sex=lambda d: np.where(d.sex, "f", "m")
    )
    data.loc[::7, "age"] = np.nan
    fit = gee(data.sample(frac=1, random_state=0), covariates=["age", "sex"], strata="half", missing="model")
    table = fit.balance().fillna({"period": 0}).set_index(["covariate", "period"])
    assert table.index.unique("covariate").tolist() == ["age", "sex=f", "sex=m"]
    slope = smf.ols("age ~ C(month) * half + on", data).fit().params["on"]
    assert table.loc[("age", 0), "standardised"] == pytest.approx(slope / data.age.std(ddof=0))
    shares = (data.sex == "f")[data.month == 3].groupby(data.on).mean()
    plain = gee(data, covariates=["sex"]).balance().query("covariate == 'sex=f' and period == 3")
    np.testing.assert_allclose(plain[["untreated", "treated"]].iloc[0], shares)
    np.testing.assert_allclose(fit.plot_balance().axes[0].lines[-1].get_xdata(), table["standardised"][:, 0])


def test_the_most_precise_mean_of_repeated_measures_is_an_intercept_given_their_differences():
    values = np.random.default_rng(0).normal(size=(15, 3)) @ [[1, 0.5, 0], [0, 2, 1], [0, 0, 3]]
    means = Inference(values.mean(axis=0), (values - values.mean(axis=0)) / np.sqrt(15 * 14), np.full(3, 14.0))
    peer, best = sm.OLS(values[:, 0], sm.add_constant(np.diff(values))).fit(), precision_weighted(means)
    np.testing.assert_allclose(
        [*best.estimate, *best.std_error, *best.df], [peer.params[0], peer.bse[0], peer.df_resid]
    )


def test_the_average_by_precision_and_its_warnings():
    data = make_trial(48, never=True)
    fit = gee(data, effect="duration", small_sample="none")
    weights = np.linalg.solve(fit.vcov(), np.ones(3))
    pd.testing.assert_frame_equal(
        fit.average("precision")[["estimate"]], fit.contrast(weights / weights.sum())[["estimate"]]
    )
    growing = data.assign(y=data.y + 2 * (data.month - data.start).clip(lower=0).fillna(0))
    with pytest.warns(bn.BayesnuisWarning, match="The effects differ"):
        gee(growing, effect="duration").average("precision")
    with pytest.warns(bn.BayesnuisWarning, match="learned from only 12 clusters"):
        gee(NUMBERS, effect="period").average("precision")


def test_gee_within_cluster_periods_is_exchangeable_in_each_and_robust_only_for_clusters_covariates():
    data = BINARY.assign(beds=lambda d: d.ward % 5, cell=lambda d: 10 * d.ward + d.month)
    fit = gee(data, covariates=["beds"], family="binomial", correlation="cluster_period")
    within, between = fit.icc()
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params, structure.update = within, lambda _: None
    peer = smf.gee("y ~ 0 + C(month) + on + beds", "cell", data, family=sm.families.Binomial(), cov_struct=structure)
    peer = peer.fit(ctol=1e-10)
    np.testing.assert_allclose(fit.coefficients()["estimate"], peer.params, atol=1e-7)
    errors = pd.Series(np.asarray(peer.resid_pearson), data.index)
    cells = errors.groupby(data.cell)
    products = (cells.sum() ** 2).sum() - (errors**2).sum()
    assert (within, between) == pytest.approx(
        (products / (cells.size() * (cells.size() - 1)).sum() / (errors**2).mean(), 0)
    )
    with pytest.warns(bn.BayesnuisWarning, match='varies within a cluster \\("age"\\)'):
        gee(data, covariates=["age", "beds"], family="binomial", correlation="cluster_period")
