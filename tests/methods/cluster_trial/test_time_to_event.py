"""A time to an event: against curves and replicates written out, against lifelines, and at the edges."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import bayesnuis as bn
from bayesnuis.nuisance import compat
from bayesnuis.survival.held_out import HeldOut
from estimators.cluster_trial import cox, risks
from estimators.survival.incidence import Followed
from tests.helpers import ignoring, numbers, said
from tests.methods.cluster_trial.example import cluster_table, literal_risk, make_trial

COLUMNS = {"cluster": "site", "treatment": "arm", "time": "days", "event": "code", "cause": 1, "times": [1, 2]}
QUICK = bn.Bayes(formula="age", draws=100)


def timed(*strata, ties=False, seed=0):
    data, rng = make_trial(*strata, seed=seed), np.random.default_rng(seed)
    ends, lost = rng.exponential(3 * np.exp(4.5 - data.y)), np.minimum(rng.exponential(6, len(data)), 3)
    if ties:
        ends, lost = np.floor(2 * ends) / 2, np.floor(2 * lost) / 2
    return data.assign(days=np.minimum(ends, lost), code=(ends <= lost) * rng.choice([1, 1, 2], len(data)))


def analyse(data, **arguments):
    with ignoring():
        return bn.cluster_trial(data, **(COLUMNS | arguments))


def row(table, term, weighting="individual", arm=1, time=2):
    return table.query("term == @term and weighting == @weighting and arm == @arm and time == @time").iloc[0]


def literal_difference(data, weighting, factors):
    """``factors`` multiply the clusters' weights."""
    cells = cluster_table(data).set_index("site")
    cells["w"] = factors * (cells.N if weighting == "individual" else 1)
    people, total = data.join(cells[["w", "N", "p", "group"]], on="site").query("w > 0"), 0
    for (group, arm), own in people.groupby(["group", "arm"]):
        share = cells.w[cells.group == group].sum() / cells.w.sum()
        total += (2 * arm - 1) * share * literal_risk(own.days, own.code, own.w / own.N / own.p, 2)
    return total


@pytest.mark.parametrize("weighting", ["individual", "cluster"])
@pytest.mark.parametrize("ties", [False, True])
def test_risks_and_their_jackknife_follow_the_definition(weighting, ties):
    data = timed("00111", "0011", "01", "011", "10", ties=ties)
    cells, variance = cluster_table(data).set_index("site"), 0
    for _, peers in cells.groupby(["group", cells.arm * (cells.group > 0)]):
        units = peers.stratum if peers.group.max() == 0 else peers.index.to_series()
        count, replicates = units.nunique(), []
        for unit in units.unique():
            factors = ((units != unit) * count / (count - 1)).reindex(cells.index, fill_value=1)
            replicates.append(literal_difference(data, weighting, factors))
        variance += (count - 1) * np.var(replicates)
    found = row(analyse(data, strata="stratum").tidy(), "difference", weighting)
    assert [found.estimate, found.std_error] == pytest.approx([literal_difference(data, weighting, 1), variance**0.5])


def test_a_lone_small_stratum_is_pooled_for_the_variance_only():
    data = timed("000111", "01")
    assert row(analyse(data, strata="stratum").tidy(), "difference").estimate == pytest.approx(
        literal_difference(data, "individual", 1)
    )


@pytest.mark.parametrize("correction", ["jackknife", "none"])
def test_with_no_censoring_it_is_an_ordinary_outcome(correction):
    data = timed("0120120", "012012").assign(code=lambda d: np.where(d.days < 3, d.code.clip(1), 0))
    shared = {"strata": "stratum", "control": 0, "by": "sex", "small_sample": correction}
    fit = analyse(data, times=2, **shared)
    outcomes = {
        "tidy": (data.code == 1) & (data.days <= 2),
        "restricted_mean": data.days.where(data.code == 1, 2).clip(0, 2),
    }
    for method, outcome in outcomes.items():
        with ignoring():
            plain = bn.cluster_trial(data.assign(y=1 * outcome), outcome="y", cluster="site", treatment="arm", **shared)
        columns = ["term", "arm", "subgroup", "estimate", "std_error", "df"]
        pd.testing.assert_frame_equal(getattr(fit, method)()[columns], plain.tidy()[columns])


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("competing", [False, True])
def test_scores_from_pooled_curves_average_to_aalen_johansen(ties, competing):
    data = timed("01" * 5, ties=ties).assign(code=lambda d: d.code if competing else d.code.clip(0, 1))
    fit = analyse(data, covariates=["age"], nuisance="kaplan_meier", folds=1)
    shares = data.arm.value_counts(normalize=True).sort_index()
    everyone = analyse(pd.concat([data.assign(arm=0), data.assign(arm=1, site=data.site + 99)]))
    for method in ("tidy", "restricted_mean"):
        means = [row(getattr(fit, method)(), "mean", arm=arm).estimate for arm in (0, 1)]
        assert shares @ means == pytest.approx(row(getattr(everyone, method)(), "mean").estimate)


