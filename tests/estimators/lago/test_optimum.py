"""The optimiser against dense grids, and the rules for a goal out of reach and for power."""

import numpy as np
import pytest
from scipy import optimize

from estimators.lago.optimum import Optimiser
from estimators.lago.packages import Problem
from estimators.lago.power import PowerGoal


def random_problem(seed, count, linked=False, whole=False, degree=5):
    """Costs that wind up and down within the bounds, on very different scales."""
    rng = np.random.default_rng([seed, count])
    integers = rng.random(count) < (0.6 if whole else 0)
    lower = np.where(integers, rng.integers(-2, 3, count), rng.normal(size=count).round(1))
    upper = lower + np.where(integers, rng.integers(1, 12, count), 10 ** rng.uniform(-0.5, 1.5, count))
    costs = []
    for low, high in zip(lower, upper, strict=True):
        places = np.linspace(low, high, degree + 1)
        costs.append(np.polynomial.polynomial.polyfit(places, rng.normal(0.6, 1, degree + 1).cumsum(), degree))
    terms = [(p,) for p in range(count)] + [(0, 1), (1, 2)][: rng.integers(1, count) if linked else 0]
    coefficients = np.array([rng.normal(0.5) / np.prod((upper - lower)[list(term)]) for term in terms])
    problem = Problem(tuple(terms), coefficients, tuple(costs), lower, upper, integers)
    points = {1: 20001, 2: 401, 3: 61, 4: 23, 5: 13}[count]
    axes = [
        np.arange(a, b + 1) if w else np.linspace(a, b, points) for a, b, w in zip(lower, upper, integers, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, count)
    return problem, grid, rng


def assert_allowed(problem, package):
    assert ((problem.lower <= package) & (package <= problem.upper)).all()
    assert not (package[problem.whole] % 1).any()


SHAPES = [(1, False), (2, False), (2, True), (3, False), (3, True), (4, False), (4, True), (5, False)]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("count", "linked"), SHAPES)
def test_no_point_of_a_dense_grid_is_cheaper(count, linked, whole):
    for seed in range(8):
        problem, grid, rng = random_problem(seed, count, linked, whole)
        effects, costs, optimiser = problem.effect(grid), problem.cost(grid), Optimiser(problem)
        assert optimiser.meeting(effects.max() + 1e-6) is None
        for target in (np.quantile(effects, rng.uniform(0.4, 1)), effects.max()):
            package = optimiser.meeting(target)
            assert_allowed(problem, package)
            assert problem.effect(package) >= target - 1e-9
            assert problem.cost(package) <= costs[effects >= target].min() + 1e-7, seed


@pytest.mark.parametrize(
    ("count", "linked", "whole"), [(1, False, False), (2, True, False), (2, False, True), (3, False, True)]
)
def test_no_point_of_a_dense_grid_does_more_within_the_budget(count, linked, whole):
    for seed in range(3):
        problem, grid, rng = random_problem(seed, count, linked, whole)
        budget = np.quantile(problem.cost(grid), rng.uniform(0.05, 0.6))
        package = Optimiser(problem).within(budget)
        assert_allowed(problem, package)
        assert problem.cost(package) <= budget + 1e-9
        assert problem.effect(package) >= problem.effect(grid)[problem.cost(grid) <= budget].max() - 1e-7


@pytest.mark.parametrize("seed", range(20))
def test_linear_costs_match_linear_programming(seed):
    problem, grid, rng = random_problem(seed, 4, degree=1)
    target, slopes = np.quantile(problem.effect(grid), rng.random()), [cost[1] for cost in problem.costs]
    best = optimize.linprog(
        slopes, [-problem.coefficients], [-target], bounds=list(zip(problem.lower, problem.upper, strict=True))
    )
    np.testing.assert_allclose(Optimiser(problem).meeting(target), best.x, atol=1e-7)


def test_shrinking_by_hand():
    costs, bounds = (np.array([0.0, 1]),) * 3, (np.zeros(3), np.array([4.0, 2, 1]))
    optimiser = Optimiser(Problem(((0,), (1,), (2,)), np.array([1, 0.1, -1]), costs, *bounds, np.zeros(3, bool)))
    # The corner gives 4.2 of 5. The first would need 1.2 a unit, so moves 2 / 1.2 - 1 of the way; the others stay.
    np.testing.assert_allclose(optimiser.shrunk(np.array([1.0, 1, 7]), 5), [1 + 3 * (2 / 1.2 - 1), 1, 1])
    np.testing.assert_array_equal(optimiser.shrunk(np.array([1.0, 1, 0]), np.inf), [1, 1, 0])


@pytest.mark.parametrize(("conditional", "expected"), [(False, 0.43306), (True, 0.42404)])
def test_power_goal_matches_lagotrials(conditional, expected):
    def goal(successes, control, effect=1.0):
        effects = np.full(2, effect)
        return PowerGoal(
            np.array(successes), np.full(2, 100), np.full(2, 200), effects, effects, control, 0.05, conditional
        )

    assert goal([36, 30], 0.3).needed(0.8, 1) == pytest.approx(expected, abs=1e-5)
    assert goal([64, 70], 0.7).needed(0.8, -1) == pytest.approx(1 - expected, abs=1e-5)
    assert goal([36, 30], 0.3, effect=2).needed(0.8, 1) > expected + 0.03
    assert goal([10, 90], 0.9).needed(0.8, 1) is None
