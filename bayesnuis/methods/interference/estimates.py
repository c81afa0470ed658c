"""The rows of the table, and inference for them from the clusters' contributions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import choose, plain
from bayesnuis.results.nuisances import variance_ratio
from bayesnuis.results.variance import CORRECTION_NAMES, Variance
from bayesnuis.storage.records import register_record, stored
from estimators.core.freedom import satterthwaite
from estimators.core.inference import Inference
from estimators.core.sandwich import CORRECTIONS, PLAIN, sandwich, with_own_df
from estimators.interference.risks import RISKS, Contributions, equation, half_cluster

PADDED = "padded_jackknife"
POLICY_CORRECTIONS = (*CORRECTIONS, PADDED)
KEYS = ["term", "policy", "parameter", "time"]
_FROM_REFERENCE = {"spillover_treated": "risk_treated", "spillover_untreated": "risk_untreated", "overall": "risk"}
TERMS = (*RISKS[::-1], "direct", *_FROM_REFERENCE)

register_record("contributions", Contributions)


def policy_rows(grids: Mapping[str, tuple[np.ndarray, float | None]], times: np.ndarray) -> pd.DataFrame:
    """The key columns of `tidy`, from each policy's values and reference.

    A row is the risk at ``plus`` less that at ``minus`` (or nothing, if that is -1), which are positions in an
    array of shape (all values, the three `RISKS`, times).
    """
    count = sum(len(values) for values, _ in grids.values())
    positions = np.arange(count * len(RISKS) * len(times)).reshape(count, len(RISKS), len(times))
    rows, first = [], 0
    for name, (values, reference) in grids.items():
        by_value = dict(zip(values, positions[first:], strict=False))
        first += len(values)
        for column, time in enumerate(times):
            for value, places in by_value.items():
                base = None if reference is None or value == reference else by_value[reference][:, column]
                rows += [(term, name, value, time, *pair) for term, pair in _terms(places[:, column], base).items()]
    return pd.DataFrame(rows, columns=[*KEYS, "plus", "minus"])


def _terms(own: np.ndarray, base: np.ndarray | None) -> dict[str, tuple[int, int]]:
    """Each term's plus and minus, from the positions of the three risks at a value and at its reference."""
    risk = dict(zip(RISKS, own, strict=True))
    terms = {name: (risk[name], -1) for name in RISKS[::-1]}
    terms["direct"] = risk["risk_treated"], risk["risk_untreated"]
    if base is not None:
        for term, name in _FROM_REFERENCE.items():
            terms[term] = risk[name], base[RISKS.index(name)]
    return terms


@stored("policy_estimates")
@dataclass(frozen=True)
class PolicyEstimates:
    """The clusters' contributions, from which inference under any correction follows.

    ``binary`` says that the risks are probabilities, and ``censored`` that restricted means follow the times.
    ``usual`` is the correction that "auto" stands for.
    """

    rows: pd.DataFrame
    parts: Contributions
    bounded: bool
    binary: bool
    censored: bool
    usual: str = "jackknife"

    def inference(self, correction: str, areas: bool = False) -> Inference:
        """For each of the rows: at the times or, with ``areas``, for the restricted means up to them."""
        times = self.parts.predicted.shape[-1] // (2 if self.censored else 1)
        columns = slice(times, None) if areas else slice(times)
        parts = Contributions(
            *(x[..., columns] for x in (self.parts.predicted, self.parts.residual, self.parts.weight))
        )
        risks = sandwich(equation(parts, self.bounded), "jackknife" if correction == PADDED else correction)
        plus, minus = self.rows["plus"].to_numpy(), self.rows["minus"].to_numpy()
        rows = risks.differences(plus, minus)
        if correction == PADDED:
            between = (self.rows["policy"] == "tpb") & self.rows["term"].isin(list(_FROM_REFERENCE))
            lower_threshold = np.minimum(plus, minus)
            rows = rows.with_unit(np.where(between, np.sign(plus - minus) * half_cluster(parts)[lower_threshold], 0))
        return with_own_df(rows, correction, satterthwaite)

    def variance(self, name: str) -> Variance:
        correction = self.usual if choose("small_sample", name, POLICY_CORRECTIONS) == "auto" else name
        inference = self.inference(correction)
        caveats = tuple(self._caveats(inference))
        if correction in PLAIN:
            return Variance.of(inference, correction, name, caveats)
        text = f"{CORRECTION_NAMES[correction]}; t distributions with Satterthwaite's degrees of freedom."
        if self.binary:
            text += " Limits for risks are formed on the logit scale."
        return Variance(inference, correction, text, caveats)

    def gain(self, weighted: np.ndarray, small_sample: str) -> float:
        """The variance relative to that of the ``weighted`` outcomes alone, with no outcome model."""
        alone = replace(self, parts=Contributions(0 * weighted, weighted, self.parts.weight), bounded=True)
        return variance_ratio(*(own.variance(small_sample).inference.std_error for own in (self, alone)))

    def names(self) -> list[str]:
        """Each row in words."""
        return [
            f"{term}, {policy} {plain(value)}" + (f", time {plain(time)}" if self.censored else "")
            for term, policy, value, time in self.rows[KEYS].itertuples(index=False)
        ]

    def _caveats(self, inference: Inference) -> Iterator[str]:
        names = np.array(self.names())
        outside = (self.rows["minus"] < 0).to_numpy() & self.binary & (np.abs(inference.estimate - 0.5) > 0.5 + 1e-9)
        if outside.any():
            yield (
                f"Some estimated risks lie outside 0 to 1 ({'; '.join(names[outside][:3])}), which large weights or "
                "few events can cause. They are not clipped, and their limits are symmetric. See weights()."
            )
        if (alone := np.isnan(inference.std_error) & ~np.isnan(inference.estimate)).any():
            yield (
                f"One cluster has all the weight for some estimates ({'; '.join(names[alone][:3])}), so they have no "
                "standard error. Choose policy values nearer the treatment observed."
            )
