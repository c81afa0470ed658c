"""The mixed model and GEE against statsmodels, dense formulas and known truths."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import bayesnuis as bn
from estimators.wedge.mean_model import MeanModel
from estimators.working_models import gee as engine
from tests.helpers import ignoring, numbers
from tests.methods.working_models.literal import Dense
from tests.wedge.test_table import REFUSED, SAME
from tests.wedge.trials import COLUMNS, analyse, make_trial

OUTCOMES = {"gaussian": "gaussian", "binomial": "binary", "poisson": "count"}


def lmm(data, **arguments):
    return bn.stepped_wedge_lmm(data, **(COLUMNS | {"covariates": ["age", "sex"]} | arguments))


def gee(data, **arguments):
    with ignoring("forfeits robustness"):
        return bn.stepped_wedge_gee(data, **(COLUMNS | {"covariates": ["age", "sex"]} | arguments))


def ragged(family="gaussian"):
    data = make_trial(16, people=10, family=OUTCOMES[family], seen=0.7, never=True, seed=3)
    return data[~((data.ward == 5) & (data.month == 4)) & ~((data.ward == 3) & (data.month == 1))]


DATA = ragged()


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")
@pytest.mark.parametrize("effect", ["constant", "saturated"])
@pytest.mark.parametrize("correlation", ["exchangeable", "nested"])
def test_mixed_model_matches_statsmodels(effect, correlation):
    dense, fit = Dense(DATA, effect), lmm(DATA, effect=effect, correlation=correlation)
    frame = pd.DataFrame(dense.x).add_prefix("x").assign(y=dense.y, ward=DATA.ward.to_numpy(), month=dense.period)
    formula = "y ~ 0 + " + " + ".join(frame.columns[:-3])
    cells = {"cell": "0 + C(month)"} if correlation == "nested" else None
    peer = sm.MixedLM.from_formula(formula, frame, groups="ward", re_formula="1", vc_formula=cells).fit(
        reml=False, method="nm", ftol=1e-12, maxiter=1000
    )
    np.testing.assert_allclose(fit.coefficients()["estimate"], peer.fe_params, atol=1e-4)
    np.testing.assert_allclose(fit.variance_components(), [peer.cov_re.iloc[0, 0], *peer.vcomp, peer.scale], atol=1e-4)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    parts = fit.variance_components()
    inverses = [np.linalg.inv(dense.covariance(rows, **parts)) for rows in dense.rows]
    information = sum(dense.x[r].T @ v @ dense.x[r] for r, v in zip(dense.rows, inverses, strict=True))
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(fit.coefficients()["model_std_error"], errors)
    np.testing.assert_allclose(fit.model_based()["std_error"][:-1], errors[4:-2])
    assert fit.icc().tolist() == pytest.approx([1 - parts["residual"] / parts.sum(), parts["cluster"] / parts.sum()])


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_gee_matches_statsmodels(family, correlation):
    data = ragged(family)
    dense, fit = (
        Dense(data, "duration"),
        gee(data, effect="duration", family=family, correlation=correlation, small_sample="none"),
    )
    structure = getattr(sm.cov_struct, correlation.capitalize())()
    model = sm.GEE(
        dense.y, dense.x, data.ward.to_numpy(), family=getattr(sm.families, family.capitalize())(), cov_struct=structure
    )
    peer = model.fit(ctol=1e-10, ddof_scale=0)
    np.testing.assert_allclose(fit.coefficients()["estimate"], peer.params, atol=1e-7)
    assert correlation == "independence" or fit.icc()["between_period"] == pytest.approx(structure.dep_params)
    if family == "gaussian" or correlation == "independence":  # otherwise our bread is the observed one
        np.testing.assert_allclose(fit.coefficients()["std_error"], peer.bse, rtol=1e-6)
    corrected = fit.with_correction("mancl_derouen").coefficients()["std_error"]
    peer = model.fit(ctol=1e-10, ddof_scale=0, cov_type="bias_reduced")
    np.testing.assert_allclose(corrected, peer.bse, rtol=1e-6)


def test_nested_working_correlation_is_the_mean_product_of_residuals():
    fit = gee(DATA, correlation="nested")
    e = (DATA.y - fit.predictions["prediction"]).to_numpy()
    products, ward, month = np.outer(e, e) / np.mean(e**2), DATA.ward.to_numpy(), DATA.month.to_numpy()
    pairs, together = (ward[:, None] == ward) & ~np.eye(len(e), dtype=bool), month[:, None] == month
    assert fit.icc().tolist() == pytest.approx([products[pairs & together].mean(), products[pairs & ~together].mean()])


def assert_matches(fit, estimate, covariance):
    if fit.scale != "difference":
        assert fit.tidy()["estimate"].iloc[-1] == pytest.approx(np.exp(estimate.mean()))
        estimate, covariance = np.exp(estimate), covariance * np.exp(estimate[:, None] + estimate)
    np.testing.assert_allclose(numbers(fit)[:-1, 0], estimate, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fit.vcov(), covariance, atol=2e-4 * np.diag(covariance).min())
    np.testing.assert_allclose(numbers(fit)[:-1, 1] ** 2, np.diag(fit.vcov()))


@pytest.mark.parametrize("correction", ["none", "jackknife"])
@pytest.mark.parametrize(
    ("family", "correlation", "effect", "scale"),
    [
        ("gaussian", "nested", "duration", "difference"),
        ("binomial", "independence", "constant", "difference"),
        ("binomial", "nested", "duration", "difference"),
        ("binomial", "exchangeable", "saturated", "odds_ratio"),
        ("poisson", "nested", "constant", "difference"),
        ("poisson", "independence", "period", "ratio"),
        ("poisson", "independence", "saturated", "difference"),
    ],
)
def test_gee_matches_the_dense_formulas(family, correlation, effect, scale, correction):
    data = ragged(family)
    fit = gee(data, family=family, correlation=correlation, effect=effect, scale=scale, small_sample=correction)
    within, between = (0, 0) if correlation == "independence" else fit.icc()
    working = {"cluster": between, "cluster_period": within - between, "residual": 1 - within}
    assert_matches(fit, *Dense(data, effect).analyse(family, scale, working, correction))


@pytest.mark.parametrize(
    ("correlation", "effect", "scale", "correction"),
    [
        ("nested", "duration", "difference", "jackknife"),
        ("exchangeable", "saturated", "odds_ratio", "jackknife"),
        ("decay", "period", "ratio", "none"),
        ("decay", "constant", "difference", "jackknife"),
    ],
)
def test_mixed_model_matches_the_dense_formulas(correlation, effect, scale, correction):
    data = DATA if scale == "difference" else ragged("binomial")
    fit = lmm(data, correlation=correlation, effect=effect, scale=scale, small_sample=correction)
    assert_matches(fit, *Dense(data, effect).analyse("gaussian", scale, fit.variance_components(), correction))


def test_plain_sandwich_stacks_the_variance_components():
    data = DATA.assign(y=np.exp(DATA.y / 2))  # skewed, so that the stack matters
    dense, fit = Dense(data, "constant", []), lmm(data, covariates=[], small_sample="none")
    parts = fit.variance_components()

    def by_cluster(theta):
        return dense.log_likelihoods(theta[:5], dict(zip(parts.index, theta[5:], strict=True)))

    theta = np.concatenate([fit.coefficients()["estimate"], parts])
    scores = approx_fprime(theta, by_cluster, centered=True)
    influence = np.linalg.solve(approx_hess(theta, lambda t: by_cluster(t).sum()), scores.T)
    assert np.abs(influence.sum(axis=1)).max() < 1e-6
    assert numbers(fit)[0, 1] == pytest.approx(np.linalg.norm(influence[4]), rel=1e-4)


def test_decay_maximises_the_dense_likelihood():
    dense, fit = Dense(DATA, "constant"), lmm(DATA, correlation="decay")
    beta, parts = fit.coefficients()["estimate"], fit.variance_components()

    def deviance(x):
        return -dense.log_likelihoods(beta, dict(zip(parts.index, x, strict=True))).sum()

    best = optimize.minimize(deviance, [0.2, 0.5, 1], bounds=[(0, 5), (0, 1), (0.1, 5)])
    np.testing.assert_allclose(parts, best.x, atol=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun)


@pytest.mark.parametrize("analysis", [lmm, gee, analyse])
@pytest.mark.parametrize(
    ("effect", "simpler", "df"), [("duration", "constant", 2), ("saturated", "period", 3), ("saturated", "duration", 3)]
)
def test_structure_is_the_jackknife_f_test_of_equal_effects(analysis, effect, simpler, df):
    fit = analysis(DATA, effect=effect)
    table = fit.tidy()[:-1]
    groups = table.groupby(np.zeros(len(table)) if simpler == "constant" else simpler).indices.values()
    c = np.vstack([np.diff(np.eye(len(table))[members], axis=0) for members in groups])
    wald = c @ table["estimate"] @ np.linalg.solve(c @ fit.vcov().to_numpy() @ c.T, c @ table["estimate"])
    statistic = wald * (16 - df) / (df * 15)
    row = fit.with_correction("none").test_structure(simpler).iloc[0]
    assert row.tolist() == [
        "jackknife F",
        pytest.approx(statistic),
        df,
        16 - df,
        pytest.approx(stats.f.sf(statistic, df, 16 - df)),
        True,
    ]


def test_likelihood_ratio_is_labelled_and_uses_the_same_rows():
    data = make_trial()
    fit = lmm(data, effect="saturated")
    row = fit.test_structure("constant").iloc[1]
    expected = 2 * (fit.log_likelihood - lmm(data[data.month < 4]).log_likelihood)
    assert (row["test"], row["robust"], row["df"]) == ("likelihood ratio (not robust)", False, 2)
    assert (row["statistic"], row["p_value"]) == pytest.approx((expected, stats.chi2.sf(expected, 2)))
    for effect, simpler in [("constant", "period"), ("duration", "period"), ("saturated", "saturated")]:
        with pytest.raises(bn.DataError, match="simpler"):
            lmm(data, effect=effect).test_structure(simpler)


def test_ratios_are_handled_on_the_log_scale():
    fit = gee(ragged("poisson"), family="poisson", effect="period", scale="ratio")
    table = fit.tidy()
    log_error = table["std_error"] / table["estimate"]
    np.testing.assert_allclose(table["conf_high"], table["estimate"] * np.exp(stats.t.ppf(0.975, 15) * log_error))
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(abs(np.log(table["estimate"])) / log_error, 15))
    assert fit.contrast({3: 1, 2: -1})["estimate"].item() == pytest.approx(table["estimate"][1] / table["estimate"][0])
    assert "divided by" in fit.summary()
    assert fit.plot().axes[0].get_yscale() == "log"


@pytest.mark.parametrize(("analysis", "correlation"), [(lmm, "nested"), (lmm, "decay"), (gee, "nested")])
def test_rescaling_relabelling_and_row_order(analysis, correlation):
    changed = DATA.assign(
        y=1e4 - 1e-3 * DATA.y + DATA.month, age=1e5 + 40 * DATA.age, ward="w" + (DATA.ward * 37 % 101).astype(str)
    )
    for correction in ("none", "jackknife"):
        options = {"effect": "duration", "correlation": correlation, "small_sample": correction}
        after = numbers(analysis(changed.sample(frac=1, random_state=0), **options))
        np.testing.assert_allclose(after, numbers(analysis(DATA, **options)) * [-1e-3, 1e-3], rtol=1e-4)


@pytest.mark.parametrize("design", ["A1", "A2", "B1", "B2", "C1", "C2"])
def test_simulated_truth_is_recovered(design):
    trial = bn.simulate.stepped_wedge_robust(design, 600)
    family = "binomial" if "C" in design else "gaussian"
    for fit in (
        bn.stepped_wedge_lmm(trial.data, **trial.arguments),
        bn.stepped_wedge_gee(trial.data, **trial.arguments, family=family, small_sample="none"),
    ):
        table = fit.tidy()
        pd.testing.assert_frame_equal(table.iloc[:, :3], trial.truth.iloc[:, :3])
        assert (abs(table["estimate"] - trial.truth["truth"]) < 3.5 * table["std_error"]).all()


@pytest.mark.parametrize("analysis", [lmm, gee])
def test_ordinary_inputs_give_the_clean_tables_answer(analysis):
    expected = numbers(analysis(SAME["gaps in unused columns"][0], effect="duration"))
    for name, (data, options) in SAME.items():
        if "probabilities" not in options:
            with ignoring('"twice"'):
                np.testing.assert_allclose(
                    numbers(analysis(data, effect="duration", **options)), expected, rtol=1e-5, err_msg=name
                )


@pytest.mark.parametrize("analysis", [lmm, gee])
def test_bad_tables_are_refused(analysis):
    for data, options, message in REFUSED.values():
        if not options.keys() & {"individual", "probabilities", "correlation", "folds", "nuisance"}:
            with ignoring(), pytest.raises(bn.DataError, match=message):
                analysis(data, **options)


BINARY = ragged("binomial")


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (BINARY, {"scale": "ratio"}, bn.DataError, 'effect="saturated"'),
        (BINARY, {"scale": "odds_ratio", "effect": "duration"}, bn.DataError, 'effect="saturated"'),
        (BINARY.assign(y=BINARY.y + 1), {"family": "binomial"}, bn.DataError, '"y" holds 2.*from 0 to 1'),
        (BINARY.assign(y=BINARY.y - 1), {"family": "poisson"}, bn.DataError, '"y" holds -1.*0 or more'),
        (DATA, {"scale": "odds_ratio", "effect": "period"}, bn.DataError, "from 0 to 1"),
        (
            BINARY.assign(y=BINARY.y * (1 - BINARY.on)),
            {"family": "poisson"},
            bn.DataError,
            "0 in every treated row.*separation",
        ),
        (
            BINARY.assign(y=BINARY.y | (BINARY.month == 1)),
            {"family": "binomial"},
            bn.DataError,
            "1 in every row of period 1",
        ),
        (BINARY.assign(y=BINARY.y * BINARY.sex), {"family": "binomial"}, bn.FitError, 'separation: "sex"'),
        (BINARY.assign(y=BINARY.y * BINARY.sex), {"family": "poisson"}, bn.FitError, 'separation: "sex"'),
        (BINARY.assign(y=BINARY.age > 0), {"family": "binomial"}, bn.FitError, 'separation: "age"'),
        (DATA.assign(y=DATA.y - 5), {"scale": "ratio", "effect": "period"}, bn.FitError, 'scale="difference"'),
        (DATA.assign(y=DATA.age + DATA.on), {}, bn.DataError, "exact linear function"),
        (DATA.assign(sex=DATA.on), {}, bn.DataError, "determine who is treated"),
        (DATA, {"family": "normal"}, bn.DataError, '"gaussian"'),
        (DATA, {"correlation": "decay"}, bn.DataError, '"nested"'),
    ],
)
def test_bad_models_get_a_remedy(data, options, error, message):
    with pytest.raises(error, match=message):
        gee(data, **options)


def test_non_convergence_gets_a_remedy(monkeypatch):
    monkeypatch.setattr(engine, "_ROUNDS", 2)
    with pytest.raises(bn.FitError, match=r"did not converge.*independence"):
        gee(BINARY, family="binomial", correlation="nested")


def test_a_correlation_that_forfeits_robustness_warns():
    with pytest.warns(bn.BayesnuisWarning, match="forfeits robustness"):
        bn.stepped_wedge_gee(BINARY, **COLUMNS, family="binomial", correlation="exchangeable")


@pytest.mark.parametrize(
    ("analysis", "correlation"), [(lmm, "nested"), (lmm, "decay"), (gee, "nested"), (gee, "exchangeable")]
)
@pytest.mark.parametrize("correction", ["none", "jackknife"])
def test_no_variation_between_clusters_is_finite_with_a_note(analysis, correlation, correction):
    noise = pd.Series(np.random.default_rng(0).normal(size=len(DATA)), DATA.index)
    data = DATA.assign(y=noise - 0.9 * noise.groupby([DATA.ward, DATA.month]).transform("mean"))
    fit = analysis(data, correlation=correlation, small_sample=correction)
    assert any("boundary" in note for note in fit.notes)
    np.testing.assert_allclose(numbers(fit), numbers(gee(data, small_sample=correction)), rtol=1e-6)


def test_one_row_per_cell_makes_nested_exchangeable():
    data = make_trial(30, people=1)
    fit = lmm(data)
    assert "cannot tell the cluster-period" in fit.notes[0]
    np.testing.assert_allclose(numbers(fit), numbers(lmm(data, correlation="exchangeable")))


def test_a_ratio_whose_events_lie_in_one_cluster_has_no_jackknife():
    data = BINARY.assign(y=BINARY.y.mask((BINARY.month == 2) & (BINARY.on == 1), BINARY.ward == 1).astype(int))
    for analysis, options in [(gee, {"family": "binomial"}), (lmm, {"covariates": [], "correlation": "independence"})]:
        with pytest.warns(bn.BayesnuisWarning, match="One cluster decides the effect at period 2"):
            fit = analysis(data, effect="period", scale="ratio", **options)
        assert fit.tidy()["std_error"].isna().tolist() == [True, False, False, True]
        assert np.isfinite(numbers(analysis(data, effect="period", **options))).all()


@mock.patch("bayesnuis.wedge.icc.DRAWS", 16)
@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.integers(3, 14),
    st.integers(2, 4),
    st.sampled_from([0.4, 1.0]),
    st.integers(0, 10**6),
    st.sampled_from(
        [("constant", "difference"), ("duration", "difference"), ("period", "odds_ratio"), ("saturated", "ratio")]
    ),
    st.sampled_from(["auto", "none", "df", "kauermann_carroll", "mancl_derouen"]),
    st.sampled_from(
        [
            (lmm, {}),
            (lmm, {"correlation": "decay"}),
            (gee, {"family": "binomial"}),
            (gee, {"family": "poisson", "correlation": "nested"}),
        ]
    ),
)
def test_small_tables_give_a_result_or_our_own_error(clusters, periods, share, seed, structure, correction, model):
    data = make_trial(clusters, periods, 4, "binary", never=True, seed=seed).sample(frac=share, random_state=seed)
    try:
        with ignoring():
            fit = model[0](data, effect=structure[0], scale=structure[1], small_sample=correction, **model[1])
    except bn.BayesnuisError:
        return
    assert np.isfinite(numbers(fit)[:, 0]).all()
    assert np.isfinite(numbers(fit)).all() or any("blank" in note or "no standard error" in note for note in fit.notes)
    assert "Model SE" in fit.summary()


@pytest.mark.parametrize(
    "arguments",
    [
        {"family": "binomial", "effect": "constant", "scale": "difference"},
        {"family": "binomial", "effect": "duration", "scale": "difference", "correlation": "nested"},
        {"family": "binomial", "correlation": "exchangeable"},
        {"family": "poisson", "scale": "ratio"},
        {"family": "gaussian", "scale": "ratio"},
    ],
    ids=lambda arguments: "-".join(arguments.values()),
)
def test_a_large_trials_shortcut_gives_the_exact_jackknife_to_three_digits(arguments, monkeypatch):
    trial, errors = bn.simulate.stepped_wedge_robust("C1", clusters=260), []
    for large in (True, False):
        monkeypatch.setattr(MeanModel, "large", large)
        with ignoring():
            fit = bn.stepped_wedge_gee(trial.data, **trial.arguments | arguments)
        errors.append(np.append(fit.tidy()["std_error"], fit.coefficients()["std_error"]))
    assert 0 < np.abs(errors[0] / errors[1] - 1).max() < 1e-3


@pytest.mark.parametrize("analysis", [bn.stepped_wedge_lmm, bn.stepped_wedge_gee])
def test_the_methods_claim_equal_weights_only_under_independence(analysis):
    trial = bn.simulate.ordinary_wedge(12, 3, seed=1)
    arguments = trial.arguments | {"covariates": ()}
    cells = trial.data.groupby(["cluster", "period"], as_index=False).mean()

    def methods(data, correlation):
        return analysis(data, **arguments, correlation=correlation).methods_paragraph()

    assert "weighs rows, not cluster-periods, equally" in methods(trial.data, "independence")
    assert "by the information" in methods(trial.data, "exchangeable")
    assert "Every cluster-period counts equally" in methods(cells, "exchangeable")
