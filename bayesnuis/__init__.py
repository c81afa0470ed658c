"""Clustered trials and cohorts: Bayesian nuisance models inside cross-fitted estimating equations."""

from bayesnuis import _engine  # noqa: F401

# isort: split
from bayesnuis import methods, simulate
from bayesnuis.errors import BayesnuisError, BayesnuisWarning, DataError, FitError
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.planning.allocate import allocate
from bayesnuis.planning.design import Design
from bayesnuis.planning.power import power
from bayesnuis.results.comparison import compare
from bayesnuis.results.loading import load
from bayesnuis.tables.reading import read

# isort: split
# A line for each method. It registers the method, and shows its names to editors and type checkers.
from bayesnuis.methods.cluster_trial import cluster_trial as cluster_trial
from bayesnuis.methods.interference import Policy as Policy, interference as interference
from bayesnuis.methods.lago import lago as lago
from bayesnuis.methods.pairwise import pairwise as pairwise
from bayesnuis.methods.stepped_wedge import stepped_wedge as stepped_wedge
from bayesnuis.methods.working_models import (
    stepped_wedge_gee as stepped_wedge_gee,
    stepped_wedge_lmm as stepped_wedge_lmm,
)

__version__ = "0.2.0"

__all__ = ["Bayes", "BayesnuisError", "BayesnuisWarning", "DataError", "FitError", "load", "read", "simulate"]
__all__ += ["Design", "allocate", "compare", "power"]
__all__ += methods.exported_names()
