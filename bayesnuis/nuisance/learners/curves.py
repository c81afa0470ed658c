"""Survival and censoring curves: their task, the grid of time that they are fitted on, and what they provide."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import stats

from bayesnuis.errors import plain, roughly
from bayesnuis.nuisance.interface import Fit, Judged, Learner, Task

CERTAIN = 40.0  # a cumulative hazard that leaves no survival in double precision
_INTERVALS, _PER_INTERVAL = 6, 20


@dataclass(frozen=True)
class Grid:
    """Cells of time: the intervals between ``edges``, each open on the left, and then the instants ``atoms``."""

    edges: np.ndarray
    atoms: np.ndarray

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def labels(self) -> list[str]:
        """An inner edge is someone's own time, so it is given only roughly. An atom is many people's."""
        edges = [plain(edge) for edge in self.edges.tolist()]
        edges[1:-1] = map(roughly, self.edges[1:-1].tolist())
        intervals = [f"({low}, {high}]" for low, high in pairwise(edges)]
        distinct = [own if intervals.count(own) == 1 else f"{own} #{k}" for k, own in enumerate(intervals, start=1)]
        return distinct + [plain(atom) for atom in self.atoms.tolist()]

    def passed(self, times: np.ndarray, left: np.ndarray) -> np.ndarray:
        """How much of each cell lies up to each time or, where ``left``, before it. Its shape is (cells, times)."""
        low, high = self.edges[:-1, None], self.edges[1:, None]
        atoms = np.where(left, self.atoms[:, None] < times, self.atoms[:, None] <= times)
        return np.vstack([(np.clip(times, low, high) - low) / (high - low), atoms])


@dataclass(frozen=True)
class Steps:
    """A cumulative hazard that jumps at ``times``. It has a row of ``totals`` per stratum, each starting with 0."""

    times: np.ndarray
    totals: np.ndarray

    @classmethod
    def of_survival(cls, times: np.ndarray, survival: np.ndarray) -> "Steps":
        totals = -np.log(np.maximum(survival, np.exp(-CERTAIN)))
        return cls(times, np.append(0, totals)[None])

    def passed(self, times: np.ndarray, left: np.ndarray | bool) -> np.ndarray:
        """How many jumps lie up to each time or, where ``left``, before it."""
        return np.where(left, np.searchsorted(self.times, times), np.searchsorted(self.times, times, side="right"))


@dataclass(frozen=True)
class FollowUp:
    """Some people's ``time``, cut at the last one wanted, and whether it ends in a ``case``.

    A step curve depends on order alone. ``rank`` gives that order to other libraries: it is positive even at time 0,
    and puts events ahead of the censorings that they tie with.
    """

    time: np.ndarray
    case: np.ndarray
    rank: np.ndarray

    @property
    def jump_times(self) -> np.ndarray:
        return np.unique(self.time[self.case])

    @property
    def jump_ranks(self) -> np.ndarray:
        return np.unique(self.rank[self.case])

    def kaplan_meier(self) -> Steps:
        curve = stats.ecdf(stats.CensoredData.right_censored(self.rank, ~self.case)).sf
        return Steps.of_survival(self.jump_times, curve.evaluate(self.jump_ranks))


@dataclass(frozen=True, kw_only=True)
class SurvivalTask(Task):
    """The curve of the events, or of ``censoring``, up to the last of ``times``. The outcome is follow-up time.

    Attributes
    ----------
    ahead : boolean ndarray, optional
        Who leaves before this curve's cases at a tie. For censoring it is those who fail.
    competing : bool
        Whether other events compete with these, so that one minus the curve is no risk.
    """

    failed: np.ndarray
    times: np.ndarray
    censoring: bool = False
    ahead: np.ndarray | None = None
    competing: bool = False

    @property
    def arms(self) -> dict[str, np.ndarray]:
        """The rows of each, for plots."""
        return {"Treated": self.observed[:, 0] == 1, "Untreated": self.observed[:, 0] == 0}

    @cached_property
    def _goes_first(self) -> np.ndarray:
        return self.failed & self.censoring if self.ahead is None else self.ahead

    @cached_property
    def cases(self) -> np.ndarray:
        """Censoring at the last time changes nothing up to it."""
        last = self.times[-1]
        return ~self.failed & (self.outcome < last) if self.censoring else self.failed & (self.outcome <= last)

    def follow_up(self, rows: np.ndarray) -> FollowUp:
        time = np.minimum(self.outcome[rows], self.times[-1])
        position = np.unique(time, return_inverse=True)[1]
        goes_first = self._goes_first[rows] & (self.outcome[rows] == time)
        return FollowUp(time, self.cases[rows], 2.0 * (position + 1) - goes_first)

    def grid(self, rows: np.ndarray) -> Grid:
        """Heavy ties become atoms. The other events and censorings have equal say in the intervals."""
        time, failed, last = self.outcome[rows], self.failed[rows], self.times[-1]
        values, counts = np.unique(time[time <= last], return_counts=True)
        atoms = values[(values == 0) | (counts >= max(5, 0.02 * len(rows)))]
        smooth = np.where(failed, time <= last, time < last) & ~np.isin(time, atoms)
        time, failed, count = time[smooth], failed[smooth], min(_INTERVALS, smooth.sum() // _PER_INTERVAL)
        inner = np.empty(0)
        if count > 1:
            weights = 1 / np.where(failed, failed.sum(), (~failed).sum())
            inner = np.quantile(time, np.arange(1, count) / count, method="inverted_cdf", weights=weights)
        return Grid(np.unique([0, *inner, last]), atoms)

    def cells(self, grid: Grid, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each person is a case in each cell, and for what share of it they are at risk."""
        time, case = self.outcome[rows], self.cases[rows, None]
        exposure = grid.passed(time, self._goes_first[rows]).T
        within = (time[:, None] > grid.edges[:-1]) & (time[:, None] <= grid.edges[1:])
        return case & np.hstack([within & ~np.isin(time, grid.atoms)[:, None], time[:, None] == grid.atoms]), exposure

    @cached_property
    def checkpoints(self) -> np.ndarray:
        """The times at which held-out fit is judged."""
        return self.grid(np.arange(len(self.outcome))).edges

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        survival = dict(zip(map(plain, self.times.tolist()), predictions.T, strict=False))
        if self.censoring:
            return {f"uncensored_at_{time}": values for time, values in survival.items()}
        if self.competing:
            name = "own" if self.role == "survival" else self.role
            return {
                f"{name}_cumulative_hazard_at_{time}": -np.log(np.maximum(own, 1e-300))
                for time, own in survival.items()
            }
        risks = {f"risk_at_{time}": 1 - values for time, values in survival.items()}
        return {"prediction": list(risks.values())[-1]} | risks

    def judged(self, predictions: np.ndarray) -> list[Judged]:
        """Being a case by the next checkpoint, among those still followed."""
        survival = predictions[:, len(self.times) :]
        earlier = np.column_stack([np.ones(len(survival)), survival[:, :-1]])
        time, ends = self.outcome[:, None], self.checkpoints
        case = self.cases[:, None] & (time <= ends)
        person, cell = np.nonzero((time > np.append(-1, ends[:-1])) & (case | (time >= ends)))
        chance = 1 - survival / np.maximum(earlier, 1e-12)
        name = f"{'censoring' if self.censoring else 'event'} in an interval"
        return [Judged(name, case[person, cell].astype(float), chance[person, cell], cell, person)]


class Curve(Learner):
    """A `Learner` for a `SurvivalTask`."""

    task: SurvivalTask

    @abstractmethod
    def knots(self, fit: Fit) -> np.ndarray:
        """Times between which the hazard is constant, or nearly so."""

    @abstractmethod
    def cumulative(
        self, fit: Fit, rows: np.ndarray, treatment: np.ndarray, times: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        """Minus the log of survival at each time or, where ``left``, just before it.

        ``treatment`` has shape (rows, settings, columns), and the result (rows, settings, times).
        """

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        """Survival at the task's times (for censoring, just before them), and then at its checkpoints."""
        task = self.task
        times = np.concatenate([task.times, task.checkpoints])
        left = (np.arange(len(times)) < len(task.times)) & task.censoring
        return np.exp(-self.cumulative(fit, rows, task.treatment_at(rows, treatment)[:, None], times, left)[:, 0])
