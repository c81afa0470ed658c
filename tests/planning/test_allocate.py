"""Allocation against enumeration: what is kept, that each is equally likely, and that a seed fixes it."""

from collections import Counter
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesnuis as bn
from estimators.core.permutations import Permutations
from estimators.planning.balance import shared_out
from tests.helpers import ignoring

SITES = pd.DataFrame(
    {
        "site": [f"S{k}" for k in range(1, 13)],
        "beds": [12, 30, 18, 25, 40, 9, 22, 28, 15, 33, 20, 27],
        "poverty": [0.31, 0.12, 0.25, 0.4, 0.18, 0.22, 0.35, 0.15, 0.29, 0.21, 0.1, 0.33],
        "region": list("NNNNSSSSEEEE"),
    }
)


RECORDED = {
    "simple": "100011011001",
    "stratified": "cbacacababbc",
    "matched": "000011011011",
    "listed": "100110011010",
    "drawn": "235345453224",
}


def allocate(data=SITES, design=(0, 1), **arguments):
    with ignoring():
        return bn.allocate(data, design, **{"cluster": "site", "seed": 7} | arguments)


def rows(kept):
    return set(map(tuple, kept.to_numpy()))


@pytest.mark.parametrize("strata", [None, "region"])
def test_the_best_share_is_kept_with_its_ties(strata):
    standard, scores = stats.zscore(SITES[["beds", "poverty"]].to_numpy(), ddof=1), {}
    for chosen in combinations(range(12), 6):
        arm = np.isin(range(12), chosen)
        if strata is None or (arm.reshape(3, 4).sum(axis=1) == 2).all():
            scores[tuple(1 * arm)] = (standard[arm].mean(axis=0) - standard[~arm].mean(axis=0)) ** 2 @ [1, 3]
    found = allocate(balance={"beds": 1, "poverty": 3}, strata=strata)
    cutoff = sorted(scores.values())[int(np.ceil(0.1 * len(scores))) - 1]
    np.testing.assert_allclose(found.scores, sorted(scores.values()), atol=1e-12)
    assert rows(found.kept) == {arm for arm, score in scores.items() if score <= cutoff + 1e-12}
    assert found.score == pytest.approx(scores[tuple(found.table["arm"])])
    assert found.balance().loc["beds", "arm 1"] == pytest.approx(found.table.query("arm == 1")["beds"].mean())


def test_a_wedge_is_balanced_against_its_starts():
    found = allocate(SITES[:6], bn.Design.stepped_wedge(3, 2), balance=["beds"], keep=0.5)
    scores = [np.corrcoef(own, SITES.beds[:6])[0, 1] ** 2 for own in set(permutations([2, 2, 3, 3, 4, 4]))]
    np.testing.assert_allclose(found.scores, sorted(scores), atol=1e-12)
    assert sorted(found.table["start"]) == [2, 2, 3, 3, 4, 4]


def test_three_arms_are_balanced_over_every_pair_and_every_category():
    found = allocate(design=bn.Design.parallel([6, 3, 3], arms=["usual", "a", "b"]), balance=["beds", "region"])
    columns = pd.get_dummies(found.table[["beds", "region"]], dtype=float)
    means = (columns / columns.std()).groupby(found.table["arm"]).mean().to_numpy()
    assert found.score == pytest.approx(sum(((a - b) ** 2).sum() for a, b in combinations(means, 2)))
    assert found.table["arm"].value_counts().to_dict() == {"usual": 6, "a": 3, "b": 3}


@pytest.mark.parametrize("arguments", [{"balance": ["beds"], "keep": 0.4}, {}], ids=["constrained", "simple"])
def test_every_kept_allocation_is_equally_likely(arguments):
    drawn = [allocate(SITES[:6], seed=seed, **arguments) for seed in range(200)]
    counts = Counter(tuple(own.table["arm"]) for own in drawn)
    assert set(counts) == rows(drawn[0].kept)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_draws_within_strata_are_uniform_and_distinct_ones_differ():
    allowed = Permutations(np.array([0, 2, 1, 1, 0, 0, 1]), np.array([0, 1, 0, 1, 1, 0, 0]))
    counts = Counter(map(tuple, allowed.drawn(36_000, np.random.PCG64(0))))
    assert set(counts) == set(map(tuple, allowed.listed()))
    assert len(counts) == allowed.count == 36
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    assert len(np.unique(allowed.distinct(18, np.random.PCG64(0)), axis=0)) == 18


