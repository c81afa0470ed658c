"""What bn.interference refuses, what it warns of, and the awkward tables that must work."""

import re

import lifelines
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from bayesnuis.nuisance import options
from tests.helpers import numbers
from tests.methods.interference.example import make_cohort, policies, strict

DATA = make_cohort()


def rule(function):
    return {"policy": {"mine": bn.Policy(function, [0.5])}}


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"days": DATA.days - 0.5}, {}, r'time="days" holds -0\.\d+ \(\d+ negative times'),
        ({"ill": DATA.ill + 1}, {}, 'event="ill" holds 1, 2. Recode'),
        ({"ill": DATA.ill.map({0: "alive", 1: "dead"})}, {}, '"alive", "dead"'),
        ({}, {"times": [1, 3.5]}, 'times holds 3.5, but follow-up in time="days" ends at 3'),
        ({}, {"times": [-1]}, "times holds -1"),
        ({}, {"times": []}, "times is empty"),
        ({}, {"times": "days"}, 'times holds "days"'),
        ({}, {"times": [np.nan]}, "times holds nan"),
        ({}, {"event": None}, "lacks event"),
        ({}, {"outcome": "score", "time": "days"}, "both given"),
        ({}, {"outcome": "score", "survival": "cox"}, "is uncensored"),
        ({}, {"policy": {"type_b": [30]}}, r'policy\["type_b"\] holds 30'),
        ({}, {"policy": {"cips": [0]}}, r'policy\["cips"\] holds 0'),
        ({}, {"policy": {"tpb": [-0.1]}}, r'policy\["tpb"\] holds -0.1'),
        ({}, {"policy": {"typeb": [0.5]}}, 'Did you mean "type_b"'),
        ({}, {"policy": "type_b"}, "must map policies"),
        ({}, {"policy": {"tpb": np.linspace(0, 1, 201)}}, "limit is 200"),
        ({}, {"reference": 2}, 'reference for "type_b" holds 2'),
        ({}, {"reference": {"typeb": 0.5}}, "not in policy"),
        ({}, {"reference": [0.5]}, "holds 1 values"),
        ({}, {"propensity": 1}, "propensity=1 is not a chance"),
        ({}, {"propensity": "sex"}, 'propensity="sex" holds [01]'),
        ({}, {"propensity": "cox"}, "neither a model nor a column"),
        ({}, {"nuisance": lifelines.CoxPHFitter()}, "only the survival and censoring"),
        ({}, {"survival": lifelines.CoxPHFitter}, "Pass an instance"),
        ({}, {"survival": lifelines.CoxPHFitter(strata=["town"])}, "among the covariates"),
        ({}, {"censoring": "kaplan"}, 'Did you mean "kaplan_meier"'),
        ({}, {"censoring_floor": 5}, "censoring_floor=5"),
        ({}, {"bounded": "no"}, 'bounded="no"'),
        ({}, {"small_sample": "cr2"}, 'small_sample="cr2"'),
        ({}, {"nuisance": bn.Bayes(priors={"period": {"dist": "HalfNormal"}})}, 'priors names "period"'),
        ({}, {"nuisance": bn.Bayes(priors={"treatment": {"dist": "HalfNormal"}})}, "must be normal"),
        ({"shot": DATA.shot + 1}, {}, "Say which of them means treated"),
        ({"sex": DATA.shot}, {}, '"sex" is decided by treatment'),
        ({"age": DATA.age.mask(DATA.index == 3)}, {}, r'missing in 1 of \d+ rows: "age"'),
        ({"bari": DATA.bari % 2}, {}, "has 2 clusters"),
        ({"shot": (DATA.bari == 1) * 1}, {}, "no comparison to learn from"),
        ({}, rule(lambda value, cluster: 2), "gives the chance 2"),
        ({}, rule(lambda value, cluster: cluster.covariates["days"]), "sees only the columns in covariates"),
        ({}, rule(lambda value, cluster: {"law": 1, "log_probability": 0, "log_others": 0}), '"law" of shape'),
    ],
)
def test_refusals_come_before_any_fitting(monkeypatch, change, arguments, message):
    monkeypatch.delattr(options, "cross_fit")
    with pytest.raises(bn.DataError, match=message):
        policies(DATA.assign(**change), **arguments)


