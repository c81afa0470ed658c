import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from tests.helpers import numbers
from tests.wedge.trials import analyse, make_trial

DATA = make_trial(24, seen=0.8, never=True)
FIT = analyse(DATA, effect="duration")
EFFECTS, COVARIANCE = numbers(FIT)[:3, 0], FIT.vcov().to_numpy()


def test_tidy_has_the_documented_columns_and_t_intervals():
    table = FIT.tidy(level=0.9)
    assert list(table) == [
        "term",
        "period",
        "duration",
        "estimate",
        "std_error",
        "df",
        "conf_low",
        "conf_high",
        "p_value",
    ]
    assert table["term"].tolist() == ["effect"] * 3 + ["average"]
    assert table["period"].isna().all()
    np.testing.assert_allclose(table["conf_high"] - table["estimate"], stats.t.ppf(0.95, 23) * table["std_error"])
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(abs(table["estimate"] / table["std_error"]), 23))


def test_simultaneous_limits_lie_between_pointwise_and_bonferroni():
    widths = [t["conf_high"] - t["conf_low"] for t in (FIT.tidy(), FIT.tidy(simultaneous=True), FIT.tidy(1 - 0.05 / 4))]
    assert ((widths[0] < widths[1]) & (widths[1] < widths[2])).all()
    constant = analyse(DATA)
    pd.testing.assert_frame_equal(constant.tidy(simultaneous=True), constant.tidy())


@pytest.mark.parametrize(
    "weights",
    [
        [-1, 0, 1],
        np.array([[-1, 0, 1]]),
        {3: 1, "1": -1},
        {"duration 3": 1, "duration 1": -1},
        pd.Series({3: 1, 1: -1}),
    ],
)
def test_contrast(weights):
    w, row = np.array([-1, 0, 1]), FIT.contrast(weights).iloc[0]
    assert (row["estimate"], row["std_error"] ** 2) == pytest.approx((w @ EFFECTS, w @ COVARIANCE @ w))


def test_average_divides_by_the_total_weight():
    assert FIT.average()["estimate"].item() == pytest.approx(EFFECTS.mean())
    pd.testing.assert_frame_equal(FIT.average({2: 3, 3: 1}).iloc[:, 1:], FIT.contrast([0, 0.75, 0.25]).iloc[:, 1:])


def test_saturated_effects_are_keyed_by_the_users_period_and_duration():
    fit = analyse(DATA.assign(month="P" + DATA.month.astype(str)), effect="saturated")
    row = fit.tidy().query("period == 'P3' and duration == 2")
    assert fit.contrast({("P3", 2): 1})["estimate"].item() == row["estimate"].item()


def test_joint_test_ignores_redundant_contrasts():
    differences = np.array([[1, -1, 0], [0, 1, -1]])
    wald = differences @ EFFECTS @ np.linalg.solve(differences @ COVARIANCE @ differences.T, differences @ EFFECTS)
    expected = [wald * 22 / (2 * 23), 2, 22, stats.f.sf(wald * 22 / (2 * 23), 2, 22)]
    assert FIT.test([*differences.tolist(), [1, 0, -1]]).iloc[0].tolist() == pytest.approx(expected)
    assert FIT.test()["df"].item() == 3


@pytest.mark.parametrize(
    "call",
    [
        lambda: FIT.contrast([1, 2]),
        lambda: FIT.contrast({9: 1}),
        lambda: FIT.contrast("all"),
        lambda: FIT.contrast([1, np.nan, 0]),
        lambda: FIT.average([0, 0, 0]),
        lambda: FIT.average([2, -1, 0]),
        lambda: FIT.tidy(level=95),
        lambda: FIT.with_correction("hc3"),
        lambda: FIT.posterior(),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(bn.DataError):
        call()


def test_with_correction_refits_nothing_and_changes_no_original(monkeypatch):
    fit, expected = (
        analyse(DATA, nuisance=LinearRegression(), small_sample=name) for name in ("auto", "mancl_derouen")
    )
    monkeypatch.delattr(LinearRegression, "fit")
    pd.testing.assert_frame_equal(fit.with_correction("mancl_derouen").tidy(), expected.tidy())
    assert "Westgate" in expected.summary()
    assert fit.correction == "jackknife"
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.seed = 1


def test_summary_states_the_direction_the_order_and_the_result():
    data = DATA.assign(on=DATA.on.map({0: "Usual", 1: "App"}), month="P" + (DATA.month + 7).astype(str))
    fit = analyse(data, treated="App")
    text, row = " ".join(str(fit).split()), fit.tidy().iloc[0]
    for part in (
        "treated (on = App) minus untreated (on = Usual)",
        "P8, P9, P10, P11",
        "24 clusters (ward)",
        "never (6)",
        "jackknife",
    ):
        assert part in text
    assert f"by {row['estimate']:.3f} (95% CI {row['conf_low']:.3f} to {row['conf_high']:.3f}" in text
    assert max(map(len, str(fit).splitlines())) <= 88


def test_users_text_stays_text():
    name = r"<b>cost</b> $\oops$"
    fit = analyse(DATA.rename(columns={"y": name}).assign(ward=DATA.ward.map(lambda w: rf"$\w{w}$")), outcome=name)
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;cost" in fit._repr_html_()
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in (fit.plot(), fit.plot_design()))


@pytest.mark.parametrize("effect", ["constant", "duration", "period", "saturated"])
def test_plot_shows_every_estimate_and_interval(effect):
    fit = analyse(DATA, effect=effect)
    axes, table, along = fit.plot().axes[0], fit.tidy()[:-1], int(effect != "constant")
    points = np.vstack([line.get_xydata() for line in axes.lines if line.get_linestyle() == "None"])
    bars = np.vstack([bars.get_segments() for bars in axes.collections])
    np.testing.assert_allclose(np.sort(points[:, along]), np.sort(table["estimate"]))
    np.testing.assert_allclose(np.sort(bars[:, 0, along]), np.sort(table["conf_low"]))
    assert all([axes.get_xlabel(), axes.get_ylabel()])


@pytest.mark.parametrize(("clusters", "rows"), [(12, 12), (60, 3)])
def test_design_plot_is_the_wedge(clusters, rows):
    states = analyse(make_trial(clusters)).plot_design().axes[0].collections[0].get_array()
    np.testing.assert_array_equal(states, np.repeat([[1, 2, 2, 2], [1, 1, 2, 2], [1, 1, 1, 2]], rows // 3, axis=0))
