"""`bn.compare` shows each analysis's own numbers, like beside like."""

import numpy as np
import pytest

import bayesnuis as bn
from tests.analyses import EXAMPLES

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def test_any_analyses_can_be_compared():
    fits = {name: example.run() for name, example in EXAMPLES.items()}
    comparison = bn.compare(fits, level=0.9)
    for name, rows in comparison.tidy().groupby("analysis"):
        own = fits[name].tidy(0.9)
        np.testing.assert_array_equal(rows[COLUMNS], own.loc[own["term"].isin(rows["term"]), COLUMNS])
    assert comparison.tidy()["analysis"].unique().tolist() == list(fits)
    drawn = np.concatenate([axes.lines[0].get_xdata() for axes in comparison.plot().axes])
    np.testing.assert_array_equal(np.sort(drawn), np.sort(comparison.tidy()["estimate"]))
    assert "90% CI" in repr(comparison)


def test_a_ratio_has_its_own_panel_and_warnings_and_text_are_kept():
    trial = bn.simulate.stepped_wedge_robust("C1", clusters=30, seed=1)
    with pytest.warns(bn.BayesnuisWarning, match="forfeits"):
        odds = bn.stepped_wedge_gee(trial.data, **trial.arguments, family="binomial", correlation="nested")
    risks = bn.stepped_wedge_lmm(trial.data, **trial.arguments | {"scale": "difference"})
    comparison = bn.compare({"<b>$GEE$": odds, "LMM": risks})
    assert comparison.tidy()["measure"].tolist() == ["odds_ratio", "difference"]
    assert [axes.get_xscale() for axes in comparison.plot().axes] == ["log", "linear"]
    assert "&lt;b&gt;$GEE$: With family" in comparison._repr_html_()
    assert set(bn.compare({"LMM": risks}, terms="effect").tidy()["term"]) == {"effect"}
    for fits, terms, message in [
        ([odds], None, "dict of results"),
        ({"a": odds.tidy()}, None, "is a DataFrame"),
        ({"a": odds}, "avrage", 'names no term of "a"'),
    ]:
        with pytest.raises(bn.DataError, match=message):
            bn.compare(fits, terms=terms)
