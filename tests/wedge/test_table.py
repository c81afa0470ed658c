"""Ordinary inputs give the clean table's answer, or a refusal that says what to do."""

from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

import bayesnuis as bn
from tests.helpers import ignoring, numbers
from tests.wedge.trials import analyse, make_trial, quick_bayes

DATA = make_trial(seen=0.8, never=True)
EXPECTED = numbers(analyse(DATA, effect="duration", individual="id"))


def relabel(column, labels):
    return DATA.assign(**{column: DATA[column].map(dict(enumerate(labels, start=DATA[column].min())))})


def cell(ward, month):
    return (DATA.ward == ward) & (DATA.month == month)


def with_value(column, rows, value):
    return DATA.assign(**{column: DATA[column].astype(object if isinstance(value, str) else float).mask(rows, value)})


SAME = {
    "shuffled": (DATA.sample(frac=1, random_state=0), {}),
    "text clusters": (DATA.assign(ward="Ward " + DATA.ward.astype(str)), {}),
    "unused category": (DATA.assign(ward=pd.Categorical(DATA.ward, range(20, 0, -1))), {}),
    "repeated, named index": (DATA.set_axis(pd.Index([7] * len(DATA), name="ward")), {}),
    "two-level index": (DATA.set_index(["ward", "month"], drop=False), {}),
    "ids unique across clusters": (DATA.assign(id=100 * DATA.ward + DATA.id), {}),
    "P9 to P12": (relabel("month", ["P9", "P10", "P11", "P12"]), {}),
    "month names": (relabel("month", ["Jan", "Feb", "Mar", "Apr"]), {}),
    "months over new year": (relabel("month", ["November", "December", "January", "February"]), {}),
    "months with years": (relabel("month", ["Jul 2020", "Jan 2021", "Jul 2021", "Jan 2022"]), {}),
    "quarters": (relabel("month", ["2020Q3", "2020Q4", "2021Q1", "2021Q2"]), {}),
    "numbers as text": (relabel("month", ["-5", "0", "5", "10"]), {}),
    "dates": (relabel("month", pd.date_range("2021-11-01", periods=4, freq="MS")), {}),
    "ordered categorical": (
        DATA.assign(month=pd.Categorical.from_codes(DATA.month - 1, list("zxyab"), ordered=True)),
        {},
    ),
    "listed order": (
        relabel("month", ["pre", "early", "mid", "late"]),
        {"period_order": ["pre", "early", "mid", "late"]},
    ),
    "boolean treatment": (DATA.assign(on=DATA.on == 1), {}),
    "treatment 1/2": (DATA.assign(on=2 - DATA.on), {"treated": 1}),
    "named arms": (DATA.assign(on=pd.Categorical.from_codes(DATA.on, ["Placebo", "Drug"])), {"treated": "Drug"}),
    "text covariate": (relabel("sex", ["M", "F"]), {}),
    "repeated covariate": (DATA.assign(twice=2 * DATA.age), {"covariates": ["age", "sex", "twice"]}),
    "gaps in unused columns": (DATA.assign(spare=np.nan), {}),
    "nullable types": (DATA.convert_dtypes(), {"start": "start"}),
    "arrow types": (DATA.convert_dtypes(dtype_backend="pyarrow"), {"start": "start"}),
    "polars": (pl.from_pandas(DATA), {}),
    "pyarrow": (pa.Table.from_pandas(DATA), {}),
    "odd column names": (
        DATA.rename(columns={"y": "pain (0-10)", "age": 3}),
        {"outcome": "pain (0-10)", "covariates": [3, "sex"]},
    ),
    "start 0 for never": (DATA.fillna({"start": 0}), {"start": "start"}),
    "start past the end": (DATA.fillna({"start": 9}), {"start": "start"}),
    "observed shares given": (DATA, {"probabilities": {"2": 0.25, 3: 0.25, 4.0: 0.25}}),
}


@pytest.mark.parametrize("name", SAME)
def test_same_answer_as_the_clean_table(name):
    data, options = SAME[name]
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    fit = analyse(data, effect="duration", individual="id", **options)
    columns = slice(1) if "probabilities" in options else slice(2)  # the jackknife keeps known shares fixed
    np.testing.assert_allclose(numbers(fit)[:, columns], EXPECTED[:, columns], rtol=1e-8)
    assert fit.summary().startswith("Stepped-wedge trial")
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        assert fit.predictions.index.equals(data.index)


@pytest.mark.parametrize("name", ["trial.csv", "trial.csv.gz", "trial.tsv", "trial.parquet"])
def test_files(tmp_path, name):
    path = tmp_path / name
    DATA.to_parquet(path) if "parquet" in name else DATA.to_csv(path, index=False, sep="\t" if "tsv" in name else ",")
    np.testing.assert_allclose(numbers(analyse(path, effect="duration", individual="id")), EXPECTED, rtol=1e-12)


