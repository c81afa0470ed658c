"""bn.lago against statsmodels and dense formulas, and through its public face."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import GradientBoostingRegressor
from typer.testing import CliRunner

import bayesnuis as bn
from bayesnuis.cli import app
from tests.helpers import NUMBERS, ignoring, numbers
from tests.methods.lago.example import BINARY, COLUMNS, DATA, DESIGNS, GOAL, PACKAGE, TABLES, staged


def dense(data, family, covariates=("w1",)):
    """statsmodels' fit, and the design with everyone given the package in the last stage."""
    x = pd.concat(
        [
            data[["a1", "a2", *covariates]],
            pd.get_dummies(data.stage).iloc[:, 1:].add_prefix("s"),
            pd.get_dummies(data.center),
        ],
        axis=1,
    ).astype(float)
    fit = sm.GLM(data.y.to_numpy(), x.to_numpy(), getattr(sm.families, family.capitalize())()).fit(tol=1e-13)
    return fit, x.assign(**PACKAGE, s2=0.0, s3=1.0).to_numpy(float)


@pytest.mark.parametrize("family", DESIGNS)
@pytest.mark.parametrize("cluster", ["row", "center_stage", "center"])
@pytest.mark.parametrize(("correction", "power"), [("none", 0), ("cr2", 0.5), ("mancl_derouen", 1)])
def test_effects_and_means_match_dense_formulas(family, cluster, correction, power):
    data = bn.simulate.lago(replace(DESIGNS[family], sizes=(10, 14, 30), shock=0.3), adaptive=False).data
    peer, given = dense(data, family)
    root = np.sqrt(peer.family.variance(peer.mu))
    x, residuals = peer.model.exog * root[:, None], (data.y.to_numpy() - peer.mu) / root
    solver = np.linalg.inv(x.T @ x)
    maker = np.eye(len(x)) - x @ solver @ x.T

    def error_and_df(gradient, unit):
        groups = {"row": np.arange(len(x)), "center": data.center, "center_stage": data.center * 9 + data.stage}[unit]
        pieces = []
        for rows in pd.get_dummies(groups).to_numpy().T:
            values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
            undo = vectors * np.where(values > 1e-9, np.abs(values + 1e-300) ** -power, 0) @ vectors.T
            pieces.append(maker[:, rows] @ undo @ x[rows] @ solver @ gradient)
        cross = np.array(pieces) @ np.transpose(pieces)
        df = np.inf if not power else len(x) - x.shape[1] if unit == "row" else np.trace(cross) ** 2 / (cross**2).sum()
        return np.linalg.norm(pieces @ residuals), df, np.array(pieces)

    fit = staged(data, family=family, covariates=["w1"], cluster=cluster, small_sample=correction)
    expected = [[peer.params[k], *error_and_df(np.eye(len(solver))[k], cluster)[:2]] for k in range(2)]
    np.testing.assert_allclose(fit.tidy()[[*NUMBERS, "df"]], expected, rtol=1e-5)

    means = peer.predict(given)
    gradient = peer.family.variance(means) @ given / len(x)
    error, df, pieces = error_and_df(gradient, "row" if cluster == "row" else "center_stage")
    if power and cluster != "row":  # what that error misses, on average, of shocks to the cells
        cells = pd.get_dummies(data.center * 9 + data.stage).to_numpy() * root[:, None]
        unit, noise = cells / np.linalg.norm(cells, axis=0), residuals @ residuals / (len(x) - x.shape[1])
        excess = ((residuals @ unit) ** 2).sum() - noise * np.trace(unit.T @ maker @ unit)
        shocks = excess / ((unit.T @ maker @ cells) ** 2).sum()
        assert shocks > 0
        error = np.sqrt(
            error**2 + shocks * max(((gradient @ solver @ x.T @ cells) ** 2).sum() - ((pieces @ cells) ** 2).sum(), 0)
        )
    error = np.hypot(
        error, np.linalg.norm(means - pd.Series(means).groupby(data.center.to_numpy()).transform("mean")) / len(x)
    )
    link = peer.family.link
    limits = link.inverse(link(means.mean()) + stats.t.ppf([0.025, 0.975], df) * error * link.deriv(means.mean()))
    np.testing.assert_allclose(fit.mean(PACKAGE).iloc[0, 2:7], [means.mean(), error, df, *limits], rtol=1e-5)


