"""The result of `stepped_wedge`."""

from dataclasses import dataclass

import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.wedge.result import WedgeResult


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SteppedWedgeResult(WedgeResult):
    """Treatment effects in a stepped-wedge trial, and their average. ``correlation`` is "bayes", or the QIF bases."""

    _components: dict[str, float] | None = None
    _SOURCE = (
        "Lyu and Wang (2026), Optimizing precision in stepped-wedge designs via machine learning "
        "and quadratic inference functions."
    )

    @property
    def _weighting(self) -> str:
        if self._components is None:
            return "Every cluster-period counts equally."
        return (
            "People count by the information that they carry. If the effect varies with cluster size, this is "
            "neither the average over people nor that over cluster-periods."
        )

    def variance_components(self) -> pd.Series:
        """With ``correlation="bayes"``, the posterior-mean variances of the adjusted outcome that weighted the effects.

        ``decay`` is the correlation of a cluster's effects one period apart.
        """
        if self._components is None:
            raise DataError('QIF estimates no variance components. Use correlation="bayes", or see icc_interval().')
        return pd.Series(self._components, name="estimate")
