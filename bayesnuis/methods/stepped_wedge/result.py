"""The result of `stepped_wedge`."""

from dataclasses import dataclass

from bayesnuis.wedge.result import WedgeResult


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SteppedWedgeResult(WedgeResult):
    """Treatment effects in a stepped-wedge trial, and their average. ``correlation`` lists the QIF bases used."""

    _WEIGHTING = "Every cluster-period counts equally."
    _SOURCE = (
        "Lyu and Wang (2026), Optimizing precision in stepped-wedge designs via machine learning "
        "and quadratic inference functions."
    )
