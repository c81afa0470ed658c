"""The groups that ArviZ's checks need beside a posterior, worked out by PyMC from the model."""

from typing import Any

from bayesnuis.errors import DataError, listing
from bayesnuis.nuisance import compat

_PRIOR_DRAWS = 500


def add_groups(
    trace: Any, model: Any, likelihood: bool, log_prior: bool, prior: bool, predictive: bool, seed: int
) -> None:
    """Nothing is compiled, since each draw is evaluated only once."""
    pm = compat.load("pymc")
    if model.potentials and (likelihood or prior or predictive):
        raise DataError(
            "This model has a quasi-likelihood (a Potential), so it has no log likelihood by row and cannot simulate "
            "outcomes. Leave out those flags, or give the outcome as whole counts."
        )
    if unkept := [variable.name for variable in model.free_RVs if variable.name not in trace["posterior"]]:
        raise DataError(
            f"The draws of {listing(unkept)} are not kept, and these groups need them. Leave out the flags."
        )
    options = {"model": model, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with compat.quiet():
        if likelihood:
            pm.compute_log_likelihood(trace, progressbar=False, **options)
        if log_prior:
            pm.stats.compute_log_prior(trace, progressbar=False, **options)
        if prior:
            drawn = pm.sample_prior_predictive(_PRIOR_DRAWS, random_seed=seed, **options)
            compat.add_groups(trace, drawn, ["prior", "prior_predictive"])
        if predictive:
            drawn = pm.sample_posterior_predictive(trace, random_seed=seed, progressbar=False, **options)
            compat.add_groups(trace, drawn, ["posterior_predictive"])
