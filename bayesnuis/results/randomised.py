"""The results of trials whose clusters were randomised."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from bayesnuis.errors import BayesnuisError, DataError
from bayesnuis.results import randomisation
from bayesnuis.results.numbers import read_level
from bayesnuis.results.result import Result
from bayesnuis.storage.deferred import Deferred

_PERSONAL = "Some cell holds one person, so this result was saved without the cells' means. Save it with rows=True."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RandomisedResult(Result):
    _randomised: Deferred[randomisation.Randomised] | None = None  # a file of format 1 lacks it

    def randomization_test(
        self, allocation: Any = None, draws: int | None = None, level: float = 0.95, *, weighting: str | None = None
    ) -> pd.DataFrame:
        """Test that treatment changed nothing, over the allocations that the randomisation could have given.

        It is exact however few the clusters. Covariates enter by a regression that never sees the treatment, so the
        ``statistic`` is near the estimate of `tidy`, but need not equal it.

        Parameters
        ----------
        allocation : Allocation or path, optional
            From ``bn.allocate``. A constrained randomisation needs it. By default, clusters are rearranged within
            ``strata``.
        draws : int, optional
            If there are more allocations than this, so many are drawn, by the result's ``seed``. By default up to
            200,000 are listed, and otherwise 9,999 drawn.
        weighting : str, optional
            As in `tidy`. By default clusters count equally or, with periods, cells do.

        Returns
        -------
        DataFrame
            A row for each arm against the control: the ``statistic``, its two-sided ``p_value``, the limits of the
            constant effects that are not rejected, the number of ``allocations``, and whether that ``interval`` is
            exact.
        """
        if self._randomised is None:
            raise DataError(
                "This result was saved without the cells' means, which the test needs. Run the analysis again."
            )
        return randomisation.randomization_test(
            self._randomised(), allocation, draws, read_level(level), weighting, self.seed
        )

    def _to_save(self, rows: bool, posteriors: bool) -> Self:
        kept = super()._to_save(rows, posteriors)
        with suppress(BayesnuisError):
            if not rows and self._randomised is not None and self._randomised().personal:
                return replace(kept, _randomised=Deferred(None, refused={"": _PERSONAL}))
        return kept