def test_strata_get_their_shares_to_within_one_and_without_bias():
    strata, codes, bits = np.array([3, 5, 1, 4]), np.array([6, 4, 3]), np.random.PCG64(0)
    drawn, exact = np.array([shared_out(strata, codes, bits) for _ in range(1000)]), np.outer(strata, codes) / 13
    assert (drawn.sum(axis=2) == strata).all() and (drawn.sum(axis=1) == codes).all()  # noqa: PT018
    assert np.abs(drawn - exact).max() < 1
    np.testing.assert_allclose(drawn.mean(axis=0), exact, atol=0.06)


def test_a_seed_gives_the_same_allocation_everywhere():
    """These were recorded once. Another machine, or another version of NumPy, must give them too."""
    calls = {
        "simple": {},
        "stratified": {"strata": "region", "design": ["a", "b", "c"]},
        "matched": {"match": ["beds", "poverty"]},
        "listed": {"balance": ["beds", "poverty", "region"]},
        "drawn": {"balance": ["beds", "poverty"], "design": bn.Design.stepped_wedge(4), "candidates": 1000},
    }
    for data in (SITES, SITES.sample(frac=1, random_state=0).iloc[:, ::-1].assign(beds=lambda d: 10 * d.beds + 3)):
        tables = {name: allocate(data, **own).table for name, own in calls.items()}
        found = {name: "".join(map(str, own.get("arm", own.get("start")))) for name, own in tables.items()}
        assert found == RECORDED


def test_matching_pairs_the_nearest_and_splits_each_pair():
    table = allocate(match=["beds"]).table.sort_values("beds")
    assert (table["set"].to_numpy().reshape(6, 2).std(axis=1) == 0).all()
    assert (table.groupby("set")["arm"].sum() == 1).all()
    corners = SITES[:8].assign(beds=[0, 1, 0.5, 1.5, 50, 51, 50.5, 51.5], poverty=[0, 0, 9, 9] * 2)
    assert allocate(corners, match=["beds", "poverty"]).table["set"].diff()[1::2].tolist() == [0] * 4


def test_it_is_saved_whole_and_never_over_another(tmp_path):
    found = allocate(design=bn.Design([[0, 1], [0, 0]] * 6), balance=["beds", "region"], seed=2**70)
    loaded = bn.load(path := found.save(tmp_path / "allocation"))
    assert (loaded.summary(), loaded.seed, loaded.score) == (found.summary(), 2**70, found.score)
    for name in ("table", "kept"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(found, name))
    assert loaded.table["start"].isna().sum() == 6
    assert loaded.plot().axes
    before = path.read_bytes()
    with pytest.raises(bn.DataError, match="never replaced"):
        allocate().save(path)
    assert path.read_bytes() == before


def test_warnings_and_their_absence():
    assert bn.allocate(SITES, [0, 1], cluster="site", balance=["beds", "poverty"], seed=1).notes == ()
    assert bn.allocate(SITES, [0, 1], cluster="site", match=["beds"], balance=["poverty"], keep=1, seed=1).notes == ()
    giants = SITES.assign(beds=[900, 950, *SITES.beds[2:]])
    assert 'never together in one arm ("S1" and "S2"' in " ".join(allocate(giants, balance=["beds"]).notes)
    opposed = SITES.assign(beds=[900, -900, *SITES.beds[2:]])
    assert 'always together in one arm ("S1" and "S2"' in " ".join(allocate(opposed, balance=["beds"]).notes)
    assert "only 20 allocations" in allocate(SITES[:6]).notes[0]
    giant = SITES.assign(beds=[900, *SITES.beds[1:]])
    assert 'bars "S1"' in " ".join(allocate(giant, bn.Design.stepped_wedge(3), balance=["beds"]).notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": SITES[:3], "design": list("abcd")}, r"more arms \(4\) than data has clusters \(3\)"),
        ({"design": bn.Design.parallel(10)}, "The design has 20 clusters .* but data has 12"),
        ({"data": SITES.assign(site="A")}, 'repeats "A"'),
        ({"data": SITES.assign(arm=1)}, "never replaces"),
        ({"data": SITES.assign(beds=SITES.beds.mask(SITES.index == 2)), "balance": ["beds"]}, "blank in 1 row"),
        ({"data": SITES.assign(beds=3), "balance": ["beds"]}, "nothing to balance"),
        ({"balance": ["bed"]}, 'Did you mean "beds"'),
        ({"balance": ["beds"], "keep": 10}, "keep=10 is not a share"),
        ({"seed": None}, "seed=None must be a whole number"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(bn.DataError, match=message):
        allocate(**arguments)