def test_pooled_curves_themselves_predict_aalen_johansen():
    data = timed("01" * 5, ties=True)
    fitted = analyse(data, covariates=["age"], nuisance="kaplan_meier", folds=1)._nuisances.fitted
    people = Followed(data.days.to_numpy(), data.code.to_numpy() > 0, data.code.to_numpy() == 1)
    found = HeldOut(people, np.array([2.0]), fitted, 0).predicted(0, np.array([0]), np.zeros((1, 1, 1)))
    risks = [literal_risk(data.days, data.code, np.ones(len(data)), time) for time in (0, 0.5, 1, 1.5, 2)]
    assert found.ravel() == pytest.approx([risks[-1], 2 - sum(risks[:-1]) / 2])


def test_differences_between_the_folds_levels_add_no_noise():
    data = timed("01" * 8).assign(code=lambda d: np.where(d.days < 3, d.code.clip(1), 0))
    np.testing.assert_allclose(
        numbers(analyse(data, covariates=["age"], nuisance="kaplan_meier")), numbers(analyse(data))
    )


@cache
def confounded():
    trial = bn.simulate.cluster_trial(clusters=100, size=100, outcome="competing", covariates="linear", seed=5)
    return trial, row(trial.truth, "difference").truth


@pytest.mark.parametrize(
    "models",
    [{"censoring": "kaplan_meier", "survival": "cox"}, {"survival": "kaplan_meier"}],
    ids=["survival", "censoring"],
)
@pytest.mark.slow
def test_either_model_removes_the_bias_of_uneven_censoring(models):
    (trial, truth), shared = confounded(), {"folds": 2, "nuisance": bn.Bayes(draws=100)}
    plain = row(bn.cluster_trial(trial.data, **trial.arguments, nuisance="none").tidy(), "difference")
    with ignoring("censoring_floor"):
        fit = bn.cluster_trial(trial.data, **trial.arguments, **shared, **models)
    found = row(fit.tidy(), "difference")
    assert abs(found.estimate - truth) < 2 * found.std_error
    assert plain.estimate - found.estimate < -0.015


@pytest.mark.parametrize("stratified", [False, True])
def test_the_hazard_ratio_and_its_jackknife_match_refits_by_lifelines(stratified):
    data, strata = timed("0011", "00111", ties=True), "stratum" if stratified else None
    peers = data.arm + 2 * data.stratum * stratified

    def log_ratio(weights):
        table = data[["days", "arm", "age", *["stratum"] * stratified]].assign(event=data.code == 1, w=weights)
        with compat.quiet():
            fitter = compat.load("lifelines").CoxPHFitter(strata=strata)
            return fitter.fit(table.query("w > 0"), "days", "event", weights_col="w").params_["arm"]

    variance = 0
    for group, sites in data.site.groupby(peers).unique().items():
        weights = np.where(peers == group, len(sites) / (len(sites) - 1), 1)
        variance += (len(sites) - 1) * np.var([log_ratio(weights * (data.site != site)) for site in sites])
    fit = analyse(data, strata=strata, covariates=["age"], nuisance="none")
    found = fit.hazard_ratio(adjusted=True).iloc[0]
    assert [np.log(found.estimate), found.std_error / found.estimate] == pytest.approx(
        [log_ratio(1), variance**0.5], 1e-3
    )
    assert (found.df, found.assumes) == (row(fit.tidy(), "difference").df, "proportional cause-specific hazards")
    assert not fit.hazard_ratio()["adjusted"].item()


