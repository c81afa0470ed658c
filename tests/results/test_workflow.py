"""Diagnostics, ArviZ, prior sensitivity, the user's own model and the report, for every analysis with a nuisance."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.priors import read_priors, stretched
from tests.analyses import CROSS_FITTED, EXAMPLES, bayesian
from tests.helpers import numbers

pm, az = compat.load("pymc"), compat.load("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:::(pymc|pytensor|numba|arviz|nutpie)")
every = pytest.mark.parametrize("name", CROSS_FITTED)


@every
def test_importance_sampling_has_no_r_hat_and_reports_what_adjustment_bought(name):
    fit = bayesian(name)
    table = fit.diagnostics()
    assert table["ok"].all()
    weighted = table.query("sampler == 'importance'")
    assert weighted[["r_hat", "ess_tail", "divergences"]].isna().all(axis=None)
    assert len(weighted) > 0
    assert weighted["pareto_k"].le(0.7).all()
    if name != "interference":
        plain = EXAMPLES[name].run(nuisance="none", small_sample="auto")
        assert table["variance_ratio"][0] == pytest.approx(np.median((numbers(fit) / numbers(plain))[:, 1] ** 2))
    else:
        assert 0.1 < table["variance_ratio"][0] < 1.1


def test_nuts_reports_its_chains():
    table = EXAMPLES["lago"].bayesian(nuisance=bn.Bayes(sampler="nuts", draws=300)).diagnostics()
    assert (table[["r_hat", "ess", "ess_tail", "divergences"]].notna().all(axis=1) & table["pareto_k"].isna()).all()


@every
def test_a_deliberately_bad_fit_is_caught_and_reaches_the_summary(name):
    # Enormous coefficients are forced on noise.
    example, rng = EXAMPLES[name], np.random.default_rng(0)
    noise = {f"n{k}": rng.normal(size=len(example.data)) for k in range(40)}
    wild = bn.Bayes(priors={"linear": {"dist": "Uniform", "lower": 50, "upper": 60}}, formula=None, draws=100)
    fit = example.bayesian(example.data.assign(**noise), covariates=list(noise), nuisance=wild)
    assert not fit.diagnostics()["ok"].all()
    assert re.search("worse than simple means do .* priors", " ".join(fit.summary().split()))


@every
def test_arviz_works_on_the_posterior_directly(name):
    flags = dict.fromkeys(["log_likelihood", "log_prior", "prior_predictive", "posterior_predictive"], True)
    trace = bayesian(name).posterior(**flags)
    assert {*flags, "prior", "posterior", "observed_data"} <= set(compat.group_names(trace))
    outcome = next(iter(trace["observed_data"].data_vars))
    scale = next(variable for variable in trace["posterior"].data_vars if "sd_linear" in variable)
    with compat.quiet():
        assert len(az.summary(trace, var_names=[scale])) == 1
        loo = az.loo(trace, var_name=outcome)
        assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
        if name == "stepped_wedge":
            predictive_check = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
            for plot, names in (
                (az.plot_trace, [scale]),
                (az.plot_forest, ["b_cluster"]),
                (predictive_check, [outcome]),
            ):
                assert plot(trace, var_names=names) is not None
    drawn, seen = trace["posterior_predictive"][outcome].values, trace["observed_data"][outcome].values
    assert drawn.mean() == pytest.approx(seen.mean(), abs=0.2 * seen.std())


@every
def test_diagnostic_plots_have_their_panels_and_labels(name):
    shown = [axes for axes in bayesian(name).plot_diagnostics().axes if axes.has_data()]
    wanted = {"calibration", "learned curve"} | ({"overlap", "curves"} if name == "interference" else set())
    assert {axes.get_title().partition(": ")[2] for axes in shown} == wanted
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in shown)


def test_the_learned_curve_is_the_true_one():
    trial = bn.simulate.lago(bn.simulate.LagoDesign(explained=0.5, sizes=(200, 200)), adaptive=False)
    fit = bn.lago(trial.data, **trial.arguments, folds=2)
    x, y = next(axes for axes in fit.plot_diagnostics().axes if axes.get_xlabel() == "w3").lines[-1].get_data()
    assert np.abs(y - np.sin(2 * x) / np.sqrt(3)).max() < 0.2
    other = bn.lago(trial.data, **trial.arguments, nuisance=LinearRegression())
    assert "by covariate" in other.plot_diagnostics().axes[1].get_title()


@every
def test_a_scale_of_one_reproduces_the_fit_and_others_are_plain_refits(name):
    fit, example = bayesian(name), EXAMPLES[name]
    sensitivity = fit.prior_sensitivity([1, 0.05])
    table = sensitivity.tidy()
    assert list(table.columns) == ["prior", *fit.tidy().columns, "shift"]
    assert (table.query("prior == 'all x 1'")["shift"] == 0).all()
    direct, tight = example.bayesian(nuisance=bn.Bayes(draws=200, scale=0.05)), table.query("prior == 'all x 0.05'")
    np.testing.assert_array_equal(tight["estimate"], direct.tidy()["estimate"])
    np.testing.assert_allclose(tight["shift"], (numbers(direct) - numbers(fit))[:, 0] / numbers(fit)[:, 1])
    assert f"{tight['shift'].abs().max():.2f} standard errors (all x 0.05)" in sensitivity.verdict
    assert len(sensitivity.plot().axes[0].get_yticks()) == 3
    assert fit.split_sensitivity(2).tidy().query("split != 'as fitted'")["shift"].abs().between(1e-9, 3).all()


def test_priors_one_at_a_time_and_in_named_sets():
    example, data = EXAMPLES["lago"], EXAMPLES["lago"].data.copy()
    fit = example.bayesian(data)
    data["y"] = 0.0  # the result has its own copy
    each = fit.prior_sensitivity([2], "each").tidy()
    assert {"spline x 2", "intercept x 2", "center x 2", "residual x 2"} <= set(each["prior"])
    wide = {"spline": {"dist": "HalfNormal", "sigma": 2}}
    named = fit.prior_sensitivity(priors={"wide": wide, "line": LinearRegression()}).tidy()
    assert list(named["prior"].unique()) == ["as fitted", "wide", "line"]
    np.testing.assert_array_equal(named.query("prior == 'wide'")["shift"], each.query("prior == 'spline x 2'")["shift"])
    for call, message in [
        (lambda: fit.prior_sensitivity([0]), "scale=0"),
        (lambda: fit.prior_sensitivity(priors=["splines"]), 'Did you mean "spline"'),
        (lambda: example.run().prior_sensitivity(), "cross-fitted no model"),
        (lambda: example.run(nuisance=LinearRegression()).prior_sensitivity(), "no priors of ours"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            call()


@pytest.mark.parametrize(
    "prior",
    [
        {"dist": "Exponential", "lam": 2},
        {"dist": "Gamma", "alpha": 2, "beta": 3},
        {"dist": "InverseGamma", "alpha": 3},
        {"dist": "HalfStudentT", "nu": 4},
        {"dist": "LogNormal", "sigma": 0.5},
        {"dist": "Uniform", "lower": 0.1, "upper": 2},
    ],
    ids=lambda prior: prior["dist"],
)
def test_stretching_a_prior_multiplies_its_variable(prior):
    before = read_priors({"a": prior}, ["a"])["a"]
    after, grid = stretched("a", before, 3), np.linspace(-12, 7, 2000)

    def mean_log(own):
        return np.average(np.log(own.scale(grid)[0]), weights=np.exp([own.log_density(x)[0] for x in grid]))

    assert mean_log(after) - mean_log(before) == pytest.approx(np.log(3), abs=1e-3)


def own_regression(x, y, cluster):
    """Its priors are centred far from the data, which would show if a fitted parameter were redrawn."""
    with pm.Model(coords={"cluster": cluster.categories}) as model:
        effects = pm.Normal("effects", dims="cluster")
        line = pm.Normal("level", 5, 3) + pm.Normal("slope", -3, 3) * (x["age"].to_numpy() - 3000) / 900
        pm.Normal("y", pm.Deterministic("mean", line + 0.5 * effects[cluster.codes]), observed=y)
    return model


@pytest.mark.parametrize("name", ["stepped_wedge", "pairwise"])
def test_the_users_own_model_predicts_new_clusters_from_its_posterior(name):
    example = EXAMPLES[name]
    fit = example.bayesian(
        nuisance=own_regression, **({"contrast": {"outcome": "score"}} if name == "pairwise" else {})
    )
    trace, held = fit.posterior()["posterior"], fit.predictions["fold"] == 0
    expected = float(trace["level"].mean()) + float(trace["slope"].mean()) * (example.data.age[held] - 3000) / 900
    # What is left is simulation error: of 250 means, or of 50 draws of the outcome.
    assert np.sqrt(np.mean((fit.predictions["prediction"][held] - expected) ** 2)) < (
        0.25 if name == "pairwise" else 0.12
    )
    assert set(trace["cluster"].values) == set(example.data[example.cluster][~held])
    assert fit.diagnostics()["r_hat"].lt(1.05).all()
    assert isinstance(fit.model(), pm.Model)


def test_a_model_that_looks_at_other_rows_or_is_not_a_function_is_refused():
    def standardising(x, y, cluster):
        return own_regression(x.assign(age=x["age"] - x["age"].mean()), y, cluster)

    for model, message in [
        (standardising, "depends on y or on the other rows"),
        (lambda x, y, cluster: None, "returned a NoneType"),
        (lambda data: None, r"function of \(x, y, cluster\)"),
        (pm.Model(), r"function of \(x, y, cluster\)"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            EXAMPLES["stepped_wedge"].bayesian(nuisance=model)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_report_is_whole_and_stands_alone(name, tmp_path):
    fit = bayesian(name)
    sensitivity = fit.split_sensitivity(1) if name == "lago" else None
    page = Page(fit.report(tmp_path / "report.html", sensitivity=sensitivity))
    for words in ("Estimand", "Design", "Methods", "Reference: ", "Seed 0", f"numpy {np.__version__}", *fit.notes):
        assert words in page.text
    assert ("Diagnostics" in page.text, "largest shift" in page.text) == (name in CROSS_FITTED, name == "lago")
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert images
    assert all(source.startswith("data:image/png") for source in images)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}


def test_the_report_keeps_labels_as_text(tmp_path):
    label, example = '<script>alert("$x^{")</script> {{ 7 * 7 }}', EXAMPLES["lago"]
    data = example.data.rename(columns={"a1": label, "age": label + "2"})
    data = data.assign(stage=pd.Categorical.from_codes(data.stage - 1, ["<i>", "<b>", "</td>"], ordered=True))
    fit = example.bayesian(data, components=[label, "a2"], covariates=[label + "2"])
    page = Page(fit.report(tmp_path / "report.html"))
    assert label in page.text
    assert not {"script", "i", "b"} & {tag for tag, _ in page.tags}