class NeverFitted(BaseEstimator):
    def fit(self, x, y):
        raise AssertionError("fitting began before the refusal")

    def predict(self, x):
        raise AssertionError


LATE = DATA[DATA.month >= 2].assign(on=lambda d: (d.month >= 2 + 2 * (d.ward % 2)).astype(int))
REFUSED = {
    "switches off": (
        with_value("on", cell(5, 4), 0).assign(ward="W" + DATA.ward.astype(str)),
        {},
        'returns from 1 to 0 in cluster "W5" at period 4.*1 of 16',
    ),
    "varies in a cell": (with_value("on", cell(2, 2) & (DATA.id == 1), 1), {}, "both 1 and 0 in cluster 2 at period 2"),
    "one sequence": (DATA.assign(on=DATA.month > 2), {}, "one sequence.*period 3"),
    "nobody treated": (DATA.assign(on=0), {}, '"on" holds 1 distinct value'),
    "three arms": (DATA.assign(on=DATA.on * DATA.month), {}, "exactly two"),
    "treatment 1/2": (DATA.assign(on=DATA.on + 1), {}, "treated=1 or treated=2"),
    "named arms": (relabel("on", ["Placebo", "Drug"]), {}, 'treated="Drug"'),
    "unknown treated": (DATA, {"treated": "yes"}, 'treated="yes" is not in'),
    "unordered periods": (relabel("month", ["pre", "early", "mid", "late"]), {}, "no clear order.*period_order"),
    "day or month first": (
        relabel("month", ["09/02/2021", "02/03/2021", "03/04/2021", "04/05/2021"]),
        {},
        "day or the month comes first",
    ),
    "period left out": (DATA, {"period_order": [1, 2, 3]}, "holds 4, which period_order leaves out"),
    "period listed twice": (DATA, {"period_order": [1, 2, 2, 3, 4]}, "lists 2 more than once"),
    "continuous period": (make_trial(30).assign(month=lambda d: d.y), {}, "720 distinct values"),
    "missing values": (with_value("y", cell(1, 1) & (DATA.id == 1), np.nan), {}, r'"y" \(1\).*missing="drop"'),
    "blank cluster": (with_value("ward", DATA.index == 0, " "), {}, r'"ward" \(1\)'),
    "text outcome": (with_value("y", DATA.index == 3, "<5"), {}, 'outcome="y" holds "<5"'),
    "infinite covariate": (with_value("age", DATA.index == 3, np.inf), {}, '"age" holds inf'),
    "numbers as text": (
        with_value("age", DATA.index == 3, "unknown"),
        {},
        '"age" holds numbers stored as text.*"unknown"',
    ),
    "date covariate": (DATA.assign(age=pd.Timestamp("2020-01-01")), {}, '"age" holds dates'),
    "id as covariate": (DATA.assign(sex="p" + DATA.index.astype(str)), {}, "categories.*identifier"),
    "constant outcome": (DATA.assign(y=3), {}, '"y" is 3 in every row'),
    "misspelt column": (DATA, {"covariates": ["Agee"]}, 'Did you mean "age"'),
    "column in the index": (DATA.set_index("ward"), {}, "reset_index"),
    "duplicate column": (pd.concat([DATA, DATA.y], axis=1), {}, "names 2 columns"),
    "outcome as covariate": (DATA, {"covariates": ["y"]}, "as outcome and as covariates"),
    "values for a name": (DATA, {"outcome": DATA.y}, "name of a column"),
    "no rows": (DATA[:0], {}, "no rows"),
    "not a table": (DATA.to_numpy(), {}, "ndarray"),
    "no such file": ("absent.csv", {}, "not a file"),
    "two clusters": (DATA[DATA.ward <= 2], {}, "at least three"),
    "repeated person": (pd.concat([DATA, DATA[:1]]), {"individual": "id"}, "2 rows for 1 in cluster 1 at period 1"),
    "lone sequence": (DATA[(DATA.start == 2) | (DATA.ward == 2)], {}, r"rests on one cluster \(2\)"),
    "unidentified durations": (
        LATE[LATE.month > 2]
        .assign(on=lambda d: d.on.mask(d.ward % 2 == 1, d.month > 3))
        .query("not (month == 4 and ward % 2 == 1)"),
        {"effect": "duration"},
        "duration 2 from time",
    ),
    "covariate is the sequence": (
        DATA.assign(sex=DATA.start.fillna(0).astype(str)),
        {"nuisance": "linear"},
        "determine who is treated",
    ),
    "covariate is the treatment": (DATA.assign(sex=1 - DATA.on), {}, '"sex" repeats treatment="on"'),
    "start disagrees": (
        with_value("start", DATA.ward == 1, 3),
        {"start": "start"},
        "is 3 in cluster 1.*treated at period 2",
    ),
    "start varies": (with_value("start", cell(1, 1), 3), {"start": "start"}, "both 2 and 3 in cluster 1"),
    "start not a period": (
        with_value("start", DATA.ward == 1, 1.5),
        {"start": "start"},
        "1.5 in cluster 1, which is not one of the periods",
    ),
    "probabilities over 1": (DATA, {"probabilities": {2: 0.5, 3: 0.5, 4: 0.5}}, "add up to 1.5"),
    "never has no chance": (DATA, {"probabilities": {2: 0.5, 3: 0.25, 4: 0.25}}, "4 clusters that are never treated"),
    "unknown probability key": (DATA, {"probabilities": {"May": 0.5}}, 'key "May"'),
    "negative probability": (DATA, {"probabilities": {2: -0.1}}, "-0.1 for 2"),
    "too many moments": (
        DATA,
        {"effect": "saturated", "correlation": ["independence", "cluster", "ar1"]},
        "18 moments for 16 clusters",
    ),
    "basis cannot identify": (make_trial(), {"effect": "duration", "correlation": ["cluster"]}, 'Add "independence"'),
    "individual not named": (DATA, {"correlation": ["independence", "individual"]}, "individual="),
    "unknown basis": (DATA, {"correlation": ["toeplitz"]}, "Choose from"),
    "unknown effect": (DATA, {"effect": "durations"}, 'Did you mean "duration"'),
    "unknown correction": (DATA, {"small_sample": "cr2"}, "kauermann_carroll"),
    "unknown missing": (DATA, {"missing": "impute"}, '"drop"'),
    "fold splits a cluster": (DATA, {"folds": "id"}, "in cluster 1.*one fold"),
    "fold takes an arm": (DATA.assign(fold=np.where(DATA.start == 2, "a", "b")), {"folds": "fold"}, 'outside fold "b"'),
    "too many folds": (DATA, {"folds": 17}, "16 clusters"),
    "no folds": (DATA, {"folds": 0}, "folds=0"),
    "fractional seed": (DATA, {"seed": 0.5}, "seed=0.5"),
    "unknown nuisance": (DATA, {"nuisance": "barth"}, '"ensemble"'),
    "estimator class": (DATA, {"nuisance": LinearRegression}, r"LinearRegression\(\)"),
    "classifier for a score": (DATA, {"nuisance": LogisticRegression()}, "Pass a regressor"),
    "unknown nuisance key": (DATA, {"nuisance": {"model": "bayes", "prior": {}}}, 'Did you mean "priors"'),
    "wrong family": (DATA, {"nuisance": bn.Bayes(family="count")}, "whole numbers"),
    "formula leaks outcome": (DATA, {"nuisance": bn.Bayes(formula="age + y")}, "list any other in covariates"),
    "formula undefined": (DATA, {"nuisance": bn.Bayes(formula="np.log(sex)")}, "infinite values in"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_before_any_fitting(name):
    data, options, message = REFUSED[name]
    with ignoring(), pytest.raises(bn.DataError, match=message):
        analyse(data, **({"nuisance": NeverFitted()} | options))


WARNED = {
    "hidden start": (DATA[~cell(2, 3)], {}, r"hide when treatment began in 1 cluster \(2\).*start="),
    "early leaver": (DATA[~cell(3, 4)], {}, r"hide when treatment began in 1 cluster \(3\)"),
    "uneven periods": (relabel("month", [1, 2, 3, 5]), {"effect": "duration"}, "unevenly spaced"),
    "thin QIF": (DATA, {"effect": "duration", "correlation": ["independence", "cluster"]}, "four clusters to a moment"),
    "constant covariate": (DATA.assign(sex=1), {}, '"sex" is the same in every row'),
    "changing covariate": (DATA.assign(age=DATA.age + DATA.on), {"individual": "id"}, '"age" changes between periods'),
    "start as a covariate": (DATA.assign(sex=DATA.start.fillna(5)), {}, 'Sequence and period alone decide "sex"'),
    "implausible probabilities": (DATA, {"probabilities": {2: 0.97, 3: 0.01, 4: 0.01}}, "very unlikely"),
    "in-sample fit": (DATA, {"nuisance": LinearRegression(), "folds": 1}, "folds=1"),
    "fold holds a sequence": (
        DATA.assign(fold=DATA.start.fillna(0) % 3),
        {"nuisance": LinearRegression(), "folds": "fold"},
        "every cluster of one sequence",
    ),
    "exact fit": (DATA.assign(y=DATA.month + 2 * DATA.on), {}, "no variation between clusters"),
}


@pytest.mark.parametrize("name", WARNED)
def test_warned_and_kept_in_the_notes(name):
    data, options, message = WARNED[name]
    with pytest.warns(bn.BayesnuisWarning, match=message) as caught, ignoring("worse than no adjustment"):
        fit = analyse(data, **options)
    assert {str(warning.message) for warning in caught} <= set(fit.notes)
    assert all("tests" in warning.filename for warning in caught)
    assert np.isfinite(numbers(fit)).all()


def test_dropping_rows_recounts_clusters_and_reports_the_loss():
    data = with_value("y", (DATA.ward == 4) | (DATA.index == 1), np.nan)
    with pytest.warns(bn.BayesnuisWarning, match=f"Dropped {data.y.isna().sum()} of .* 1 whole cluster: 4"):
        fit = quick_bayes(data, missing="drop")
    np.testing.assert_array_equal(numbers(fit), numbers(quick_bayes(data.dropna(subset="y"))))
    assert fit.tidy()["df"][0] == 14
    assert fit.predictions["prediction"].isna().equals(data.y.isna())


def exposure_outcome(data):
    exposure = (data.month - data.start + 1).clip(lower=0).fillna(0)
    return data.assign(y=10 * exposure + 0.01 * data.y)


@pytest.mark.parametrize(
    ("rows", "options"),
    [(~cell(1, 2) & ~cell(6, 3), {}), (DATA.month >= 3, {}), (DATA.month != 3, {"period_order": [1, 2, 3, 4]})],
    ids=["missing crossover", "start before the table", "period with no rows"],
)
def test_start_gives_the_true_durations(rows, options):
    fit = analyse(exposure_outcome(DATA)[rows], effect="duration", start="start", **options)
    np.testing.assert_allclose(numbers(fit)[:, 0], [10, 20, 30, 20], atol=0.05)


@pytest.mark.parametrize("effect", ["period", "saturated"])
def test_a_period_with_everyone_treated_is_left_out_and_said_to_be(effect):
    data = make_trial()
    fit = analyse(data, effect=effect)
    assert set(fit.tidy()["period"].dropna()) == {2, 3}
    assert "treated in period 4" in fit.summary()
    np.testing.assert_array_equal(
        numbers(fit), numbers(analyse(data.assign(y=data.y.mask(data.month == 4, 50)), effect=effect))
    )


def test_an_effect_on_one_cluster_is_never_silent():
    data = DATA[(DATA.start != 2) | (DATA.ward == 1)]
    with pytest.warns(bn.BayesnuisWarning, match=r"duration 3 rests on one cluster \(1\).*left blank"):
        fit = analyse(data, effect="duration")
    assert fit.tidy()["std_error"].isna().tolist() == [False, False, True, True]
    assert np.isfinite(fit.average([1, 1, 0])["std_error"][0])
    with pytest.warns(bn.BayesnuisWarning, match="falsely small"):
        assert "falsely small" in fit.with_correction("none").notes[-1]


def test_no_variation_between_clusters_is_finite_with_a_note():
    data = make_trial(30, people=10).assign(y=np.random.default_rng(0).normal(size=1200))
    within = data.y - data.groupby(["ward", "month"]).y.transform("mean")
    fit = quick_bayes(data.assign(y=within + 0.5 * data.on + 0.3 * data.age))
    assert np.isfinite(numbers(fit)).all()
    assert any("boundary" in note for note in fit.notes)


@mock.patch("bayesnuis.wedge.icc.DRAWS", 16)
@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(3, 14),
    st.integers(2, 5),
    st.floats(0.3, 1),
    st.integers(0, 10**6),
    st.sampled_from(["constant", "duration", "period", "saturated"]),
    st.sampled_from(["auto", "none", "df", "kauermann_carroll", "mancl_derouen"]),
    st.sampled_from(["auto", ["ar1"], ["independence", "cluster", "individual"]]),
    st.sampled_from(["none", "linear"]),
    st.sampled_from(["gaussian", "binary"]),
)
def test_small_tables_give_a_result_or_our_own_error(
    clusters, periods, share, seed, effect, correction, bases, nuisance, family
):
    data = make_trial(clusters, periods, 2, family, never=True, seed=seed).sample(frac=share, random_state=seed)
    try:
        with ignoring():
            fit = analyse(
                data, effect=effect, small_sample=correction, correlation=bases, nuisance=nuisance, individual="id"
            )
    except bn.BayesnuisError:
        return
    assert np.isfinite(numbers(fit)[:, 0]).all()
    assert np.isfinite(numbers(fit)).all() or any("blank" in note or "no standard error" in note for note in fit.notes)
    assert "Inference" in fit.summary()
