"""What a plan assumes about the outcome, checked and laid out as a row for each scenario."""

from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, is_number, listing, plain, show, suggestion
from bayesnuis.planning.scheme import Scheme

DEFAULTS: dict[str, Any] = {
    "effect": None, "scale": "difference", "sd": None, "risk": None, "rate": None, "dispersion": 1, "icc": 0.05,
    "cac": 1, "decay": None, "iac": 0, "effect_sd": 0, "r2": 0, "cv": 0, "loss": 0, "clusters": None, "size": None,
}  # fmt: skip
TESTING: dict[str, Any] = {"structure": "constant", "alpha": 0.05, "test": "t", "target": None}
_WORDS = {"scale": ("difference", "ratio", "odds_ratio"), "structure": ("constant", "duration"), "test": ("t", "z")}
# The ends of each range, and whether each is allowed.
_RANGES = {
    "effect": (-1e100, 1e100, "()"), "sd": (1e-100, 1e100, "()"), "risk": (0, 1, "()"), "rate": (0, 1e100, "()"),
    "dispersion": (1, 1e6, "[]"), "icc": (0, 1, "[)"), "cac": (0, 1, "[]"), "decay": (0, 1, "[]"), "iac": (0, 1, "[)"),
    "effect_sd": (0, 1e100, "[)"), "r2": (0, 1, "[)"), "cv": (0, 2, "[]"), "loss": (0, 1, "[)"),
    "clusters": (1, 1e6, "[]"), "size": (1, 1e9, "[]"), "alpha": (0, 1, "()"), "target": (0, 1, "()"),
}  # fmt: skip
_MOST_SCENARIOS = 10**5


def read_assumptions(given: Mapping[str, Any], scheme: Scheme, defaults: Mapping[str, Any] = DEFAULTS) -> pd.DataFrame:
    """Every combination of the lists, with NaN for what was left out. ``difference`` is the effect on that scale."""
    for name in given.keys() - defaults.keys():
        raise DataError(
            f"{name} is not an assumption.{suggestion(name, defaults)} Choose from {listing(defaults, 20)}."
        )
    values = {name: _values(name, given.get(name, default), default) for name, default in defaults.items()}
    if (count := prod(map(len, values.values()))) > _MOST_SCENARIOS:
        raise DataError(f"The lists make {count:,} scenarios, and the limit is {_MOST_SCENARIOS:,}. Shorten them.")
    table = pd.DataFrame(product(*values.values()), columns=list(values))
    named = [name for name in ("sd", "risk", "rate") if table[name].notna().any()]
    if len(named) > 1:
        raise DataError(
            f"{named[0]} and {named[1]} are both given. Give sd for a measurement, risk or rate for events."
        )
    if "rate" not in named and (table["dispersion"] != 1).any():
        raise DataError("dispersion is for counts. Give rate too, or leave it out.")
    if (table["cv"] > 0).any() and scheme.sizes is not None and len(np.unique(scheme.sizes, axis=0)) > 1:
        raise DataError("cv is given, but the design has each cluster's own size. Give one or the other.")
    _check_cohort(table)
    table["sd"] = table["sd"] if named else 1.0
    return table.assign(difference=difference(table))


def control_mean(table: pd.DataFrame) -> np.ndarray:
    """NaN for a measurement."""
    return table["risk"].fillna(table["rate"]).to_numpy()


def difference(table: pd.DataFrame) -> np.ndarray:
    effect, scale, mean = table["effect"].to_numpy(), table["scale"].to_numpy(), control_mean(table)
    if (scale != "difference").any() and (
        np.isnan(mean).any() or ("odds_ratio" in scale and table["risk"].isna().any())
    ):
        raise DataError("A ratio needs the control's risk or rate, and an odds ratio its risk. Give that too.")
    if (odd := (scale != "difference") & (effect <= 0)).any():
        raise DataError(f"effect={show(float(effect[odd][0]))} is no ratio. Give a number above 0.")
    with np.errstate(divide="ignore", invalid="ignore"):
        by_odds = mean * effect / (1 - mean + mean * effect)
    result = np.select([scale == "ratio", scale == "odds_ratio"], [mean * effect - mean, by_odds - mean], effect)
    if (odd := (mean + result <= 0) | ((mean + result >= 1) & table["risk"].notna())).any():
        row = np.argmax(odd)
        raise DataError(
            f"effect={show(float(effect[row]))} takes the control's {plain(float(mean[row]))} to "
            f'{mean[row] + result[row]:.3g}, which is impossible. If it is a ratio, pass scale="ratio".'
        )
    return result


def on_own_scale(table: pd.DataFrame, change: np.ndarray) -> np.ndarray:
    """The inverse of `difference`."""
    scale, mean = table["scale"].to_numpy(), control_mean(table)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (mean + change) / mean
        return np.select(
            [scale == "ratio", scale == "odds_ratio"], [ratio, ratio * (1 - mean) / (1 - mean - change)], change
        )


def outcome_sds(table: pd.DataFrame) -> np.ndarray:
    """Untreated and treated. A count's ``dispersion`` is its variance within a cluster, over its mean."""
    means = control_mean(table)[:, None] + np.outer(table["difference"], [0, 1])
    if table["risk"].notna().all():
        return np.sqrt(means * (1 - means))
    if table["rate"].notna().all():
        return np.sqrt(means * (table["dispersion"] / (1 - table["icc"])).to_numpy()[:, None])
    return np.outer(table["sd"], [1, 1])


def cluster_counts(scheme: Scheme, clusters: np.ndarray) -> np.ndarray:
    """By scenario and sequence. ``clusters`` is the number in the smallest, or NaN for the design's own."""
    if scheme.counts is None and np.isnan(clusters).any():
        raise DataError(f"The design has no clusters. Give the number in each {scheme.unit}.")
    own = np.ones(len(scheme.patterns), dtype=np.int64) if scheme.counts is None else scheme.counts
    return -(-np.outer(np.nan_to_num(clusters, nan=own.min()).astype(np.int64), own) // own.min())


def _values(name: str, given: Any, default: Any) -> list:
    if given is None:
        return [np.nan if default is None else default]
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    shown = "power" if name == "target" else name
    if not values:
        raise DataError(f"{shown} is empty. Give a value, or a list of them.")
    if name in _WORDS:
        return list(dict.fromkeys(choose(name, value, _WORDS[name]) for value in values))
    low, high, ends = _RANGES[name]
    for value in values:
        inside = is_number(value) and (
            low < value < high or (value, ends[0]) == (low, "[") or (value, ends[1]) == (high, "]")
        )
        if not inside or (name == "clusters" and value % 1):
            raise DataError(f"{shown}={show(value)} is impossible. Give {_allowed(name)}.")
    return list(dict.fromkeys(map(float, values)))


def _allowed(name: str) -> str:
    low, high, ends = _RANGES[name]
    if name in ("effect", "clusters"):
        return "a finite number" if name == "effect" else "a whole number, 1 or more"
    text = f"a number {'from' if ends[0] == '[' else 'above'} {round(low)}"
    return text if high > 2 else f"{text} {'up to' if ends[1] == ']' else 'and below'} {high}"


def _check_cohort(table: pd.DataFrame) -> None:
    if (odd := (table["iac"] > 0) & (table["r2"] > table["iac"])).any():
        row = table[odd].iloc[0]
        raise DataError(
            f"r2={show(row['r2'])} is more than iac={show(row['iac'])}. In a cohort, baseline covariates explain only "
            "part of what a person keeps between periods, so give an r2 of at most iac."
        )
