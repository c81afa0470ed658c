"""The effects that a paper reports, with the unadjusted ones beside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.results.numbers import number_columns
from bayesnuis.results.summary import format_estimates
from bayesnuis.storage.records import stored
from estimators.core.inference import Inference, alongside


@stored("effects")
@dataclass(frozen=True)
class Effects:
    """Those that are ``ratios`` have limits and tests on the log scale."""

    names: list[str]
    inference: Inference
    ratios: np.ndarray

    def numbers(self, level: float) -> pd.DataFrame:
        table = number_columns(self.inference, level)
        table[self.ratios] = number_columns(self.inference, level, "log")[self.ratios]
        return pd.concat([pd.DataFrame({"effect": self.names, "ratio": self.ratios}), table], axis="columns")

    def take(self, wanted: Sequence[bool] | np.ndarray) -> "Effects":
        places = np.flatnonzero(wanted)
        return Effects([self.names[place] for place in places], self.inference.take(places), self.ratios[places])

    def plus(self, other: "Effects") -> "Effects":
        inference = alongside([self.inference, other.inference])
        return Effects(self.names + other.names, inference, np.concatenate([self.ratios, other.ratios]))


def ratios_of(names: list[str], means: Inference, above: np.ndarray, below: np.ndarray) -> Effects:
    """Of the means at these positions, by the delta method. It is missing unless both are positive."""
    logs = means.on_scale("log").differences(above, below)
    every = np.ones(len(names), dtype=bool)
    return Effects(names, logs.exponentiated(every), every)


def side_by_side(numbers: pd.DataFrame, level: float) -> pd.DataFrame:
    """A line for each effect, and the estimate with its interval and p-value for each analysis."""
    lines = []
    for effect, rows in numbers.groupby("effect", sort=False):
        line, shown = {"Effect": effect}, format_estimates(rows["analysis"].tolist(), rows, level)
        for analysis, estimate, _, interval, p_value in shown.itertuples(index=False):
            line[f"{analysis.capitalize()} ({shown.columns[3]})"] = f"{estimate} ({interval})"
            line[f"p, {analysis}"] = p_value
        lines.append(line)
    return pd.DataFrame(lines).fillna("")
