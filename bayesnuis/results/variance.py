"""A result's inference under one correction, and the words for it."""

from dataclasses import dataclass

import numpy as np

from bayesnuis.storage.records import register_record, stored
from estimators.core.inference import Inference

CORRECTION_NAMES = {
    "jackknife": "Delete-one-cluster jackknife",
    "padded_jackknife": "Delete-one-cluster jackknife, with half a cluster added between any two TPB thresholds",
    "mancl_derouen": "Cluster sandwich with the Mancl-DeRouen correction",
    "kauermann_carroll": "Cluster sandwich with the Kauermann-Carroll correction",
    "cr2": "Cluster sandwich with the CR2 correction",
    "df": "Cluster sandwich with a degrees-of-freedom correction",
    "none": "Cluster sandwich with no small-sample correction",
}

register_record("inference", Inference)


@stored("variance")
@dataclass(frozen=True)
class Variance:
    """Inference under one correction, a sentence that describes it, and its own warnings."""

    inference: Inference
    correction: str
    description: str
    caveats: tuple[str, ...]

    @classmethod
    def of(
        cls, inference: Inference, correction: str, asked: str, caveats: tuple[str, ...], form: str = ""
    ) -> "Variance":
        """``asked`` is the name that the user gave. ``form`` follows the correction's name."""
        text = CORRECTION_NAMES[correction] + form
        if asked == "auto" and correction != "jackknife":
            text += " (the jackknife is too costly at this size)"
        return cls(inference, correction, f"{text}; {quantiles(inference)}.", caveats)


def quantiles(inference: Inference) -> str:
    df = inference.df.min()
    return "normal quantiles" if np.isinf(df) else f"t distribution with {df:,.0f} degrees of freedom"
