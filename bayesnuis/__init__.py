"""Clustered trials and cohorts: Bayesian nuisance models inside cross-fitted estimating equations."""

from bayesnuis import _engine  # noqa: F401

# isort: split
from bayesnuis import simulate
from bayesnuis.errors import BayesnuisError, BayesnuisWarning, DataError, FitError
from bayesnuis.methods.interference.analysis import interference
from bayesnuis.methods.interference.policies import Policy
from bayesnuis.methods.lago.analysis import lago
from bayesnuis.methods.pairwise.analysis import pairwise
from bayesnuis.methods.stepped_wedge.analysis import stepped_wedge
from bayesnuis.methods.working_models.analysis import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.storage.archive import load
from bayesnuis.tables.reading import read

__version__ = "0.1.0"

__all__ = [
    "Bayes",
    "BayesnuisError",
    "BayesnuisWarning",
    "DataError",
    "FitError",
    "Policy",
    "interference",
    "lago",
    "load",
    "pairwise",
    "read",
    "simulate",
    "stepped_wedge",
    "stepped_wedge_gee",
    "stepped_wedge_lmm",
]
