"""Power against reference values and a literal GLS, its solutions, and the trials drawn from the same numbers."""

import inspect
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesnuis as bn
from tests.helpers import ignoring
from tests.methods.test_any_input import ODD_ARGUMENTS

Design = bn.Design
WEDGE, PARALLEL = Design.stepped_wedge(sequences=4, clusters=3, size=20), Design.parallel(clusters=10, size=20)


@pytest.mark.parametrize(
    ("design", "assumed", "error", "power"),
    [
        (PARALLEL, {}, 0.139642, 0.574731),
        (Design.parallel(10, 20, baseline=True), {"cac": 0.8}, 0.127350, 0.653865),
        (Design.crossover(5, 20), {"cac": 0.8}, 0.107238, 0.798859),
        (WEDGE, {}, 0.097673, 0.866823),
        (WEDGE, {"cac": 0.8}, 0.105461, 0.811837),
        (WEDGE, {"decay": 0.8}, 0.109374, 0.783162),
    ],
)
def test_reference_values(design, assumed, error, power):
    for own in (design, Design(design.matrix[::-1], size=20)):
        found = bn.power(own, effect=0.3, sd=1, icc=0.05, test="z", **assumed)
        assert (found.std_error, found.power) == pytest.approx((error, power), abs=1e-6)


def literal_error(matrix, sizes, icc, cac, decay, iac, effect_sd, sd, by_duration=False):
    """From every person's own row. A cohort's smaller samples lie within its larger ones."""
    blocks, rows = [], []
    for treated, own in zip(matrix, sizes, strict=True):
        cells = [(j, k) for j in np.flatnonzero(~np.isnan(treated)) for k in range(own[j])]
        period, person = np.array(cells).T
        lag, same, x = np.abs(period[:, None] - period), person[:, None] == person, treated[period]
        people = sd**2 * (icc * np.where(lag, cac * decay**lag, 1) + (1 - icc) * same * np.where(lag, iac, 1))
        averager = (np.unique(period)[:, None] == period) / own[period]
        blocks.append(averager @ (people + effect_sd**2 * np.outer(x, x)) @ averager.T)
        start = max(np.flatnonzero(treated == 0), default=-1) + 1
        for j in np.unique(period):
            effects = treated[j] * (np.arange(4) == j - start) if by_duration else [treated[j]]
            rows.append([*np.eye(len(treated))[j], *effects])
    x = np.array(rows)[:, np.any(rows, axis=0)]
    effects = np.linalg.inv(x.T @ np.linalg.solve(linalg.block_diag(*blocks), x))[matrix.shape[1] :, matrix.shape[1] :]
    return np.sqrt(effects.mean())


MATRIX = np.array([[0, 1, 1, 1], [0, 0, np.nan, 1], [0, 0, 0, 0], [0, 0, 1, np.nan], [0, 1, 1, 1], [np.nan, 0, 0, 1]])
SIZES = np.random.default_rng(0).integers(2, 9, MATRIX.shape)
ASSUMED = {"icc": 0.1, "cac": 0.7, "decay": 0.8, "iac": 0.3, "effect_sd": 0.4, "sd": 2}


@pytest.mark.parametrize("structure", ["constant", "duration"])
def test_any_matrix_with_every_correlation(structure):
    found = bn.power(Design(MATRIX, SIZES), 1, **ASSUMED, structure=structure)
    assert found.std_error == pytest.approx(
        literal_error(MATRIX, SIZES, **ASSUMED, by_duration=structure == "duration")
    )


def test_a_cells_information_is_what_deleting_it_costs():
    found = bn.power(Design(MATRIX, SIZES), 1, **ASSUMED)
    without = np.where(np.arange(24).reshape(6, 4) == 9, np.nan, MATRIX)
    growth = 100 * ((literal_error(without, SIZES, **ASSUMED) / found.std_error) ** 2 - 1)
    assert np.isclose(found.plot_information().axes[0].collections[0].get_array(), growth).sum() == 1


