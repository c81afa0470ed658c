"""The kernel against a double loop, and each estimator against its formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from bayesnuis.methods.pairwise.contrasts import read_contrast
from estimators.core.sandwich import sandwich
from estimators.pairwise import program
from estimators.pairwise.contrast import shares as numpy_shares
from estimators.pairwise.estimate import Arms, fixed_equation, from_draws, from_list, observed
from estimators.pairwise.totals import against
from tests.methods.pairwise.example import (
    LEVELS,
    cluster_pairs,
    compare,
    literal,
    make_parallel,
    person_pairs,
    score,
    shares,
)

DATA = make_parallel()


def random_contrast(rng, depth=0, plain=False):
    kind = "outcome" if plain or depth > 2 else rng.choice(["outcome", "prioritized", "weighted", "pareto"])
    tie = {} if plain else {"tie": float(rng.choice([0, 0, 0.2, 0.4 if depth else 0.5]))}
    if kind == "outcome":
        name = str(rng.choice(["a", "b", "t"]))
        leaf = {
            "outcome": name,
            "better": str(rng.choice(["higher", "lower"])),
            "margin": rng.choice([0, 0, 0.05, 0.1]),
        }
        return leaf | tie | ({"event": "e"} if name == "t" else {})
    parts = [random_contrast(rng, depth + 1, kind == "pareto") for _ in range(rng.integers(1, 4))]
    return {str(kind): parts} | tie | ({"weights": rng.random(len(parts)).tolist()} if kind == "weighted" else {})


def random_people(rng, count):
    """On a grid of 0.05, so that gaps equal to a margin are common."""
    table = pd.DataFrame(rng.integers(8, 15, (count, 3)) * 0.05, columns=["a", "b", "t"])
    return table.assign(e=rng.integers(2, size=count)).mask(rng.random((count, 4)) < 0.1)


@pytest.mark.parametrize("seed", range(60))
def test_totals_match_a_double_loop(seed):
    rng = np.random.default_rng(seed)
    spec, own, other = random_contrast(rng), random_people(rng, 9), random_people(rng, 75)
    contrast, weights = read_contrast(spec, own), rng.random((75, 2))[rng.integers(75 if seed % 2 else 2, size=75)]
    loop = np.array([[score(spec, a, b) for b in other.to_dict("records")] for a in own.to_dict("records")])
    left, right = (table[contrast.columns].to_numpy().T[:, None] for table in (own, other))
    found = against(contrast.node, left, right, weights)
    np.testing.assert_allclose(found.sum(axis=1), loop.swapaxes(1, 2) @ weights, atol=1e-12)
    np.testing.assert_allclose(np.dstack(numpy_shares(contrast.node, left.swapaxes(1, 2), right)), loop, atol=1e-12)
    assert found.shape[1] == len(contrast.level_names)


@pytest.mark.parametrize("limits", [{}, {"MAX_STEPS": 2}, {"_COUNTS": 500}])
def test_many_blocks_and_draws_match_broadcasting(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(program, name, value)
    rng = np.random.default_rng(0)
    leaves = [{"outcome": name} for name in "abt"]
    spec = {"prioritized": [{"pareto": leaves}, {"weighted": leaves[:2]}, leaves[2]]}
    node = read_contrast(spec, random_people(rng, 1)).node
    own, other, weights = (
        rng.integers(5, size=(3, 2, 100)) * 1.0,
        rng.integers(5, size=(3, 2, 9000)) * 1.0,
        np.ones((9000, 1)),
    )
    expected = np.sum(numpy_shares(node, own[..., None], other[:, :, None]), axis=3).mean(axis=1).T
    np.testing.assert_allclose(against(node, own, other, weights).sum(axis=(1, 3)), expected)


@pytest.mark.parametrize("spec", [LEVELS, {"outcome": "days", "event": "died", "tie": 0.3}, {"difference": "score"}])
def test_unadjusted_estimates_and_all_three_variances(spec):
    w = cluster_pairs(DATA, person_pairs(DATA, spec))
    value, scores = literal(DATA, w)
    plain, count = np.sqrt((scores**2).sum(axis=0)), len(w)
    deleted = np.array(
        [literal(DATA[DATA.site != c + 1], np.delete(np.delete(w, c, 0), c, 1))[0] for c in range(count)]
    )
    fit = compare(DATA, spec)
    np.testing.assert_allclose(shares(fit), [value, np.sqrt(count - 1) * deleted.std(axis=0)])
    np.testing.assert_allclose(shares(fit.with_correction("none")), [value, plain])
    np.testing.assert_allclose(shares(fit.with_correction("df"))[1], plain * count / np.sqrt((count - 1) * (count - 4)))
    assert fit.tidy()["df"][0] == pytest.approx((1 / 6 + 1 / 8) ** 2 / (1 / (36 * 5) + 1 / (64 * 7)))
    assert fit.with_correction("df").tidy()["df"][0] == count - 4


@pytest.mark.parametrize("probability", [None, 0.4])
@pytest.mark.parametrize(("spec", "most"), [(LEVELS, 6), ({"outcome": "grade"}, 80), ({"difference": "score"}, 6)])
def test_adjustment_by_draws_matches_the_formula(probability, spec, most):
    data, rng = make_parallel(7, most, seed=1), np.random.default_rng(0)
    contrast, by_site = read_contrast(spec, data), data.groupby("site")
    arms = Arms(by_site.size().to_numpy(), by_site.arm.first().to_numpy() == 1, probability)
    values = data[contrast.columns].to_numpy(float).T[:, None]
    draws = values + rng.integers(-1, 2, (2, len(values), 3, len(data)))

    def matrix(own, other):
        return cluster_pairs(
            data, np.dstack(np.mean(numpy_shares(contrast.node, own[..., None], other[:, :, None]), 1))
        )

    z = matrix(*draws)
    value, scores = literal(data, matrix(values, values), z, probability)
    first, second = np.nonzero(1 - np.eye(7))
    for predicted in (from_draws(contrast.node, *draws, arms), from_list(first, second, z[first, second], arms)):
        equation = fixed_equation(observed(contrast.node, values, arms)[0], predicted, arms)
        np.testing.assert_allclose(equation.estimate, value)
        np.testing.assert_allclose(sandwich(equation, "none").influence, scores, atol=1e-12)
        rest = literal(data[data.site > 1], matrix(values, values)[1:, 1:], z[1:, 1:], probability)[0]
        np.testing.assert_allclose(equation.deleted()[0], rest)


@pytest.mark.parametrize(("spec", "probability"), [(LEVELS, None), (LEVELS, 0.4), ({"difference": "score"}, None)])
def test_pim_matches_a_regression_on_all_pairs(spec, probability):
    family = sm.families.Gaussian() if "difference" in spec else sm.families.Binomial()
    pairs = person_pairs(DATA, spec)

    def solve(keep, stacked=False):
        data, y = DATA[keep], pairs[keep][:, keep]
        u = np.column_stack(
            [data.age, data.groupby("site").age.transform("mean"), data.groupby("site").age.transform("size")]
        )
        x, seen = np.dstack([np.ones(y.shape[:2]), u[:, None] - u]), np.outer(data.arm, 1 - data.arm) == 1
        fits = [sm.GLM(y[seen][:, s], x[seen], family).fit(tol=1e-12) for s in range(2)]

        def at(beta):
            return literal(
                data, cluster_pairs(data, y), cluster_pairs(data, family.link.inverse(x @ beta.T)), probability
            )

        beta = np.array([fit.params for fit in fits])
        value, scores = at(beta)
        for s, fit in enumerate(fits if stacked else ()):
            slopes = np.array([at(beta + h)[0] - at(beta - h)[0] for h in 1e-5 * np.eye(4)])[:, s::2] / 2e-5
            sites = data.site.to_numpy()[np.array(np.nonzero(seen))]
            terms = x[seen] * (fit.model.endog - fit.mu)[:, None]
            g = np.array([terms[(sites == c).any(axis=0)].sum(axis=0) for c in data.site.unique()])
            scores[:, s::2] += g @ np.linalg.solve(x[seen].T * family.variance(fit.mu) @ x[seen], slopes)
        return value, np.sqrt((scores**2).sum(axis=0))

    fit = compare(DATA, spec, covariates=["age"], nuisance="pim", probability=probability)
    np.testing.assert_allclose(shares(fit.with_correction("none")), solve(DATA.site > 0, stacked=True), rtol=1e-6)
    deleted = [solve(DATA.site != c)[0] for c in DATA.site.unique()]
    np.testing.assert_allclose(shares(fit)[1], np.sqrt(13) * np.std(deleted, axis=0), rtol=1e-6)


def test_ratios_by_hand():
    fit = compare(DATA)
    table, covariance = fit.tidy().set_index(["weighting", "term"]).loc["cluster"], fit.vcov().to_numpy()[:2, :2]
    win, loss = table["estimate"][:2]
    for term, value, slopes in [
        ("win_ratio", win / loss, np.array([1 / loss, -win / loss**2])),
        (
            "win_odds",
            (win + (1 - win - loss) / 2) / (loss + (1 - win - loss) / 2),
            np.array([2, -2]) / (1 - win + loss) ** 2,
        ),
    ]:
        row, error = table.loc[term], np.sqrt(slopes @ covariance @ slopes)
        limits = value * np.exp(stats.t.ppf([0.025, 0.975], row["df"]) * error / value)
        p = 2 * stats.t.sf(abs(np.log(value)) * value / error, row["df"])
        np.testing.assert_allclose(row.drop("df").to_numpy(float), [value, error, *limits, p])
    assert table["p_value"][:2].isna().all()


def test_individual_win_is_the_mann_whitney_statistic():
    on, off = DATA.grade[DATA.arm == 1], DATA.grade[DATA.arm == 0]
    expected = stats.mannwhitneyu(on, off).statistic / (len(on) * len(off))
    assert shares(compare(DATA, {"outcome": "grade", "tie": 0.5}))[0, 2] == pytest.approx(expected)
