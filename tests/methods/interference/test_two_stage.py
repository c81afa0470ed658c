"""Two-stage randomisation, against Hudgens and Halloran's estimator by hand and a known truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from estimators.interference.two_stage import saturation_contributions
from tests.helpers import ignoring, numbers
from tests.methods.interference.example import make_cohort, strict


def make_two_stage(shares=(0.25, 0.75), clusters=40, seed=0):
    """Own treatment adds 1, and the saturation adds twice itself."""
    rng = np.random.default_rng(seed)
    sizes = 4 * rng.integers(1, 5, clusters)
    village, place = np.repeat(np.arange(clusters), sizes), np.concatenate([np.arange(size) for size in sizes])
    share, age = np.resize(shares, clusters)[village], rng.normal(size=len(village))
    offered = 1 * (place < share * sizes[village])
    y = offered + 2 * share + 2 * age + 0.3 * rng.normal(size=clusters)[village] + 0.5 * rng.normal(size=len(age))
    death, lost = rng.exponential(np.exp(offered)), rng.exponential(4, len(age))
    table = {"village": village, "share": share, "offered": offered, "age": age, "y": y}
    return pd.DataFrame(table | {"death": death, "days": np.minimum(death, lost), "died": 1 * (death <= lost)})


DATA = make_two_stage()


def analyse(data=DATA, **arguments):
    given = {"cluster": "village", "treatment": "offered", "saturation": "share", "outcome": "y"}
    return bn.interference(data, **(given | arguments))


def row(fit, term, parameter):
    return fit.tidy().set_index(["term", "parameter"]).loc[(term, parameter), ["estimate", "std_error"]].tolist()


def test_unadjusted_estimates_are_means_of_cluster_means_with_their_standard_errors():
    means = DATA.groupby(["share", "village", "offered"]).y.mean().unstack()
    whole, fit = DATA.groupby(["share", "village"]).y.mean(), analyse()
    direct = (means[1] - means[0])[0.25]
    assert row(fit, "direct", 0.25) == pytest.approx([direct.mean(), direct.sem()])
    for term, values in (("spillover_untreated", means[0]), ("spillover_treated", means[1]), ("overall", whole)):
        high, low = values[0.75], values[0.25]
        assert row(fit, term, 0.75) == pytest.approx([high.mean() - low.mean(), np.hypot(high.sem(), low.sem())])
    np.testing.assert_allclose(numbers(analyse(covariates=["age"], nuisance=DummyRegressor())), numbers(fit))
    np.testing.assert_allclose(numbers(analyse(covariates=["age"], nuisance="none")), numbers(fit))


@pytest.mark.parametrize("nuisance", [bn.Bayes(draws=200), LinearRegression()])
def test_adjustment_finds_the_truth_more_precisely(nuisance):
    fit, plain = analyse(covariates=["age"], nuisance=nuisance, folds=2), analyse()
    for term, truth in (("direct", 1), ("spillover_untreated", 1), ("overall", 1.5), ("risk", 2.25)):
        estimate, error = row(fit, term, 0.75)
        assert abs(estimate - truth) < 3 * error < 3 * row(plain, term, 0.75)[1]


def test_true_predictions_leave_no_residual():
    shares, level = np.array([0.25, 0.75]), np.resize([0, 1], 40)
    cluster, treated = DATA.village.to_numpy(), DATA.offered.to_numpy()
    truth = np.broadcast_to(np.add.outer(2 * shares, [0, 1])[..., None], (len(DATA), 2, 2, 1))
    parts = saturation_contributions(cluster, treated, level, shares, truth[0, level[cluster], treated], truth)
    np.testing.assert_allclose(parts.residual, 0, atol=1e-12)


def test_censored_times_give_the_risks_that_the_uncensored_ones_do():
    data = make_two_stage(clusters=120)
    fit = analyse(data, outcome=None, time="days", event="died", times=[1], survival="cox", censoring="cox", folds=2)
    whole = numbers(analyse(data.assign(y=1 * (data.death <= 1))))
    assert (np.abs(numbers(fit)[:, 0] - whole[:, 0]) < whole[:, 1]).all()


def test_named_saturations_and_a_pure_control(tmp_path):
    data = make_two_stage((0.5, 0, 0.75), 30)
    named = data.assign(share=data.share.map({0: "none", 0.5: "half", 0.75: "a $lot$"}))
    fit = bn.load(analyse(named).save(tmp_path / "fit"))
    np.testing.assert_allclose(numbers(fit), numbers(analyse(data)))
    assert np.isnan(row(fit, "direct", "none")).all()
    assert 'No one is treated at saturation "none"' in fit.notes[-1]
    assert row(analyse(named, reference="half"), "overall", "none")[0] == pytest.approx(-row(fit, "overall", "half")[0])
    assert fit.report(tmp_path / "report.html").exists()


def test_clusters_that_lack_an_arm_are_counted_in_a_warning():
    with pytest.warns(bn.BayesnuisWarning, match="No one is treated in 1 cluster"):
        analyse(DATA.assign(offered=DATA.offered * (DATA.village > 0)))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"policy": {"type_b": [0.5]}}, "leave out policy"),
        (DATA, {"propensity": 0.5}, "leave out propensity"),
        (DATA, {"reference": 0.5}, "is not in saturation"),
        (DATA, {"saturation": "age"}, "each whole cluster"),
        (DATA.assign(share=DATA.village / 40), {}, "only one cluster"),
        (DATA.assign(copy=DATA.share * 2), {"covariates": ["copy"]}, "decided by saturation"),
        (DATA, {"outcome": None, "time": "days", "event": "died", "times": 1, "nuisance": "none"}, "censoring"),
    ],
)
def test_what_does_not_suit_the_design_is_refused(data, arguments, message):
    with pytest.raises(bn.DataError, match=message):
        analyse(data, **arguments)


def test_a_warning_of_no_support_names_just_the_risks_that_are_missing():
    data = make_cohort(sizes=(4, 6))
    data = data[data.groupby("bari").shot.transform("sum") > 0]
    with ignoring():
        fit = strict(data, outcome="score", policy={"type_b": [0, 0.5]}, propensity=0.5)
    risks = fit.tidy().query("parameter == 0").set_index("term")["estimate"][:3]
    assert risks.index[risks.isna()].tolist() == ["risk", "risk_untreated"]
    assert any('"type_b" at 0 for risk, risk_untreated:' in note for note in fit.notes)
