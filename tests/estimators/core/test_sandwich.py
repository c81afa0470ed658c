import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from scipy import linalg, stats

from estimators.core.bands import pointwise_level
from estimators.core.folds import balanced_folds
from estimators.core.freedom import Welch
from estimators.core.inference import Inference, joint_test
from estimators.core.leverage import Blocks, BlockScores, RowScores
from estimators.core.linalg import SingularError, square_factor
from estimators.core.replicates import Deletions
from estimators.core.sandwich import Equation, sandwich
from estimators.core.scores import DenseScores, DiagonalScores


def from_scores(estimate, scores, bread, correction="none", shares=None):
    dense = DenseScores(scores, bread, shares)
    return sandwich(Equation(estimate=estimate, clusters=len(scores), scores=lambda _: [dense]), correction)


def mean_of(values, correction):
    clusters, terms = values.shape
    shares = np.tile(np.eye(terms), (clusters, 1, 1))
    return from_scores(values.mean(axis=0), values - values.mean(axis=0), shares.sum(axis=0), correction, shares)


@pytest.mark.parametrize(
    ("correction", "variance", "df"),
    [("none", 14 / 9, np.inf), ("df", 14 / 6, 2), ("kauermann_carroll", 14 / 6, 2), ("mancl_derouen", 14 / 4, 2)],
)
def test_variance_of_a_mean_matches_hand_arithmetic(correction, variance, df):
    # 1, 2 and 6 average 3, so the squared scores add to 14; each has leverage 1/3.
    result = mean_of(np.array([[1.0], [2.0], [6.0]]), correction)
    assert result.covariance.item() == pytest.approx(variance)
    assert result.df.item() == df


def jackknife_of_a_mean(values, deletions=None, **fast):
    def mean(weights):
        return np.array([np.average(values, weights=weights)])

    equation = Equation(estimate=mean(None), clusters=len(values), reweighted=mean, deletions=deletions, **fast)
    result = sandwich(equation, "jackknife")
    return result.covariance.item(), result.df.item()


@pytest.mark.parametrize("fast", [{}, {"deleted": lambda: np.array([[4.0], [3.5], [1.5]])}])
def test_jackknife_of_a_mean_is_the_usual_variance(fast):
    assert jackknife_of_a_mean([1, 2, 6], **fast) == pytest.approx((7 / 3, 2))


def test_deleting_within_strata_gives_the_variance_of_a_stratified_mean():
    # The strata hold 3/5 and 2/5 of the clusters, and their means have the variances 7/3 and 8/2.
    within = Deletions(np.arange(5), np.array([0, 0, 1, 0, 1]))
    assert jackknife_of_a_mean([1, 2, 100, 6, 104], within) == pytest.approx((0.36 * 7 / 3 + 0.16 * 4, 3))


def test_deleting_whole_pairs_gives_the_variance_of_their_means():
    pairs = Deletions(np.array([0, 1, 2, 0, 1, 2]), np.zeros(3, dtype=int))
    assert jackknife_of_a_mean([0, -3, 6, 2, 7, 6], pairs) == pytest.approx((7 / 3, 2))


@pytest.mark.parametrize("correction", ["none", "kauermann_carroll", "mancl_derouen"])
def test_every_way_of_storing_the_bread_gives_the_same_covariance(correction):
    rng = np.random.default_rng(5)
    x, residuals = np.eye(3)[np.arange(12) % 3] * rng.uniform(1, 2, (12, 1)), rng.normal(size=12)
    scores, shares, solver = x * residuals[:, None], x[:, :, None] * x[:, None], np.linalg.inv(x.T @ x)
    expected = from_scores(np.zeros(3), scores, x.T @ x, correction, shares).covariance
    for stored in (
        DiagonalScores(scores, x**2),
        BlockScores(Blocks(np.tile(np.arange(3), (12, 1)), scores, shares), solver, 1),
        RowScores(residuals, np.ones(12), (x @ solver * x).sum(axis=1), lambda values: x.T * values @ x, solver, 1),
    ):
        equation = Equation(estimate=np.zeros(3), clusters=12, scores=lambda _, own=stored: [own])
        np.testing.assert_allclose(sandwich(equation, correction).covariance, expected, atol=1e-12)


def test_a_factor_reproduces_a_singular_matrix_in_any_units():
    columns = np.random.default_rng(6).normal(size=(3, 5)) * [1e-9, 1, 0, 1e9, 1]
    factor = square_factor(columns.T @ columns)
    np.testing.assert_allclose(factor.T @ factor, columns.T @ columns, rtol=1e-9)


@pytest.mark.parametrize(
    ("correction", "peer"), [("none", "HC0"), ("df", "HC1"), ("kauermann_carroll", "HC2"), ("mancl_derouen", "HC3")]
)
def test_single_row_clusters_match_statsmodels(correction, peer):
    rng = np.random.default_rng(0)
    x, y = sm.add_constant(rng.normal(size=(15, 2))), rng.normal(size=15)
    fit = sm.OLS(y, x).fit(cov_type=peer)
    ours = from_scores(fit.params, x * fit.resid[:, None], x.T @ x, correction, x[:, :, None] * x[:, None, :])
    np.testing.assert_allclose(ours.covariance, fit.cov_params(), rtol=1e-8)


