"""A default fit's posterior goes into ArviZ with no warning, and says what kind of draws it holds."""

import logging
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesnuis as bn
from bayesnuis.nuisance import compat
from tests.analyses import CROSS_FITTED, bayesian

az = compat.load("arviz")


@pytest.fixture
def complaints(monkeypatch):
    """ArviZ 0.x logs some to a logger of its own."""
    monkeypatch.setattr(logging.Logger, "warning", lambda _, text, *values, **__: warnings.warn(text, stacklevel=2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for theirs in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", theirs)
        yield caught
    plt.close("all")


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_summary_is_quiet(name, complaints):
    trace = bayesian(name).posterior()
    table = az.summary(trace, var_names=["sd_"], filter_vars="like")
    assert table["r_hat"].astype(float).between(0.9, 1.3).all()
    assert [str(own.message) for own in complaints] == []


def test_plots_and_loo_are_quiet_and_the_draws_say_what_they_are(complaints, tmp_path):
    trial = bn.simulate.ordinary_wedge()
    fit = bn.stepped_wedge(trial.data, **trial.arguments, correlation="bayes")
    trace = fit.posterior(log_likelihood=True, posterior_predictive=True)
    az.plot_trace(trace, var_names=["sd_cluster", "b_linear"])
    assert np.isfinite(az.loo(trace, pointwise=True).pareto_k).all()
    (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(trace)
    assert [str(own.message) for own in complaints] == []

    about = trace["posterior"].attrs
    assert (about["sampler"], about["pareto_k"]) == ("importance", fit.diagnostics()["pareto_k"][0])
    assert "not Markov chains" in bn.load(fit.save(tmp_path / "fit")).posterior()["posterior"].attrs["note"]
    assert "sample_stats" not in compat.group_names(trace)
    # The two samples share no proposal, and ArviZ can see that copies add no information.
    scales = trace["posterior"]["sd_residual"].values
    assert not set(scales[0]) & set(scales[1])
    assert az.ess(scales) < 1.25 * len(np.unique(scales)) < scales.size
