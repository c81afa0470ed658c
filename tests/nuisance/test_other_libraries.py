"""What we assume of lifelines, scikit-learn, formulaic, nutpie and joblib: units, randomness and global state."""

import logging
import os
import re
import signal
import subprocess
import sys
import threading
import warnings

import joblib
import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

import bayesnuis as bn
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.guards import interruptible
from bayesnuis.nuisance.interface import Examples
from bayesnuis.nuisance.learners.own_model import OwnModel
from bayesnuis.nuisance.model.formula_size import least_columns
from bayesnuis.nuisance.sampling import nuts
from bayesnuis.tables.labels import Labelled
from tests.helpers import numbers
from tests.methods.interference.example import make_cohort, policies
from tests.wedge.trials import analyse, make_trial, quick_bayes

DATA = make_trial()
COHORT = make_cohort(80).assign(days=lambda d: 100 * d.days, fold=lambda d: d.bari % 2)


class OwnFitter(lifelines.fitters.ParametricUnivariateFitter):
    """No hazard to speak of before day 30."""

    _fitted_parameter_names = ("scale_",)

    def _cumulative_hazard(self, params, times):
        return (times - 0.99 * np.minimum(times, 30)) / params[0]


def risks(fitter, unit=1):
    """At day 35, for the people of fold 0, with times in this many days."""
    arguments = {"propensity": 0.5, "censoring": "kaplan_meier", "policy": {"type_b": [0.5]}, "folds": "fold"}
    fit = policies(COHORT.assign(days=COHORT.days / unit), survival=fitter, times=[35 / unit, 200 / unit], **arguments)
    return fit.predictions.filter(like="risk_at").iloc[:, 0][COHORT.fold == 0]


@pytest.mark.parametrize(
    "make",
    [
        lifelines.SplineFitter,
        lifelines.PiecewiseExponentialRegressionFitter,
        lambda times: lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=list(times)),
        lambda times: lifelines.CoxPHFitter(baseline_estimation_method="spline", knots=list(times)),
    ],
)
def test_a_fitters_times_are_in_the_users_units(make):
    times, errors = np.array([8.0, 40, 120]), np.geterr()
    np.testing.assert_allclose(risks(make(times)), risks(make(times / 8), unit=8), atol=1e-9)
    assert np.geterr() == errors


def test_a_piecewise_fitter_and_ones_own_give_the_hazards_worked_out_by_hand():
    train = COHORT[COHORT.fold == 1]

    def hazard(low, high):
        return train.ill[train.days.between(low, high)].sum() / (train.days.clip(low, high) - low).sum()

    expected = -np.expm1(-20 * hazard(0, 20) - 15 * hazard(20, 70))
    np.testing.assert_allclose(risks(lifelines.PiecewiseExponentialFitter([20, 70])), expected, rtol=1e-3)
    np.testing.assert_allclose(risks(lifelines.PiecewiseExponentialFitter([20, 70, 900])), expected, rtol=1e-3)

    exposure = (train.days.clip(upper=200) - 0.99 * train.days.clip(upper=30)).sum()
    expected = -np.expm1(-5.3 * train.ill[train.days <= 200].sum() / exposure)
    np.testing.assert_allclose(risks(OwnFitter()), expected, rtol=1e-3)


def test_a_piecewise_cox_model_is_the_poisson_regression_on_the_users_intervals():
    treated, size = (COHORT.groupby("bari").shot.transform(how) for how in ("sum", "size"))
    share = (treated - COHORT.shot) / (size - 1)
    x = np.column_stack([COHORT[["shot", "age", "sex"]], share, share * COHORT.shot, np.log(size)])
    low, high, days = np.array([0, 20, 70]), np.array([20, 70, 200]), COHORT.days.to_numpy()
    person, cell = np.nonzero((days[:, None] > low) & (COHORT.fold == 1).to_numpy()[:, None])
    case, exposure = COHORT.ill.to_numpy()[person] * (days[person] <= high[cell]), days[person].clip(max=high[cell])
    design = np.column_stack([np.eye(3)[cell], x[person]])
    slopes = sm.GLM(case, design, sm.families.Poisson(), exposure=exposure - low[cell]).fit().params
    expected = -np.expm1(-np.exp(x[COHORT.fold == 0] @ slopes[3:]) * (np.exp(slopes[:2]) @ [20, 15]))
    fitter = lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[20, 70])
    np.testing.assert_allclose(risks(fitter), expected, atol=2e-3)


def test_the_seed_reaches_a_shuffled_splitter_and_the_global_generator_is_left_alone():
    learner = make_pipeline(LassoCV(cv=KFold(3, shuffle=True)))
    state = np.random.get_state()  # noqa: NPY002
    first = quick_bayes(DATA, learner)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    for _ in range(3):
        np.random.random(7)  # noqa: NPY002
        np.testing.assert_array_equal(numbers(quick_bayes(DATA, learner)), numbers(first))


