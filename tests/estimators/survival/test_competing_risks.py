"""Aalen and Johansen's curve against a loop and lifelines, and the censoring-weighted score against its expectation."""

import numpy as np
import pytest
from scipy import integrate

from bayesnuis.nuisance import compat
from estimators.survival.incidence import Followed, Incidence
from estimators.survival.scores import Hazards, of_one_cause, pseudo_outcomes, shares_of
from tests.methods.cluster_trial.example import literal_risk

TIMES = np.array([0, 0.4, 1, 2.5])


def people(ties, count=60):
    rng = np.random.default_rng(3)
    time, code = rng.exponential(1.2, count), rng.integers(3, size=count)
    time = np.floor(2 * time) / 2 if ties else time
    return time, code, rng.uniform(0.5, 2, count), Followed(time, code > 0, code == 1)


@pytest.mark.parametrize("ties", [False, True])
def test_risks_and_areas_match_a_loop(ties):
    time, code, weights, followed = people(ties)
    curve = Incidence(followed, weights)
    np.testing.assert_allclose(curve.at(TIMES), [literal_risk(time, code, weights, t) for t in TIMES])
    steps = np.append(np.unique(np.append(time[time < 2.5], 0)), 2.5)
    area = sum(
        (1 - literal_risk(time, code, weights, t)) * width for t, width in zip(steps, np.diff(steps), strict=False)
    )
    assert curve.at(TIMES, areas=True)[[0, -1]] == pytest.approx([0, area])


def test_risks_match_lifelines():
    time, code, weights, followed = people(ties=False)
    with compat.quiet():
        peer = (
            compat.load("lifelines").AalenJohansenFitter(calculate_variance=False).fit(time, code, 1, weights=weights)
        )
    np.testing.assert_allclose(Incidence(followed, weights).at(TIMES), peer.cumulative_density_.iloc[:, 0].asof(TIMES))


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("time", [1.0, 99.0])
def test_slopes_are_the_derivatives(time, ties, area):
    *_, weights, followed = people(ties)
    steps = np.exp(1e-5 * np.eye(len(weights)))
    up, down = ([Incidence(followed, w).at(np.array([time]), area)[0] for w in weights * s] for s in (steps, 1 / steps))
    np.testing.assert_allclose(Incidence(followed, weights).slopes(time, area), np.subtract(up, down) / 2e-5, atol=1e-8)


KNOTS = np.array([0, 1, 2.5])
# Atoms and rates: of the cause, of any event, and of censoring. The study ends at the last knot.
TRUE = ([0.05, 0.1, 0.2], [0.3, 0.1]), ([0.15, 0.3, 0.25], [0.5, 0.6]), ([0.1, 0.3, 1], [0.4, 0.2])
WRONG = ([0.2, 0, 0], [0, 0.5]), ([0.3, 0, 0.5], [0, 0.7]), ([0.3, 0, 1], [0, 0.9])


def free(curve, time, left=False):
    passed = time > KNOTS if left else time >= KNOTS
    return np.prod(1 - np.array(curve[0])[passed]) * np.exp(-np.clip(time - KNOTS[:-1], 0, np.diff(KNOTS)) @ curve[1])


def endings():
    """Every way for follow-up to end, as a time, a code and its chance; between knots, at quadrature's nodes."""
    (own, every, leaving), rows = TRUE, []
    for k, knot in enumerate(KNOTS):
        chances = [(1 - every[0][k]) * leaving[0][k], own[0][k], every[0][k] - own[0][k]]
        rows += [
            (knot, code, p * free(every, knot, True) * free(leaving, knot, True)) for code, p in enumerate(chances)
        ]
    for k, width in enumerate(np.diff(KNOTS)):
        for node, weight in zip(*np.polynomial.legendre.leggauss(20), strict=True):
            time, rates = KNOTS[k] + width * (node + 1) / 2, [leaving[1][k], own[1][k], every[1][k] - own[1][k]]
            followed = weight * width / 2 * free(every, time) * free(leaving, time)
            rows += [(time, code, rate * followed) for code, rate in enumerate(rates)]
    return np.array(rows).T


def true_risk(time):
    own, every, _ = TRUE
    risk = sum(free(every, knot, True) * atom for knot, atom in zip(KNOTS, own[0], strict=True) if knot <= time)
    for low, high, rate in zip(KNOTS, np.minimum(KNOTS[1:], time), own[1], strict=False):
        risk += rate * integrate.quad(lambda t: free(every, t), low, max(high, low))[0]
    return risk


def hazards(curve, count):
    return Hazards(*(np.tile(np.array(values, dtype=float), (count, 1)) for values in curve))


RISKS = [true_risk(knot) for knot in KNOTS]
AREAS = [integrate.quad(lambda t: 1 - true_risk(t), 0, knot, points=[1])[0] for knot in KNOTS]


@pytest.mark.parametrize(
    ("events", "censoring", "right"),
    [(TRUE, TRUE, True), (WRONG, TRUE, True), (TRUE, WRONG, True), (WRONG, WRONG, False)],
)
def test_the_score_is_unbiased_if_either_model_is_right(events, censoring, right):
    time, code, chance = endings()
    own, every, leaving = (hazards(curve, len(time)) for curve in (*events[:2], censoring[2]))
    risks, areas = pseudo_outcomes(time, code > 0, KNOTS, every, leaving, 1e-9, (code == 1, shares_of(own, every)))
    assert chance.sum() == pytest.approx(1)
    assert (chance @ risks == pytest.approx(RISKS), chance @ areas == pytest.approx(AREAS)) == (right, right)


def test_a_models_own_risks_and_areas():
    own, every, _ = TRUE
    before, after = (np.array([[1 - free(every, knot, left) for knot in KNOTS]]) for left in (True, False))
    areas = np.array([[integrate.quad(lambda t: free(every, t), 0, knot, points=[1])[0] for knot in KNOTS]])
    found = of_one_cause(before, after, areas, KNOTS, shares_of(hazards(own, 1), hazards(every, 1)))
    np.testing.assert_allclose(np.vstack(found), [RISKS, AREAS], atol=1e-9)
