"""The result of `stepped_wedge`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, plain, show
from bayesnuis.methods.stepped_wedge.losses import WedgeLosses
from bayesnuis.results.numbers import read_level
from bayesnuis.results.tipping import TippingPoint, tipping_point
from bayesnuis.tables.columns import locate_label
from bayesnuis.wedge.result import BY_CELL, BY_INFORMATION, WedgeResult
from estimators.core.inference import Inference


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
        return BY_CELL if self._components is None else BY_INFORMATION

    def variance_components(self) -> pd.Series:
        """With ``correlation="bayes"``, the posterior-mean variances of the adjusted outcome that weighted the effects.

        ``decay`` is the correlation of a cluster's effects one period apart.
        """
        if self._components is None:
            raise DataError('QIF estimates no variance components. Use correlation="bayes", or see icc_interval().')
        return pd.Series(self._components, name="estimate")

    def tipping_point(self, arm: Any = None, shifts: Any = None, level: float = 0.95) -> TippingPoint:
        """Shift one arm's lost outcomes from what missing at random implies, and find where the conclusion turns.

        It follows the average effect, needs ``missing="model"``, and refits no model.

        Parameters
        ----------
        arm : optional
            The value of ``treatment`` whose lost outcomes are shifted; with no such column, True or False. By default,
            the treated.
        shifts : list of numbers, optional
            In the outcome's units. By default they reach past the turn. A chance is never shifted past 0 or 1.
        """
        losses = self._modelled_losses()
        assert isinstance(losses, WedgeLosses)
        named = f"treatment={show(self._wedge.treatment_name)}"
        place = 0 if arm is None else locate_label("arm", arm, list(losses.arms), named)
        shifted = f"{self._wedge.treatment_name} = {plain(losses.arms[place])}", losses.treated == (place == 0)
        average = np.full((1, len(self._wedge.keys)), 1 / len(self._wedge.keys))

        def effects(shift: np.ndarray) -> Inference:
            return losses.inference(shift, self.correction).contrast(average)

        keys = pd.DataFrame({"term": ["average"]})
        return tipping_point(losses, effects, keys, ["Average effect"], shifted, shifts, read_level(level))