class Fussy(LinearRegression):
    def fit(self, x, y):
        if any(re.search(r'[\[\]<{}":,]', name) for name in x):
            raise ValueError("Special characters in a feature's name.")
        return super().fit(x, y)


def test_a_learner_that_refuses_brackets_in_names_still_fits():
    names = {"age": "age [years]", "sex": "age <years]"}
    fit = quick_bayes(DATA.rename(columns=names), Fussy(), covariates=list(names.values()))
    np.testing.assert_allclose(numbers(fit), numbers(quick_bayes(DATA, LinearRegression())))


@pytest.mark.parametrize("where", ["mean", "prior", None])
def test_the_check_on_rows_runs_with_a_variable_per_row(where):
    def builder(x, y, cluster):
        pm, age = compat.load("pymc"), x["age"].to_numpy()
        with pm.Model() as model:
            slope = pm.Normal("slope")
            own = pm.Normal("own", slope * (age - age.mean() * (where == "prior")), shape=len(x))
            pm.Normal("y", own + slope * (age - age.mean() * (where == "mean")), observed=y)
        return model

    examples = Examples(DATA[["age"]][:21], DATA.y[:21].to_numpy(), Labelled("ward", np.zeros(21, int), pd.Index([1])))
    learner = OwnModel(builder)
    if where is None:
        assert learner._check_rowwise(learner.model(examples), examples) is None
    else:
        with pytest.raises(bn.DataError, match="depends on y or on the other rows"):
            learner.fit(examples, np.random.default_rng(0))


@pytest.fixture
def ctrl_c():
    """A process started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_during_nuts_stops_it():
    calls = iter(range(10**9))

    def density(position):
        if next(calls) == 2000:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return -position @ position / 2, -position

    with pytest.raises(KeyboardInterrupt):
        nuts.sample(density, 2, lambda position: position, 2, 200_000, np.random.default_rng(0))


@pytest.mark.usefixtures("ctrl_c")
def test_a_swallowed_interruption_is_raised_again():
    def swallow():
        with interruptible():
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                return

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        swallow()
    assert signal.getsignal(signal.SIGINT) is handler


def test_threads_leave_warning_filters_and_logging_as_they_were():
    arguments = {"propensity": 0.5, "survival": "cox", "censoring": "cox", "policy": {"type_b": [0.5]}, "folds": 8}
    expected = numbers(policies(COHORT, times=[100], **arguments))
    before = list(warnings.filters), logging.root.manager.disable
    with joblib.parallel_config(backend="threading"), warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.BayesnuisWarning)
        inside = list(warnings.filters)
        fit = bn.interference(
            COHORT, cluster="bari", treatment="shot", covariates=["age", "sex"], time="days", event="ill", times=[100],
            n_jobs=4, **arguments,
        )  # fmt: skip
        assert warnings.filters == inside
    assert (warnings.filters, logging.root.manager.disable) == before
    np.testing.assert_array_equal(numbers(fit), expected)


def test_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from bayesnuis.nuisance.compat import load; load('pymc'); print(load('pytensor').config.compiledir)"
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "PYTENSOR"))}
    variables |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path / "bayesnuis-")), done.stderr
    assert not list(tmp_path.glob("bayesnuis-*"))


WIDE = DATA.assign(
    **{f"x{k}": np.sin((k + 1) * DATA.age) for k in range(30)},
    **{g: (DATA.index * ord(g) % 53).astype("category") for g in "abc"},
)
NUMBERS = [f"x{k}" for k in range(30)]


@pytest.mark.parametrize(
    "formula",
    [
        f"({'+'.join(NUMBERS)})**12",
        f"({'+'.join(NUMBERS)})**3",
        "*".join(NUMBERS),
        "(x1 + x2)**60",
        "a:b:c",
        "C(x1):C(x2):C(x3)",
        "bs(x1, df=10**9)",
        "poly(x1, 100000)",
    ],
)
def test_a_vast_formula_is_refused_before_it_is_expanded(formula, monkeypatch):
    monkeypatch.setattr("formulaic.model_matrix", None)
    with pytest.raises(bn.DataError, match="the limit is 1,000 columns"):
        analyse(WIDE, covariates=[*NUMBERS, "a", "b", "c"], nuisance=bn.Bayes(formula=formula))


@pytest.mark.parametrize(
    "formula", ["(x1 + x2 + a)**2", "x1*a - x1", "a/x1", "bs(x1, df=5):C(sex) + x2", "0 + a + np.exp(x1)", "x1 %in% a"]
)
def test_the_count_of_columns_is_a_close_lower_bound(formula):
    import formulaic

    made = formulaic.model_matrix(formula, WIDE, context={}).shape[1]
    assert made / 2 <= least_columns(formula, WIDE, 1000) <= made
