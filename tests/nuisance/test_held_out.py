"""In every analysis and with every kind of learner, a fold's outcomes cannot reach that fold's predictions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor

import bayesnuis as bn
from bayesnuis.notes import Notes
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.crossfit import failing_as
from tests.analyses import CROSS_FITTED, EXAMPLES
from tests.methods.lago.example import TABLES, staged

FOREST = RandomForestRegressor(3, min_samples_leaf=3)


def own_model(x, y, cluster):
    pm = compat.load("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x["sex"].to_numpy(), 1, observed=y)
    return model


LEARNERS = {
    "bayes": bn.Bayes(draws=100, formula="age"),
    "forest": FOREST,
    "ensemble": {"model": "ensemble", "draws": 100, "formula": "age"},
    "own": own_model,
}
CASES = [
    pytest.param(name, learner, id=f"{name}-{kind}", marks=[pytest.mark.slow] * (kind == "own"))
    for name in CROSS_FITTED
    for kind, learner in LEARNERS.items()
] + [pytest.param("interference", name, id=name) for name in ("cox", "weibull", "kaplan_meier")]


def assert_held_out(before, after, changed):
    same_fold = before["fold"].isin(before["fold"][changed])
    pd.testing.assert_frame_equal(before[same_fold], after[same_fold], check_exact=True)
    assert not np.allclose(before["prediction"][~same_fold], after["prediction"][~same_fold], rtol=1e-9, atol=0)


@pytest.mark.parametrize(("name", "learner"), CASES)
@pytest.mark.usefixtures("small_models")
def test_outcomes_cannot_change_their_own_folds_predictions(name, learner):
    example, arguments = EXAMPLES[name], {"nuisance": learner}
    data = example.data
    if name == "interference":
        arguments = {"survival": learner, "censoring": "kaplan_meier", "propensity": 0.5}
    if name == "pairwise":
        arguments |= {"contrast": {"outcome": "score"}, "folds": 4}
    before = example.bayesian(**arguments).predictions
    changed = before["fold"] == 0  # whole clusters, except in lago, whose folds are of people
    outcome = data[example.outcome].mask(changed, 0.5 * data[example.outcome] + 0.3)
    assert_held_out(
        before, example.bayesian(data.assign(**{example.outcome: outcome}), **arguments).predictions, changed
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_lagos_residuals_come_from_the_training_rows_on_every_link(family):
    data, arguments = TABLES[family], {"covariates": ["w1", "w2"], "family": family, "nuisance": FOREST, "folds": 2}
    changed = pd.Series(np.arange(len(data)) == 5, data.index)
    before, after = (
        staged(d, **arguments).predictions
        for d in (data, data.assign(y=data.y.mask(changed, data.y == 0) * 1).astype({"y": int}))
    )
    assert_held_out(before, after, changed)


def test_a_warning_made_an_error_is_not_taken_for_a_failed_fit():
    with pytest.raises(bn.BayesnuisWarning, match="a caveat"), failing_as("The model failed"):
        Notes().warn("a caveat")
