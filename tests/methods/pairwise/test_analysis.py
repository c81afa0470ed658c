"""bn.pairwise through its public face: nuisance models, invariances, results and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import bayesnuis as bn
from bayesnuis.methods.pairwise.checks import subsample_groups
from bayesnuis.nuisance import options
from estimators.pairwise.estimate import Arms
from tests.helpers import numbers
from tests.methods.pairwise.example import (
    COLUMNS,
    LEVELS,
    cluster_pairs,
    compare,
    literal,
    make_parallel,
    person_pairs,
    shares,
)

DATA = make_parallel(30, 12)
QUICK = {"covariates": ["age", "sex"], "nuisance": bn.Bayes(draws=200), "folds": 3}
DEATH = {"outcome": "days", "event": "died"}
EVERYTHING = {"prioritized": [DEATH, *({"outcome": name} for name in ("cured", "grade", "visits", "score"))]}


@pytest.mark.parametrize(
    "contrast",
    [
        {"outcome": "score"},
        {"outcome": "grade"},
        {"outcome": "cured"},
        {"outcome": "visits"},
        DEATH,
        {"difference": "score"},
    ],
    ids=["continuous", "ordinal", "binary", "count", "censored", "difference"],
)
@pytest.mark.parametrize("model", ["bayes", "ensemble"])
def test_adjustment_removes_a_chance_imbalance(contrast, model):
    # Control sites alone, split so that one arm is older. The true effect is nil.
    data = make_parallel(100, 8, seed=3).query("arm == 0")
    age = data.groupby("site").age.transform("mean")
    data = data.assign(arm=1 * (age + 0.5 * np.sin(7 * data.site) > 0))
    plain = compare(data, contrast).tidy().iloc[0 if "difference" in contrast else 2]
    fit = compare(data, contrast, covariates=["age"], nuisance={"model": model, "draws": 100}, folds=2)
    adjusted = fit.tidy().iloc[0 if "difference" in contrast else 2]
    assert abs(adjusted["estimate"]) < min(2.5 * adjusted["std_error"], abs(plain["estimate"]) / 2)
    assert fit.diagnostics()["held_out_r2"].gt(0.05).all()


def test_draws_keep_the_margins_the_gaps_and_the_dependence_of_outcomes():
    data = make_parallel(150, 12).assign(score=lambda d: d.score.mask(d.cured == 0))
    fit = compare(data, EVERYTHING, covariates=["sex"], nuisance=bn.Bayes(draws=200), folds=2)
    fitted = fit._nuisances.fitted["outcome"]
    held, task = fitted.folds.held_out(0, 0), fitted.learner.task
    draws = fitted.learner.draws(fitted.fits[0][0], held, 20)[1].reshape(len(task.names), -1)
    drawn, seen = pd.DataFrame(draws.T, columns=task.names), data.query("arm == 0")[list(task.names)]
    assert ((drawn.mean() - seen.mean()).abs() < 0.2 * seen.std()).all()
    assert (drawn.corr("spearman") - seen.corr("spearman")).abs().max().max() < 0.2
    assert drawn.score.isna().groupby(drawn.cured).mean().tolist() == pytest.approx([1, 0], abs=0.08)
    assert set(drawn.grade) == set(seen.grade)

    model, trace = fit.model(), fit.posterior()
    assert {variable.name for variable in model.free_RVs} <= set(trace["posterior"].data_vars)
    assert {"days_outcome", "days_censoring_outcome", "score_missing_outcome"} <= set(trace["observed_data"].data_vars)


def test_held_out_outcomes_do_not_reach_their_own_predictions():
    fit = compare(DATA, EVERYTHING, **QUICK)
    held = fit.predictions["fold"] == 0
    changed = DATA.assign(score=DATA.score.mask(held), days=DATA.days.mask(held, 99), grade=DATA.grade.mask(held, 7))
    pd.testing.assert_frame_equal(compare(changed, EVERYTHING, **QUICK).predictions[held], fit.predictions[held])


@pytest.mark.parametrize("nuisance", ["none", "pim", bn.Bayes(draws=200), LinearRegression()], ids=str)
def test_row_order_labels_and_units_change_nothing(nuisance):
    contrast = {"prioritized": [{"outcome": "grade"}, {"outcome": "score"}]}
    fit = compare(DATA, contrast, **(QUICK | {"nuisance": nuisance}))
    grades = pd.Categorical.from_codes(DATA.grade, ["poor", "fair", "good", "best"], ordered=True)
    changed = DATA.assign(site=DATA.site.map("S{:02}".format), arm=DATA.arm.map({0: "usual", 1: "new"}), grade=grades)
    changed = changed.assign(age=10 * DATA.age + 50, score=3 * DATA.score + 1).sample(frac=1, random_state=0)
    other = compare(changed, contrast, **(QUICK | {"nuisance": nuisance}), treated="new")
    np.testing.assert_allclose(numbers(other), numbers(fit), rtol=1e-4)


@pytest.mark.parametrize("nuisance", ["none", "pim"])
def test_swapping_the_arms_swaps_win_and_loss(nuisance):
    first, second = (shares(compare(DATA, covariates=["age"], nuisance=nuisance, treated=arm)) for arm in (1, 0))
    np.testing.assert_allclose(first, second[:, [1, 0, 3, 2]], rtol=1e-7)


def test_a_learner_of_pairs_leaves_both_folds_out():
    data = make_parallel(12, 4).assign(fold=lambda d: d.site % 3)
    data = data.assign(size=data.groupby("site").age.transform("size"), mean=data.groupby("site").age.transform("mean"))
    u, y, z = data[["age", "size", "mean"]].to_numpy(), person_pairs(data, LEVELS), np.zeros((len(data), len(data), 2))
    x = np.dstack(np.broadcast_arrays(u[:, None], u[None]))
    for a, b in np.ndindex(3, 3):
        outside = ~data.fold.isin([a, b])
        seen, wanted = (
            np.outer(outside & (data.arm == 1), outside & (data.arm == 0)),
            np.outer(data.fold == a, data.fold == b),
        )
        z[wanted] = LinearRegression(fit_intercept=False).fit(x[seen], y[seen]).predict(x[wanted])

    class Unstacked(LinearRegression):
        """Least squares is not unique here, so it must see the same columns."""

        def fit(self, features, target):
            return super().fit(features.to_numpy()[:, :6], target)

        def predict(self, features):
            return super().predict(features.to_numpy()[:, :6])

    fit = compare(data, covariates=["age"], nuisance=Unstacked(fit_intercept=False), folds="fold", small_sample="none")
    value, scores = literal(data, cluster_pairs(data, y), cluster_pairs(data, z))
    np.testing.assert_allclose(shares(fit), [value, np.sqrt((scores**2).sum(axis=0))], rtol=1e-6)
    assert len(fit.diagnostics()) == 6


def test_a_constant_prediction_changes_nothing_and_a_classifier_helps():
    plain = numbers(compare(DATA))
    constant = compare(DATA, covariates=["age"], nuisance=DummyRegressor(strategy="constant", constant=0.3), repeats=2)
    np.testing.assert_allclose(numbers(constant), plain)
    assert (numbers(compare(DATA, covariates=["age"], nuisance=LogisticRegression()))[:3, 1] < plain[:3, 1]).all()


def test_subsamples_average_separate_analyses():
    fit, by_site = compare(DATA, subsamples=3), DATA.groupby("site")
    groups = subsample_groups(Arms(by_site.size().to_numpy(), by_site.arm.first().to_numpy() == 1), 3, 0)
    values, errors = np.transpose([shares(compare(DATA[DATA.site.isin(group + 1)])) for group in groups], (1, 0, 2))
    np.testing.assert_allclose(shares(fit), [values.mean(axis=0), np.sqrt((errors**2).sum(axis=0)) / 3])
    assert fit.tidy()["estimate"][3] == pytest.approx(values[:, 0].mean() / values[:, 1].mean())
    for nuisance in ("pim", bn.Bayes(draws=200), LinearRegression()):
        split, whole = (shares(compare(DATA, covariates=["age"], nuisance=nuisance, subsamples=k)) for k in (2, 1))
        assert (np.abs(split[0] - whole[0]) < 1.5 * split[1]).all()


def test_a_function_of_two_people_matches_the_same_rule_as_data():
    def rule(a, b):
        return (a["grade"] > b["grade"]) | ((a["grade"] == b["grade"]) & (a["score"] - b["score"] > 0.5))

    nested = {
        "prioritized": [
            {"function": lambda a, b: a["grade"] > b["grade"], "outcomes": ["grade"]},
            LEVELS["prioritized"][1],
        ]
    }
    for arguments in ({}, QUICK, {"covariates": ["age"], "nuisance": "pim"}):
        for contrast in (rule, nested):
            np.testing.assert_allclose(
                numbers(compare(DATA, contrast, **arguments)), numbers(compare(DATA, **arguments))
            )


def test_the_breakdown_adds_up_and_is_plotted():
    fit = compare(DATA, LEVELS | {"tie": 0.25})
    table = fit.breakdown().query("weighting == 'individual'")
    assert table["outcome"].tolist() == ["grade", "score", "(tie score)"]
    np.testing.assert_allclose(table[["win", "loss"]].sum(), shares(fit)[0, 2:])
    np.testing.assert_allclose(table[["win", "loss"]].iloc[0], shares(compare(DATA, {"outcome": "grade"}))[0, 2:])
    assert table["tie"].iloc[2] == pytest.approx(table["tie"].iloc[1] / 2)
    bars = fit.plot("individual").axes[0].patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], table[["win", "tie", "loss"]].to_numpy().T.ravel())
    assert compare(DATA, {"difference": "score"}).plot().axes[0].has_data()
    change = fit.contrast({("win", "cluster"): 1, ("loss", "cluster"): -1})
    np.testing.assert_allclose(change.iloc[0, 1:].to_numpy(float), fit.tidy().iloc[2, 2:].to_numpy(float))


def test_the_simulated_truths_are_those_of_a_huge_trial():
    for study, clusters in (("I", 40_000), ("II", 15_000)):
        trial = bn.simulate.pairwise(study, clusters)
        table = compare(trial.data, **trial.arguments).tidy().merge(trial.truth)
        assert ((table["estimate"] - table["truth"]).abs() < stats.norm.isf(5e-4) * table["std_error"]).all()


@pytest.mark.parametrize("nuisance", ["none", "pim", bn.Bayes(draws=200)], ids=str)
def test_no_losses_gives_a_missing_ratio_and_a_warning(nuisance):
    data = DATA.assign(cured=DATA.cured * DATA.arm)
    with pytest.warns(bn.BayesnuisWarning, match="No treated person lost"):
        fit = bn.pairwise(data, **COLUMNS, contrast={"outcome": "cured"}, covariates=["age"], nuisance=nuisance)
    assert fit.tidy()["estimate"].isna().tolist() == [False, False, False, True, False] * 2
    assert "n/a" in fit.summary()
    assert fit.plot().axes


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA.assign(score=DATA.score.mask(DATA.index < 9)), {}, '"score" is missing in 9 of'),
        (DATA.assign(grade=1, score=1), {}, "standard errors are zero"),
        (DATA[DATA.site < 9], {}, "only 4 clusters in an arm"),
        (DATA, QUICK | {"probability": 0.9}, "unlikely with probability=0.9"),
        (DATA[DATA.site < 9], {"covariates": ["age", "sex"], "nuisance": "pim"}, "3 cluster-level columns"),
        (
            DATA.assign(sex=1 * (DATA.score == DATA.score.max())),
            {"covariates": ["sex"], "nuisance": "pim", "contrast": {"outcome": "score"}},
            "separates",
        ),
    ],
)
def test_caveats_are_warned_of(data, arguments, message):
    assert any(message in note for note in compare(data, **arguments).notes)


def test_text_categories_need_an_order():
    words = ["poor", "fair", "good", "best"]
    data = DATA.assign(grade=np.array(words)[DATA.grade])
    with pytest.raises(bn.DataError, match="which have no order"):
        compare(data, {"outcome": "grade"})
    with pytest.raises(bn.DataError, match='"best", which is not in its order'):
        compare(data, {"outcome": "grade", "order": words[:3]})
    np.testing.assert_allclose(
        numbers(compare(data, {"outcome": "grade", "order": words})), numbers(compare(DATA, {"outcome": "grade"}))
    )


def nest(depth):
    return {"weighted": [nest(depth - 1)]} if depth else {"outcome": "score"}


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"arm": DATA.sex}, {}, 'treatment="arm" is both 0 and 1 in cluster'),
        ({"arm": 1 * (DATA.site == 3)}, {}, r"is 1 in only one cluster \(3\)"),
        ({"died": DATA.died + 1}, {"contrast": DEATH}, 'event="died" holds 1, 2'),
        ({"days": -DATA.days}, {"contrast": DEATH}, "negative times"),
        ({"score": np.nan}, {}, "missing in every row"),
        ({"score": DATA.score.mask(DATA.index < 2)}, {"contrast": {"difference": "score"}}, "missing in 2 of"),
        ({"age": DATA.age.mask(DATA.index < 2)}, {}, "missing in 2 of"),
        ({"sex": DATA.arm}, {}, "decided by treatment"),
        ({}, {"covariates": ["score"]}, "given twice"),
        ({}, {"contrast": "score"}, 'contrast is "score". Give a dict'),
        ({}, {"contrast": {"prioritised": []}}, 'Did you mean "prioritized"'),
        ({}, {"contrast": {"prioritized": []}}, "Give a list of contrasts"),
        (
            {},
            {"contrast": {"prioritized": [DEATH, {"outcome": "scor"}]}},
            r'\["prioritized"\]\[1\]\["outcome"\]="scor"',
        ),
        ({}, {"contrast": {"weighted": [DEATH, {"outcome": "score", "margn": 1}]}}, r'\[1\] has the key "margn"'),
        ({}, {"contrast": {"outcome": "score", "better": "less"}}, r'contrast\["better"\]="less"'),
        ({}, {"contrast": {"outcome": "score", "margin": -1}}, r'\["margin"\]=-1'),
        ({}, {"contrast": {"outcome": "score", "tie": 1}}, r'\["tie"\]=1'),
        ({}, {"contrast": {"prioritized": [DEATH | {"tie": 0.5}, DEATH]}}, r"\[0\] scores ties as 0.5"),
        ({}, {"contrast": {"pareto": [DEATH | {"tie": 0.2}]}}, "must be a single outcome"),
        ({}, {"contrast": {"weighted": [DEATH], "weights": [1, 2]}}, "must be 1 numbers"),
        ({}, {"contrast": {"weighted": [{"difference": "score"}]}}, "cannot be part of another"),
        ({}, {"contrast": nest(50)}, "nested over 10 deep"),
        ({}, {"contrast": lambda a, b: a["score"] - b["score"]}, "from 0 to 1"),
        ({}, {"contrast": lambda a, b: a["nothing"]}, "KeyError"),
        ({}, {"probability": 50}, "probability=50"),
        ({}, {"subsamples": 7}, "Use at most 6"),
        ({}, {"small_sample": "cr2"}, 'small_sample="cr2"'),
        ({}, {"nuisance": "linear"}, 'nuisance="linear"'),
        ({}, {"nuisance": LinearRegression(), "folds": 2}, "no comparison to learn from"),
        ({}, {"nuisance": bn.Bayes(family={"scor": "gaussian"})}, 'Did you mean "score"'),
        ({}, {"nuisance": bn.Bayes(family="binary")}, "takes only 0 and 1"),
    ],
)
def test_refusals_come_before_any_fitting(monkeypatch, change, arguments, message):
    monkeypatch.delattr(options, "cross_fit")
    with pytest.raises(bn.DataError, match=message):
        compare(DATA.assign(**change), **(QUICK | arguments))
