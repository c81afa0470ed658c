"""Policies with several parameters, and the user's estimator of survival curves."""

import numpy as np
import pytest
from scipy import stats

import bayesnuis as bn
from tests.methods.interference.example import make_cohort, policies

DATA = make_cohort(ties=True)
PLAIN = {"propensity": 0.5, "survival": "kaplan_meier", "censoring": "kaplan_meier"}
NUMBERS = ["estimate", "std_error"]


def by_age(chances, cluster):
    return np.where(cluster.covariates["age"] > 0, *chances)


def test_a_policy_of_two_parameters(tmp_path):
    given = {"type_b": [0.4, 0.6], "by age": bn.Policy(by_age, [(0.4, 0.4), (0.7, 0.3)])}
    fit = policies(DATA, **PLAIN, policy=given, reference={"by age": (0.6, 0.6)})
    table = bn.load(fit.save(tmp_path / "fit")).tidy(simultaneous=False)
    ours, usual = table[table["parameter"] == "(0.4, 0.4)"], table[table["parameter"] == 0.4]
    assert len(ours) == 14
    np.testing.assert_allclose(ours[NUMBERS], usual[NUMBERS])
    one = policies(DATA, **PLAIN, policy={"own": bn.Policy(lambda p, cluster: by_age((0.7, p), cluster), [0.3])})
    found = table[table["parameter"] == "(0.7, 0.3)"].merge(one.tidy()[["term", "time"]])
    np.testing.assert_allclose(found[NUMBERS], one.tidy()[NUMBERS])
    axes = fit.plot_risks().axes[-1]
    assert axes.get_xticklabels()[0].get_text() == "(0.4, 0.4)"
    treated, untreated = (bars.get_transform().transform((0, 0))[0] for bars in axes.collections)
    assert untreated - treated > 4  # pixels, so that neither interval hides the other
    assert fit.plot("parameter").axes[0].lines[0].get_xdata().tolist() == [0.4, 0.6]
    assert "reference (0.6, 0.6)" in " ".join(fit.summary().split())
    with pytest.raises(bn.DataError, match="tuples of one length"):
        policies(DATA, **PLAIN, policy=given, reference=0.4)


class ProductLimit:
    def fit(self, features, records):
        self.curve_ = stats.ecdf(stats.CensoredData.right_censored(records["time"], ~records["event"])).sf
        self.unique_times_ = np.unique(records["time"])

    def predict_survival_function(self, features):
        return [self.curve_.evaluate] * len(features)


class AsArray(ProductLimit):
    def predict_survival_function(self, features, return_array):
        return np.tile(self.curve_.evaluate(self.unique_times_), (len(features), 1))


@pytest.mark.parametrize("estimator", [ProductLimit(), AsArray()], ids=["functions", "array"])
def test_an_estimator_of_curves_can_stand_for_kaplan_meier_at_ties(estimator):
    own = policies(DATA, propensity=0.5, survival=estimator, censoring=estimator)
    np.testing.assert_allclose(own.tidy()[NUMBERS], policies(DATA, **PLAIN).tidy()[NUMBERS], atol=1e-12)
    with pytest.raises(bn.DataError, match="estimator of survival curves, which suits only"):
        policies(DATA, nuisance=estimator)
