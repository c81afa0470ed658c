"""The estimator against a literal version, a peer, hand arithmetic and known truths."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesnuis as bn
from estimators.stepped_wedge import deletion
from tests.helpers import ignoring, numbers
from tests.methods.stepped_wedge import literal
from tests.wedge.trials import analyse, make_trial

ALL_BASES = ["independence", "cluster", "cluster_period", "individual", "ar1"]


def ragged(clusters):
    """An open cohort with never-treated clusters and missing cells."""
    data = make_trial(clusters, people=5, seen=0.7, never=True, seed=1)
    return data[~((data.ward % 8 == 1) & (data.month == 4)) & ~((data.ward == 3) & (data.month == 1))]


def assert_matches_literal(data, effect, bases, covariates, correction, probabilities=None):
    estimate, covariance = literal.analyse(data, effect, bases, covariates, correction, probabilities)
    with ignoring("four clusters to a moment"):
        fit = analyse(
            data, effect=effect, correlation=bases, covariates=covariates, individual="id",
            small_sample=correction, probabilities=probabilities,
        )  # fmt: skip
    np.testing.assert_allclose(numbers(fit)[:, 0], [*estimate, estimate.mean()], atol=1e-7)
    np.testing.assert_allclose(fit.vcov(), covariance, rtol=1e-5, atol=1e-9)
    assert numbers(fit)[-1, 1] == pytest.approx(np.sqrt(covariance.mean()), rel=1e-5)


@pytest.mark.parametrize("correction", ["none", "df", "kauermann_carroll", "mancl_derouen", "jackknife"])
@pytest.mark.parametrize(
    ("effect", "bases", "covariates"),
    [
        ("constant", ALL_BASES, ["age", "sex"]),
        ("constant", ["ar1"], []),
        ("duration", ["independence", "individual"], ["age"]),
        ("duration", ["cluster_period"], ["age"]),
        ("period", ["independence", "cluster"], []),
        ("saturated", ["independence"], ["age", "sex"]),
    ],
)
def test_matches_the_dense_formulas(effect, bases, covariates, correction):
    assert_matches_literal(ragged(28), effect, bases, covariates, correction)


@pytest.mark.parametrize("correction", ["none", "jackknife"])
def test_known_probabilities_match_the_dense_formulas(correction):
    assert_matches_literal(ragged(20), "constant", ALL_BASES[:3], ["age"], correction, {2: 0.3, 3: 0.3, 4: 0.2})


def test_jackknife_with_many_clusters_matches_the_dense_formulas():
    # Enough clusters for the deletions to work from a triangular factor.
    assert_matches_literal(make_trial(45, periods=3, people=2, seen=0.6), "constant", ALL_BASES[:2], [], "jackknife")


def test_a_moment_that_only_one_cluster_has_leaves_with_it():
    data = make_trial(30, people=2)
    assert_matches_literal(data.drop(index=[7]), "duration", ALL_BASES[:2], [], "jackknife")


def test_two_periods_by_hand():
    # In month 1 the treated wards average (4 + 8) / 2 and the others (1 + 3) / 2. Month 2 has no comparison.
    # D is 1/2 or -1/2 and the residuals are -2, 2, -1, 1, so the variance is (10 / 4) / 1^2.
    data = pd.DataFrame(
        {"ward": list("AABCDABCD"), "month": [1] * 5 + [2] * 4, "on": [1, 1, 1, 0, 0, 1, 1, 1, 1]}
        | {"y": [3, 5, 8, 1, 3, 9, 2, 7, 4]}
    )
    with pytest.warns(bn.BayesnuisWarning, match="only 4 clusters"):
        fit = analyse(data, covariates=[], small_sample="none")
    np.testing.assert_allclose(numbers(fit), [[4, 2.5**0.5]] * 2)


def test_linear_adjustment_is_weighted_ancova():
    data = ragged(20)
    weights = 1 / data.groupby(["ward", "month"]).y.transform("size")
    peer = smf.wls("y ~ on + C(month) * (age + sex)", data, weights=weights).fit()
    assert numbers(analyse(data, correlation=["independence"]))[0, 0] == pytest.approx(peer.params["on"])


@pytest.mark.parametrize("effect", ["constant", "duration", "period", "saturated"])
def test_rescaling_relabelling_and_period_shocks(effect):
    data, options = ragged(50), {"effect": effect, "individual": "id"}
    changed = data.assign(
        y=1e6 - 1e-3 * data.y + data.month**2,
        age=1e5 + 40 * data.age,
        ward="w" + (data.ward * 37 % 101).astype(str),
        month=2000 + 5 * data.month,
    )
    expected = numbers(analyse(data, **options)) * [-1e-3, 1e-3]
    np.testing.assert_allclose(numbers(analyse(changed.sample(frac=1, random_state=0), **options)), expected, rtol=1e-4)


def test_adding_an_effect_moves_the_estimate_by_it():
    data = ragged(30)
    exposure = (data.month - data.start + 1).clip(lower=0).fillna(0)
    before, after = (numbers(analyse(d, effect="duration")) for d in (data, data.assign(y=data.y + exposure)))
    np.testing.assert_allclose(after - before, [[1, 0], [2, 0], [3, 0], [2, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("trial", "options", "expected"),
    [
        ({"clusters": 11, "seen": 0.7}, {"individual": "id"}, 2),
        ({"clusters": 12, "seen": 0.7}, {"individual": "id"}, 3),
        ({"clusters": 16, "seen": 0.7}, {"individual": "id"}, 4),
        ({"clusters": 16, "seen": 0.7}, {}, 3),
        ({"clusters": 40}, {"individual": "id"}, 2),  # equal closed cohorts make the last two bases repeats
        ({"clusters": 23, "seen": 0.7}, {"effect": "duration"}, 1),
        ({"clusters": 24, "seen": 0.7}, {"effect": "duration"}, 2),
    ],
)
def test_auto_keeps_four_clusters_to_a_moment(trial, options, expected):
    fit = analyse(make_trial(**trial), **options)
    assert fit.correlation == tuple(ALL_BASES[:expected])
    assert expected == 1 or ", ".join(fit.correlation) in " ".join(fit.summary().split())


def test_auto_correction_gives_way_only_when_the_jackknife_is_too_costly(monkeypatch):
    data = make_trial(20)
    assert analyse(data).correction == "jackknife"
    expected = numbers(analyse(data, small_sample="mancl_derouen"))
    monkeypatch.setattr(deletion, "_MAX_OPERATIONS", 10)
    fit = analyse(data)
    np.testing.assert_array_equal(numbers(fit), expected)
    assert "too costly" in " ".join(fit.summary().split())
    with pytest.raises(bn.DataError, match="too costly"):
        fit.with_correction("jackknife")


def test_memory_does_not_grow_with_the_square_of_a_cluster():
    data = make_trial(12, people=3000, seen=0.9)
    tracemalloc.start()
    with ignoring("four clusters to a moment"):
        analyse(data, correlation=ALL_BASES, individual="id")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * data.ward.value_counts().min() ** 2 / 4


@pytest.mark.parametrize("effect", ["constant", "duration", "period", "saturated"])
@pytest.mark.parametrize("randomised", ["cluster", "individual"])
def test_simulated_truth_is_recovered(effect, randomised):
    trial = bn.simulate.stepped_wedge(600, effect=effect, randomised=randomised, periods=4, seed=0)
    table = bn.stepped_wedge(trial.data, **trial.arguments, nuisance="linear", small_sample="mancl_derouen").tidy()
    pd.testing.assert_frame_equal(table.iloc[:, :3], trial.truth.iloc[:, :3])
    assert (abs(table["estimate"] - trial.truth["truth"]) < 3.5 * table["std_error"]).all()


@pytest.mark.slow
def test_simulator_reproduces_the_papers_spread():
    # Table 2 of Lyu and Wang, unadjusted with 20 clusters: 0.872 under independence.
    trials = (bn.simulate.stepped_wedge(20, noise=False, seed=seed) for seed in range(300))
    options = {"nuisance": "none", "correlation": ["independence"], "small_sample": "none"}
    with ignoring():
        estimates = [numbers(bn.stepped_wedge(t.data, **t.arguments, **options))[0, 0] for t in trials]
    assert np.std(estimates) == pytest.approx(0.872, rel=0.15)


@pytest.mark.slow
def test_default_intervals_cover_with_twelve_clusters():
    tables = [analyse(make_trial(12, seen=0.7, seed=seed)).tidy().iloc[0] for seed in range(300)]
    covered = np.mean([row["conf_low"] < 0.4 < row["conf_high"] for row in tables])
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