@pytest.mark.parametrize(
    ("assumed", "variances"),
    [
        ({"effect": 0.1, "risk": 0.2}, 0.16 + 0.21),
        ({"effect": 1.5, "risk": 0.2, "scale": "ratio"}, 0.16 + 0.21),
        ({"effect": 12 / 7, "risk": 0.2, "scale": "odds_ratio"}, 0.16 + 0.21),
        ({"effect": 0.1, "rate": 2, "dispersion": 3}, 3 * 4.1 / 0.95),
    ],
)
def test_events_by_the_design_effect(assumed, variances):
    error = np.sqrt(variances * (1 + 19 * 0.05) / 200)
    critical, found = stats.t.isf(0.025, 18), bn.power(PARALLEL, **assumed)
    assert found.std_error == pytest.approx(error)
    assert found.power == pytest.approx(
        stats.nct.sf(critical, 18, 0.1 / error) + stats.nct.cdf(-critical, 18, 0.1 / error)
    )


def test_loss_covariates_and_unequal_sizes():
    assert bn.power(PARALLEL, 1, loss=0.2, r2=0.3).std_error ** 2 == pytest.approx((0.05 + 0.95 * 0.7 / 16) / 5)
    sizes = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 0.5**-2, scale=20 * 0.5**2)
    found = bn.power(PARALLEL, 0.3, cv=0.5)
    assert found.std_error**2 == pytest.approx(1 / np.mean(1 / (0.05 + 0.95 / sizes)) / 5, rel=1e-4)
    # The t test of clusters' means has the variance of their harmonic mean size.
    assert found.power == pytest.approx(bn.power(PARALLEL, 0.3, size=1 / np.mean(1 / sizes)).power, abs=0.002)
    assert "counts each cluster equally" in found.sentence()
    # In a cohort, covariates that explain all that a person keeps leave independent errors.
    assert bn.power(WEDGE, 1, iac=0.4, r2=0.4).std_error == pytest.approx(bn.power(WEDGE, 1, r2=0.4).std_error)


@pytest.mark.parametrize("assumed", [{"effect": 0.3, "cac": 0.8}, {"effect": 0.6, "risk": 0.3, "scale": "odds_ratio"}])
def test_each_solution_is_the_least_that_reaches_the_power(assumed):
    for unknown in ("size", "clusters"):
        found = getattr(bn.power(WEDGE, **assumed, power=0.9, solve=unknown), unknown)
        below, reached = bn.power(WEDGE, **assumed, **{unknown: [found - 1, found]}).power
        assert below < 0.9 <= reached
    effect = bn.power(WEDGE, **assumed, power=0.9, solve="effect").effect
    assert bn.power(WEDGE, **assumed | {"effect": effect}).power == pytest.approx(0.9)
    assert 0 < effect < 1


def test_what_is_left_out_is_found():
    assert bn.power(Design.stepped_wedge(4, 3), 0.3, cac=0.8, test="z", power=0.9).size == 29
    assert bn.power(Design.parallel(size=20), 0.3, test="z", power=0.57).clusters == 10
    assert (
        bn.power(Design.parallel([4, 8], 20), 0.3, power=0.8, solve="clusters").tidy()["total_clusters"].item() % 3 == 0
    )


def test_covariates_save_the_clusters_stated():
    without, adjusted = (bn.power(Design.parallel(size=10), 0.3, r2=r2, power=0.9) for r2 in (0, 0.5))
    saved = 2 * (without.clusters - adjusted.clusters)
    assert adjusted.tidy()["clusters_saved"].item() == saved > 0
    assert f"it would take {saved} more clusters" in adjusted.sentence()


def test_a_size_out_of_reach_is_said():
    with pytest.raises(bn.DataError, match=r"No cluster size .* the most is 0.555. That power takes at least 10"):
        bn.power(Design.parallel(6), 0.3, icc=0.05, power=0.8)
    with pytest.warns(bn.BayesnuisWarning, match="missing in 1 such scenario"):
        found = bn.power(Design.parallel(6), 0.3, icc=[0.05, 0.01], power=0.8)
    np.testing.assert_array_equal(found.size, [np.nan, 56])