@pytest.mark.parametrize(("family", "link"), [("binomial", "identity"), ("binomial", "log"), ("gaussian", "log")])
def test_other_links_solve_the_same_equation(family, link):
    data = BINARY if family == "binomial" else TABLES["poisson"].assign(y=lambda d: d.y - 0.25)
    canonical = sm.families.Poisson() if link == "log" else sm.families.Gaussian()
    x = dense(data, "gaussian")[0].model.exog
    fit = staged(data, family=family, link=link, covariates=["w1"])
    rest = sm.GLM(data.y.to_numpy(), x[:, 2:], canonical, offset=x[:, :2] @ fit.tidy()["estimate"])
    mean = rest.fit(method="newton", start_params=np.zeros(x.shape[1] - 2), max_start_irls=0, disp=False).mu
    np.testing.assert_allclose(x.T @ (data.y.to_numpy() - mean), 0, atol=1e-4)


def test_successes_out_of_trials_match_the_people_listed():
    people = BINARY.round({"a1": 0, "a2": 0})
    counts = people.groupby(["center", "stage", "a1", "a2"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    counts.loc[len(counts)] = [1, 1, 9, 9, 0, 0]
    first, second = staged(people, family="binomial"), staged(counts, family="binomial", trials="n")
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-6)
    np.testing.assert_allclose(first.mean(PACKAGE), second.mean(PACKAGE), rtol=1e-6)


def test_means_for_a_centre_a_stage_and_set_covariates():
    data = BINARY.assign(kind=np.where(BINARY.w2 > 0, "b", "a"), b=1.0 * (BINARY.w2 > 0))
    peer, given = dense(data, "binomial", ["w1", "b"])
    fit, means = staged(data, family="binomial", covariates=["w1", "kind"]), peer.predict(given)
    by_center = pd.Series(means).groupby(data.center.to_numpy()).mean()
    first, fixed = given.copy(), given.copy()
    first[:, 5], fixed[:, 2:4] = 0, [0.5, 0]
    for arguments, expected in [
        ({"center": 4}, by_center[4]),
        ({"center": {1: 3, 2: 1}}, 0.75 * by_center[1] + 0.25 * by_center[2]),
        ({"stage": 1}, peer.predict(first).mean()),
        ({"at": {"w1": 0.5, "kind": "a"}}, peer.predict(fixed).mean()),
    ]:
        assert fit.mean(PACKAGE, **arguments)["estimate"].item() == pytest.approx(expected)
        best = fit.optimize(**(DESIGNS["binomial"].optimize | {"goal": expected}), **arguments)
        assert best.mean == pytest.approx(expected)


def test_interactions_enter_the_fit_the_mean_and_the_optimum():
    data = DATA.assign(y=DATA.y - 0.4 * DATA.a1 * DATA.a2)
    fit, by_hand = (
        staged(data, interactions=[("a1", "a2")]),
        staged(data.assign(p=data.a1 * data.a2), components=["a1", "a2", "p"]),
    )
    np.testing.assert_allclose(numbers(fit), numbers(by_hand))
    np.testing.assert_allclose(numbers(staged(data, components=["a1", "a2", "a1:a2"])), numbers(fit))
    np.testing.assert_allclose(fit.mean(PACKAGE)[NUMBERS], by_hand.mean(PACKAGE | {"p": 3})[NUMBERS])
    best, grid = fit.optimize(**GOAL), fit.band(GOAL["bounds"], step=0.02).query("estimate <= -5")
    assert 0 <= (grid.a1 + grid.a2 / 2).min() - best.cost < 0.02


def test_centres_with_no_events_or_only_events_stay_in_the_mean():
    data = BINARY.assign(y=BINARY.y.mask(BINARY.center == 1, 0).mask(BINARY.center == 2, 1))
    with pytest.warns(bn.BayesnuisWarning, match="no events in 1 centre|only events in 1 centre"):
        fit = bn.lago(data, **COLUMNS, family="binomial")
    rest, share = staged(data[data.center > 2], family="binomial"), (data.center > 2).mean()
    np.testing.assert_allclose(numbers(fit), numbers(rest))
    expected = share * rest.mean(PACKAGE)[NUMBERS] + np.array([(data.center == 2).mean(), 0])
    np.testing.assert_allclose(fit.mean(PACKAGE)[NUMBERS], expected)
    assert fit.mean(PACKAGE, center=1).iloc[0][["estimate", "conf_low", "conf_high"]].tolist() == [0, 0, 0]
    for arguments in ({"goal": 0.95}, {"center": 1}):
        with ignoring("outside the range"):
            assert not fit.optimize(**(DESIGNS["binomial"].optimize | arguments)).reached


def test_a_centre_seen_in_one_stage_keeps_the_variance_of_its_mean():
    data = bn.simulate.lago(bn.simulate.LagoDesign(sizes=(200, 200))).data.query("center > 1 or stage == 2")
    errors = [staged(data, cluster=unit).mean(PACKAGE, center=1)["std_error"].item() for unit in ("auto", "row")]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


def test_the_variance_of_a_mean_allows_for_shocks_to_stages_of_unequal_size():
    # Each of 150 centres has a shock of variance 1 in the last stage. CR2 alone would find a third of that.
    design = bn.simulate.LagoDesign(centers=150, sizes=(8, 40), shock=0.5)
    error = staged(bn.simulate.lago(design, adaptive=False).data).mean({"a1": 1, "a2": 0.75})["std_error"].item()
    assert error == pytest.approx(np.sqrt((1 + 1 / 40) / 150), rel=3 / np.sqrt(2 * 149))


def test_a_covariate_that_differs_mostly_between_centres_is_no_bad_fit():
    data = DATA.assign(w=DATA.w1 + DATA.center)
    assert staged(data, covariates=["w"], nuisance="bayes").diagnostics()["held_out_r2"].mean() > 0


def test_with_no_centre_effects_it_is_ordinary_regression():
    peer = sm.OLS(DATA.y, sm.add_constant(DATA[["a1", "a2", "center"]])).fit(cov_type="HC2")
    fit = staged(DATA, center=None, stage=None, covariates=["center"])
    np.testing.assert_allclose(numbers(fit), np.column_stack([peer.params, peer.bse])[1:3])


@pytest.mark.parametrize("family", DESIGNS)
@pytest.mark.parametrize(
    "nuisance", [bn.Bayes(draws=200), GradientBoostingRegressor(n_estimators=40)], ids=["bayes", "trees"]
)
def test_the_score_finds_what_a_line_misses(family, nuisance):
    data = bn.simulate.lago(replace(DESIGNS[family], sizes=(100, 100, 100)), adaptive=False).data
    fit = staged(data, family=family, covariates=["w1", "w2", "w3"], nuisance=nuisance, folds=3, cluster="row")
    truth = data.w1 + 1.66 * data.w2.abs() + 1.41 * np.sin(2 * data.w3)
    assert np.corrcoef(fit.predictions["prediction"], truth)[0, 1] > 0.75
    assert fit.predictions.groupby([data.center, data.stage, "fold"]).size().between(33, 34).all()
    line = staged(data, family=family, covariates=["w1", "w2", "w3"], cluster="row")
    assert fit.mean(PACKAGE)["std_error"].item() < line.mean(PACKAGE)["std_error"].item()
    assert (np.abs(numbers(fit)[:, 0] - list(DESIGNS[family].effects.values())) < 3.3 * numbers(fit)[:, 1]).all()


def test_the_score_holds_no_centre_or_package_effect_and_is_a_pymc_model():
    arguments = {"covariates": ["w1", "w2", "w3"], "nuisance": bn.Bayes(draws=200), "folds": 2}
    fit = staged(DATA.assign(y=DATA.y + 5 * DATA.center), **arguments)
    assert abs(np.corrcoef(fit.predictions["prediction"], DATA.center)[0, 1]) < 0.2
    names = {variable.name for variable in fit.model().free_RVs}
    assert "b_center" in names
    assert "sd_center" not in names
    assert names <= set(fit.posterior()["posterior"].data_vars)
    np.testing.assert_array_equal(numbers(staged(DATA, nuisance="bayes")), numbers(staged(DATA, nuisance="none")))


@pytest.mark.parametrize("nuisance", ["linear", bn.Bayes(draws=200)], ids=str)
def test_row_order_labels_and_units_change_nothing(nuisance):
    fit = staged(DATA, covariates=["w2"], nuisance=nuisance, folds=2)
    changed = DATA.assign(center="Clinic " + DATA.center.astype(str), stage="S" + (5 * DATA.stage).astype(str))
    changed = changed.assign(a1=1000 * DATA.a1, w2=DATA.w2 / 1000 + 9, y=DATA.y + 1e4).iloc[::-1]
    other = staged(changed, covariates=["w2"], nuisance=nuisance, folds=2)
    np.testing.assert_allclose(numbers(other) * [[1000], [1]], numbers(fit), rtol=1e-4)
    np.testing.assert_allclose(
        other.mean({"a1": 3000, "a2": 1})[NUMBERS] - [1e4, 0], fit.mean(PACKAGE)[NUMBERS], rtol=1e-4
    )


def test_tests_bands_and_sets_follow_their_definitions():
    fit = staged(DATA, arm="arm")
    beta, df, test = fit.tidy()["estimate"].to_numpy(), fit.tidy()["df"].min(), fit.test()
    statistic = beta @ np.linalg.solve(fit.vcov(), beta) * (df - 1) / (2 * df)
    assert test.loc[0, ["statistic", "p_value"]].tolist() == pytest.approx(
        [statistic, stats.f.sf(statistic, 2, df - 1)]
    )
    np.testing.assert_allclose(test.loc[1, NUMBERS].to_numpy(float), numbers(staged(DATA, components=["arm"]))[0])
    np.testing.assert_allclose(
        fit.contrast({"a2": 1}).iloc[0, 1:].to_numpy(float), fit.tidy().iloc[1, 1:].to_numpy(float)
    )

    band = fit.band(GOAL["bounds"], step=0.1)
    pointwise, found = fit.mean(band), fit.confidence_set(goal=-5, bounds=GOAL["bounds"], step=0.1, cost=GOAL["cost"])
    assert len(band) == 41 * 31
    np.testing.assert_allclose(
        (band["conf_high"] - band["estimate"]) / band["std_error"], np.sqrt(3 * stats.f.ppf(0.95, 3, band["df"]))
    )
    inside = pointwise.query("conf_low <= -5 <= conf_high")
    np.testing.assert_allclose(
        found[["a1", "a2", "cost"]], np.column_stack([inside.a1, inside.a2, inside.a1 + inside.a2 / 2])
    )
    assert found.attrs["share"] == len(inside) / len(band) > 0


def test_optimize_follows_each_rule_and_says_so():
    fit = staged(DATA)
    best = fit.optimize(**GOAL)
    assert (best.reached, best.mean, best.package["a2"]) == (True, pytest.approx(-5), 0)
    assert f"Deliver a1 = {best.package['a1']:.4g} and a2 = 0, at a cost of {best.cost:.4g}." in best.sentence
    rounded = fit.optimize(**(GOAL | {"whole": True}))
    assert (rounded.cost, rounded.reached) == (
        min(x + y / 2 for x, y in np.ndindex(5, 4) if fit.mean({"a1": x, "a2": y})["estimate"][0] <= -5),
        True,
    )
    assert fit.optimize(**GOAL, previous={"a1": 1, "a2": 2}, at_least_previous=True).package["a2"] == 2
    poor = fit.optimize(**GOAL, budget=1)
    assert (poor.reached, poor.package, "short of" in poor.sentence) == (False, pytest.approx({"a1": 1, "a2": 0}), True)
    assert fit.optimize(**(GOAL | {"goal": None}), budget=4.5).package == pytest.approx({"a1": 4, "a2": 1})
    far = GOAL | {"goal": -100}
    assert fit.optimize(**far).package == {"a1": 4, "a2": 3}
    assert fit.optimize(**far, previous=PACKAGE).package == PACKAGE
    with pytest.warns(bn.BayesnuisWarning, match="outside the range delivered"):
        assert fit.optimize(**(far | {"bounds": {"a1": [0, 100], "a2": [0, 3]}})).notes

    table = fit.optimize_table(**GOAL, goals=[-4, -5], centers=True)
    assert len(table) == 12
    assert table.query("center == 3 and goal == -5")["cost"].item() == fit.optimize(**GOAL, center=3).cost


def test_a_power_goal_takes_over_when_it_is_stricter():
    fit, goal = staged(BINARY, family="binomial", arm="arm"), DESIGNS["binomial"].optimize | {"goal": 0.2}
    power = {"target": 0.99999, "treated": 300, "control": 300}
    best = fit.optimize(**goal, power=power)
    totals = BINARY.groupby("arm").y.agg(["sum", "size"])
    final = (totals["sum"] + 300 * np.array([fit.mean({"a1": 0, "a2": 0})["estimate"][0], best.mean])) / (
        totals["size"] + 300
    )
    z = (final[1] - final[0]) / np.sqrt((final * (1 - final) / (totals["size"] + 300)).sum())
    assert (z - stats.norm.isf(0.025), best.reached) == (pytest.approx(stats.norm.ppf(0.99999)), True)
    assert fit.optimize(**goal, power=power | {"icc": 0.005, "center_size": 50}).cost > best.cost
    with pytest.warns(bn.BayesnuisWarning, match="No outcome in the next stage"):
        assert not fit.optimize(**goal, power=power | {"treated": 1, "control": 1}).reached


def test_plots_mark_the_goal_the_set_and_the_optimum():
    fit = staged(DATA)
    figure, best = fit.plot(**GOAL), fit.optimize(**GOAL)
    assert len(figure.legends[0].get_texts()) == 4
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_xydata(), [list(best.package.values())])
    np.testing.assert_allclose(fit.plot("a1", **GOAL).axes[0].lines[-1].get_xydata(), [[best.package["a1"], -5]])
    assert fit.plot().axes[0].get_xlabel() == "a1"