@pytest.mark.parametrize("curve", ["bayes", "cox", "weibull", "kaplan_meier"])
@pytest.mark.parametrize(
    ("data", "arguments"),
    [
        (make_cohort(120, (1, 1)), {}),
        (make_cohort(60, (1, 4), ties=True), {"times": [0]}),
        (make_cohort(40, (3, 3)), {"covariates": []}),
        (DATA, {"times": [0, 3]}),
        (DATA.assign(ill=1), {}),
        (DATA.assign(ill=0), {}),
        (DATA.assign(ill=DATA.ill * (DATA.bari == 1)), {}),
        (DATA.assign(days=np.ceil(DATA.days)), {}),
        (DATA.assign(sex=np.where(DATA.bari == 1, "other", DATA.sex.astype(str))), {}),
        (DATA.assign(sex=np.log(DATA.groupby("bari")["age"].transform("size"))), {}),
    ],
    ids=[
        "clusters of one", "time 0 alone", "no covariates", "first and last times", "no censoring", "no events",
        "a fold with no events", "only ties", "a level in one fold", "a collinear covariate",
    ],
)  # fmt: skip
def test_awkward_tables_give_finite_results(data, arguments, curve):
    model = {"model": "bayes", "draws": 200} if curve == "bayes" else curve
    fit = policies(data, **arguments, survival=model, censoring=model, propensity=None if curve == "bayes" else 0.5)
    for table in (fit.tidy(), fit.restricted_mean()):
        assert np.isfinite(table[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()).all()
    last = fit.tidy().query("term == 'risk' and policy == 'tpb' and parameter == 0").iloc[-1]
    pooled = 1 - lifelines.KaplanMeierFitter().fit(data.days, data.ill).predict(last["time"])
    assert abs(last["estimate"] - pooled) <= 1.5 * last["std_error"] + 1e-12
    assert "Clustered interference" in fit.summary()


def test_people_alone_have_no_spillover():
    table = policies(make_cohort(120, (1, 1))).tidy()
    assert (table[table["term"].str.startswith("spillover")][["estimate", "std_error"]] == 0).all(axis=None)


PAIRS = make_cohort(60, (2, 2)).assign(shot=lambda d: d.index % 2)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (PAIRS, {}, "as when a design fixes it"),
        (make_cohort(60, (15, 20)), {"policy": {"type_b": [0.03]}}, 'little support to the policy "type_b" at 0.03'),
        (make_cohort(20, (40, 50)), {"policy": {"tpb": [0, 1]}}, 'no support to the policy "tpb" at 1'),
        (DATA, {"propensity": 0.2}, "mean weight should be near 1|little support"),
        (DATA, {"censoring_floor": 0.9}, r"floor touches the weights of \d+ of"),
        (DATA, {"times": [0.01]}, "Too few events"),
        (DATA.assign(age=DATA.age.mask(DATA.index == 3)), {"missing": "drop"}, "no longer count in their cluster"),
    ],
)
def test_weak_support_warns_and_says_why(data, arguments, message):
    with pytest.warns(bn.BayesnuisWarning) as raised:
        fit = strict(data, **arguments)
    assert {str(warning.message) for warning in raised} <= set(fit.notes)
    assert any(re.search(message, str(warning.message)) for warning in raised)


@pytest.mark.parametrize("between", [0, 1, 2, 4])
def test_an_effect_needs_clusters_between_its_two_thresholds(between):
    # Clusters of ten have 4 to 7 treated, but for a few with 2. Only those few tell a threshold of 0.3 from none.
    data = make_cohort(60, (10, 10))
    cluster = pd.factorize(data["bari"])[0]
    totals = np.where(cluster < between, 2, 4 + cluster % 4)
    data = data.assign(shot=1 * (data.groupby("bari").cumcount() < totals))
    notes = policies(data, policy={"tpb": [0, 0.3]}, propensity=0.5).notes
    assert any("padded_jackknife" in note for note in notes) == (between < 3)
    expected = f'hardly tell the policy "tpb" at 0.3 from its reference: effectively {between}.0 of 60'
    assert [expected in note for note in notes if "hardly tell" in note] == [True] * (between < 3)


