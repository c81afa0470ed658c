"""bn.interference against enumeration, Kaplan-Meier and known truths, with each kind of nuisance and policy."""

from itertools import product

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.utils import restricted_mean_survival_time
from scipy import stats
from scipy.special import logit
from sklearn.linear_model import LinearRegression, LogisticRegression

import bayesnuis as bn
from bayesnuis.methods.interference import sums as policy_sums
from bayesnuis.survival import held_out
from tests.helpers import NUMBERS, numbers
from tests.methods.interference.example import make_cohort, policies, strict

DATA = make_cohort(ties=True)
FACTUAL = {"policy": {"tpb": [0]}, "propensity": 0.5}
KAPLAN_MEIER = {"survival": "kaplan_meier", "censoring": "kaplan_meier", "folds": 1}


@pytest.fixture(scope="module")
def fit():
    return policies(DATA)


@pytest.mark.parametrize("bounded", [True, False])
def test_type_b_matches_a_sum_over_every_allocation(bounded):
    data, alpha = make_cohort(20, (1, 5)), 0.3
    data = data.assign(fold=data.bari % 2, chance=np.where(data.sex, 0.4, 0.6))
    size = data.groupby("bari")["shot"].transform("size")

    def features(rows, shot):
        shot = pd.Series(shot, rows.index)
        share = (shot.groupby(rows.bari).transform("sum") - shot) / np.maximum(size[rows.index] - 1, 1)
        return np.column_stack([rows.age, rows.sex, np.log(size[rows.index]), shot, share])

    parts = []
    for _, rows in data.groupby("bari"):
        train = data[data.fold != rows.fold.iloc[0]]
        model = LinearRegression().fit(features(train, train.shot), train.score)
        mean, seen = np.zeros(2), rows.shot.to_numpy()
        for shot in map(np.array, product([0, 1], repeat=len(rows))):
            own, predicted = np.where(shot, alpha, 1 - alpha), model.predict(features(rows, shot))
            mean += [own.prod() * predicted.mean(), np.mean(shot * own.prod() / own * predicted)]
        own = np.where(seen, alpha, 1 - alpha)
        ratio = own.prod() / np.where(seen, rows.chance, 1 - rows.chance).prod()
        weights = np.array([np.full(len(rows), ratio), seen * ratio / own]) / len(rows)
        parts.append([mean, weights @ (rows.score - model.predict(features(rows, seen))), weights.sum(axis=1)])

    def solve(parts):
        mean, residual, weight = np.sum(parts, axis=0)
        return mean / len(parts) + residual / (weight if bounded else len(parts))

    changes = solve(parts) - np.array([solve(parts[:i] + parts[i + 1 :]) for i in range(len(parts))])
    arguments = {"outcome": "score", "policy": {"type_b": alpha}, "propensity": "chance", "folds": "fold"}
    result = policies(data, **arguments, nuisance=LinearRegression(), bounded=bounded)
    np.testing.assert_allclose(numbers(result)[:2], np.column_stack([solve(parts), np.sqrt((changes**2).sum(axis=0))]))
    weight = np.array(parts)[:, 2]
    np.testing.assert_allclose(result.weights()["mean_weight"][:2], weight.mean(axis=0))
    np.testing.assert_allclose(result.weights()["effective_clusters"][:2], weight.sum(0) ** 2 / (weight**2).sum(0))


@pytest.mark.parametrize("rounding", [None, 1, 0])
def test_product_limit_curves_give_kaplan_meier_and_its_area(rounding):
    data = make_cohort(50, (3, 3), ties=True)
    data = data if rounding is None else data.round({"days": rounding})
    times = [0, 0.01, 1, 1.55, 3]
    result = policies(data, **FACTUAL, **KAPLAN_MEIER, times=times, censoring_floor=0)
    curve = lifelines.KaplanMeierFitter().fit(data.days, data.ill)
    risks = result.tidy().query("term == 'risk'")["estimate"]
    np.testing.assert_allclose(risks, 1 - curve.survival_function_at_times(times), atol=1e-10)
    areas = result.restricted_mean().query("term == 'restricted_mean'")["estimate"]
    steps = curve.survival_function_.iloc[:, 0]
    expected = [steps.to_numpy() @ np.diff(np.minimum([*steps.index, 9], time)) for time in times]
    np.testing.assert_allclose(areas, expected, atol=1e-10)
    assert areas.iloc[-1] == pytest.approx(restricted_mean_survival_time(curve, 3), rel=0.02)


