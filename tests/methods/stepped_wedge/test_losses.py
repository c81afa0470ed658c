"""missing="model" in a stepped wedge."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import bayesnuis as bn
from tests.helpers import ignoring, literal_completion, numbers, said

TRIAL = bn.simulate.ordinary_wedge(12, 3, lost=0.25, seed=3)
DATA, COLUMNS = TRIAL.data, TRIAL.arguments | {"covariates": ["x1"]}


def analyse(data=DATA, **arguments):
    with ignoring():
        given = COLUMNS | {"missing": "model", "observation": LogisticRegression(), "nuisance": "none"} | arguments
        return bn.stepped_wedge(data, **given)


def plain(data, **arguments):
    return bn.stepped_wedge(data, **COLUMNS | {"nuisance": "none"} | arguments)


@pytest.mark.parametrize("nuisance", ["none", LinearRegression()], ids=str)
def test_each_cells_mean_follows_the_formula(nuisance):
    fit = analyse(nuisance=nuisance, correlation="independence")
    own = fit.predictions
    predicted = 0 * DATA.x1 if nuisance == "none" else own["prediction"]
    means = literal_completion(DATA.y, predicted, own["chance_observed"], DATA.groupby(["cluster", "period"]).ngroup())
    whole = plain(DATA.assign(y=means - predicted), correlation="independence")
    np.testing.assert_allclose(numbers(fit), numbers(whole))


@pytest.mark.parametrize(
    "models",
    [
        {"nuisance": "none", "observation": bn.Bayes(draws=100)},
        {"nuisance": "linear", "observation": "none"},
        {"nuisance": bn.Bayes(draws=100), "observation": "none"},
    ],
    ids=["observation", "linear", "bayes"],
)
def test_either_model_removes_the_bias_of_dropping(models):
    lossy, whole = (bn.simulate.ordinary_wedge(24, 3, size=60, lost=share).data for share in (0.25, 0))
    shared = {"correlation": "bayes", "folds": 2}
    target = numbers(plain(whole, **shared, nuisance=models["nuisance"]))[0, 0]
    found, dropped = numbers(analyse(lossy, **shared, **models)), numbers(plain(lossy.dropna(), **shared))
    assert abs(found[0, 0] - target) < 0.05 < 0.1 < abs(dropped[0, 0] - target)


def test_the_outcome_model_fills_in_at_each_rows_own_treatment():
    """The slope is reversed by treatment, so a prediction that is blind to it corrects nothing."""
    data = bn.simulate.ordinary_wedge(12, 3, size=40, covariates="useless").data
    data["y"] = 0.1 * data.y + data.x1 * (2 * data.treated - 1)
    shared = {"nuisance": bn.Bayes(draws=100), "correlation": "independence", "folds": 2}
    fit = analyse(data.assign(y=data.y.mask(data.x1 > 0.5)), observation="none", **shared)
    assert numbers(fit)[0, 0] == pytest.approx(numbers(analyse(data, **shared))[0, 0], abs=0.05)


def test_an_empty_cell_is_left_out_with_a_warning_but_still_shows_the_start():
    first = DATA.query("cluster == 1 and treated == 1").period.min()
    data = DATA.assign(y=DATA.y.mask((DATA.cluster == 1) & (DATA.period == first)))
    fit = analyse(data, effect="duration")
    assert f"No outcome was observed in 1 cluster-period (1 at {first})" in said(fit)
    starts = DATA.period.where(DATA.treated == 1).groupby(DATA.cluster).transform("min")
    rest = DATA.assign(start=starts).query("cluster != 1 or period != @first")
    np.testing.assert_allclose(numbers(fit), numbers(analyse(rest, effect="duration", start="start")))


def test_the_icc_is_of_those_observed_and_a_clean_trial_is_quiet():
    fit = bn.stepped_wedge(DATA, **COLUMNS, missing="model", correlation="bayes", nuisance="linear", folds=2)
    assert fit.notes == ()
    pd.testing.assert_series_equal(fit.icc(), plain(DATA.dropna()).icc())


@pytest.mark.parametrize("arm", [1, 0])
def test_a_shift_is_the_same_as_adding_it_to_the_lost_outcomes(arm):
    fit = analyse(observation="none", correlation="independence")
    filled = DATA.y.fillna(DATA.groupby(["cluster", "period"]).y.transform("mean") + 0.7 * (DATA.treated == arm))
    table = fit.tipping_point(arm, [0.7]).tidy()
    np.testing.assert_allclose(
        table[["estimate", "std_error"]], numbers(plain(DATA.assign(y=filled), correlation="independence"))[1:]
    )


def test_the_tipping_point_of_a_cohort_weighted_by_its_variances():
    data = bn.simulate.ordinary_wedge(12, 3, cohort=True, outcome="binary", effect=0.6, lost=0.25).data
    fit = analyse(data, individual="id", correlation="bayes")
    turn = fit.tipping_point().points()["shift"].item()
    table = fit.tipping_point(shifts=[turn, 0]).tidy()
    assert table["p_value"].tolist() == pytest.approx([0.05, fit.tidy()["p_value"][1]], abs=1e-4)
