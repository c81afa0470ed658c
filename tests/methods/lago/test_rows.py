"""The whole model, its residuals, the other links, and planning from real stages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import bayesnuis as bn
from bayesnuis.simulate import LagoDesign
from estimators.core.links import LINKS
from tests.helpers import ignoring

SIZES = ([80, 70, 88, 40], [100, 60, 0, 50])
TRIAL = bn.simulate.lago(LagoDesign(centers=4, sizes=SIZES, explained=0.4, stage_effects=[0, 1], noise=2), seed=1)
BINARY = bn.simulate.lago(
    LagoDesign(family="binomial", center_sd=0.3, effects={"a1": 0.4, "a2": 0.2}, goal=0.6, direction="at_least")
)
GOAL = LagoDesign().optimize


def lago(trial=TRIAL, **arguments):
    with ignoring("degrees of freedom|rests in part"):
        return bn.lago(trial.data, **(trial.arguments | {"nuisance": "linear"} | arguments))


def test_sizes_are_by_stage_and_centre():
    np.testing.assert_array_equal(pd.crosstab(TRIAL.data.stage, TRIAL.data.center), SIZES)
    flat, listed = (bn.simulate.lago(LagoDesign(sizes=own, delivery="center")) for own in ([9, 8], [[9] * 6, 8]))
    pd.testing.assert_frame_equal(flat.data, listed.data)
    for sizes, message in [([[50, 60]], "there are 6 centres"), ([[0, 5, 5, 5, 5, 5]], "no one"), ([2.5], "sizes")]:
        with pytest.raises(bn.DataError, match=message):
            LagoDesign(sizes=sizes)


def test_coefficients_means_and_residuals_match_least_squares(tmp_path):
    fit, data = lago(small_sample="none"), TRIAL.data
    formula = "y ~ 0 + C(center) + C(stage) + a1 + a2"
    centred = data.assign(**{name: data[name] - data[name].mean() for name in ("w1", "w2", "w3")})
    peer = smf.ols(formula + " + w1 + w2 + w3", centred).fit(cov_type="HC0")
    table, order = fit.coefficients(), [5, 6, 7, 8, 9, 4, 0, 1, 2, 3]
    assert table["kind"].tolist() == ["component"] * 2 + ["covariate"] * 3 + ["stage"] + ["center"] * 4
    np.testing.assert_allclose(table[["estimate", "std_error"]], np.column_stack([peer.params, peer.bse])[order])

    for covariates, own in ((True, peer), (False, smf.ols(formula, data).fit())):
        means = data.assign(fitted=own.fittedvalues).groupby(["center", "stage", "arm"]).mean()
        found = fit.center_means(covariates)[["observed", "fitted", "a1", "a2"]]
        np.testing.assert_allclose(found, means[["y", "fitted", "a1", "a2"]], atol=1e-9)
        drawn = fit.plot_residuals(covariates).axes[2].lines[0].get_ydata()
        np.testing.assert_allclose(np.sort(drawn), np.sort(own.resid), atol=1e-9)
    total, _, marginal, _ = (axes.lines[0] for axes in fit.plot_costs({"a1": [1, 0, 2], "a2": 1}, GOAL["bounds"]).axes)
    assert (total.get_ydata()[-1], marginal.get_ydata()[-1]) == (33, 16)

    loaded = bn.load(fit.save(tmp_path / "fit"))
    pd.testing.assert_frame_equal(loaded.coefficients(), table)
    with pytest.raises(bn.DataError, match="no residuals"):
        loaded.center_means()


@pytest.mark.parametrize(("link", "law"), [("probit", stats.norm), ("cloglog", stats.gumbel_l)])
def test_other_links_solve_the_same_equation(link, law):
    fit, data = lago(BINARY, link=link, small_sample="none"), BINARY.data
    x = np.column_stack([data.a1, data.a2, data.stage == 2, pd.get_dummies(data.center)]).astype(float)
    root = optimize.root(lambda b: x.T @ (data.y - law.cdf(x @ b)), np.zeros(x.shape[1]), tol=1e-12).x
    influence = np.linalg.solve(x.T * law.pdf(x @ root) @ x, x.T * (data.y - law.cdf(x @ root)).to_numpy())
    expected = np.column_stack([root, np.linalg.norm(influence, axis=1)])
    np.testing.assert_allclose(fit.coefficients()[["estimate", "std_error"]], expected, rtol=1e-6)
    best = fit.optimize(**GOAL | {"goal": 0.6, "direction": "at_least"})
    x[:, :3] = [*best.package.values(), 1]
    assert law.cdf(x @ root).mean() == pytest.approx(0.6)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_a_links_parts_are_each_others_derivatives(link):
    eta, step = np.linspace(-3, 1.5, 7), 1e-5
    mean = link.inverse(eta)
    np.testing.assert_allclose((link.integral(eta + step) - link.integral(eta - step)) / (2 * step), mean, atol=1e-8)
    np.testing.assert_allclose((link.inverse(eta + step) - link.inverse(eta - step)) / (2 * step), link.slope(mean))
    np.testing.assert_allclose(
        (link.slope(mean + 1e-7) - link.slope(mean - 1e-7)) / 2e-7, link.variance_slope(mean), atol=1e-6
    )
    np.testing.assert_allclose(link.forward(mean), eta, atol=1e-9)


@pytest.mark.parametrize(("trial", "goal"), [(TRIAL, GOAL), (BINARY, GOAL | {"goal": 0.6, "direction": "at_least"})])
def test_the_next_stage_has_the_fit_for_its_truth(trial, goal):
    fit, real = lago(trial), trial.data
    sizes = real.groupby("center").size()
    made = bn.simulate.lago(LagoDesign.from_fit(fit, **goal, sizes=[sizes * 40]), adaptive=False)
    first, later = made.data.query("stage < 3"), made.data.query("stage == 3")
    np.testing.assert_array_equal(first[["center", "arm", "a1", "a2"]], real[["center", "arm", "a1", "a2"]])
    package = {"a1": 1, "a2": 2}
    assert made.true_mean(package)[0] == pytest.approx(fit.mean(package)["estimate"][0], rel=1e-6)

    ours, theirs = (
        lago(made, small_sample="none").coefficients().query("term != '3' or kind != 'stage'"),
        fit.coefficients(),
    )
    assert (np.abs(ours["estimate"].to_numpy() - theirs["estimate"].to_numpy()) < 4 * ours["std_error"]).all()
    treated = real.query("arm == 1").groupby(["stage", "center"])["a1"].mean().groupby("stage").mean()
    leans = (real.a1 - real.stage.map(treated))[real.arm == 1].groupby(real.center).mean()
    np.testing.assert_allclose(later.query("arm == 1").groupby("center")["a1"].mean(), treated[2] + leans, atol=0.08)
    if trial is TRIAL:
        formula = "y ~ C(center) + C(stage) + a1 + a2 + w1 + w2 + w3"
        assert smf.ols(formula, later).fit().scale == pytest.approx(smf.ols(formula, real).fit().scale, rel=0.04)


def test_a_plan_measures_packages_against_the_true_optimum():
    fit = lago()
    design = LagoDesign.from_fit(fit, **GOAL, sizes=[TRIAL.data.groupby("center").size()])
    plan, best = bn.simulate.plan_lago(design, runs=4), fit.optimize(**GOAL).package
    table = plan.tidy().set_index("measure")
    gaps = [design.first[name] - best[name] for name in best]
    np.testing.assert_allclose(table.loc[["stage_3_bias_a1", "stage_3_bias_a2"], "fixed"], gaps, atol=1e-6)
    assert table.loc["stage_3_rmse", "fixed"] == pytest.approx(np.hypot(*gaps))
    assert table.loc["stage_3_delivered_cost", "fixed"] == pytest.approx(table.loc["stage_3_cost", "fixed"], abs=0.3)
    assert table.loc["stage_3_delivered_outcome", "adaptive"] == pytest.approx(-5, abs=0.6)
    assert table.loc["set_coverage", "adaptive"] >= 0.75
    assert "stage_2_mean" not in table.index
    for other, message in [
        (lago(interactions=["a1:a2"]), "interactions"),
        (lago(BINARY, link="probit"), "link"),
        (3, "bn.lago"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            LagoDesign.from_fit(other, **GOAL)
