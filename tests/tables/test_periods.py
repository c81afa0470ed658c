"""Spellings of periods, and gaps in the calendar."""

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from tests.helpers import numbers
from tests.wedge.trials import analyse, make_trial

DATA = make_trial()
CLEAN = numbers(analyse(DATA, effect="duration"))


def relabelled(labels):
    return DATA.assign(month=DATA.month.map(dict(enumerate(labels, start=1))))


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        "2021.8|2021.9|2021.10|2021.11",
        "2020.11|2020.12|2021.1|2021.2",
        "11.2020|12.2020|01.2021|02.2021",
        "202011|202012|202101|202102",
        "W51 2020|W52 2020|W01 2021|W02 2021",
        "2020-W52|2020-W53|2021-W01|2021-W02",
        "3Q20|4Q20|1Q21|2Q21",
        "H2 2020|H1 2021|H2 2021|H1 2022",
        "T-2|T-1|T0|T1",
        "Baseline|Step 1|Step 2|Step 3",
        "Baseline|Step 1|Step 2|Follow-up",
        "III|IV|V|VI",
        "Phase VIII|Phase IX|Phase X|Phase XI",
        "2021-01-31|2021-02-28|2021-03-31|2021-04-30",
    ],
)
def test_periods_are_put_in_order_of_time_without_a_warning(tmp_path, labels, saved):
    data = relabelled(labels.split("|")).sample(frac=1, random_state=0)
    data.to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(numbers(analyse(tmp_path / "t.csv" if saved else data, effect="duration")), CLEAN)


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2021-01-01", "2021-02-01", "2021-04-01", "2021-05-01"]),
        pd.PeriodIndex(["2021-01", "2021-02", "2021-04", "2021-05"], freq="M"),
        [202011, 202012, 202102, 202103],
        ["Jan", "Feb", "Apr", "May"],
        ["Nov 2020", "Dec 2020", "Feb 2021", "Mar 2021"],
        ["3Q20", "4Q20", "2Q21", "3Q21"],
        ["P1", "P2", "P4", "P5"],
    ],
)
@pytest.mark.parametrize("analysis", [bn.stepped_wedge, bn.stepped_wedge_lmm, bn.stepped_wedge_gee])
def test_a_step_with_no_rows_is_warned_of_where_durations_matter(analysis, labels):
    arguments = {"outcome": "y", "cluster": "ward", "period": "month", "treatment": "on"}
    with pytest.warns(bn.BayesnuisWarning, match="unevenly spaced.*period_order"):
        analysis(relabelled(labels), **arguments, effect="duration")
    assert not any("uneven" in note for note in analysis(relabelled(labels), **arguments, effect="constant").notes)


def test_a_factors_own_order_is_offered():
    levels = ["screening", "dosing", "review", "closing"]
    data = relabelled(levels).astype({"month": pd.CategoricalDtype(levels)})
    with pytest.raises(bn.DataError, match=r'period_order=\["screening", "dosing", "review", "closing"\]'):
        analyse(data)
