"""`bn.cluster_trial` against textbook tests and known truth, and what it refuses or warns of."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from tests.helpers import ignoring, numbers
from tests.methods.cluster_trial.example import COLUMNS, compare, make_trial

TWO, PAIRS, THREE = make_trial("01" * 6), make_trial(*["01"] * 10), make_trial("012" * 5)
BINARY = TWO.assign(y=1 * (TWO.y > 4.5))
QUICK = {"nuisance": bn.Bayes(draws=100), "folds": 3}


def row(fit, term="difference", weighting="cluster", **keys):
    table = fit.tidy().query("term == @term and weighting == @weighting")
    for key, value in keys.items():
        table = table[table[key] == value]
    return table.squeeze()


def site_means(data, arm):
    return data[data.arm == arm].groupby("site").y.mean().to_numpy()


@pytest.mark.parametrize("correction", ["auto", "kauermann_carroll"])
def test_the_cluster_weighting_is_the_t_test_on_cluster_means(correction):
    for data, strata, test in ((TWO, None, stats.ttest_ind), (PAIRS, "stratum", stats.ttest_rel)):
        found = row(bn.cluster_trial(data, **COLUMNS, strata=strata, small_sample=correction))
        expected = test(site_means(data, 1), site_means(data, 0))
        assert found[["df", "p_value"]].tolist() == pytest.approx([expected.df, expected.pvalue])
        assert found[["conf_low", "conf_high"]].tolist() == pytest.approx(list(expected.confidence_interval()))


def test_the_joint_test_in_blocks_is_hotellings():
    data = make_trial(*["012"] * 8)
    changes = np.column_stack([site_means(data, arm) - site_means(data, 0) for arm in (1, 2)])
    square = 8 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    fit = compare(data, strata="stratum", control=0)
    found = fit.test().query("test == 'arms' and weighting == 'cluster'").squeeze()
    assert found["p_value"] == pytest.approx(stats.f.sf(square * 6 / 14, 2, 6))
    together, alone = (fit.tidy(simultaneous=own).query("term == 'difference'") for own in (True, False))
    bonferroni = fit.tidy(0.975).query("term == 'difference'")
    assert ((alone["conf_high"] < together["conf_high"]) & (together["conf_high"] < bonferroni["conf_high"])).all()


def test_counts_out_of_totals_equal_their_people_and_rates_follow_their_unit():
    counted = BINARY.groupby(["site", "arm", "sex"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    for arguments in ({}, {"covariates": ["sex"], "nuisance": "linear"}):
        fit = compare(counted, trials="n", **arguments)
        np.testing.assert_allclose(numbers(fit), numbers(compare(BINARY, **arguments)), rtol=1e-9)
    days, years = (
        compare(counted.assign(t=counted.n * k), exposure="t", covariates=["sex"], **QUICK) for k in (365, 1)
    )
    assert "Poisson" in days.summary()
    assert "odds_ratio" not in days.tidy()["term"].tolist()
    assert row(days, "ratio")["estimate"] == pytest.approx(row(years, "ratio")["estimate"], rel=1e-4)
    assert 365 * row(days)["std_error"] == pytest.approx(row(years)["std_error"], rel=1e-3)


def test_the_binomial_model_predicts_as_the_logistic_one_does_on_the_same_people():
    trial = bn.simulate.cluster_trial(outcome="binary", covariates="linear", size=60)
    people = trial.data.assign(x=trial.data.x1.round().clip(-2, 2)).rename(columns={"cluster": "site"})
    counted = people.groupby(["site", "arm", "x"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    given = QUICK | {"covariates": ["x"], "nuisance": bn.Bayes(draws=200, formula="x")}
    ours = counted.assign(p=compare(counted, trials="n", **given).predictions["prediction"])
    expected = people.assign(q=compare(people, **given).predictions["prediction"]).merge(ours, on=["site", "x"])
    np.testing.assert_allclose(expected.p, expected.q, atol=0.02)


def test_each_subgroup_is_a_table_of_its_own_and_they_covary():
    fit = compare(TWO, by="sex")
    for sex in (0, 1):
        own = fit.tidy().query("subgroup == @sex").drop(columns="subgroup").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, compare(TWO[TWO.sex == sex]).tidy().drop(columns="subgroup"))
    gaps = TWO.groupby(["arm", "site", "sex"]).y.mean().unstack().diff(axis="columns")[1]
    found = fit.test().query("test == 'interaction' and weighting == 'cluster'")["p_value"].item()
    assert found == pytest.approx(stats.ttest_ind(gaps[1], gaps[0]).pvalue)


def test_a_subgroup_that_cannot_be_estimated_is_named_and_stops_no_other():
    data = TWO.assign(kind=np.where(TWO.site.isin([1, 2, 3]), "rare", "usual"))
    with pytest.warns(bn.BayesnuisWarning, match="cannot be estimated where kind is rare"):
        fit = bn.cluster_trial(data, **COLUMNS, by="kind", covariates=["age"], nuisance="linear")
    assert np.isnan(row(fit, subgroup="rare")["estimate"])
    assert row(fit, subgroup="usual")["std_error"] > 0
    assert "n/a" in fit.summary()
    assert fit.plot().axes


def test_a_stratum_that_lacks_an_arm_is_named_and_left_out_of_that_comparison_only():
    data = make_trial("001122", "001122", "0011", "22")
    with pytest.warns(bn.BayesnuisWarning) as caught:
        fit = bn.cluster_trial(data, **COLUMNS, strata="stratum", control=0)
    assert any("arm = 2 with the control" in str(own.message) and "stratum 3, 4" in str(own.message) for own in caught)
    for arm, last in ((1, 3), (2, 2)):
        alone = compare(data[data.stratum <= last], strata="stratum", control=0)
        assert row(fit, arm=arm)[["estimate", "std_error"]].tolist() == pytest.approx(
            row(alone, arm=arm)[["estimate", "std_error"]].tolist()
        )


def test_a_lone_small_stratum_keeps_its_weight_and_is_pooled_for_the_variance():
    data = make_trial("000111", "00001111", "01")
    fit = bn.cluster_trial(data, **COLUMNS, strata="stratum")
    by_stratum = data.groupby(["stratum", "arm", "site"]).y.mean().groupby(["stratum", "arm"]).mean().unstack()
    assert row(fit)["estimate"] == pytest.approx(np.average(by_stratum[1] - by_stratum[0], weights=[6, 8, 2]))
    pooled = compare(data.assign(stratum=data.stratum.replace(3, 1)), strata="stratum")
    assert row(fit)["std_error"] == pytest.approx(row(pooled)["std_error"])
    assert "stratum 3 is the only stratum" in " ".join(fit.notes)


def test_a_factorial_trial_has_the_effects_of_the_saturated_regression_on_cluster_means():
    data = make_trial("0123" * 4).assign(a=lambda d: d.arm // 2, b=lambda d: np.where(d.arm % 2, "new", "old"))
    fit = compare(data, treatment=["a", "b"], control={"b": "old"})
    means = data.groupby("site").agg(y=("y", "mean"), arm=("arm", "first"))
    peer = smf.ols("y ~ a * b", means.assign(a=means.arm // 2 - 0.5, b=means.arm % 2 - 0.5)).fit()
    for term, name in (("main_effect", "a"), ("main_effect", "b"), ("interaction", "a:b")):
        found = row(fit, term, arm=name)[["estimate", "std_error", "df"]].tolist()
        assert found == pytest.approx([peer.params[name], peer.bse[name], 12])
    incomplete = compare(data[data.arm < 3], treatment=["a", "b"], control={"b": "old"})
    assert "no main effects" in " ".join(incomplete.notes)


def test_a_crossover_compares_each_cluster_with_itself():
    data = make_trial("01 10 " * 6, periods=True)
    data = data.assign(y=data.y + 5 * np.sin(data.site))
    peer = smf.ols("y ~ arm + C(site) + C(month)", data.groupby(["site", "month"], as_index=False).mean()).fit()
    found = row(bn.cluster_trial(data, **COLUMNS, period="month"), weighting="cluster_period")
    assert found["estimate"] == pytest.approx(peer.params["arm"])
    assert found["std_error"] == pytest.approx(peer.bse["arm"] * np.sqrt(11 / 10))


def test_a_baseline_is_a_covariate_however_it_is_marked():
    data = make_trial("00 01 " * 10, periods=True)
    data = data.assign(y=data.y + 2 * np.sin(data.site))
    eventual = data.assign(arm=data.groupby("site").arm.transform("max"))
    fit, plain = compare(data, period="month", **QUICK), compare(data, period="month", nuisance="none")
    assert row(fit)["std_error"] < 0.5 * row(plain)["std_error"]
    assert row(plain)["estimate"] == pytest.approx(row(compare(data[data.month == 2]))["estimate"])
    np.testing.assert_array_equal(numbers(compare(eventual, period="month", baseline=1, **QUICK)), numbers(fit))
    with pytest.warns(bn.BayesnuisWarning, match="dilutes the effect: pass baseline=1"):
        bn.cluster_trial(eventual, **COLUMNS, period="month")
    assert "Compared, in order (month): 1, 2." in str(
        bn.cluster_trial(eventual, **COLUMNS, period="month", baseline=[])
    )


def test_a_cohort_is_adjusted_for_each_persons_baseline_and_their_clusters():
    data = make_trial("00 01 " * 10, periods=True)
    data = data.assign(id=data.groupby(["site", "month"]).cumcount())
    before = data[data.month == 1].assign(shared=lambda d: d.groupby("site").y.transform("mean"), own=lambda d: d.y)
    after = data[data.month == 2].merge(before[["site", "shared"]].drop_duplicates())
    after = after.merge(before[["site", "id", "own"]], how="left").assign(own=lambda d: d.own.fillna(d.shared))
    by_hand = compare(after, covariates=["shared", "own"], nuisance="linear")
    linked = compare(data, period="month", nuisance="linear", individual="id")
    assert row(linked)["estimate"] == pytest.approx(row(by_hand)["estimate"])


def test_a_model_that_predicts_only_its_training_mean_changes_nothing():
    from sklearn.dummy import DummyRegressor

    data = make_trial("000111", "00111", "01", "01")
    fit = compare(data, strata="stratum", covariates=["age"], nuisance=DummyRegressor(), repeats=2)
    np.testing.assert_allclose(numbers(fit), numbers(compare(data, strata="stratum")))


def test_folds_keep_a_pair_together_and_balance_arms():
    folds = compare(PAIRS, strata="stratum", covariates=["age"], nuisance="linear").predictions["fold"]
    assert folds.groupby(PAIRS.stratum).nunique().eq(1).all()
    data = make_trial("01" * 5, "01" * 5)
    folds = compare(data, strata="stratum", covariates=["age"], nuisance="linear").predictions["fold"]
    assert data.groupby(["stratum", "arm", folds]).site.nunique().eq(1).all()


def test_linear_adjustment_is_least_squares_on_the_other_folds():
    data = TWO.assign(fold=(TWO.site - 1) // 2 % 3)
    ours = compare(data, covariates=["age", "sex"], nuisance="linear", folds="fold").predictions
    peer = LinearRegression().fit(data.query("fold != 0")[["age", "sex", "arm"]], data.query("fold != 0").y)
    held = data.query("fold == 0")[["age", "sex", "arm"]]
    np.testing.assert_allclose(ours["under 1"][held.index], peer.predict(held.assign(arm=1)))
    np.testing.assert_allclose(ours["prediction"][held.index], peer.predict(held))


def test_relabelling_and_rescaling():
    given = {"covariates": ["age"], "nuisance": "linear", "strata": "stratum"}
    fit = compare(PAIRS, **given)
    swapped = compare(PAIRS.assign(y=10 * PAIRS.y, stratum="S" + PAIRS.stratum.astype(str)), control=1, **given)
    assert row(swapped)[["estimate", "std_error"]].tolist() == pytest.approx(
        [-10 * row(fit)["estimate"], 10 * row(fit)["std_error"]]
    )
    assert row(swapped, "ratio")["conf_low"] == pytest.approx(1 / row(fit, "ratio")["conf_high"])
    assert "ratio" not in compare(PAIRS.assign(y=-PAIRS.y)).tidy()["term"].tolist()


def test_few_or_no_events_in_an_arm():
    first = BINARY.index[BINARY.arm == 1][0]
    one = compare(BINARY.assign(y=BINARY.y.where(BINARY.arm == 0, BINARY.index == first) * 1).astype({"y": int}))
    assert np.isfinite(numbers(one)).all()
    assert one.tidy().query("term == 'mean'")["conf_low"].min() == 0
    with pytest.warns(bn.BayesnuisWarning, match="y is 0 for everyone with arm = 1"):
        none = bn.cluster_trial(BINARY.assign(y=BINARY.y * (1 - BINARY.arm)), **COLUMNS)
    assert set(none.tidy()["term"]) == {"mean", "difference"}


def test_informative_sizes_are_remarked_on_and_others_are_not():
    for informative in (True, False):
        trial = bn.simulate.cluster_trial(clusters=200, informative=informative, covariates="linear")
        summary = " ".join(bn.cluster_trial(trial.data, **trial.arguments, nuisance="linear").summary().split())
        assert ("differ by more than chance" in summary) == informative


@pytest.mark.parametrize("outcome", ["continuous", "binary", "count"])
@pytest.mark.parametrize(
    "design",
    [
        "complete",
        "paired",
        "stratified",
        "unequal",
        "three_arms",
        "factorial",
        "baseline",
        "crossover",
        "stepped_wedge",
    ],
)
def test_a_large_trial_of_every_design_finds_its_truth_without_a_warning(design, outcome):
    trial = bn.simulate.cluster_trial(design, 1200, size=12, outcome=outcome, informative=True)
    table = bn.cluster_trial(trial.data, **trial.arguments, nuisance="linear").tidy()
    found = table.merge(trial.truth)
    assert len(found) == len(table) == len(trial.truth)
    assert ((found["estimate"] - found["truth"]).abs() < 4 * found["std_error"]).all()


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (TWO.assign(arm=TWO.arm.mask(TWO.index == 0, 1)), {}, "both 0 and 1 in cluster 1 .* bn.interference"),
        (TWO.assign(stratum=TWO.sex), {"strata": "stratum"}, 'strata="stratum" is both 0 and 1 in cluster 1'),
        (make_trial("00001"), {}, r"is 1 in only one cluster \(5\)"),
        (make_trial("00", "11"), {"strata": "stratum"}, "nothing to compare"),
        (BINARY.assign(y=5 * BINARY.y, n=4), {"trials": "n"}, 'is 5 where trials="n" is 4'),
        (BINARY.assign(y=0.3 * BINARY.y, n=4), {"trials": "n"}, "looks like a proportion"),
        (BINARY.assign(n=1.5), {"trials": "n"}, "whole numbers"),
        (BINARY.assign(t=BINARY.sex), {"exposure": "t"}, 'is 1 where exposure="t" is 0'),
        (BINARY, {"trials": "sex", "exposure": "age"}, "both given"),
        (THREE, {}, "holds 3 arms .* control=0"),
        (THREE, {"control": 7}, "control=7 is not in"),
        (TWO, {"control": 1, "treated": 1}, "both 1"),
        (TWO, {"by": "age"}, "Cut it into a few groups"),
        (TWO, {"by": "arm"}, "also the treatment"),
        (TWO, {"individual": "sex"}, "needs period"),
        (make_trial("01 10 01 10", periods=True), {"period": "month", "baseline": 2}, "must be the first"),
        (TWO.assign(y=3), {}, "is 3 in every row"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(bn.DataError, match=message):
        compare(data, **arguments)


def test_few_clusters_are_warned_of():
    with pytest.warns(bn.BayesnuisWarning, match="only 8 clusters"):
        bn.cluster_trial(make_trial("01" * 4), **COLUMNS)


def test_labels_stay_text_in_the_plot_and_a_lone_person_stays_out_of_the_file(tmp_path):
    data = THREE.assign(arm=THREE.arm.map({0: "usual", 1: "$5 {a", 2: "$10"}))
    data = data[(data.site > 1) | (data.index == 0)]
    fit = compare(data, control="usual")
    assert fit.report(tmp_path / "report.html").stat().st_size > 10_000
    shown = (own.plot("ratio").axes[0].collections[0].get_offsets() for own in (fit, bn.load(fit.save(tmp_path / "f"))))
    assert [data.y[0] in points[:, 0] for points in shown] == [True, False]


def test_a_size_that_the_arm_decides_is_warned_of_and_not_adjusted_for():
    data = make_trial("01" * 10)
    halved = data[(data.arm == 0) | (data.groupby("site").cumcount() < 4)]
    with pytest.warns(bn.BayesnuisWarning, match="sizes differ between the arms"):
        fit = bn.cluster_trial(halved, **COLUMNS, covariates=["age"], **QUICK)
    usual = bn.cluster_trial(data, **COLUMNS, covariates=["age"], **QUICK)
    terms = (own.posterior()["posterior"]["cluster_means_term"].values.tolist() for own in (fit, usual))
    assert list(terms) == [["mean_age"], ["log_cluster_size", "mean_age"]]


@pytest.mark.parametrize("batch", range(2))
def test_any_design_gives_numbers_or_says_why_not(batch):
    for seed in range(40 * batch, 40 * batch + 40):
        rng = np.random.default_rng(seed)
        periods, arms = rng.integers(1, 4), list("0001112."[: rng.integers(6, 9)])
        clusters = [rng.integers(1, 8) for _ in range(rng.integers(1, 6))]
        strata = [" ".join("".join(rng.choice(arms, periods)) for _ in range(count)) for count in clusters]
        data = make_trial(*strata, periods=True, seed=seed)
        data = data.assign(y=data.y if seed % 2 else 1 * (data.y > 5.5), kind=data.site % 2)
        arguments = {"control": 0, "strata": "stratum", "period": "month" if periods > 1 else None}
        arguments |= {"by": rng.choice([None, "sex", "kind"]), "covariates": ["age"], "nuisance": "linear"}
        try:
            fit = compare(data, **arguments)
        except bn.DataError:
            continue
        with ignoring():
            for own in (fit, fit.with_correction("mancl_derouen"), fit.with_correction("df")):
                assert own.summary(), seed
                table = own.tidy(simultaneous=True).query("term == 'difference'")
                explained = re.search("cannot be estimated|no standard error", " ".join(own.notes))
                assert explained or np.isfinite(table[["estimate", "std_error", "conf_low"]]).all(axis=None), seed
