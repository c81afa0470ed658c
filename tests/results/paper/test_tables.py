"""The descriptive tables against pandas and hand arithmetic."""

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from bayesnuis.results.paper.describe import _quartiles
from tests.analyses import EXAMPLES, bayesian

pytestmark = pytest.mark.filterwarnings("ignore::bayesnuis.BayesnuisWarning")
PARALLEL = {"outcome": "y", "cluster": "site", "treatment": "arm", "nuisance": "none"}
WEDGE = {"outcome": "y", "cluster": "cluster", "period": "period", "treatment": "treated", "nuisance": "none"}


def parallel():
    rng = np.random.default_rng(0)
    site = np.arange(12).repeat(np.arange(6, 18))
    columns = {"age": rng.normal(50, 10, len(site)), "sex": rng.choice(["F", "M"], len(site)), "beds": site**1.5}
    return pd.DataFrame({"site": site, "arm": site % 2, "y": rng.integers(2, size=len(site)).astype(float), **columns})


def value(table, **keys):
    return table.loc[(table[list(keys)] == pd.Series(keys)).all(axis="columns"), "value"].item()


def test_the_baseline_describes_people_and_clusters_apart():
    data = parallel()
    data.loc[[0, 1, 7], "age"] = np.nan
    fit = bn.cluster_trial(data, **PARALLEL, covariates=["age", "sex", "beds"], missing="model")
    table = fit.baseline_table(tidy=True)
    for group, rows in [("arm = 0", data.query("arm == 0")), ("arm = 1", data.query("arm == 1")), ("All", data)]:
        expected = {
            ("Clusters", "", "n"): rows["site"].nunique(),
            ("People", "", "n"): len(rows),
            ("People in a cluster", "", "median"): rows.groupby("site").size().median(),
            ("age", "", "mean"): rows["age"].mean(),
            ("age", "", "sd"): rows["age"].std(),
            ("age", "", "missing"): rows["age"].isna().sum(),
            ("sex", "F", "percent"): 100 * (rows["sex"] == "F").mean(),
            ("beds", "", "mean"): rows.drop_duplicates("site")["beds"].mean(),
        }
        for (variable, level, statistic), number in expected.items():
            found = value(table, group=group, variable=variable, level=level, statistic=statistic)
            assert found == pytest.approx(number), (group, variable, statistic)
    shown = fit.baseline_table().set_index("Characteristic")
    assert shown.loc["age, mean (SD)", "All"] == f"{data['age'].mean():.2f} ({data['age'].std():.2f})"
    assert shown.loc["People in a cluster, median (range)", "arm = 1"] == "12 (7 to 17)"


