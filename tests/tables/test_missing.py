"""What each choice of ``missing`` keeps, refuses and counts, in every analysis."""

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from bayesnuis.notes import Notes
from bayesnuis.tables.covariates import encode_covariates
from tests.analyses import EXAMPLES
from tests.helpers import numbers, said

RANDOMISED = [own for name, own in EXAMPLES.items() if name != "lago"]


def blanked(example, column):
    return example.data.assign(**{column: example.data[column].mask(np.arange(len(example.data)) % 7 == 0)})


@pytest.mark.parametrize("example", RANDOMISED, ids=lambda own: own.name)
def test_a_blank_covariate_is_its_mean_and_an_indicator(example):
    data = blanked(example, "age")
    fit = example.run(data, missing="model")
    by_hand = data.assign(age=data.age.fillna(data.age.mean()), blank=1 * data.age.isna())
    covariates = [name for own in example.arguments["covariates"] for name in [own, "blank"][: 1 + (own == "age")]]
    np.testing.assert_allclose(numbers(fit), numbers(example.run(by_hand, covariates=covariates)), rtol=1e-6)
    assert fit.data["age"].isna().sum() == data.age.isna().sum()
    with pytest.raises(bn.DataError, match=r'missing="drop" to leave those rows out, or missing="model" to keep'):
        example.run(data)


def test_a_blank_category_is_a_level_of_its_own():
    frame = pd.DataFrame({"ward": pd.Categorical(["b", None, "a", None]), "town": ["x", " ", "(blank)", "x"]})
    encoded = encode_covariates(frame, ["ward", "town"], Notes())
    assert encoded.names == ("ward=b", "ward=(blank)", "town=x", "town=(blank)_")
    assert encoded.matrix.T.tolist() == [[1, 0, 0, 0], [0, 1, 0, 1], [1, 0, 0, 1], [0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("name", "column", "arguments", "reason"),
    [
        ("lago", "age", {}, "chosen, not randomised"),
        ("interference", "age", {"propensity": None}, "treatment is not randomised"),
        ("interference", "days", {}, "no model for a lost outcome"),
        ("stepped_wedge_lmm", "y", {}, "bn.stepped_wedge has one"),
        ("pairwise", "score", {"contrast": {"difference": "score"}}, "bn.cluster_trial has one"),
        ("cluster_trial", "arm", {}, "place in the trial must be known"),
        ("cluster_trial", "sex", {"by": "sex"}, 'blank in by="sex"'),
    ],
)
@pytest.mark.parametrize("missing", ["error", "model"])
def test_where_model_cannot_apply_the_refusal_says_why(name, column, arguments, reason, missing):
    with pytest.raises(bn.DataError, match=f'missing="drop". missing="model" cannot keep.*{reason}'):
        EXAMPLES[name].run(blanked(EXAMPLES[name], column), missing=missing, **arguments)


@pytest.mark.parametrize("example", RANDOMISED, ids=lambda own: own.name)
@pytest.mark.parametrize("missing", ["drop", "model"])
def test_the_summary_counts_by_arm(example, missing):
    data = blanked(example, "age")
    text = said(example.run(data, missing=missing))
    for arm, blank in data.age.isna().groupby(data[example.treatment]):
        assert f"Of {len(blank)} rows with {example.treatment} = {arm}: a covariate is blank in {blank.sum()} (" in text
    assert ("Incomplete rows were dropped" in text) == (missing == "drop")


def test_a_blank_arm_is_counted_and_observation_needs_the_model():
    example = EXAMPLES["cluster_trial"]
    assert "rows with arm = blank: arm is blank in" in said(example.run(blanked(example, "arm"), missing="drop"))
    with pytest.raises(bn.DataError, match='Pass missing="model"'):
        example.run(observation="bayes")