def test_the_shortcut_for_many_clusters_is_close_to_the_whole_jackknife(monkeypatch):
    def errors():
        fit = analyse(timed("01" * 40), times=2)
        return pd.concat([fit.tidy(), fit.restricted_mean(), fit.hazard_ratio()])["std_error"].to_numpy()

    whole = errors()
    for module in (risks, cox):
        monkeypatch.setattr(module, "_RECOMPUTED", 0)
    assert 0 < np.abs(errors() / whole - 1).max() < 0.01


@cache
def bayesian():
    data = timed("012012012", "012012012")
    return data, analyse(data, strata="stratum", control=0, covariates=["age", "sex"], nuisance=QUICK, folds=2)


def test_order_labels_and_the_unit_of_time_do_not_matter():
    data, fit = bayesian()
    names = {0: "left", 1: "relapse", 2: "death"}
    changed = data.sample(frac=1, random_state=0).assign(days=lambda d: 8 * d.days, code=lambda d: d.code.map(names))
    other = analyse(
        changed, strata="stratum", control=0, covariates=["age", "sex"], nuisance=QUICK, folds=2, times=[8, 16],
        cause="relapse", censored="left",
    )  # fmt: skip
    np.testing.assert_allclose(numbers(other), numbers(fit))
    assert row(other.restricted_mean(12), "mean", time=12).estimate == pytest.approx(
        8 * row(fit.restricted_mean(1.5), "mean", time=1.5).estimate
    )


def test_curves_hold_the_table_the_counts_and_wider_bands():
    data, fit = bayesian()
    bands, pointwise = fit.curves(), fit.curves(simultaneous=False)
    for term in ("mean", "difference"):
        assert row(bands, term)[["estimate", "std_error"]].tolist() == pytest.approx(
            row(fit.tidy(), term)[["estimate", "std_error"]].tolist()
        )
        assert row(bands, term).conf_low < row(pointwise, term).conf_low
    own = data.query("arm == 1")
    assert row(bands, "mean", time=1)[["at_risk", "events"]].tolist() == [
        (own.days >= 1).sum(),
        ((own.days <= 1) & (own.code == 1)).sum(),
    ]
    assert bands.query("events < 5")["conf_low"].isna().all()
    assert not set(bands.time) & set(data.days)  # no one's own time is shown
    assert str(len(own)) in [text.get_text() for text in fit.plot().axes[1].texts]


