"""The priors of the Bayesian models, as they were used."""

from collections.abc import Mapping

import pandas as pd

from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.model.priors import Prior, normal
from bayesnuis.storage.deferred import Deferred


def deferred_priors(
    fitted: Mapping[str, CrossFit], weights: Mapping[str, float] | None = None
) -> Deferred[pd.DataFrame]:
    """Of each model's first fold. ``weights`` are the half-normal scales of any variance components."""
    return Deferred(lambda _: _table(fitted, weights or {}), ("",))


def _table(fitted: Mapping[str, CrossFit], weights: Mapping[str, float]) -> pd.DataFrame:
    rows = []
    for name, own in fitted.items():
        parts = getattr(own.learner, "parts", None)
        for part in parts(own.fits[0][0], own.folds.training(0, 0)) if parts else ():
            model, nuisance = part.model, f"{name}, {part.prefix.rstrip('_')}" if part.prefix else name
            coefficients = {"intercept": model.intercept_prior} | {b.name: normal(b.sigma) for b in model.fixed}
            rows += [(nuisance, term, "coefficient", _text(prior)) for term, prior in coefficients.items()]
            rows += [(nuisance, term, "SD", _text(prior)) for term, prior in model.scale_priors.items()]
    for term, sigma in weights.items():
        rows.append(("weights", term, "d" if term == "decay" else "SD", f"HalfNormal(sigma={sigma:.4g})"))
    return pd.DataFrame(rows, columns=["nuisance", "term", "on", "prior"], dtype=object)


def _text(prior: Prior) -> str:
    return f"{prior.dist}({', '.join(f'{name}={value:.4g}' for name, value in prior.parameters.items())})"
