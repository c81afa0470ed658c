"""Strata in `pairwise`, against a literal weighted estimator and its replicates."""

import numpy as np
import pytest

import bayesnuis as bn
from tests.helpers import numbers
from tests.methods.pairwise.example import COLUMNS, LEVELS, compare, make_parallel, person_pairs

DATA = make_parallel(30, 5)
# Sites 1, 2, 6, 7, ... are treated.
LAYOUTS = {
    "large": lambda site: np.where((site <= 7) | (site == 11), 0, 1 + (site > 20)),
    "small": lambda site: (site - 1) // 5 * 2 + np.isin(site % 5, (1, 3)),
    "mixed": lambda site: np.where(site > 15, 99, (site - 1) // 5 * 2 + np.isin(site % 5, (1, 3))),
    "one small": lambda site: np.where(np.isin(site, (1, 3, 4)), 0, 1 + (site > 15)),
}


def literal(data, scores, weights):
    """Win and loss by cluster and then by person, with a weight for each row's site."""
    found = []
    for each in (weights / data.groupby("site").site.transform("size").to_numpy(), weights):
        values, totals = [], []
        for rows in data.groupby("block").indices.values():
            on, off = rows[data.arm.to_numpy()[rows] == 1], rows[data.arm.to_numpy()[rows] == 0]
            if each[rows].any():
                values.append(
                    np.einsum("a,b,abk->k", each[on], each[off], scores[np.ix_(on, off)])
                    / each[on].sum()
                    / each[off].sum()
                )
                totals.append(each[rows].sum())
        found += list(np.average(values, axis=0, weights=totals))
    return np.array(found)


def replicates(data):
    """For each group, its replicates' weights."""
    large = data.groupby("block").apply(lambda own: own.groupby("arm").site.nunique().min() > 1, include_groups=False)
    large = data.block.map(large)
    for key, own in data[large].groupby(["block", "arm"]):
        inside, count = (data.block == key[0]) & (data.arm == key[1]), own.site.nunique()
        yield [np.where(inside, count / (count - 1), 1) * (data.site != site).to_numpy() for site in own.site.unique()]
    if (count := data.block[~large].nunique()) == 1:
        yield [np.where(large, 1.0, factor) for factor in (0, 2)]
    elif count:
        yield [
            np.where(large, 1, count / (count - 1)) * (data.block != own).to_numpy()
            for own in data.block[~large].unique()
        ]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_estimates_and_jackknife_match_the_literal_ones(layout):
    data = DATA.assign(block=LAYOUTS[layout](DATA.site))
    scores, fit = person_pairs(data, LEVELS), compare(data, strata="block")
    variance = sum(
        (len(group) - 1) * np.var([literal(data, scores, weights) for weights in group], axis=0)
        for group in replicates(data)
    )
    found = numbers(fit)[[0, 1, 5, 6]]
    np.testing.assert_allclose(found, np.column_stack([literal(data, scores, np.ones(len(data))), np.sqrt(variance)]))
    np.testing.assert_allclose(
        fit.breakdown().groupby("weighting")[["win", "loss"]].sum().to_numpy().ravel(), found[:, 0]
    )
    ratio = numbers(fit.with_correction("none"))[[0, 1, 5, 6], 1] / found[:, 1]
    assert ((ratio > 0.7) & (ratio < 1.02)).all()


def test_the_plain_sandwich_is_made_of_derivatives_by_each_clusters_weight():
    data = DATA.assign(block=LAYOUTS["large"](DATA.site))
    scores, slopes = person_pairs(data, LEVELS), []
    for _, own in data.groupby(["block", "arm"]):
        for site in own.site.unique():
            change = 1e-6 * ((data.site == site) - data.site.isin(own.site) / own.site.nunique()).to_numpy()
            slopes.append((literal(data, scores, 1 + change) - literal(data, scores, 1 - change)) / 2e-6)
    found = numbers(compare(data, strata="block", small_sample="none"))[[0, 1, 5, 6], 1]
    np.testing.assert_allclose(found, np.linalg.norm(slopes, axis=0), rtol=1e-6)


def test_matched_pairs_give_the_paired_t_test():
    data = DATA[DATA.site % 5 != 0].assign(pair=lambda d: LAYOUTS["small"](d.site))
    means = data.groupby(["pair", "arm"]).score.mean().unstack()
    row = compare(data, {"difference": "score"}, strata="pair").tidy().iloc[0]
    gaps = means[1] - means[0]
    assert row[["estimate", "std_error", "df"]].tolist() == pytest.approx([gaps.mean(), gaps.sem(), 11])


@pytest.mark.parametrize(
    ("layout", "nuisance"), [("large", "pim"), ("large", bn.Bayes(draws=200)), ("small", bn.Bayes(draws=200))]
)
def test_adjusted_estimates_are_blind_to_the_strata_and_more_precise(layout, nuisance):
    data = make_parallel(30, 12).assign(block=lambda d: LAYOUTS[layout](d.site))
    shifted, contrast = data.assign(score=data.score - data.block.rank(pct=True)), {"outcome": "score"}
    plain = compare(data, contrast, strata="block")
    np.testing.assert_allclose(numbers(compare(shifted, contrast, strata="block")), numbers(plain))
    fit = compare(shifted, contrast, strata="block", covariates=["age"], nuisance=nuisance, folds=3)
    (estimate, error), (unadjusted, wider) = numbers(fit)[7], numbers(plain)[7]
    assert abs(estimate - unadjusted) < 2 * wider
    assert error < wider


def test_strata_that_cannot_be_used_are_named():
    data, arguments = DATA.assign(block=LAYOUTS["large"](DATA.site)), COLUMNS | {"contrast": LEVELS, "nuisance": "none"}
    assert not [note for note in bn.pairwise(data, **arguments, strata="block").notes if "strat" in note]
    with pytest.warns(bn.BayesnuisWarning, match="single arm in 7.*2 clusters"):
        fit = bn.pairwise(data.assign(block=data.block.mask(data.site > 28, 7)), **arguments, strata="block")
    np.testing.assert_allclose(numbers(fit), numbers(compare(data[data.site <= 28], strata="block")))
    for table, given, message in [
        (data.assign(block=data.arm), {}, "single arm in each"),
        (data, {"probability": 0.4}, "leave out probability"),
        (data, {"subsamples": 2}, "leave out subsamples"),
        (
            data.assign(block=LAYOUTS["mixed"](data.site)),
            {"nuisance": "pim", "covariates": ["age"]},
            "one cluster in an arm",
        ),
    ]:
        with pytest.raises(bn.DataError, match=message):
            compare(table, strata="block", **given)


def test_a_difference_prints_no_wins_or_losses():
    text = compare(DATA, {"difference": "score"}).summary()
    assert "difference, individual" in text
    assert "win" not in text
    assert "loss" not in text
