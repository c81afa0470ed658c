"""What bn.lago refuses, and what it warns of."""

import numpy as np
import pytest

import bayesnuis as bn
from tests.helpers import numbers
from tests.methods.lago.example import BINARY, DATA, GOAL, staged

ONE_PACKAGE = bn.simulate.lago(bn.simulate.LagoDesign(controls=0, delivery="center"), adaptive=False).data


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA.assign(a2=2 * DATA.a1 + DATA.center), {}, 'component "a2" is determined within centres .* by "a1"'),
        (DATA.assign(a2=DATA.center), {}, 'component "a2" does not vary within centres'),
        (DATA.assign(a2=0.1), {}, 'component "a2" does not vary'),
        (DATA.assign(a1=DATA.stage + DATA.center), {}, 'component "a1" is determined .* by stage="stage"'),
        (ONE_PACKAGE.query("stage == 1"), {}, '"a1" does not vary within centres'),
        (ONE_PACKAGE.query("center < 3"), {}, '"a2" is determined .* by "a1"'),
        (DATA.assign(stage=DATA.center % 2), {}, 'stage="stage" cannot be told from center="center"'),
        (
            DATA.assign(w1=DATA.center),
            {"covariates": ["w1"], "nuisance": "bayes"},
            'covariate "w1" does not vary within',
        ),
        (DATA, {"family": "binomial"}, 'which family="binomial" cannot take'),
        (DATA, {"family": "poisson"}, 'which family="poisson" cannot take'),
        (DATA, {"link": "log"}, "needs a positive mean"),
        (DATA, {"family": "poisson", "link": "logit"}, 'link="logit" is not available'),
        (BINARY.assign(y=BINARY.y / 2, n=4), {"family": "binomial", "trials": "n"}, "whole successes"),
        (BINARY.assign(n=4), {"trials": "n"}, 'Pass family="binomial"'),
        (BINARY.assign(y=BINARY.y * (BINARY.stage > 1)), {"family": "binomial"}, "that stage's effect is infinite"),
        (BINARY.assign(y=BINARY.center % 2), {"family": "binomial"}, "does not vary within any centre"),
        (DATA.assign(stage=DATA.stage.map({1: "pilot", 2: "main", 3: "late"})), {}, "stage_order"),
        (DATA.assign(arm=DATA.arm + 1), {"arm": "arm"}, 'arm="arm" holds 1, 2'),
        (DATA, {"components": []}, "components is empty"),
        (DATA, {"interactions": ["a1:a3"]}, '"a3" is not a component'),
        (DATA, {"cluster": "centre"}, 'Did you mean "center"'),
    ],
)
def test_designs_and_columns_are_refused_by_name(data, arguments, message):
    with pytest.raises(bn.DataError, match=message):
        staged(data, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"direction": None}, "direction is missing"),
        ({"direction": "up"}, 'direction="up"'),
        ({"goal": None}, "goal is missing"),
        ({"goal": "low"}, 'goal="low"'),
        ({"bounds": None}, "bounds is missing"),
        ({"bounds": {"a1": [4, 0], "a2": [0, 3]}}, r'bounds\["a1"\]=\[4, 0\] is reversed'),
        ({"bounds": {"a1": [0, 4]}}, 'bounds lacks "a2"'),
        ({"bounds": {"a1": [0, np.inf], "a2": [0, 3]}}, "not two finite numbers"),
        ({"cost": {"a1": 1, "a2": 1, "a3": 1}}, '"a3" is not a component'),
        ({"cost": {"a1": "1", "a2": 1}}, "is not a cost"),
        ({"cost": None}, "must be a dict by component"),
        ({"whole": ["a9"]}, 'whole holds "a9"'),
        ({"whole": True, "bounds": {"a1": [0.2, 0.8], "a2": [0, 3]}}, "whole numbers"),
        ({"budget": -1}, "buys no package"),
        ({"at_least_previous": True}, "needs previous"),
        ({"center": 9}, "center=9 is not a center"),
        ({"at": {"w1": 0}}, 'nuisance="linear"'),
        ({"power": {"target": 0.8}}, "compares two proportions"),
    ],
)
def test_goals_are_refused_by_name(arguments, message):
    with pytest.raises(bn.DataError, match=message):
        staged(DATA).optimize(**(GOAL | arguments))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"stage": None}, "With one stage"),
        (ONE_PACKAGE, {}, "degrees of freedom, since few centres"),
        (ONE_PACKAGE.query("center < 4"), {}, "rests in part"),
        (DATA.assign(arm=DATA.center % 2), {"arm": "arm"}, "The arm cannot be tested"),
        (DATA.assign(y=DATA.a1), {}, "fits every row exactly"),
        (
            BINARY.assign(w1=(BINARY.y == 0) & (BINARY.w1 > 1)),
            {"family": "binomial", "covariates": ["w1"]},
            'perfectly by "w1"',
        ),
    ],
)
def test_caveats_are_warned_of(data, arguments, message):
    fit = staged(data, **arguments)
    assert any(message in note for note in fit.notes)
    assert np.isfinite(numbers(fit)).all()


def test_a_component_that_separates_is_an_error():
    with pytest.raises(bn.FitError, match="perfectly"):
        staged(BINARY.assign(a2=1 * ((BINARY.y == 1) & (BINARY.w1 > 1))), family="binomial")