def test_totals_over_trials_describe_as_their_people_do():
    people = parallel()
    totals = people.groupby(["site", "arm", "sex"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    fits = [bn.cluster_trial(people, **PARALLEL, covariates=["sex"])]
    fits += [bn.cluster_trial(totals, **PARALLEL, covariates=["sex"], trials="n")]
    for name in ("baseline_table", "outcome_table", "flow"):
        pd.testing.assert_frame_equal(*(getattr(fit, name)() for fit in fits))


def test_weighted_quartiles_are_those_of_the_repeated_values():
    values, weights = np.array([4.0, 1, 9, 2]), np.array([1, 3, 2, 2])
    assert _quartiles(values, weights) == pytest.approx(np.quantile(values.repeat(weights), [0.5, 0.25, 0.75]))


def test_a_rate_is_events_over_exposure():
    data = parallel().assign(years=lambda rows: rows["age"] / 10)
    table = bn.cluster_trial(data, **PARALLEL, exposure="years").outcome_table(tidy=True)
    on = data.query("arm == 1")
    assert value(table, group="arm = 1", statistic="rate") == pytest.approx(on["y"].sum() / on["years"].sum())


def test_follow_up_counts_each_way_that_it_ended():
    data = parallel().assign(
        days=lambda rows: np.arange(len(rows)) % 10 + 1, cause=lambda rows: np.arange(len(rows)) % 3
    )
    columns = {"time": "days", "event": "cause", "cause": 1, "times": [6], "outcome": None}
    table = bn.cluster_trial(data, **PARALLEL | columns).outcome_table(tidy=True)
    expected = {
        "event": "days <= 6 and cause == 1",
        "competing event": "days <= 6 and cause == 2",
        "censored": "days < 6 and cause == 0",
        "still followed": "days > 6 or (days == 6 and cause == 0)",
    }
    for level, condition in expected.items():
        assert value(table, group="All", level=level, statistic="count") == len(data.query(condition))


def test_the_flow_accounts_for_every_row_and_a_whole_lost_cluster():
    data = parallel()
    data.loc[data["site"] == 3, "y"] = np.nan  # nine people of arm 1
    data.loc[[0, 1], "age"], data.loc[1, "y"] = np.nan, np.nan
    data.loc[len(data)] = {"site": np.nan, "arm": np.nan, "y": 1, "age": 40, "sex": "F", "beds": 1}
    flow = bn.cluster_trial(data, **PARALLEL, covariates=["age"], missing="drop").flow()
    assert flow.to_dict("split") == {
        "index": [
            "Clusters supplied", "Clusters analysed", "People supplied", "Left out: outcome missing",
            "Left out: another value missing", "Left out: not part of a comparison", "People analysed",
            "Analysed with a missing outcome",
        ],
        "columns": ["arm = 0", "arm = 1", "Not known", "All"],
        "data": [
            [6, 6, 0, 12], [6, 5, 0, 11], [66, 72, 1, 139], [1, 9, 0, 10], [1, 0, 1, 2], [0, 0, 0, 0],
            [64, 63, 0, 127], [0, 0, 0, 0],
        ],
    }  # fmt: skip


def test_modelled_losses_are_analysed():
    data = parallel()
    data.loc[[0, 6, 7], "y"] = np.nan
    flow = bn.cluster_trial(data, **PARALLEL, missing="model").flow()
    assert flow.loc["Analysed with a missing outcome"].tolist() == [1, 2, 3]
    assert flow.loc["People analysed", "All"] == len(data)


def test_a_cohort_wedge_counts_people_once_by_sequence_and_outcomes_by_period():
    data = bn.simulate.ordinary_wedge(12, 3, size=8, cohort=True, seed=1).data
    start = data["period"].where(data["treated"] == 1).groupby(data["cluster"]).transform("min")
    lost = data["cluster"] == data.loc[start == 3, "cluster"].iloc[0]
    fit = bn.stepped_wedge(
        data.assign(y=data["y"].mask(lost)), **WEDGE, individual="id", covariates=["x1"], missing="drop"
    )
    assert fit.flow().loc[["Clusters supplied", "Clusters analysed"]].to_numpy().tolist() == [
        [4, 4, 4, 12],
        [4, 3, 4, 11],
    ]
    people, table = data[~lost & (start == 3)].drop_duplicates("id"), fit.baseline_table(tidy=True)
    assert fit.flow().loc["People analysed", "Start: 3"] == len(people)
    assert value(table, group="Start: 3", variable="x1", statistic="sd") == pytest.approx(people["x1"].std())
    found = value(fit.outcome_table(tidy=True), within="period = 3", group="treated = 0", statistic="mean")
    assert found == pytest.approx(data[~lost].query("period == 3 and treated == 0")["y"].mean())


def test_a_baseline_period_is_shown_under_the_arm_to_come():
    trial = bn.simulate.cluster_trial("baseline", clusters=12, seed=1)
    data, table = trial.data, bn.cluster_trial(trial.data, **trial.arguments, nuisance="none").outcome_table(tidy=True)
    first, later = data["period"].min(), data.groupby("cluster")["arm"].transform("max")
    found = value(table, within=f"period = {first}", group="arm = 1", statistic="mean")
    assert found == pytest.approx(data.loc[(data["period"] == first) & (later == 1), "y"].mean())


def test_a_crossover_is_described_by_sequence_even_where_a_cell_is_empty():
    trial = bn.simulate.cluster_trial("crossover", clusters=12, seed=1)
    data = trial.data.query("cluster != cluster.min() or period != period.min()")
    flow = bn.cluster_trial(data, **trial.arguments, nuisance="none").flow()
    assert flow.loc["Clusters analysed"].to_dict() == {"arm = 0 / 1": 6, "arm = 1 / 0": 6, "All": 12}


def test_the_unadjusted_effects_are_those_of_the_same_rows_without_covariates():
    trial = bn.simulate.ordinary_wedge(12, 3, size=8, outcome="binary", seed=1)
    data = trial.data.assign(x1=trial.data["x1"].mask(trial.data.index % 7 == 0))
    fit = bn.stepped_wedge_lmm(data, **trial.arguments, missing="drop").with_correction("mancl_derouen")
    crude = bn.stepped_wedge_lmm(data.dropna(), **trial.arguments | {"covariates": []}, small_sample="mancl_derouen")
    table = fit.effect_table(0.9, tidy=True).set_index(["effect", "analysis"])
    for analysis, own in (("unadjusted", crude), ("adjusted", fit)):
        numbers = ["estimate", "conf_low", "conf_high", "p_value"]
        assert table.loc[("Difference", analysis), numbers].tolist() == pytest.approx(
            own.tidy(0.9)[numbers].iloc[-1].tolist()
        )
        untreated, treated = own.means()["estimate"][-2:]
        assert table.loc[("Ratio of the overall means", analysis), "estimate"] == pytest.approx(treated / untreated)


def test_a_ratio_of_means_has_the_delta_methods_limits_on_the_log_scale():
    trial = bn.simulate.ordinary_wedge(12, 3, size=8, outcome="binary", seed=1)
    fit = bn.stepped_wedge_gee(trial.data, **trial.arguments, effect="period", family="binomial", scale="odds_ratio")
    table = fit.effect_table(tidy=True).query("analysis == 'adjusted'").set_index("effect")
    logs = fit.means(compare=lambda on, off: np.log(on / off)).iloc[-1]
    limits = ["estimate", "conf_low", "conf_high"]
    assert np.log(table.loc["Ratio of the overall means", limits].tolist()) == pytest.approx(logs[limits].tolist())
    assert table.loc["Odds ratio, average", limits].tolist() == pytest.approx(fit.tidy()[limits].iloc[-1].tolist())
    difference = fit.means(compare=lambda on, off: on - off).iloc[-1]
    assert table.loc["Difference of the overall means", limits].tolist() == pytest.approx(difference[limits].tolist())


def test_interference_gives_its_direct_effect_as_a_ratio_too():
    fit = bayesian("interference")
    treated, untreated = (
        fit.tidy().query("term == @term")["estimate"].iloc[0] for term in ("risk_treated", "risk_untreated")
    )
    table = fit.effect_table(tidy=True).query("analysis == 'adjusted' and ratio")
    assert table["estimate"].iloc[0] == pytest.approx(treated / untreated)


def test_an_analysis_with_nothing_to_leave_out_is_shown_once():
    assert bn.cluster_trial(parallel(), **PARALLEL).effect_table(tidy=True)["analysis"].unique().tolist() == [
        "unadjusted"
    ]


def test_the_icc_is_the_same_for_pairs_as_for_means():
    data = parallel().assign(y=lambda rows: rows["age"] + 3 * (rows["site"] % 5))
    pairs = bn.pairwise(data, cluster="site", treatment="arm", contrast={"outcome": "y"}, nuisance="none")
    icc = bn.cluster_trial(data, **PARALLEL).icc_interval()
    pd.testing.assert_frame_equal(pairs.icc_interval(), icc)
    assert icc.loc["within_period", "conf_low"] < 18 / 118 < icc.loc["within_period", "conf_high"]


def test_the_priors_are_those_used():
    model = bn.Bayes(priors={"intercept": {"dist": "Normal", "mu": 0, "sigma": 2}}, scale={"cluster": 3}, draws=100)
    fit = bn.cluster_trial(parallel(), **PARALLEL | {"nuisance": model, "outcome": "age"}, covariates=["sex"], folds=2)
    priors = fit.priors().set_index("term")["prior"]
    assert priors["intercept"] == "Normal(mu=0, sigma=2)"
    assert priors["cluster"] == f"HalfNormal(sigma={float(fit.model()['sd_cluster'].owner.inputs[-1].eval()):g})"


def test_a_saved_result_withholds_what_describes_very_few(tmp_path):
    data = parallel().assign(y=lambda rows: rows["age"], home="town", kind="usual")
    data.loc[[2, 30], "home"] = "Lighthouse"
    data.loc[data.groupby("site").head(1).index[:8], "kind"] = "odd"
    fit = bn.cluster_trial(data, **PARALLEL, covariates=["home"], by="kind")
    loaded = bn.load(fit.save(tmp_path / "fit"))
    assert "Lighthouse" in fit.baseline_table().to_string()
    assert "Lighthouse" not in loaded.baseline_table().to_string() + fit.report(tmp_path / "a.html").read_text("utf-8")
    assert loaded.outcome_table().set_index("Within").loc["kind = odd", "arm = 0"] == "*"
    assert bn.load(fit.save(tmp_path / "all", rows=True)).outcome_table().equals(fit.outcome_table())


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_analysis_has_them_all_and_keeps_them_when_saved(name, tmp_path):
    fit = bayesian(name)
    loaded, flow = bn.load(fit.save(tmp_path / "fit", rows=True, posteriors=False)), fit.flow()
    for table in ("baseline_table", "outcome_table", "flow", "effect_table", "priors"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)(), check_dtype=False)
    assert flow.iloc[-2, :-1].sum() == flow.iloc[-2, -1] == len(fit.data)
    assert set(fit.effect_table(tidy=True)["analysis"]) == {"unadjusted", "adjusted"}
    assert (loaded.call(), loaded.methods_paragraph()) == (fit.call(), fit.methods_paragraph())
    text = fit.methods_paragraph()
    assert all(
        words in text
        for words in ("We ", "adjusted for" if name != "interference" else "weighting on", "Standard errors came from")
    )
    assert not any(
        advice in text for advice in ('="', "()", "usually", "Take a", "model SE", ";  ", " t distribution.")
    )


def test_the_priors_of_a_wedges_weights_are_listed(tmp_path):
    trial = bn.simulate.ordinary_wedge(12, 3, size=8, seed=1)
    arguments = trial.arguments | {"correlation": "bayes", "folds": 2}
    fit = bn.stepped_wedge(trial.data, **arguments, nuisance=bn.Bayes(scale={"cluster": 3}, formula="x1"))
    priors = bn.load(fit.save(tmp_path / "fit", posteriors=False)).priors().query("nuisance == 'weights'")
    assert priors.set_index("term")["prior"].to_dict() == {
        "cluster": "HalfNormal(sigma=1.5)",
        "cluster_period": "HalfNormal(sigma=0.5)",
        "decay": "HalfNormal(sigma=0.5)",
    }
    assert bn.stepped_wedge(trial.data, **trial.arguments, nuisance="linear").priors().empty
