"""Clustered trials and cohorts: Bayesian nuisance models inside cross-fitted estimating equations."""

from bayesnuis import _engine  # noqa: F401

# isort: split
from bayesnuis import simulate
from bayesnuis.analyses.interference import interference
from bayesnuis.analyses.lago import lago
from bayesnuis.analyses.pairwise import pairwise
from bayesnuis.analyses.policies import Policy
from bayesnuis.analyses.stepped_wedge import stepped_wedge
from bayesnuis.analyses.working_models import stepped_wedge_gee, stepped_wedge_lmm
from bayesnuis.errors import BayesnuisError, BayesnuisWarning, DataError, FitError
from bayesnuis.nuisance.settings import Bayes
from bayesnuis.results.storage import load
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
