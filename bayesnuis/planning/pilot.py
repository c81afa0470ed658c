"""The variances that a pilot's result supplies, as equally likely values from their posterior."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.results.loading import load

_DRAWS = 100


def read_pilot(pilot: Any) -> pd.DataFrame:
    """A column for ``sd``, ``icc`` and each other correlation that the pilot could show."""
    fit = load(pilot) if isinstance(pilot, str | os.PathLike) else pilot
    if getattr(fit, "_icc", None) is None:
        raise DataError(
            f"pilot is a {type(fit).__name__} with no variance components. Give the result of bn.cluster_trial or of a "
            "stepped wedge, or the file to which this version saved it."
        )
    posterior = fit._icc()
    cluster, cell, person, residual, decay = posterior.draws.T
    total = cluster + cell + person + residual
    columns = {"sd": np.sqrt(total), "icc": (cluster + cell) / total}
    if "cluster_period" in posterior.names:
        columns["cac"] = cluster / (cluster + cell)
    if "decay" in posterior.names:
        columns["decay"] = decay
    if "individual" in posterior.names:
        columns["iac"] = person / (person + residual)
    order = np.argsort(columns["icc"])
    chosen = order[np.searchsorted(np.cumsum(posterior.weights[order]), (np.arange(_DRAWS) + 0.5) / _DRAWS)]
    return pd.DataFrame(columns).iloc[chosen].reset_index(drop=True)
