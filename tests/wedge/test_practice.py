"""Strata, totals, transitions, dates, the ICC and checks of structure, in all three stepped-wedge functions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from estimators.wedge.design import Design
from tests.helpers import ignoring, numbers, said
from tests.wedge.trials import COLUMNS, analyse, make_trial, quick_bayes


def run(function, data, **arguments):
    with ignoring("forfeits robustness"):
        return function(data, **(COLUMNS | arguments))


QIF = partial(run, bn.stepped_wedge, nuisance="linear")
LMM, GEE = partial(run, bn.stepped_wedge_lmm), partial(run, bn.stepped_wedge_gee)
FITS = {"qif": QIF, "bayes": partial(QIF, correlation="bayes"), "lmm": LMM, "gee": GEE}
every_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def stratified(family="gaussian"):
    """The south has more of the early starts."""
    data = make_trial(24, people=8, family=family, seen=0.8, never=True, seed=1)
    return data.assign(area=np.where((data.ward > 16) | ((data.start <= 3) & (data.ward > 8)), "south", "north"))


DATA, BINARY = stratified(), stratified("binary")


@every_fit
def test_a_trend_in_one_stratum_biases_only_the_analysis_that_ignores_strata(fit):
    trending = DATA.assign(y=DATA.y + (DATA.area == "south") * DATA.month**2)
    np.testing.assert_allclose(numbers(fit(trending, strata="area")), numbers(fit(DATA, strata="area")), rtol=1e-5)
    assert abs(numbers(fit(trending))[0, 0] - numbers(fit(DATA))[0, 0]) > 0.05


def test_strata_match_a_regression_with_their_own_period_intercepts():
    peer = smf.mixedlm("y ~ on + age + C(month):area", DATA, groups="ward").fit(reml=False)
    fit = LMM(DATA, strata="area", covariates=["age", "area"], correlation="exchangeable")
    assert (fit.tidy()["estimate"][0], fit.log_likelihood) == pytest.approx((peer.params["on"], peer.llf), rel=1e-4)
    assert fit.coefficients()["term"][4] == "area=south, month=1"
    cells = DATA.groupby(["area", "ward", "month", "on"], as_index=False).y.mean()
    peer = smf.ols("y ~ on + C(month):area", cells).fit(
        cov_type="cluster", cov_kwds={"groups": cells.ward, "use_correction": False}
    )
    fit = QIF(DATA, strata="area", correlation=["independence"], small_sample="none")
    assert numbers(fit)[0] == pytest.approx([peer.params["on"], peer.bse["on"]])


@pytest.mark.parametrize(
    ("fit", "data"),
    [
        (partial(QIF, correlation=["independence", "cluster"]), DATA),
        (partial(GEE, family="binomial", effect="duration"), BINARY),
        (partial(GEE, family="binomial", effect="period", scale="ratio"), BINARY),
    ],
)
def test_the_stratified_jackknife_is_that_of_running_without_each_cluster(fit, data):
    fit, wards = partial(fit, strata="area", covariates=["age"]), data.groupby("ward").area.first()
    whole = fit(data)
    scale = np.log if whole.scale == "ratio" else np.array
    deleted = scale([fit(data[data.ward != ward], small_sample="none").tidy()["estimate"][0] for ward in wards.index])
    peers = wards.map(wards.value_counts())
    error = np.sqrt(((peers - 1) / peers * (deleted - deleted.mean()) ** 2).sum())
    row = whole.tidy().iloc[0]
    assert row["std_error"] / (row["estimate"] if whole.scale == "ratio" else 1) == pytest.approx(error, rel=1e-4)
    assert 0.75 < whole.with_correction("none").tidy()["std_error"][0] / row["std_error"] < 1


def test_stratified_means_are_standardised_over_everyone_in_their_own_stratum():
    data = BINARY.assign(
        block=BINARY.area + BINARY.month.astype(str), **{f"on{j}": BINARY.on * (BINARY.month == j) for j in (2, 3, 4)}
    )
    peer = smf.glm("y ~ block + on2 + on3 + on4 + age", data, family=sm.families.Binomial()).fit()
    risks = [peer.predict(data.assign(block=data.area + "3", on2=0, on3=on, on4=0)).mean() for on in (0, 1)]
    fit = GEE(data, strata="area", covariates=["age"], family="binomial", effect="period", scale="ratio")
    assert fit.tidy()["estimate"][1] == pytest.approx(risks[1] / risks[0])


@pytest.mark.parametrize("correction", ["jackknife", "kauermann_carroll"])
def test_matched_pairs_get_the_variance_of_their_differences(correction):
    data = make_trial(24, 2, never=True).assign(pair=lambda d: (d.ward + 1) // 2)
    means = data[data.month == 2].groupby(["pair", "on"]).y.mean().unstack()
    gaps = means[1] - means[0]
    estimate, error = numbers(QIF(data, strata="pair", correlation=["independence"], small_sample=correction))[0]
    assert (estimate, error) == pytest.approx((gaps.mean(), gaps.sem()), rel=0.05)


@every_fit
def test_a_stratum_with_one_sequence_is_named_and_left_out(fit):
    data = DATA.assign(area=DATA.area.mask(DATA.ward.isin([1, 5]), "isle"))
    with pytest.warns(bn.BayesnuisWarning, match='single sequence in "isle".*2 clusters'):
        found = fit(data, strata="area")
    np.testing.assert_allclose(numbers(found), numbers(fit(data[data.area != "isle"], strata="area")))
    with pytest.raises(bn.DataError, match="single sequence in each"):
        fit(DATA.assign(own=DATA.start.fillna(9)), strata="own")


def test_folds_are_balanced_within_strata():
    folds = (
        analyse(DATA, strata="area", folds=3, nuisance=LinearRegression())
        .predictions["fold"]
        .groupby([DATA.area, DATA.ward])
        .first()
    )
    assert folds.groupby("area").agg(lambda own: np.ptp(own.value_counts())).max() <= 1


TOTALS = BINARY.groupby(["area", "ward", "month", "on", "sex"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))


@pytest.mark.parametrize(
    "fit",
    [
        partial(QIF, correlation=["independence", "cluster", "cluster_period", "ar1"]),
        partial(QIF, correlation="bayes", effect="duration"),
        partial(LMM, strata="area"),
        partial(LMM, correlation="decay", effect="period", scale="odds_ratio"),
        partial(GEE, family="binomial", correlation="nested", strata="area"),
        partial(GEE, family="poisson", correlation="exchangeable", effect="saturated", scale="ratio"),
    ],
)
def test_events_out_of_trials_equal_the_rows_written_out(fit):
    people, totals = fit(BINARY, covariates=["sex"]), fit(TOTALS, covariates=["sex"], trials="n")
    for correction in ("jackknife", "mancl_derouen", "none"):
        np.testing.assert_allclose(*(numbers(own.with_correction(correction)) for own in (people, totals)), rtol=2e-5)
    np.testing.assert_allclose(people.icc(), totals.icc(), atol=1e-5)
    if hasattr(people, "model_based"):
        np.testing.assert_allclose(people.model_based()["std_error"], totals.model_based()["std_error"], rtol=2e-5)


@every_fit
def test_totals_of_billions_are_not_written_out(fit):
    cells = TOTALS.groupby(["ward", "month", "on"], as_index=False)[["y", "n"]].sum()
    large, larger = (fit(cells.assign(y=cells.y * k, n=cells.n * k), trials="n") for k in (10**5, 10**7))
    np.testing.assert_allclose(numbers(large), numbers(larger), rtol=1e-2)
    assert f"{len(BINARY) * 10**7:,}" in larger.summary()


def test_the_bayesian_model_takes_totals_and_rates():
    for role, name in (("trials", "binomial"), ("exposure", "Poisson")):
        fit = quick_bayes(TOTALS, covariates=["sex"], correlation="bayes", **{role: "n"})
        linear = FITS["bayes"](TOTALS, covariates=["sex"], **{role: "n"})
        assert name in fit.summary()
        np.testing.assert_allclose(numbers(fit), numbers(linear), atol=0.01)


RATES = stratified("count").assign(years=lambda d: 0.2 + d.id / 4)


def test_exposure_matches_a_poisson_regression_with_an_offset():
    model = smf.glm("y ~ C(month) + on + age", RATES, family=sm.families.Poisson(), exposure=RATES.years)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": RATES.ward, "use_correction": False})
    fit = GEE(RATES, family="poisson", exposure="years", covariates=["age"], small_sample="none")
    row = fit.coefficients().set_index("term").loc["on"]
    assert (row["estimate"], row["std_error"]) == pytest.approx((peer.params["on"], peer.bse["on"]))
    cells = RATES.groupby(["ward", "month", "on"], as_index=False)[["y", "years"]].sum()
    rates = QIF(cells.assign(y=cells.y / cells.years), correlation=["independence"])
    np.testing.assert_allclose(numbers(QIF(RATES, exposure="years", correlation=["independence"])), numbers(rates))


def test_the_likelihood_of_rates_is_that_of_weighted_least_squares():
    peer = smf.wls("I(y / years) ~ C(month) + on", RATES, weights=RATES.years).fit()
    assert LMM(RATES, exposure="years", correlation="independence").log_likelihood == pytest.approx(peer.llf)


@pytest.mark.parametrize("fit", [*FITS.values(), partial(GEE, family="poisson", correlation="nested")])
def test_the_unit_of_exposure_only_rescales_the_rate(fit):
    years, days = (fit(RATES.assign(years=RATES.years * k), exposure="years") for k in (1, 365))
    np.testing.assert_allclose(numbers(years), 365 * numbers(days), rtol=1e-4)
    assert years.icc().isna().all()


@every_fit
def test_a_transition_leaves_rows_out_and_keeps_the_durations(fit):
    data = make_trial(20, 5, never=True)
    waiting, fit = data.month == data.start, partial(fit, effect="duration")
    found = fit(data.assign(y=data.y + 100 * waiting), transition=1)
    assert found.tidy()["duration"].dropna().tolist() == [2, 3, 4]
    assert len(found.data) == (~waiting).sum()
    np.testing.assert_allclose(numbers(found), numbers(fit(data[~waiting], start="start")), rtol=1e-5)
    for other in (
        fit(data[~waiting], transition=1),
        fit(data.assign(on=data.on.mask(waiting, 0.5)), start="start", transition=1),
        fit(data, treatment=None, start="start", transition=1),
    ):
        np.testing.assert_allclose(numbers(other), numbers(found), rtol=1e-5)


def test_a_sequence_in_transition_has_no_part_in_the_share_treated():
    codes, starts = np.arange(3), np.array([1, 2, np.inf])
    cells = {"cluster": codes.repeat(3), "period": np.tile(codes, 3), "person": None, "steps": codes}
    sequences = {"starts": starts, "stratum": 0 * codes, "sequence": codes, "counts": np.array([1, 5, 3])}
    design = Design(**cells, **sequences, probabilities=None, effect="constant", transition=1)
    assert design.expected(design.indicators)[0, 2, 0] == 1 / (1 + 3)


def dated(firsts, seed=0):
    """Each row has a day of its own in its period. Nobody starts in the fourth period, or after the fifth."""
    data = make_trial(24, 7, never=True).assign(start=lambda d: d.ward.mod(4).map({1: 2, 2: 3, 3: 5}))
    firsts, part = pd.DatetimeIndex(firsts), np.random.default_rng(seed).random(len(data))
    day = firsts[data.month - 1] + ((firsts[data.month] - firsts[data.month - 1]) * part).floor("D")
    crossover = data.start.map(dict(enumerate(firsts, 1)))
    return data.assign(on=1 * (data.month >= data.start), day=day, first=firsts[data.month - 1], crossover=crossover)


MONTHS = pd.date_range("2021-01-01", periods=8, freq="MS")


@pytest.mark.parametrize("firsts", [MONTHS, pd.date_range("2021-01-04", periods=8, freq="6W")])
@pytest.mark.parametrize("period", ["day", "first"])
@pytest.mark.parametrize("form", [lambda own: own, lambda own: own.dt.strftime("%Y-%m-%d"), lambda own: own.dt.date])
def test_dates_give_the_periods_and_the_treatment(firsts, period, form):
    data = dated(firsts)
    given = data.assign(**{period: form(data[period]), "crossover": form(data.crossover)})
    fit = GEE(given, period=period, start="crossover", treatment=None, effect="duration")
    np.testing.assert_allclose(numbers(fit), numbers(GEE(data, effect="duration")))


@pytest.mark.parametrize("period", ["day", "first"])
def test_exposure_counts_from_a_crossover_before_the_first_row(period):
    data = dated(MONTHS).query("month > 3")
    fit = GEE(data, period=period, start="crossover", treatment=None, effect="duration")
    np.testing.assert_allclose(numbers(fit), numbers(GEE(data, start="start", effect="duration")))


def test_with_no_treatment_column_the_reading_of_never_is_shown():
    data = make_trial(20, 5, never=True)
    coded, fit = data.assign(start=data.start.where(data.start <= 5, 0)), partial(GEE, treatment=None, start="start")
    assert "these clusters are never treated" in said(fit(coded))
    np.testing.assert_allclose(numbers(fit(coded)), numbers(GEE(data)))
    with pytest.warns(bn.BayesnuisWarning, match="a code for never treated"):
        fit(coded.assign(month=coded.month - 1, start=(coded.start - 1).clip(0)))


def test_dates_that_leave_a_doubt_are_raised():
    data, fit = dated(MONTHS), partial(GEE, start="crossover", treatment=None)
    with pytest.warns(bn.BayesnuisWarning, match="on which no period begins"):
        early = fit(data.assign(crossover=data.crossover - pd.Timedelta(days=9)), period="first")
    np.testing.assert_allclose(numbers(early), numbers(GEE(data)))
    early = data[data.day.dt.day <= 12]
    with pytest.raises(bn.DataError, match="day or the month"):
        fit(early.assign(**{name: early[name].dt.strftime("%d/%m/%Y") for name in ("day", "crossover")}), period="day")
    with pytest.warns(bn.BayesnuisWarning, match="unevenly spaced"):
        fit(data[data.month != 4], period="first", transition=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treatment": None}, "Neither treatment nor start"),
        ({"treatment": None, "start": "start", "treated": 1}, "needs treatment"),
        ({"transition": 3}, "no period has both"),
        ({"transition": -1}, "transition=-1"),
        ({"strata": "sex"}, "Pass the stratum"),
        ({"strata": "area", "probabilities": {2: 0.5}}, "Leave out probabilities"),
        ({"trials": "id", "exposure": "age"}, "both given"),
        ({"trials": "age"}, "whole numbers of people"),
        ({"exposure": "id"}, "number of events"),
    ],
)
def test_arguments_that_cannot_apply_are_refused(arguments, message):
    with pytest.raises(bn.DataError, match=message):
        QIF(DATA, **arguments)


def test_refused_ratios_say_what_to_use():
    with pytest.raises(bn.DataError, match=r"cluster_trial\(period"):
        GEE(BINARY, scale="ratio")
    with pytest.raises(bn.DataError, match="no odds"):
        GEE(RATES, exposure="years", family="binomial")


@every_fit
def test_every_fit_has_the_icc_of_people_and_none_from_totals(fit):
    trial = bn.simulate.ordinary_wedge(60, 3)
    table = fit(trial.data, **trial.arguments).icc_interval()
    assert (table["conf_low"] < [0.05, 0.04]).all()
    assert (table["conf_high"].between([0.05, 0.04], 0.1)).all()
    means = fit(DATA.groupby(["ward", "month", "on"], as_index=False).y.mean())
    assert means.icc().isna().all()
    assert "give trials" in said(means)
    with pytest.raises(bn.DataError, match="give trials"):
        means.icc_interval()


def test_independence_reports_an_estimated_icc():
    fit = GEE(DATA)
    assert fit.icc().tolist() == fit.icc_interval()["estimate"].tolist()
    assert fit.icc().min() > 0.01


GROWING = make_trial(40, 5).assign(y=lambda d: d.y + 0.8 * d.on * (d.month - d.start))


@every_fit
def test_a_constant_effect_is_shown_beside_its_test_against_duration(fit):
    with ignoring("disagree"):
        constant = fit(GROWING)
    pd.testing.assert_frame_equal(
        constant.test_structure(), fit(GROWING, effect="duration").test_structure()[:1], check_dtype=False
    )
    assert 'effect="duration"' in constant.summary()
    assert 'effect="duration"' not in fit(make_trial(40, 5)).summary()


def test_with_one_cluster_to_a_sequence_short_exposures_are_tested_against_long():
    data = make_trial(10, 11).assign(late=lambda d: 1 * (d.month - d.start >= 4))
    peer = [smf.ols("y ~ C(month) + on + late", data[data.ward != ward]).fit().params["late"] for ward in range(11)]
    statistic = peer[0] ** 2 / (9 * np.var(peer[1:]))
    row = GEE(data).test_structure().iloc[0]
    assert row["test"] == "jackknife F, durations up to 4 against longer ones"
    assert (row["statistic"], row["p_value"]) == pytest.approx((statistic, stats.f.sf(statistic, 1, 9)))


def test_qif_warns_when_its_moments_disagree():
    with pytest.warns(bn.BayesnuisWarning, match=r"disagree about the effect \(J = .* on 1 df"):
        analyse(GROWING)
    assert not analyse(make_trial(40, 5)).notes


def test_a_cohort_that_only_loses_people_is_closed():
    data = make_trial()
    assert "Closed cohort of 96 people, with gaps or losses in 16" in said(
        analyse(data[(data.id > 1) | (data.month < 3)], individual="id")
    )
    assert "Open cohort" in said(analyse(data[(data.id > 1) | (data.month > 1)], individual="id"))