def test_thinning_a_step_curve_changes_little(monkeypatch):
    data = make_cohort(400)  # about 900 steps
    exact = numbers(policies(data, **FACTUAL, survival="cox", censoring="cox"))
    monkeypatch.setattr(held_out, "_EXACT_ENTRIES", 0)
    np.testing.assert_allclose(numbers(policies(data, **FACTUAL, survival="cox", censoring="cox")), exact, atol=1e-3)


def test_large_clusters_in_blocks_match_every_share_evaluated(monkeypatch):
    data = make_cohort(12, (30, 34))
    usual = numbers(policies(data))
    monkeypatch.setattr(policy_sums, "_SHARES", 40)
    monkeypatch.setattr(policy_sums, "_ENTRIES", 300)
    np.testing.assert_allclose(numbers(policies(data)), usual, atol=1e-5)


@pytest.mark.parametrize("nuisance", [bn.Bayes(draws=200), LogisticRegression()])
def test_without_censoring_the_factual_risk_is_the_mean_of_cluster_means(nuisance):
    data = DATA.assign(ill=1)
    result = policies(data, policy={"tpb": [0]}, nuisance=nuisance, small_sample="none", times=[2])
    means = data.assign(risk=data.days <= 2, area=np.minimum(data.days, 2)).groupby("bari")[["risk", "area"]].mean()
    for table, name in ((result.tidy(), "risk"), (result.restricted_mean(), "area")):
        assert table[NUMBERS].iloc[0].tolist() == pytest.approx([means[name].mean(), means[name].sem(ddof=0)])


def test_simulated_truths_are_the_published_ones():
    truth = bn.simulate.interference(3, policy={"type_b": [0.3, 0.5], "cips": [2], "tpb": [0, 0.6]}).truth
    risks = truth.query("time == 0.3 and term in ('risk', 'risk_treated', 'risk_untreated')")["truth"]
    expected = [44.42, 17.64, 55.89, 33.42, 14.78, 52.06, 20.20, 11.65, 47.37, 27.60, 13.44, 49.95, 19.54, 11.48, 47.15]
    np.testing.assert_allclose(100 * risks, expected, atol=0.011)
    assert truth.query("term == 'overall' and policy == 'type_b'")["truth"].round(3).tolist() == [0.110, 0.111]


@pytest.mark.parametrize(("generator", "clusters"), [(bn.simulate.interference, 1500), (bn.simulate.cholera, 3000)])
def test_a_large_study_recovers_the_truth(generator, clusters):
    study = generator(clusters, policy={"type_b": [0.45, 0.6], "cips": [1, 2], "tpb": [0, 0.3]})
    table = policies(study.data, **study.arguments).tidy(0.999, simultaneous="all").merge(study.truth)
    assert len(table) == 66
    assert table["truth"].between(table["conf_low"], table["conf_high"]).all()


@pytest.mark.parametrize(
    "curve",
    [
        "cox",
        "weibull",
        lifelines.CoxPHFitter(strata=["sex"]),
        lifelines.LogNormalAFTFitter(),
        lifelines.NelsonAalenFitter(),
        lifelines.ExponentialFitter(),
        lifelines.AalenAdditiveFitter(),
        LogisticRegression(),
    ],
    ids=lambda curve: curve if isinstance(curve, str) else type(curve).__name__,
)
def test_other_curves_agree_with_the_bayesian_ones(fit, curve):
    other = policies(DATA, survival=curve, censoring=curve)
    assert (np.abs(numbers(other) - numbers(fit)) < numbers(fit)[:, 1:]).all()
    assert other.predictions["risk_at_2"].mean() == pytest.approx(fit.predictions["risk_at_2"].mean(), abs=0.06)
    with pytest.raises(bn.DataError, match="no PyMC model"):
        other.posterior("survival")


