"""The priors of the Bayesian nuisance models, as they were used."""

from collections.abc import Mapping

import pandas as pd

from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.model.priors import Prior, normal


def prior_table(fitted: Mapping[str, CrossFit]) -> pd.DataFrame:
    """Of each model's first fold."""
    rows = []
    for name, own in fitted.items():
        parts = getattr(own.learner, "parts", None)
        for part in parts(own.fits[0][0], own.folds.training(0, 0)) if parts else ():
            model, nuisance = part.model, f"{name}, {part.prefix.rstrip('_')}" if part.prefix else name
            coefficients = {"intercept": model.intercept_prior} | {b.name: normal(b.sigma) for b in model.fixed}
            rows += [(nuisance, term, "coefficient", _text(prior)) for term, prior in coefficients.items()]
            rows += [(nuisance, term, "SD", _text(prior)) for term, prior in model.scale_priors.items()]
    return pd.DataFrame(rows, columns=["nuisance", "term", "on", "prior"], dtype=object)


def _text(prior: Prior) -> str:
    return f"{prior.dist}({', '.join(f'{name}={value:.4g}' for name, value in prior.parameters.items())})"