def test_asymmetric_bread_gives_the_instrumental_variable_covariance():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(40, 2))
    x, e = z @ [[1, 0.8], [-0.3, 1]] + 0.3 * rng.normal(size=(40, 2)), rng.normal(size=40)
    hat = np.linalg.solve(z.T @ x, z.T)
    leverage = np.diag(x @ hat)
    for correction, power in [("none", 0), ("kauermann_carroll", 1), ("mancl_derouen", 2)]:
        ours = from_scores(np.zeros(2), z * e[:, None], z.T @ x, correction, z[:, :, None] * x[:, None, :])
        np.testing.assert_allclose(ours.covariance, hat * e**2 / (1 - leverage) ** power @ hat.T, rtol=1e-8)


def test_singular_bread_names_its_terms_and_units_do_not_fool_it():
    with pytest.raises(SingularError) as caught:
        from_scores(np.zeros(3), np.ones((4, 3)), np.array([[1.0, 0, 0], [0, 1, 2], [0, 2, 4]]))
    assert caught.value.terms == [1, 2]
    assert from_scores(np.zeros(2), np.diag([1e-15, 1e15]), np.diag([1e-15, 1e15])).std_error == pytest.approx(1)


@pytest.mark.parametrize("correction", ["kauermann_carroll", "mancl_derouen"])
def test_a_term_fixed_by_one_cluster_has_no_corrected_error(correction):
    x = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1]])
    scores = x * np.array([[-2.0], [-1], [3], [0]])
    result = from_scores(np.zeros(2), scores, x.T @ x, correction, x[:, :, None] * x[:, None, :])
    assert result.std_error[0] == pytest.approx(mean_of(np.array([[1.0], [2], [6]]), correction).std_error[0])
    assert np.isnan(result.std_error[1])
    assert np.isnan(result.contrast(np.array([[1.0, 0], [1, 1]])).std_error).tolist() == [False, True]


def test_intervals_and_p_values_are_those_of_the_t_test():
    values = np.random.default_rng(2).normal(0.5, 1, size=(9, 1))
    ours, peer = mean_of(values, "df"), stats.ttest_1samp(values[:, 0], 0)
    assert ours.p_value().item() == pytest.approx(peer.pvalue)
    assert np.ravel(ours.interval(0.9)) == pytest.approx(peer.confidence_interval(0.9))


def test_delta_method_for_a_ratio():
    means = mean_of(np.random.default_rng(3).normal([2, 5], 1, size=(20, 2)), "none")
    (a, b), v = means.estimate, means.covariance
    ratio = means.delta(np.array([a / b]), np.array([[1 / b, -a / b**2]]))
    assert ratio.estimate.item() == pytest.approx(a / b)
    assert ratio.covariance.item() == pytest.approx(v[0, 0] / b**2 - 2 * a * v[0, 1] / b**3 + a**2 * v[1, 1] / b**4)


def test_joint_tests_are_hotellings_and_walds():
    from statsmodels.stats.multivariate import test_mvmean as hotelling

    values = np.random.default_rng(4).normal(0.3, 1, size=(12, 3))
    ours, peer = joint_test(mean_of(values, "kauermann_carroll")), hotelling(values)
    assert (ours.statistic, ours.p_value, ours.df, ours.df_denominator) == pytest.approx(
        (peer.statistic, peer.pvalue, 3, 9)
    )
    wald = joint_test(Inference(np.array([3.0, 4.0]), np.eye(2), np.full(2, np.inf)))
    assert (wald.statistic, wald.p_value) == pytest.approx((25, np.exp(-12.5)))
    assert np.isnan(joint_test(mean_of(values[:3], "none")).p_value)


def test_bands_match_known_critical_values():
    def level(root):
        return pointwise_level(Inference(np.zeros(root.shape[1]), root, np.full(root.shape[1], np.inf)), 0.95, seed=0)

    assert level(np.eye(5)) == pytest.approx(0.95**0.2, abs=2e-4)
    assert level(np.ones((3, 4))) == 0.95
    # Dunnett's two-sided value for three comparisons with a control is 2.349.
    assert stats.norm.ppf((1 + level(linalg.cholesky((np.eye(3) + 1) / 2))) / 2) == pytest.approx(2.349, abs=0.01)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=6, max_size=60), st.integers(2, 6), st.integers(0, 99))
def test_folds_are_balanced_overall_and_within_strata(strata, folds, seed):
    strata = np.array(strata)
    for split in balanced_folds(strata, folds, 3, np.random.default_rng(seed)):
        for members in [split, *(split[strata == s] for s in set(strata))]:
            assert np.ptp(np.bincount(members, minlength=folds)) <= 1


def test_repeated_splits_differ():
    splits = balanced_folds(np.arange(30) % 3, 5, 4, np.random.default_rng(0))
    assert len({tuple(split) for split in splits}) == 4


def test_welchs_degrees_of_freedom_match_hand_arithmetic():
    # Arms of 2 and 6: (1/2 + 1/6)^2 = 4/9, over (1/2)^2 / 1 + (1/6)^2 / 5 = 23/90.
    assert Welch(np.array([2, 6]))(np.empty(0)) == pytest.approx(40 / 23)
