"""The two risks on one panel, and the picture of the clusters."""

import numpy as np

from tests.analyses import EXAMPLES, bayesian


def test_both_risks_share_a_panel():
    fit = bayesian("interference")
    table = fit.tidy()
    rows = table[(table["policy"] == table["policy"][0]) & (table["time"] == table["time"].min())]
    for line, term in zip(fit.plot_risks().axes[0].lines, ("risk_treated", "risk_untreated"), strict=True):
        np.testing.assert_array_equal(line.get_xydata(), rows.loc[rows["term"] == term, ["parameter", "estimate"]])


def test_the_clusters_are_drawn_by_size_and_share_treated():
    example, (sizes, shares, both) = EXAMPLES["interference"], bayesian("interference").plot_design().axes
    clusters = example.data.groupby(example.cluster)[example.treatment].agg(["size", "mean"])
    np.testing.assert_allclose(both.collections[0].get_offsets(), np.unique(clusters, axis=0))
    assert [sum(bar.get_height() for bar in axes.patches) for axes in (sizes, shares)] == [len(clusters)] * 2
