"""The interference equations against enumeration of every allocation, and of every event and censoring time."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from estimators.core.sandwich import sandwich
from estimators.interference.allocation import FactualLaw, conditional_log_odds, independent_law
from estimators.interference.policies import cips, independent, tpb, type_b
from estimators.interference.risks import Contributions, contributions, equation
from estimators.survival.scores import Hazards, pseudo_outcomes

POLICIES = [(type_b, 0.3), (type_b, 0), (type_b, 1), (cips, 0.5), (cips, 3), (tpb, 0), (tpb, 0.6), (tpb, 1)]


class Enumerated:
    """One cluster, in a batch that holds each of its possible allocations."""

    def __init__(self, people, sigma=0.8, seed=0):
        self.rng = np.random.default_rng(seed)
        self.eta = self.rng.normal(size=people)
        self.treated = np.array(list(product([False, True], repeat=people)))
        nodes, weights = np.polynomial.hermite_e.hermegauss(100)
        self.h = weights @ [self.independent(expit(self.eta + sigma * node)) for node in nodes] / weights.sum()
        self.factual = FactualLaw(np.tile(self.eta, (len(self.treated), 1)), sigma)
        others = self.treated.sum(axis=1, keepdims=True) - self.treated
        self.classes = np.eye(2)[self.treated.astype(int)][..., None] * np.eye(people)[others][:, :, None]

    def independent(self, chances):
        return np.where(self.treated, chances, 1 - chances).prod(axis=1)

    def q(self, policy, value, h):
        if policy is tpb:
            kept = h * (self.treated.mean(axis=1) >= value)
            return kept / kept.sum()
        propensity = h @ self.treated
        return self.independent(value if policy is type_b else value * propensity / (1 + (value - 1) * propensity))


@pytest.mark.parametrize("people", [1, 2, 5, 8])
@pytest.mark.parametrize(("policy", "value"), POLICIES)
def test_exact_sums_match_enumeration(people, policy, value):
    case = Enumerated(people)
    terms, q = policy(value, case.treated, case.factual), case.q(policy, value, case.h)
    np.testing.assert_allclose(np.exp(case.factual.log_probability(case.treated)), case.h, rtol=1e-9)
    np.testing.assert_allclose(np.exp(terms.log_probability), q, rtol=1e-9)
    flipped = np.arange(2**people)[:, None] ^ (1 << np.arange(people)[::-1])
    np.testing.assert_allclose(np.exp(terms.log_others), q[:, None] + q[flipped], rtol=1e-9)
    # The influence function is the derivative of Q as H moves towards the allocation observed.
    phi = np.array([case.q(policy, value, case.h + 1e-20j * (seen - case.h)).imag * 1e20 for seen in np.eye(len(q))])
    np.testing.assert_allclose(terms.law, np.tensordot(q + phi, case.classes, axes=1), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("sigma", [0, 0.05, 2])
def test_large_clusters_keep_their_digits(sigma):
    eta = np.random.default_rng(0).normal(-1, 1.5, size=239)
    factual = FactualLaw(eta[None], sigma)
    nodes = np.linspace(-9, 9, 361 if sigma > 1 else 25)
    weights = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    for person in (eta.argmin(), eta.argmax()):
        chances = expit(eta + sigma * nodes[:, None])
        others = np.ones((len(nodes), 1))
        for chance in np.delete(chances, person, axis=1).T[..., None]:
            others = np.pad(others * (1 - chance), ((0, 0), (0, 1))) + np.pad(others * chance, ((0, 0), (1, 0)))
        expected = weights * np.array([1 - chances[:, person], chances[:, person]]) @ others
        np.testing.assert_allclose(factual.law()[0, person], expected, rtol=1e-7, atol=1e-13)
        middle = len(nodes) // 2
        own = independent_law(chances[[middle]])[0, person].sum(axis=0)
        np.testing.assert_allclose(own, others[middle], rtol=1e-9, atol=1e-280)


def test_each_cluster_may_have_its_own_sigma():
    eta, sigmas = np.random.default_rng(0).normal(size=(3, 30)), np.array([0.01, 0.7, 3])
    apart = [FactualLaw(row[None], sigma).log_totals[0] for row, sigma in zip(eta, sigmas, strict=True)]
    np.testing.assert_allclose(FactualLaw(eta, sigmas).log_totals, apart, atol=1e-8)


@pytest.mark.parametrize("sigma", [0, 0.01, 1, 6])
def test_log_odds_give_back_the_propensities(sigma):
    chances = np.array([1e-6, 0.02, 0.5, 0.7, 0.9999])
    eta = conditional_log_odds(chances, sigma)
    np.testing.assert_allclose(FactualLaw(eta[:, None], sigma).propensities[:, 0], chances, rtol=1e-5)


def test_fixed_chances_may_be_zero_or_one():
    case, chances = Enumerated(4), np.array([0, 0.3, 1, 0.6])
    terms, q = independent(np.tile(chances, (16, 1)), case.treated), case.independent(chances)
    flipped = np.arange(16)[:, None] ^ (1 << np.arange(4)[::-1])
    np.testing.assert_allclose(np.exp(terms.log_probability), q)
    np.testing.assert_allclose(np.exp(terms.log_others), q[:, None] + q[flipped])
    np.testing.assert_allclose(terms.law[0], np.tensordot(q, case.classes, axes=1), atol=1e-15)


def test_the_threshold_is_not_moved_by_rounding():
    treated = np.arange(100)[None] < 55
    assert np.isfinite(tpb(0.55, treated, FactualLaw(np.zeros((1, 100)), 0.5)).log_probability).all()


@pytest.mark.parametrize(
    ("policy", "value", "wrong"), [*((*pair, "outcome") for pair in POLICIES), (type_b, 0.3, "propensity")]
)
def test_risks_are_unbiased_when_one_model_is_wrong(policy, value, wrong):
    case = Enumerated(4)
    truth, other = case.rng.random((2, 4, 2, 4, 3))
    factual = Enumerated(4, sigma=0.2, seed=1).factual if wrong == "propensity" else case.factual
    model = np.broadcast_to(other if wrong == "outcome" else truth, (16, *truth.shape))
    outcomes = np.einsum("ijak,jakt->ijt", case.classes, truth)
    terms = policy(value, case.treated, factual)
    parts = contributions(terms, factual.log_probability(case.treated), case.treated, model, outcomes)

    q = case.q(policy, value, case.h)
    fixed = np.einsum("i,ijk,jakt->at", q, case.classes.sum(axis=2), truth) / 4
    expected = np.vstack([fixed, q @ outcomes.mean(axis=1)])
    np.testing.assert_allclose(np.tensordot(case.h, parts.predicted + parts.residual, axes=1), expected, rtol=1e-8)
    if wrong == "outcome":
        np.testing.assert_allclose(np.tensordot(case.h, parts.weight, axes=1), 1, rtol=1e-8)


def estimate(parts, bounded, correction):
    return sandwich(equation(parts, bounded), correction)


@pytest.mark.parametrize("bounded", [True, False])
def test_corrected_influence_is_the_change_on_deleting_a_cluster(bounded):
    arrays = np.random.default_rng(0).exponential(size=(3, 30, 3, 2))
    full = estimate(Contributions(*arrays), bounded, correction="mancl_derouen")
    deleted = [estimate(Contributions(*np.delete(arrays, i, axis=1)), bounded, "none").estimate for i in range(30)]
    np.testing.assert_allclose(full.influence, full.estimate - deleted)
    variance = full.std_error**2
    df = 2 * variance**2 / ((full.influence**4).sum(axis=0) - variance**2 / 30)
    np.testing.assert_allclose(full.df, np.minimum(29, df))


def test_with_unit_weights_the_plain_error_is_that_of_a_mean():
    predicted, residual = np.random.default_rng(0).normal(size=(2, 20, 1))
    result = estimate(Contributions(predicted, residual, np.ones((20, 1))), bounded=True, correction="none")
    values = predicted + residual
    assert (result.estimate.item(), result.std_error.item()) == pytest.approx((values.mean(), values.std() / 20**0.5))


KNOTS = np.array([0.0, 1.0, 2.5])
FAILURE = np.array([0.1, 0.2, 0.3]), np.array([0.4, 0.7])
CENSORING = np.array([0.15, 0.3, 1.0]), np.array([0.5, 0.2])  # ties at every knot, and the study ends at the last
WRONG = np.array([0.3, 0.0, 1.0]), np.array([0.0, 1.1])


def survival(curve, time, left=False):
    atoms, rates = curve
    passed = time > KNOTS if left else time >= KNOTS
    return np.prod(1 - atoms[passed]) * np.exp(-rates @ np.clip(time - KNOTS[:-1], 0, np.diff(KNOTS)))


def z(time, event, failure, censoring, floor=1e-9):
    curves = (Hazards(atoms[None], rates[None]) for atoms, rates in (failure, censoring))
    return np.concatenate(pseudo_outcomes(np.array([time]), np.array([event]), KNOTS, *curves, floor))


@pytest.mark.parametrize(
    ("failure", "censoring", "floor"),
    [(FAILURE, CENSORING, 1e-9), (WRONG, CENSORING, 1e-9), (FAILURE, WRONG, 1e-9), (FAILURE, CENSORING, 0.6)],
    ids=["both right", "censoring right", "survival right", "survival right, floored"],
)
def test_censoring_correction_is_unbiased_when_either_curve_is_right(failure, censoring, floor):
    def mean_at(time, fail, censor, tied):
        at_risk = survival(FAILURE, time, left=True) * survival(CENSORING, time, left=True)
        observed = fail * z(time, True, failure, censoring, floor)
        return at_risk * (observed + (1 - tied * fail) * censor * z(time, False, failure, censoring, floor))

    mean = sum(mean_at(knot, FAILURE[0][k], CENSORING[0][k], tied=True) for k, knot in enumerate(KNOTS))
    for k in range(2):
        rates = FAILURE[1][k], CENSORING[1][k], False
        mean += integrate.quad_vec(mean_at, *KNOTS[k : k + 2], args=rates, epsrel=1e-10)[0]
    areas = [integrate.quad(lambda t: survival(FAILURE, t), 0, knot, points=KNOTS)[0] for knot in KNOTS]
    np.testing.assert_allclose(mean, [[1 - survival(FAILURE, knot) for knot in KNOTS], areas], rtol=1e-8)


@pytest.mark.parametrize("time", [0, 0.4, 1, 2, 2.5, 9])
def test_without_censoring_the_stand_in_is_the_outcome(time):
    expected = [time <= KNOTS, np.minimum(time, KNOTS)]
    np.testing.assert_allclose(z(time, True, WRONG, (np.zeros(3), np.zeros(2))), expected, atol=1e-12)