@pytest.mark.parametrize("strata", [None, ["sex"]])
def test_cox_predictions_stay_with_their_rows(strata):
    data = make_cohort(150, (4, 4))
    result = policies(data, **FACTUAL, survival=lifelines.CoxPHFitter(strata=strata), folds=1, times=[1e-9, 2])
    share = (data.groupby("bari")["shot"].transform("sum") - data.shot) / 3
    table = data[["age", "sex", "shot"]].assign(share=share, both=share * data.shot)
    cox = lifelines.CoxPHFitter(strata=strata)
    cox.fit(table.assign(days=np.minimum(data.days, 2), ill=data.ill * (data.days <= 2)), "days", "ill")
    expected = 1 - cox.predict_survival_function(table).iloc[-1][data.index]
    np.testing.assert_allclose(result.predictions["risk_at_2"], expected, atol=0.005)
    assert (result.predictions["risk_at_1e-09"] == 0).all()


@pytest.mark.parametrize("outcome", [{}, {"outcome": "ill"}], ids=["censored", "binary"])
def test_the_ensemble_agrees_with_the_bayesian_model(outcome):
    usual, stack = (policies(DATA, **outcome, nuisance={"model": m, "draws": 100}) for m in ("bayes", "ensemble"))
    assert np.median(np.abs(numbers(stack) - numbers(usual))[:, 0] / numbers(usual)[:, 1]) < 0.5
    assert "boosted trees" in " ".join(stack.summary().split())
    assert "sd_cluster" in stack.posterior("propensity")["posterior"]


def test_row_order_labels_and_units_change_nothing(fit):
    changed = DATA.assign(bari=DATA.bari.map("B{:03}".format), shot=DATA.shot.map({0: "no", 1: "yes"}))
    changed = changed.assign(ill=DATA.ill == 1, age=12 * DATA.age + 500, days=8 * DATA.days).sample(
        frac=1, random_state=0
    )
    other = policies(changed, treated="yes", times=[16, 8], n_jobs=2)
    np.testing.assert_allclose(numbers(other), numbers(fit), atol=1e-6)
    np.testing.assert_allclose(other.restricted_mean()[NUMBERS], 8 * fit.restricted_mean()[NUMBERS], atol=1e-5)
    np.testing.assert_allclose(other.predictions["propensity"][DATA.index], fit.predictions["propensity"], atol=1e-6)


def test_held_out_outcomes_do_not_reach_their_own_predictions(fit):
    held = fit.predictions["fold"] == 0
    other = policies(DATA.assign(days=DATA.days.mask(held, 0.5), ill=DATA.ill.mask(held, 1)))
    pd.testing.assert_frame_equal(other.predictions[held], fit.predictions[held], atol=1e-6)


def test_repeats_average_the_splits():
    arguments = {"outcome": "score", "nuisance": LinearRegression(), "propensity": 0.5, "bounded": False}
    both = policies(DATA, **arguments, repeats=2)
    each = [policies(DATA.assign(fold=both.predictions[f"fold_{r}"]), **arguments, folds="fold") for r in (0, 1)]
    np.testing.assert_allclose(numbers(both)[:, 0], np.mean([numbers(one)[:, 0] for one in each], axis=0))


def test_effects_are_differences_of_risks(fit):
    table = fit.tidy().set_index(["term", "policy", "parameter", "time"])
    for term, first, second in [
        ("direct", ("risk_treated", "cips", 2, 1), ("risk_untreated", "cips", 2, 1)),
        ("overall", ("risk", "type_b", 0.4, 2), ("risk", "type_b", 0.5, 2)),
        ("spillover_treated", ("risk_treated", "tpb", 0.3, 2), ("risk_treated", "tpb", 0, 2)),
        ("spillover_untreated", ("risk_untreated", "cips", 2, 1), ("risk_untreated", "cips", 1, 1)),
    ]:
        row = fit.contrast({first: 1, second: -1}).drop(columns="term").iloc[0]
        np.testing.assert_allclose(row, table.loc[(term, *first[1:])])
    np.testing.assert_allclose(np.diag(fit.vcov()), table["std_error"] ** 2)