@pytest.mark.parametrize("events", [0, 1, 2])
@pytest.mark.parametrize(("arm", "term"), [(1, "spillover_treated"), (0, "spillover_untreated")])
@pytest.mark.parametrize("kind", ["censored", "binary", "reversed"])
def test_an_effect_needs_events_between_its_two_thresholds(events, arm, term, kind):
    # Ten clusters lie below the threshold. In one arm, only `events` of their people fall ill by day 1.
    data = make_cohort(60, (10, 10))
    cluster, person = pd.factorize(data["bari"])[0], data.groupby("bari").cumcount()
    data = data.assign(shot=1 * (person < np.where(cluster < 10, 2, 4 + cluster % 4)))
    concerned = (cluster < 10) & (data["shot"] == arm)
    early = np.where(concerned, concerned.cumsum() <= events, person % 3 == 0)
    data = data.assign(days=np.where(early, 1, 2 + person % 2), ill=1 * (early | (person % 2 == 0)))
    arguments, when = {"times": [0, 1, 2]}, " up to time 1"
    if kind != "censored":
        data = data.assign(ill=1 * (early == (kind == "binary")))
        arguments, when = {"outcome": "ill", "time": None, "event": None, "times": None}, ""
    notes = policies(data, policy={"tpb": [0, 0.3]}, propensity=0.5, **arguments).notes
    found = [note.split(". The clusters")[0] for note in notes if "at most one" in note]
    assert found == [f'The intervals may be far too narrow for {term} for the policy "tpb" at 0.3{when}'] * (events < 2)


def test_the_padded_jackknife_adds_half_a_cluster_to_the_effects_between_thresholds(tmp_path):
    policy = {"type_b": [0.4, 0.5], "tpb": [0, 0.2, 0.4]}
    fit = policies(DATA, policy=policy, outcome="score", propensity=0.5, nuisance=LinearRegression())
    padded = bn.load(fit.save(tmp_path / "fit")).with_correction("padded_jackknife").tidy()
    table, between = fit.tidy(), (padded["policy"] == "tpb") & padded["term"].str.match("overall|spillover")
    pd.testing.assert_frame_equal(
        *(own[~between].drop(columns=["df", "conf_low", "conf_high", "p_value"]) for own in (padded, table))
    )
    # Under TPB at 0, a cluster's estimate is its observed mean.
    spread = DATA.groupby("bari")["score"].mean().std()
    added = (padded["std_error"] ** 2 - table["std_error"] ** 2)[between & (table["term"] == "overall")]
    assert added.tolist() == pytest.approx([spread**2 / (2 * 60**2)] * 2)


def test_thresholds_that_mean_the_same_do_not_warn():
    fit = policies(make_cohort(60, (4, 4)), policy={"tpb": [0.3, 0.4]}, reference={"tpb": 0.3})
    assert (fit.tidy().query("term == 'overall'")["estimate"] == 0).all()
    assert not any("hardly tell" in note for note in fit.notes)


@pytest.mark.parametrize("bounded", [True, False])
def test_a_policy_that_no_cluster_follows_is_missing_and_spares_the_rest(bounded):
    data = make_cohort(20, (40, 50))
    table = policies(data, policy={"tpb": [0, 1]}, bounded=bounded).tidy(simultaneous=True)
    assert table.query("parameter == 1")["estimate"].isna().all()
    alone = policies(data, policy={"tpb": [0]}, bounded=bounded)
    np.testing.assert_allclose(table.query("parameter == 0")[["estimate", "std_error"]], numbers(alone))


def test_the_floor_counts_those_followed_past_it():
    arguments = {"survival": "kaplan_meier", "censoring": "kaplan_meier", "folds": 1, "propensity": 0.5}
    curve = lifelines.KaplanMeierFitter().fit(DATA.days, 1 - DATA.ill)
    expected = (curve.survival_function_at_times(np.minimum(DATA.days, 2) - 1e-9) < 0.8).sum()
    assert set(policies(DATA, **arguments, censoring_floor=0.8).weights()["floored"]) == {expected} != {0}