def test_a_grid_is_its_scenarios_one_by_one():
    designs = {"wedge": WEDGE, "parallel": {"type": "parallel", "clusters": 6, "size": 50}}
    lists = {
        "icc": [0, 0.1],
        "size": [10, 30],
        "cv": [0, 0.4],
        "test": ["t", "z"],
        "structure": ["constant", "duration"],
    }
    grid = bn.power(designs, 0.3, **lists)
    table = grid.tidy()
    assert len(table) == 64
    for row in table[::5].itertuples():
        one = bn.power(designs[row.design], 0.3, **{name: getattr(row, name) for name in lists})
        assert (one.power, one.sentence()) == (pytest.approx(row.power), grid.sentence(row.Index))
    assert len(grid.plot("size").axes[0].lines) == 32
    assert len(bn.power(WEDGE, 0.3).plot().axes[0].lines) == 2


def test_the_sentence_states_every_assumption():
    assumed = {"icc": 0.04, "cac": 0.81, "decay": 0.93, "iac": 0.45, "effect_sd": 0.07, "cv": 0.33, "sd": 1.7}
    text = bn.power(WEDGE, 0.29, **assumed, r2=0.2, loss=0.15, alpha=0.01, structure="duration").sentence()
    wanted = [*map(str, assumed.values()), "0.29", "20%", "15%", "1% level", "12 clusters", "5 periods", "exposure"]
    assert [own for own in wanted if own not in text] == []


@pytest.mark.parametrize("design", [Design.parallel(15, 30), Design.stepped_wedge(4, 6, 20)], ids=["parallel", "wedge"])
def test_a_pilot_supplies_its_posterior(design, tmp_path):
    pilot = design.simulate(0.3, sd=2, icc=0.1, seed=1)
    fit = design.analysis(pilot.data, **pilot.arguments)
    found = bn.power(PARALLEL, 1, pilot=fit.save(tmp_path / "pilot"))
    posterior = fit._icc()
    total = posterior.draws[:, :4].sum(axis=1)
    icc = posterior.draws[:, :2].sum(axis=1) / total
    shifts = 1 / np.sqrt(total * (1 + 19 * icc) / 100)
    assert found.power == pytest.approx(posterior.weights @ stats.nct.sf(stats.t.isf(0.025, 18), 18, shifts), abs=0.005)
    if design.kind == "parallel":
        groups = pilot.data.groupby(["arm", "cluster"]).y
        between, within = 30 * groups.mean().groupby("arm").var().mean(), groups.var().mean()
        assert posterior.quantiles(icc, 0.5) == pytest.approx((between - within) / (between + 29 * within), rel=0.1)
    assert "standard deviation of 5;" in bn.power(PARALLEL, 1, sd=5, pilot=fit).sentence()


@pytest.mark.parametrize(
    ("outcome", "mean", "variance"),
    [({"sd": 2}, 0, 4), ({"risk": 0.3}, 0.3, 0.21), ({"rate": 2, "dispersion": 1.5}, 2, 3 / 0.9)],
    ids=["measurement", "risk", "rate"],
)
def test_a_simulated_trial_has_the_moments_assumed(outcome, mean, variance):
    design = Design.parallel(4000, 10, baseline=True)
    data = design.simulate(0.1, **outcome, icc=0.1, cac=0.6, iac=0.5, r2=0.3, seed=1).data
    control = data.query("arm == 0")
    y = control.y.to_numpy().reshape(-1, 2, 10) - mean
    unit = variance * np.array([1, 0.1, 0.06, 0.06 + 0.9 * 0.5])
    moments = [(y * other).mean() for other in (y, np.roll(y, 1, 2), np.roll(y, 1, (1, 2)), np.roll(y, 1, 1))]
    np.testing.assert_allclose(moments, unit, atol=0.025 * variance)
    explained = control.groupby(pd.qcut(control.x, 50), observed=True).y.mean().var()
    assert explained == pytest.approx(0.9 * 0.3 * variance, rel=0.1)
    after = data.query("period == 2").groupby("arm").y.mean()
    assert after.tolist() == pytest.approx([mean, mean + 0.1], abs=0.03 * np.sqrt(variance))


