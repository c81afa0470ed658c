"""Contrasts that must equal others: the first parts of a group, weighted sums, and real-valued scores."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from tests.helpers import ignoring

DATA = bn.simulate.pairwise("II", seed=1).data.query("cluster <= 24")
PARTS = [{"outcome": "y1"}, {"outcome": "y2", "margin": 0.5}, {"outcome": "y2"}]
NUMBERS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]


def pairwise(contrast, nuisance="none", data=DATA, **arguments):
    with ignoring("(worse than|disagree sharply)"):
        return bn.pairwise(
            data,
            cluster="cluster",
            treatment="treated",
            contrast=contrast,
            covariates=["x1"],
            nuisance=nuisance,
            **arguments,
        )


@pytest.mark.parametrize(("kind", "nuisance"), [("prioritized", "pim"), ("weighted", "none"), ("pareto", "none")])
def test_each_level_is_the_analysis_of_the_parts_so_far(kind, nuisance, tmp_path):
    def contrast(count):
        return {kind: PARTS[:count], "tie": 0.25} | ({"weights": [3, 1, 2][:count]} if kind == "weighted" else {})

    table = bn.load(pairwise(contrast(3), nuisance).save(tmp_path / "fit")).with_correction("df").by_level(0.9)
    expected = pd.concat(pairwise(contrast(count), nuisance, small_sample="df").tidy(0.9) for count in (1, 2, 3))
    np.testing.assert_allclose(table[NUMBERS], expected[NUMBERS])
    treated, control = (DATA.y2[DATA.treated == arm].to_numpy() for arm in (1, 0))
    tie = table.query("level == 2 and weighting == 'individual'")["tie"]
    np.testing.assert_allclose(tie, (np.abs(treated[:, None] - control) <= 0.5).mean())
    assert table["outcome"].tolist() == ["y1"] * 10 + ["y2"] * 20


@pytest.mark.parametrize("nuisance", [bn.Bayes(draws=200), LinearRegression()], ids=["bayes", "pairs"])
def test_a_level_that_decides_nothing_changes_nothing_under_a_learned_model(nuisance):
    table = pairwise({"prioritized": [PARTS[0], PARTS[0]]}, nuisance, folds=4).by_level()
    np.testing.assert_allclose(table[NUMBERS][:10], table[NUMBERS][10:])


def test_the_first_link_of_the_chain_adjusts_the_first_level_as_it_would_alone():
    models = {"nuisance": bn.Bayes(draws=400), "folds": 2}
    first, alone = pairwise({"prioritized": PARTS[:2]}, **models).by_level()[:10], pairwise(PARTS[0], **models).tidy()
    assert (np.abs(first["estimate"] - alone["estimate"]) < 0.25 * alone["std_error"]).all()
    with pytest.raises(bn.DataError, match="contrast with parts"):
        pairwise(PARTS[0]).by_level()


@pytest.mark.parametrize("nuisance", ["pim", bn.Bayes(draws=100)], ids=["pim", "bayes"])
def test_a_weighted_sum_of_differences_is_the_difference_of_the_sum(nuisance):
    fit = pairwise({"difference": {"y2": 2, "y1": -0.5}}, nuisance, folds=2)
    summed = pairwise({"difference": "total"}, nuisance, DATA.assign(total=2 * DATA.y2 - 0.5 * DATA.y1), folds=2)
    np.testing.assert_allclose(fit.tidy()[NUMBERS], summed.tidy()[NUMBERS], rtol=1e-6)
    assert "difference in 2 y2 - 0.5 y1" in " ".join(fit.summary().split())


def test_a_real_valued_score(tmp_path):
    gain = {"function": lambda a, b: np.maximum(a["y2"] - b["y2"], 0), "real": True}
    fit = bn.load(pairwise(gain).save(tmp_path / "fit"))
    table = fit.tidy().set_index(["weighting", "term"])
    treated, control = (DATA.y2[DATA.treated == arm].to_numpy() for arm in (1, 0))
    assert table.loc[("individual", "win"), "estimate"] == pytest.approx(
        np.maximum(treated[:, None] - control, 0).mean()
    )
    difference = pairwise({"difference": "y2"}).tidy().query("term == 'win'")
    np.testing.assert_allclose(table.xs("net_benefit", level="term")[NUMBERS], difference[NUMBERS])
    assert "the treated person scores" in fit.summary()
    assert len(fit.plot().axes[0].get_yticks()) == 3
    for nuisance in ("pim", bn.Bayes(draws=100)):
        adjusted = pairwise(gain, nuisance, folds=2).tidy()
        assert (np.abs(adjusted["estimate"] - fit.tidy()["estimate"]) < 2 * fit.tidy()["std_error"]).all()
    for contrast, message in [
        ({"prioritized": [gain, PARTS[0]]}, "stands alone"),
        (gain | {"real": False}, 'add "real": True'),
        (gain | {"function": lambda a, b: np.log(a["y2"] - b["y2"])}, "finite score"),
        ({"difference": {"y2": 0}}, "not all of them zero"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            pairwise(contrast)
