"""How far the lost outcomes must be from what was assumed of them, for a conclusion to change."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayesnuis.errors import plain
from bayesnuis.notes import quietly
from bayesnuis.results.numbers import NUMBER_COLUMNS, number_columns
from bayesnuis.tables.columns import number_list
from estimators.core.completion import Completion
from estimators.core.inference import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 21
_REACHES = (1, 2, 4, 8)  # outcome SDs
_WORDS = {-1: "lies below zero", 0: "includes zero", 1: "lies above zero"}


@dataclass(frozen=True)
class Losses(ABC):
    """What an analysis keeps of its lost outcomes. ``limits`` are those of the outcome's range."""

    name: str
    completion: Completion
    limits: tuple[float, float]

    @abstractmethod
    def inference(self, shift: np.ndarray, correction: str) -> Inference:
        """For the result's own terms, after each row's outcome gains its ``shift``. No model is refitted."""

    @property
    def spread(self) -> float:
        """The SD of the outcomes observed or, if they are proportions, the most that one person's can be."""
        return 0.5 if self.limits == (0, 1) else float(np.nanstd(self.completion.outcome))


def outcome_limits(outcome: np.ndarray, kind: str) -> tuple[float, float]:
    """``kind`` is "trials", "exposure" or anything else."""
    seen = outcome[~np.isnan(outcome)]
    if kind == "trials" or (kind != "exposure" and np.isin(seen, (0, 1)).all()):
        return 0, 1
    return (0 if kind == "exposure" else -np.inf), np.inf


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint:
    """The estimates as the lost outcomes are shifted. It prints as its ``verdict``."""

    _table: pd.DataFrame
    _points: pd.DataFrame
    _names: Sequence[str]
    _labels: tuple[str, str]  # of the shift and the estimate
    verdict: str

    def tidy(self) -> pd.DataFrame:
        """Each effect under each ``shift``, in the outcome's units."""
        return self._table.copy()

    def points(self) -> pd.DataFrame:
        """For each effect, the ``shift`` nearest 0 at which its interval starts or stops including 0; NaN if none."""
        return self._points.copy()

    def plot(self) -> "Figure":
        from bayesnuis.results import check_plots

        return check_plots.tipping(self._table, self._points["shift"].tolist(), self._names, *self._labels)

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self.verdict.splitlines())
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}</div>'


def tipping_point(
    losses: Losses,
    effects: Callable[[np.ndarray], Inference],
    keys: pd.DataFrame,
    names: Sequence[str],
    arm: tuple[str, np.ndarray],
    shifts: object,
    level: float,
) -> TippingPoint:
    """``effects`` takes each row's shift to the rows that ``keys`` and ``names`` label. ``arm`` has a name and rows."""

    @cache
    def at(amount: float) -> pd.DataFrame:
        with quietly():
            return number_columns(effects(arm[1] * losses.completion.shift(amount, losses.limits)), level)

    grid = _default_shifts(at, losses) if shifts is None else np.union1d(number_list("shifts", shifts), 0)
    shown = grid if shifts is None else number_list("shifts", shifts)
    turns = [_turn(at, grid, row) for row in range(len(keys))]
    keys = keys.reset_index(drop=True)
    table = pd.concat([keys.assign(shift=amount).join(at(amount)) for amount in shown.tolist()], ignore_index=True)
    lost = int((arm[1] & ~losses.completion.seen).sum())
    lines = [f"Shifting the {lost:,} lost values of {losses.name} with {arm[0]}, from what missing at random implies:"]
    for name, turn, conclusion in zip(names, turns, _conclusions(at(0.0)), strict=True):
        lines.append(f"{name}: {_sentence(conclusion, turn, grid, losses, level)}")
    labels = f"Shift in the lost values of {losses.name} with {arm[0]}", f"Difference ({100 * level:g}% CI)"
    return TippingPoint(
        table[[*keys, "shift", *NUMBER_COLUMNS]], keys.assign(shift=turns), names, labels, "\n".join(lines)
    )


def _conclusions(numbers: pd.DataFrame) -> np.ndarray:
    """Which side of zero each interval lies on, or NaN if there is none."""
    sides = 1.0 * (numbers["conf_low"] > 0) - (numbers["conf_high"] < 0)
    return sides.where(numbers["conf_low"].notna()).to_numpy()


def _default_shifts(at: Callable[[float], pd.DataFrame], losses: Losses) -> np.ndarray:
    """Round amounts, which reach far enough each way for every conclusion to turn, if they can."""
    for reach in _REACHES[: 2 if losses.limits == (0, 1) else None]:
        step = float(f"{2 * reach * losses.spread / (_POINTS - 1):.1g}")
        grid = np.array([float(f"{step * k:.6g}") for k in range(-(_POINTS // 2), _POINTS // 2 + 1)])
        ends = np.array([_conclusions(at(amount)) for amount in (grid[0], 0.0, grid[-1])])
        if (np.ptp(ends, axis=0) != 0).all():
            break
    return grid


def _turn(at: Callable[[float], pd.DataFrame], grid: np.ndarray, row: int) -> float:
    start, found = _conclusions(at(0.0))[row], []
    for outward in (grid[grid <= 0][::-1].tolist(), grid[grid >= 0].tolist()):
        for inner, outer in pairwise(outward):
            if abs((other := _conclusions(at(outer))[row]) - start) > 0:
                limit = "conf_low" if (start or other) > 0 else "conf_high"
                tolerance = 1e-5 * abs(outer - inner)
                found.append(brentq(lambda amount, own=limit: at(amount)[own][row], inner, outer, xtol=tolerance))
                break
    return min(found, key=abs, default=np.nan)


def _sentence(conclusion: float, turn: float, grid: np.ndarray, losses: Losses, level: float) -> str:
    if np.isnan(conclusion):
        return "there is no interval."
    text = f"the {100 * level:g}% interval {_WORDS[int(conclusion)]}"
    if np.isnan(turn):
        return f"{text} under every shift from {plain(float(grid[0]))} to {plain(float(grid[-1]))}."
    amount = f"{abs(turn):.3g} {'higher' if turn > 0 else 'lower'}"
    size = "in risk" if losses.limits == (0, 1) else f"({abs(turn) / losses.spread:.2f} SDs)"
    return f"{text} unless they were {amount} {size} or more."
