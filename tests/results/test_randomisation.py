"""Randomisation tests against enumeration, and their exact size over every allocation."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from tests.helpers import ignoring, said
from tests.methods.cluster_trial.example import compare, make_trial
from tests.test_cases import SHARED

DATA = make_trial("0011", "00111")
NUMBERS = ["statistic", "p_value", "conf_low", "conf_high"]


def literal_p(data, effect, weighting):
    cells = (
        data.assign(y=data.y - effect * data.arm)
        .groupby("site")
        .agg(y=("y", "mean"), n=("y", "size"), arm=("arm", "max"))
    )
    weights = cells.n if weighting == "individual" else 1 + 0 * cells.n

    def size(arm):
        return abs(np.average(cells.y[arm], weights=weights[arm]) - np.average(cells.y[~arm], weights=weights[~arm]))

    every = [size(cells.index.isin(own)) for own in combinations(cells.index, cells.arm.sum())]
    return np.mean(np.array(every) >= size(cells.arm == 1) - 1e-12)


@pytest.mark.parametrize("weighting", ["cluster", "individual"])
def test_the_p_value_and_the_limits_match_enumeration(weighting):
    fit = compare(DATA)
    found = fit.randomization_test(level=0.9, weighting=weighting).iloc[0]
    estimate = fit.tidy().query("term == 'difference' and weighting == @weighting")["estimate"].item()
    assert [found.statistic, found.p_value] == pytest.approx([estimate, literal_p(DATA, 0, weighting)])
    assert (found.allocations, found.interval) == (126, "exact")
    for limit, outward in ((found.conf_low, -1e-6), (found.conf_high, 1e-6)):
        assert literal_p(DATA, limit + outward, weighting) <= 0.1 < literal_p(DATA, limit - outward, weighting)


@pytest.mark.skipif(not SHARED.exists(), reason="the trial's data are not beside this checkout")
@pytest.mark.parametrize(("strata", "count", "total"), [(None, 50, 184_756), ("stratum", 20, 28_000)])
def test_mema_kwa_vijana(strata, count, total):
    fit = bn.cluster_trial(
        SHARED / "data/crt-mkv.csv", outcome="know", cluster="community", treatment="arm", strata=strata
    )
    assert fit.randomization_test()[["p_value", "allocations"]].iloc[0].tolist() == pytest.approx(
        [count / total, total]
    )


def analyse(name, data):
    shared = {"cluster": "site", "covariates": ["age", "beds"]}
    with ignoring():
        if name == "pairwise":
            return bn.pairwise(data, **shared, treatment="arm", contrast={"outcome": "y"}, nuisance="pim")
        if name == "stepped_wedge":
            return bn.stepped_wedge(
                data, **shared, outcome="y", period="month", start="start", nuisance="linear", individual="id"
            )
        period = {"period": "month"} if data.month.max() > 1 else {}
        return bn.cluster_trial(data, **shared, **period, outcome="y", treatment="arm", nuisance="linear", folds=2)


@pytest.mark.parametrize(
    ("name", "design", "effect"),
    [
        ("cluster_trial", bn.Design.parallel(4), 0.7),
        ("cluster_trial", bn.Design.parallel(4, baseline=True), 0.7),
        ("cluster_trial", bn.Design.crossover(4), 0),
        ("stepped_wedge", bn.Design.stepped_wedge(3, 2), 0.7),
        ("pairwise", bn.Design.parallel(4), 0),
    ],
    ids=lambda value: getattr(value, "kind", value),
)
def test_the_size_is_exact_over_the_kept_set_with_covariates(name, design, effect):
    """Each allocation in turn is the one drawn. Then no more than a fifth may reject the true effect at that level."""
    clusters, periods = design.matrix.shape
    data = make_trial(" ".join(["0" * periods] * clusters), periods=periods)
    sites = pd.DataFrame({"site": np.arange(clusters) + 1, "beds": data.groupby("site").y.mean().round(1).to_numpy()})
    data = data.merge(sites).assign(id=lambda d: d.groupby(["site", "month"]).cumcount(), y=lambda d: np.exp(d.y / 3))
    with ignoring():
        allocation = bn.allocate(sites, design, cluster="site", balance=["beds"], keep=0.2, seed=1)
    tables = []
    for codes in allocation._constraint.kept.astype(int):
        arm = design._scheme.patterns[codes[data.site - 1], data.month - 1].astype(int)
        fit = analyse(name, data.assign(arm=arm, start=codes[data.site - 1] + 2, y=data.y + effect * arm))
        tables.append(fit.randomization_test(replace(allocation, _codes=codes), level=0.8))
    table = pd.concat(tables)
    assert 0.2 - 2 / len(table) < ((table.conf_low > effect + 1e-9) | (table.conf_high < effect - 1e-9)).mean() <= 0.2
    if not effect:
        assert all((table.p_value <= own).mean() <= own + 1e-12 for own in table.p_value)


def test_covariates_narrow_the_interval():
    trial = bn.simulate.cluster_trial(clusters=40, size=5)
    widths = [
        bn.cluster_trial(trial.data, **trial.arguments, nuisance=own)
        .randomization_test()
        .eval("conf_high - conf_low")
        .item()
        for own in ("linear", "none")
    ]
    assert widths[0] < 0.85 * widths[1]


def test_draws_agree_with_enumeration_and_ignore_row_order():
    data = make_trial("01" * 4, "0011" * 2, seed=3).assign(y=lambda d: d.y - 0.3 * d.arm)
    fit, other = (compare(own, strata="stratum") for own in (data, data[::-1]))
    whole, drawn = fit.randomization_test().iloc[0], fit.randomization_test(draws=1999)
    pd.testing.assert_frame_equal(drawn, other.randomization_test(draws=1999))
    assert (whole.allocations, drawn["allocations"].item()) == (4900, 2000)
    assert drawn[NUMBERS].iloc[0].tolist() == pytest.approx(whole[NUMBERS].tolist(), abs=0.04)


def test_each_arm_is_tested_among_its_own_clusters_and_the_controls():
    data = make_trial("012" * 4)
    table = compare(data, control=0).randomization_test()
    for arm in (1, 2):
        alone = compare(data[data.arm.isin([0, arm])], control=0).randomization_test()
        pd.testing.assert_frame_equal(table.iloc[[arm - 1]].reset_index(drop=True), alone)


def test_three_arms_keep_their_constraint():
    sites = pd.DataFrame({"site": range(12), "beds": np.arange(12) ** 1.5})
    design = bn.Design.parallel(4, 5, arms=3)
    allocation = bn.allocate(sites, design, cluster="site", balance=["beds"], keep=0.5, seed=3)
    trial, kept = design.simulate(allocation=allocation), allocation.kept.to_numpy()
    with ignoring():
        table = bn.cluster_trial(trial.data, **trial.arguments).randomization_test(allocation)
    assert table["allocations"].tolist() == [
        ((kept == k) == (allocation._codes == k)).all(axis=1).sum() for k in (2, 1)
    ]


@pytest.mark.parametrize("contrast", [{"outcome": "y", "margin": 0.3}, {"difference": "y"}])
@pytest.mark.parametrize("weighting", ["cluster", "individual"])
def test_pairwise_tests_its_own_unadjusted_estimate(contrast, weighting):
    with ignoring():
        fit = bn.pairwise(DATA, cluster="site", treatment="arm", contrast=contrast)
    found = fit.randomization_test(weighting=weighting).iloc[0]
    assert found.statistic == pytest.approx(
        fit.tidy().set_index(["term", "weighting"])["estimate"][found.term, weighting]
    )


def test_a_wedges_statistic_is_generalised_least_squares():
    trial = bn.Design.stepped_wedge(3, 3, 10).simulate(0.3, cv=0.5)
    cells = trial.data.groupby(["cluster", "period", "treated"]).y.agg(["mean", "size"]).reset_index()
    same = cells.cluster.to_numpy()[:, None] == cells.cluster.to_numpy()
    covariance, x = (
        0.04 * same + np.diag(0.01 + 0.95 / cells["size"]),
        np.column_stack([cells.treated, np.eye(4)[cells.period - 1]]),
    )
    weighted = np.linalg.solve(covariance, x)
    with ignoring():
        tables = [
            own(trial.data, **trial.arguments).randomization_test() for own in (bn.stepped_wedge, bn.stepped_wedge_lmm)
        ]
    pd.testing.assert_frame_equal(*tables)
    assert tables[0]["statistic"].item() == pytest.approx(
        np.linalg.solve(x.T @ weighted, weighted.T @ cells["mean"])[0]
    )
    assert tables[0]["allocations"].item() == 1680


def test_a_time_to_an_event_with_no_censoring_is_a_binary_outcome():
    timed = compare(DATA.assign(died=1), outcome=None, time="y", event="died", times=5)
    pd.testing.assert_frame_equal(timed.randomization_test(), compare(DATA.assign(y=DATA.y <= 5)).randomization_test())


def test_a_loaded_result_can_be_tested_unless_that_would_keep_a_persons_outcome(tmp_path):
    fit = compare(DATA, covariates=["age"], nuisance="linear")
    pd.testing.assert_frame_equal(bn.load(fit.save(tmp_path / "fit")).randomization_test(), fit.randomization_test())
    alone = compare(DATA.drop_duplicates("site"))
    with pytest.raises(bn.DataError, match="Save it with rows=True"):
        bn.load(alone.save(tmp_path / "fit")).randomization_test()
    assert bn.load(alone.save(tmp_path / "fit", rows=True)).randomization_test()["allocations"].item() == 126
    with pytest.raises(bn.DataError, match="Run the analysis again"):
        bn.load(Path(__file__).parents[1] / "saved" / "1-pairwise.bayesnuis").randomization_test()


def test_few_clusters_point_to_it_and_too_few_have_no_limits():
    fit = compare(make_trial("000111"))
    assert "randomization_test() gives an exact test" in said(fit)
    with pytest.warns(bn.BayesnuisWarning, match="only 20 allocations, no effect can be rejected at the 5% level"):
        assert np.isinf(fit.randomization_test()["conf_high"].item())


def test_an_allocation_must_be_the_trials_own(tmp_path):
    design, sites = bn.Design.parallel(5, 5), pd.DataFrame({"site": range(10)})
    own, other = (bn.allocate(sites, design, cluster="site", seed=seed) for seed in (1, 2))
    trial = design.simulate(allocation=own)
    fit = compare(trial.data)
    pd.testing.assert_frame_equal(fit.randomization_test(own.save(tmp_path / "own")), fit.randomization_test())
    with pytest.raises(bn.DataError, match="were allocated together, but differ in treatment"):
        fit.randomization_test(other)
    with pytest.raises(bn.DataError, match="The allocation has no cluster 10"):
        compare(trial.data.assign(site=trial.data.site + 1)).randomization_test(own)
    with pytest.warns(bn.BayesnuisWarning, match="1 of the 10 clusters allocated are not in the analysis"):
        assert compare(trial.data.query("site > 0")).randomization_test(own)["allocations"].item() == 252


def test_gaps_and_transitions():
    assert (
        compare(make_trial("01 10 01 10 01 10 0. .0", periods=2), period="month")
        .randomization_test(level=0.8)["allocations"]
        .item()
        == 70
    )
    with pytest.raises(bn.DataError, match="sequence of cluster 7 is not clear"):
        compare(make_trial("100 110 000 100 110 000 1.0", periods=3), period="month").randomization_test()
    design = bn.Design.stepped_wedge(4, 3, 5, transition=1)
    trial = design.simulate()
    with pytest.warns(bn.BayesnuisWarning, match="seems to follow the sequence"):
        bn.stepped_wedge(trial.data, **trial.arguments).randomization_test(draws=99)
    whole = bn.Design.stepped_wedge(4, 3, 5).simulate()
    gap = bn.stepped_wedge(whole.data.query("cluster != 1 or period != 4"), **whole.arguments)
    assert gap.randomization_test(draws=99)["allocations"].item() == 100
    with pytest.raises(bn.DataError, match="transition=0"):
        bn.stepped_wedge(trial.data, **trial.arguments, transition=1).randomization_test()