def test_the_whole_workflow_and_a_saved_result(tmp_path):
    _, fit = bayesian()
    assert list(fit.diagnostics()["nuisance"].unique()) == ["survival", "competing", "censoring"]
    assert "b_treatment" in fit.posterior("competing")["posterior"]
    assert not [name for name in fit.predictions if name.startswith("risk")]
    assert 0 < fit.prior_sensitivity([4]).tidy()["shift"].abs().max() < 0.5
    assert fit.test().query("test == 'arms' and time == 1")["df"].tolist() == [2, 2]
    difference = fit.contrast({("mean", "cluster", 2, 1): 1, ("mean", "cluster", 0, 1): -1})
    assert difference["estimate"].item() == pytest.approx(row(fit.tidy(), "difference", "cluster", 2, 1).estimate)

    loaded = bn.load(fit.save(tmp_path / "fit"))
    assert loaded.summary() == fit.summary()
    for method in ("tidy", "restricted_mean", "curves", "hazard_ratio"):
        pd.testing.assert_frame_equal(*(getattr(own.with_correction("df"), method)() for own in (loaded, fit)))
    assert "proportional cause-specific hazards" in loaded.report(tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(bn.DataError, match="only at its own times"):
        loaded.restricted_mean(1.5)
    with pytest.raises(bn.DataError, match="past the last of times"):
        fit.restricted_mean(2.5)


@pytest.mark.parametrize("nuisance", ["linear", "weibull", LogisticRegression()], ids=str)
def test_other_learners_with_subgroups_and_heavy_ties(nuisance):
    data = timed("01" * 6, "01" * 6, ties=True)
    shared = {"strata": "stratum", "by": "sex", "times": [0, 2]}
    fit, plain = analyse(data, covariates=["age"], nuisance=nuisance, folds=2, **shared), analyse(data, **shared)
    assert (np.abs(numbers(fit) - numbers(plain))[:, 0] < 1.5 * numbers(plain)[:, 1]).all()
    assert len(fit.plot().axes) == 2 * len(fit.hazard_ratio()) == 4


def test_a_clean_trial_is_quiet():
    trial = bn.simulate.cluster_trial("stratified", outcome="time", seed=1)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", bn.BayesnuisWarning)
        fit = bn.cluster_trial(trial.data, **trial.arguments)
    assert [own.message for own in raised] == []
    assert "By time 2: for the average person, treatment changed the risk by" in said(fit)


DATA = timed("01" * 8, "01" * 4)
SHORT = DATA.assign(code=DATA.code * (DATA.days < 1.5), days=DATA.days.clip(0, 1.5))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"times": 4}, 'follow-up in time="days" ends at 3'),
        (DATA.where(DATA.arm == 0, SHORT), {}, "ends at 1.5 with arm = 1"),
        (DATA, {"times": 0}, "No one has the event"),
        (DATA, {"cause": None}, "name the codes, with cause and censored"),
        (DATA, {"cause": 3}, "cause=3 is not in"),
        (DATA, {"cause": 0}, "cause and censored are both 0"),
        (DATA, {"cause": None, "censored": 2}, "censored=2 needs cause"),
        (DATA.assign(code=DATA.code.map(dict(enumerate("abc")))), {"cause": "b"}, "censored=0 is not in"),
        (DATA, {"outcome": "y"}, "both given"),
        (DATA, {"times": None}, "lacks times"),
        (DATA, {"period": "month"}, "leave out period"),
        (DATA, {"observation": "bayes"}, "has censoring in its place"),
        (DATA.assign(days=DATA.days.mask(DATA.index == 0)), {"missing": "model"}, "enter a time of 0"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(bn.DataError, match=message):
        analyse(data, **arguments)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA.assign(code=DATA.code + 1), {"cause": 2}, "no one counts as censored"),
        (DATA.where((DATA.arm == 0) | (DATA.stratum == 1), SHORT), {"strata": "stratum"}, "In stratum 2, an arm's"),
        (DATA.where((DATA.arm == 0) | (DATA.sex == 1), SHORT), {"by": "sex"}, "arm = 1 where sex is 0 ends before"),
        (DATA.where((DATA.arm == 0) | (DATA.site == 2), SHORT), {}, "in 1 cluster are still followed"),
        (DATA, {"times": [0.1, 2]}, "Too few events"),
    ],
)
def test_warnings(data, arguments, message):
    assert message in " ".join(analyse(data, **arguments).notes)


@pytest.mark.parametrize(
    ("other", "warns"), [("relapse 1.", True), ("relaspe 1", True), ("relapse 2", False), ("non-relapse 1", False)]
)
def test_a_misspelt_cause_does_not_compete_in_silence(other, warns):
    data = DATA.assign(code=DATA.code.map({0: "left", 1: "relapse 1", 2: other}))
    assert ("spell them alike" in said(analyse(data, cause="relapse 1", censored="left"))) == warns


def test_an_arm_with_no_events_has_a_risk_of_zero_and_no_ratios():
    fit = analyse(DATA.assign(code=DATA.code.mask((DATA.arm == 1) & (DATA.code == 1), 0)))
    assert (row(fit.tidy(), "mean").estimate, set(fit.tidy()["term"])) == (0, {"mean", "difference"})
    assert "There is no event by days 2 with arm = 1" in said(fit)
    with pytest.raises(bn.DataError, match="needs events in the control and in another arm"):
        fit.hazard_ratio()


def test_events_at_time_zero_count():
    data = timed("01" * 8, ties=True)
    share = ((data.days == 0) & (data.code == 1))[data.arm == 1].mean()
    assert row(analyse(data, times=0).tidy(), "mean", time=0).estimate == pytest.approx(share) != 0


def test_an_ordinary_outcome_has_no_curves():
    fit = bn.cluster_trial(DATA, outcome="y", cluster="site", treatment="arm")
    with pytest.raises(bn.DataError, match="not a time to an event"):
        fit.hazard_ratio()