def test_a_plan_can_ask_for_the_next_package(tmp_path):
    DATA.to_csv(tmp_path / "trial.csv", index=False)
    lines = [
        f"{key} = {json.dumps(value)}" for key, value in ({"analysis": "lago", "data": "trial.csv"} | COLUMNS).items()
    ]
    goal = [
        "[optimize]",
        "goal = -5",
        'direction = "at_most"',
        "cost = {a1 = 1, a2 = 0.5}",
        "bounds = {a1 = [0, 4], a2 = [0, 3]}",
    ]
    (tmp_path / "plan.toml").write_text("\n".join(lines + goal))
    (tmp_path / "typo.toml").write_text("\n".join([*lines, *goal, "budjet = 3"]))
    text, document, typo = (
        CliRunner().invoke(app, ["run", str(tmp_path / name), "--format", kind])
        for name, kind in (("plan.toml", "text"), ("plan.toml", "json"), ("typo.toml", "text"))
    )
    best = staged(DATA).optimize(**GOAL)
    assert str(best) in text.stdout
    assert json.loads(document.stdout)["recommendation"]["package"] == pytest.approx(best.package)
    assert (typo.exit_code, 'Did you mean "budget"' in typo.stderr) == (2, True)


def test_simulated_trials_adapt_and_know_their_truth():
    design = replace(DESIGNS["binomial"], sizes=(4000, 4000), stage_effects=None)
    trial, fixed = (bn.simulate.lago(design, adaptive=adaptive) for adaptive in (True, False))
    pd.testing.assert_frame_equal(trial.data.query("stage == 1"), fixed.data.query("stage == 1"))
    assert trial.true_mean(trial.packages)[1] == pytest.approx(0.6, abs=0.02)
    controls = trial.data.query("arm == 0")
    assert controls.y.mean() == pytest.approx(trial.true_mean({"a1": 0, "a2": 0})[0], abs=3.3 * controls.y.sem())
    assert expit(trial._centers).mean() != pytest.approx(controls.y.mean(), abs=0.01)


def test_planning_compares_with_a_fixed_design_whatever_the_workers():
    plan = bn.simulate.plan_lago(runs=30)
    table = plan.tidy().set_index("measure")
    assert table.loc["stage_2_cost", ["fixed", "fixed_error"]].tolist() == [2.75, 0]
    assert table.loc["stage_2_mean", "adaptive_error"] < table.loc["stage_2_mean", "fixed_error"] / 2
    pd.testing.assert_frame_equal(bn.simulate.plan_lago(runs=4, n_jobs=2).runs, plan.runs[:8])