def test_references_are_chosen_as_documented():
    def contrasted(**arguments):
        table = policies(DATA, outcome="score", nuisance=LinearRegression(), propensity=0.5, **arguments).tidy()
        return table.query("term == 'overall'")[["policy", "parameter"]].to_numpy().tolist()

    assert contrasted(policy={"type_b": np.arange(0.1, 0.35, 0.1), "cips": [2, 3]}) == [
        ["type_b", 0.1],
        ["type_b", 0.3],
    ]
    assert contrasted(policy={"cips": [2], "tpb": [0, 0.5]}, reference={"cips": 3}) == [["cips", 2], ["tpb", 0.5]]
    assert contrasted(policy={"type_b": [0.3], "tpb": [0]}, reference=0.5) == [["type_b", 0.3], ["tpb", 0]]


def test_limits_are_logit_for_risks_and_bands_widen_them(fit):
    table, bands, whole = fit.tidy(), fit.tidy(simultaneous=True), fit.tidy(simultaneous="all")
    row = table.iloc[0]
    half = stats.t.ppf(0.975, row["df"]) * row["std_error"] / (row["estimate"] * (1 - row["estimate"]))
    assert logit([row["conf_low"], row["conf_high"]]) == pytest.approx(
        logit(row["estimate"]) + half * np.array([-1, 1])
    )
    assert ((whole["conf_low"] < bands["conf_low"]) & (bands["conf_low"] < table["conf_low"])).all()
    assert table["p_value"].isna().tolist() == table["term"].str.startswith("risk").tolist()
    plain = fit.with_correction("none").tidy()
    np.testing.assert_allclose(plain["conf_high"] - plain["estimate"], 1.959964 * plain["std_error"], rtol=1e-6)
    middle = fit.with_correction("kauermann_carroll").tidy()["std_error"]
    assert plain["std_error"].mean() < middle.mean() < table["std_error"].mean()


def test_a_policy_of_ones_own_reproduces_type_b():
    def in_full(alpha, cluster):
        own = np.where(cluster.treated, alpha, 1 - alpha)
        law = np.outer([1 - alpha, alpha], stats.binom.pmf(range(cluster.size), cluster.size - 1, alpha))
        return {
            "law": [law] * cluster.size,
            "log_probability": np.log(own.prod()),
            "log_others": np.log(own.prod() / own),
        }

    def by_chances(alpha, cluster):
        return alpha + 0 * cluster.covariates["age"]

    own = {rule.__name__: bn.Policy(rule, [0.4, 0.5]) for rule in (in_full, by_chances)}
    values = numbers(policies(DATA, policy={"type_b": [0.4, 0.5]} | own)).reshape(3, -1)
    np.testing.assert_allclose(values[1:], values[[0, 0]])


def test_a_policy_built_on_the_estimated_propensity_warns():
    result = policies(DATA, policy={"half": bn.Policy(lambda share, cluster: share * cluster.propensity, [0.9])})
    assert any("treat its chances as fixed" in note for note in result.notes)


def test_plots_have_a_panel_for_each_policy_and_term(fit):
    assert sum(axes.has_data() for axes in fit.plot().axes) == 21
    (axes,) = fit.plot("time", terms="direct", policy="cips").axes
    expected = fit.tidy().query("term == 'direct' and policy == 'cips' and parameter == 1")
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected[["time", "estimate"]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("days", "Difference in risk")


def test_an_ordinary_study_raises_no_warning():
    result = strict(make_cohort(150))
    assert result.diagnostics()["ok"].all()
    assert set(result.diagnostics()["nuisance"]) == {"propensity", "survival", "censoring"}
    assert result.diagnostics().query("nuisance == 'survival'")["held_out_r2"].gt(0).all()
