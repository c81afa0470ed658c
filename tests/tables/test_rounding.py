"""Numbers that are equal but for rounding are equal, and no others are."""

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from bayesnuis.tables.rounding import unrounded
from tests.analyses import EXAMPLES
from tests.helpers import numbers
from tests.methods.interference.example import make_cohort, policies
from tests.methods.pairwise.example import compare, make_parallel
from tests.wedge.trials import analyse, make_trial

TRIAL = make_parallel(20, 10)
TENTHS = np.random.default_rng(0).integers(0, 15, (2, len(TRIAL)))
SPOILT = {
    "32 bits": lambda x: x.astype("float32"),
    "32 bits, widened": lambda x: x.astype("float32").astype(float),
    "32 bits, written with 8 digits": lambda x: x.astype("float32").map("{:.8g}".format).astype(float),
    "nullable": lambda x: x.astype("Float32"),
    "arithmetic": lambda x: (x + np.arange(len(x)) % 7 * 1.1) - np.arange(len(x)) % 7 * 1.1,
}
spoilt = pytest.mark.parametrize("spoil", SPOILT.values(), ids=SPOILT)


@spoilt
def test_an_event_at_a_requested_time_counts(spoil):
    data = make_cohort().assign(days=lambda d: np.ceil(10 * d.days) / 10)
    arguments = EXAMPLES["interference"].quick | {"times": [0.3, 0.6], "policy": {"type_b": [0.5]}}
    clean, fit = (policies(own, **arguments) for own in (data, data.assign(days=spoil(data.days))))
    np.testing.assert_allclose(numbers(fit), numbers(clean), rtol=1e-12)


@spoilt
@pytest.mark.parametrize("margin", [0, 2])
def test_ties_and_margins_are_those_of_whole_numbers(spoil, margin):
    whole = compare(TRIAL.assign(score=TENTHS[0]), {"outcome": "score", "margin": margin})
    tenths = TRIAL.assign(score=spoil(pd.Series(TENTHS[0] / 10)))
    np.testing.assert_allclose(numbers(compare(tenths, {"outcome": "score", "margin": margin / 10})), numbers(whole))


@pytest.mark.parametrize("kind", ["float64", "float32"])
@pytest.mark.parametrize("unit", [3, 10])
def test_change_scores_tie(kind, unit):
    after, before = (TENTHS / unit).astype(kind)
    whole, fit = (compare(TRIAL.assign(d=d), {"outcome": "d"}) for d in (TENTHS[0] - TENTHS[1], after - before))
    np.testing.assert_allclose(numbers(fit), numbers(whole))


@spoilt
def test_periods_and_clusters_that_differ_by_rounding_are_one(spoil):
    data = make_trial()
    fit = analyse(data.assign(month=spoil(data.month / 10), ward=spoil(data.ward / 10)), effect="duration")
    np.testing.assert_allclose(numbers(fit), numbers(analyse(data, effect="duration")))


@pytest.mark.parametrize(
    "values",
    [
        [1e9 + 0.001, 1e9 + 0.002, 1e9 + 0.004],
        [1e-20, 2e-20, 3e-20],
        [1e-9, 2e-9, 1.0, 50.0],
        [1.0, 1.00000001, 1.00000002, 2.0],
        [2.0**53 - 1, 2.0**53 - 2],
        np.random.default_rng(0).normal(size=100_000),
        np.random.default_rng(0).lognormal(sigma=10, size=1000),
        np.unique(np.random.default_rng(0).normal(size=100_000).astype("float32")),
    ],
)
def test_values_that_really_differ_stay_apart(values):
    settled = unrounded(np.array(values))
    assert not settled.merged
    np.testing.assert_array_equal(np.argsort(settled.values), np.argsort(values))
    np.testing.assert_allclose(settled.values, values, rtol=1e-15)


def test_merging_is_noted_only_where_it_happens():
    def notes(values):
        return bn.pairwise(TRIAL.assign(d=values), cluster="site", treatment="arm", contrast={"outcome": "d"}).notes

    assert any("rounding" in note for note in notes(TENTHS[0] / 10 - TENTHS[1] / 10))
    assert not any("rounding" in note for note in notes(TRIAL.score))
