"""The estimate, its jackknife and its degrees of freedom, against their definitions worked out slowly."""

import numpy as np
import pytest

from bayesnuis.methods.cluster_trial.estimates import estimate, outcome_samples
from bayesnuis.methods.cluster_trial.table import Columns, encode_trial
from bayesnuis.notes import Notes, quietly
from bayesnuis.survival.events import Response
from tests.methods.cluster_trial.example import COLUMNS, cluster_table, literal_mean, make_trial

DESIGNS = {
    "complete": ["0001111"],
    "pairs and a triple": ["01", "01", "011", "01"],
    "unequal strata": ["00111", "000011"],
    "large and small": ["00111", "01", "0001", "01"],
    "three arms in blocks": ["0012", "0012", "012", "001122"],
}


def ours(data, predictions, correction="jackknife", **given):
    """`predictions` is a function of the table."""
    columns = dict.fromkeys(Columns.__annotations__) | COLUMNS | {"control": 0, "strata": "stratum"} | given
    columns["response"] = Response(
        outcome=columns.pop("outcome"), time=None, event=None, times=None, cause=None, censored=0
    )
    with quietly():
        trial = encode_trial(data.assign(key=data.index), Columns(**columns), "error", Notes())
        samples = outcome_samples(trial, predictions(data.iloc[trial.table.positions]), None, None, Notes())
        found = estimate(trial, samples, Notes())
    inference = found.variance(correction).inference
    return found.keys.assign(estimate=inference.estimate, std_error=inference.std_error, df=inference.df)


def predicted(data):
    return np.column_stack([(1 + arm) * data.age + 0.3 * arm * data.sex for arm in range(data.arm.max() + 1)])


def replicate_weights(cells):
    """By set of peers, the factor on each cluster in each replicate."""
    peers = np.where(cells.group > 0, cells.stratum * 10 + cells.arm, 0)
    unit = np.where(cells.group > 0, cells.site, -cells.stratum)
    for own in np.unique(peers):
        units = np.unique(unit[peers == own])
        yield [np.where(peers == own, (unit != u) * len(units) / (len(units) - 1), 1) for u in units]


def departures(function, cells):
    rows = []
    for factors in replicate_weights(cells):
        values = np.array([function(factor) for factor in factors])
        rows += list(np.sqrt(1 - 1 / len(values)) * (values - values.mean(axis=0)))
    return np.array(rows)


@pytest.mark.parametrize("weighting", ["individual", "cluster"])
@pytest.mark.parametrize("design", DESIGNS)
def test_means_differences_and_ratios_are_their_definitions(design, weighting):
    data = make_trial(*DESIGNS[design])
    cells, last = cluster_table(data, predicted(data)), data.arm.max()
    weight = cells.N ** (weighting == "individual")

    def terms(factor):
        treated, control = (literal_mean(cells, arm, weight * factor) for arm in (last, 0))
        return [treated, treated - control, np.log(treated / control)]

    table = ours(data, predicted).query("arm == @last and weighting == @weighting")
    mean, difference, log_ratio = terms(1)
    errors = np.sqrt((departures(terms, cells) ** 2).sum(axis=0)) * [1, 1, np.exp(log_ratio)]
    np.testing.assert_allclose(table["estimate"], [mean, difference, np.exp(log_ratio)], rtol=1e-10)
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_degrees_of_freedom_are_those_of_the_replicates_covariance(design):
    data = make_trial(*DESIGNS[design])
    cells, last = cluster_table(data), data.arm.max()
    share = cells.groupby("group").N.transform("sum") / cells.N.sum()

    def coefficients(factor):
        """Of each cluster's mean in the difference, with the groups' shares held fixed."""
        inverse = cells.N * factor / cells.p
        within = inverse / inverse.groupby([cells.group, cells.arm]).transform("sum")
        return share * within * (1 * (cells.arm == last) - (cells.arm == 0))

    rows = []
    for factors in replicate_weights(cells):
        rows += [np.sqrt(1 - 1 / len(factors)) * (coefficients(factor) - coefficients(1)) for factor in factors]
    covariance = np.array(rows) @ np.array(rows).T
    found = ours(data, predicted).query("arm == @last and weighting == 'individual' and term == 'difference'")
    assert found["df"].item() == pytest.approx(np.trace(covariance) ** 2 / (covariance**2).sum())


@pytest.mark.parametrize("design", DESIGNS)
def test_the_plain_sandwich_is_the_derivative_in_each_units_weight(design):
    data = make_trial(*DESIGNS[design])
    cells, slopes = cluster_table(data, predicted(data)), []
    for factors in replicate_weights(cells):
        own = [literal_mean(cells, 1, cells.N * (1 + 1e-6 * (factor == 0))) for factor in factors]
        slopes += list((own - np.mean(own)) / 1e-6)
    found = ours(data, predicted, "none").query("arm == 1 and weighting == 'individual' and term == 'mean'")
    assert found["std_error"].item() == pytest.approx(np.linalg.norm(slopes), rel=1e-5)


@pytest.mark.parametrize("weighting", ["individual", "cluster", "period", "cluster_period"])
@pytest.mark.parametrize(
    "strata",
    [["0111 0011 0011 0001 0001 00.1 0001"], ["01 01 10 10 1. 10"], ["001 011 011 001 001", "011 011 001 001 011"]],
    ids=["a wedge whose first step has one cluster", "a crossover", "a wedge in strata"],
)
def test_periods_are_pooled_as_defined(strata, weighting):
    data = make_trial(*strata, periods=True)
    cells = cluster_table(data, predicted(data))
    cells = cells[cells.groupby("month").arm.transform("nunique") == 2]
    totals = {"individual": 1, "cluster": cells.groupby("site").N.transform("sum"), "period": 1}
    weight = cells.N / totals.get(weighting, cells.N)

    def difference(factor):
        periods = [own for _, own in cells[factor > 0].groupby("month") if own.arm.nunique() == 2]
        weights = [(weight * factor)[own.index] for own in periods]
        changes = [literal_mean(own, 1, w) - literal_mean(own, 0, w) for own, w in zip(periods, weights, strict=True)]
        return np.average(
            changes, weights=[w.sum() for w in weights] if weighting in ("individual", "cluster") else None
        )

    variance = 0
    for _, own in cells.groupby("stratum"):
        count, inside = own.site.nunique(), cells.stratum == own.stratum.iloc[0]
        factors = [np.where(inside, (cells.site != site) * count / (count - 1), 1) for site in own.site.unique()]
        variance += (count - 1) * np.var([difference(factor) for factor in factors])
    found = ours(data, predicted, period="month").query("term == 'difference' and weighting == @weighting").iloc[0]
    assert (found["estimate"], found["std_error"]) == pytest.approx((difference(np.ones(len(cells))), variance**0.5))
    assert found["df"] == data.site.nunique() - len(strata)