@pytest.mark.parametrize(
    "design",
    [
        Design.parallel(4, 8, arms=["usual", "low", "high"]),
        Design.crossover(5, 8, periods=3),
        Design.stepped_wedge(4, 3, 8, transition=1),
    ],
    ids=lambda design: design.kind,
)
def test_a_design_feeds_a_study(design):
    study = bn.simulate.study(lambda seed: design.simulate(3, cv=0.3, loss=0.1, seed=seed), design.analysis, runs=2)
    assert (study.tidy()["power"] == 1).all()
    assert study.tidy()["bias"].abs().max() < 0.6
    assert design.plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bn.power(WEDGE, 0.3, icc=1.2), "icc=1.2 is impossible. Give a number from 0 and below 1"),
        (lambda: bn.power(WEDGE, 0.3, icc=[0.1, "high"]), 'icc="high" is impossible'),
        (lambda: bn.power(WEDGE, 0.9, risk=0.3), "takes the control's 0.3 to 1.2"),
        (lambda: bn.power(WEDGE, 0.8, scale="ratio"), "needs the control's risk"),
        (lambda: bn.power(WEDGE, 0.1, risk=0.3, sd=1), "sd and risk are both given"),
        (lambda: bn.power(WEDGE, 0.3, iac=0.2, r2=0.5), "r2=0.5 is more than iac"),
        (lambda: bn.power(WEDGE, 0.3, power=0.9), "Say what to find"),
        (lambda: bn.power(WEDGE, 0.3, power=90, solve="size"), "power=90 is impossible"),
        (lambda: bn.power(WEDGE), "To find the effect, give the power"),
        (lambda: bn.power(Design.parallel(), 0.3, power=0.9), "Only one of size, clusters"),
        (lambda: bn.power(Design.parallel(1, 20), 0.3), "no degrees of freedom"),
        (lambda: bn.power(Design.parallel(size=20), 0, power=0.8), "No number of clusters"),
        (lambda: bn.power(Design.crossover(5, 20), 0.3, structure="duration"), "stay treated"),
        (lambda: bn.power({"type": "wedge"}, 0.3), "The design's type"),
        (lambda: bn.power(WEDGE, 0.3, pilot=pd.DataFrame()), "no variance components"),
        (lambda: Design([[0, 1], [0, 1]], 20), "Treatment is confounded with period"),
        (lambda: Design.stepped_wedge(1, 6, 20), "Treatment is confounded with period"),
        (lambda: Design([[0, 2], [0, 1]], 20), "matrix holds 2"),
        (lambda: Design([[0, 1], [0]], 20), "rows of one length"),
        (lambda: Design.parallel([10, 20, 30], 20), "3 numbers for 2 arms"),
        (lambda: Design.parallel(10, [20, 30]), "pass that list to bn.power"),
        (lambda: Design.parallel(10, -5), "size holds -5"),
        (lambda: WEDGE.simulate(0.3, ICC=0.1), 'Did you mean "icc"'),
    ],
)
def test_impossible_input_is_named(call, message):
    with pytest.raises(bn.DataError, match=message):
        call()


def test_any_argument_gives_a_result_or_our_own_error():
    sites = pd.DataFrame({"site": range(12), "x": np.arange(12) ** 2})
    calls = {
        bn.power: {"design": WEDGE, "effect": 0.3},
        bn.allocate: {"data": sites, "design": Design.parallel(), "cluster": "site", "seed": 1, "balance": ["x"]},
        Design: {"matrix": MATRIX, "size": 5},
        Design.parallel: {"clusters": 6, "size": 5},
        Design.crossover: {"clusters": 6, "size": 5},
        Design.stepped_wedge: {"sequences": 3, "clusters": 2, "size": 5},
    }
    results = 0
    for function, given in calls.items():
        for name, value in product(inspect.signature(function).parameters, ODD_ARGUMENTS):
            with suppress(bn.DataError), ignoring():
                found = function(**given | {name: value})
                results += bool(repr(bn.power(found, 0.3) if isinstance(found, Design) else found))
    assert results > 50


@pytest.mark.parametrize(
    ("clusters", "assumed", "remarked"),
    [
        (6, {"iac": 0.4, "decay": 0.8}, True),
        (3, {"risk": 0.3}, True),
        (6, {"risk": 0.3}, False),
        (3, {"iac": 0.4}, False),
    ],
)
def test_the_output_says_where_the_formula_is_known_to_miss(clusters, assumed, remarked):
    assert (
        "points from"
        in " ".join(repr(bn.power(bn.Design.stepped_wedge(4, clusters, 20), effect=0.2, **assumed)).split())
    ) == remarked
