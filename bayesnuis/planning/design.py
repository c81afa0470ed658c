"""``bn.Design``: one description of a trial, for its power, its allocation and its simulation."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesnuis.errors import DataError, choose, counted, flag, listing, plain, show, whole_number
from bayesnuis.methods import ANALYSES
from bayesnuis.planning.assumptions import read_assumptions
from bayesnuis.planning.drawing import draw_trial
from bayesnuis.planning.scheme import Scheme, from_matrix, of_sequences, read_arms
from bayesnuis.simulate.trial import SimulatedTrial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PERIODS = 500
_TYPES = ("parallel", "stepped_wedge", "crossover")


class Design:
    """Which clusters are treated in which periods. Its other constructors make the usual designs.

    Parameters
    ----------
    matrix : array of shape (clusters, periods)
        1 if treated, 0 if not, and NaN if no one is observed.
    size : number, or array by cluster or by cell, optional
        The people observed in a cluster in one period. Leave it out for `power` to find.

    Examples
    --------
    >>> Design.stepped_wedge(sequences=4, clusters=3, size=20)
    Stepped wedge of 12 clusters (3 in each of 4 sequences) over 5 periods, with 20 people in each cell
    >>> Design([[0, 1], [1, 0]] * 4).kind
    'crossover'
    """

    def __init__(self, matrix: Any, size: Any = None) -> None:
        self._scheme: Scheme = matrix if isinstance(matrix, Scheme) else from_matrix(matrix, size)

    @classmethod
    def parallel(cls, clusters: Any = None, size: Any = None, baseline: bool = False, *, arms: Any = 2) -> "Design":
        """``clusters`` is the number in each arm, or a list of them. ``arms`` is their number, or their labels.

        The first arm is the control. With ``baseline``, every cluster is also observed once before treatment.
        """
        flag("baseline", baseline)
        labels = read_arms(arms)
        patterns = np.zeros((len(labels), 1 + baseline))
        patterns[1:, -1] = 1
        return cls(of_sequences(patterns, clusters, size, labels))

    @classmethod
    def stepped_wedge(cls, sequences: int, clusters: Any = None, size: Any = None, *, transition: int = 0) -> "Design":
        """One period with no one treated, and then one more sequence starts in each.

        ``clusters`` is the number in each sequence, or a list of them. No one is observed in the ``transition`` periods
        from each start, and the trial is that much longer.
        """
        sequences, transition = whole_number("sequences", sequences, 1), whole_number("transition", transition, 0)
        _check_periods(sequences + transition + 1)
        since = np.arange(sequences + transition + 1) - np.arange(1, sequences + 1)[:, None]
        return cls(of_sequences(np.where((since >= 0) & (since < transition), np.nan, since >= 0), clusters, size, []))

    @classmethod
    def crossover(cls, clusters: Any = None, size: Any = None, *, periods: int = 2) -> "Design":
        """Two sequences that change treatment in every period. ``clusters`` is the number in each, or a list."""
        _check_periods(periods := whole_number("periods", periods, 2))
        return cls(of_sequences(np.add.outer([0.0, 1.0], np.arange(periods)) % 2, clusters, size, []))

    @property
    def kind(self) -> str:
        """One of "parallel", "baseline", "crossover", "stepped_wedge" or "other"."""
        return self._scheme.kind

    @property
    def matrix(self) -> np.ndarray:
        """A row for each cluster, with those of one sequence together."""
        return self._scheme.patterns[self._scheme.sequence]

    @property
    def analysis(self) -> Callable:
        """The analysis that we recommend for it, ready for ``bn.simulate.study``."""
        if self.kind == "stepped_wedge":
            return partial(ANALYSES["stepped_wedge"].function, correlation="bayes")
        return ANALYSES["cluster_trial"].function

    def simulate(
        self, effect: float = 0.0, *, seed: int = 0, allocation: Any = None, **assumptions: Any
    ) -> SimulatedTrial:
        """One trial, drawn under the same ``assumptions`` as `power` takes: ``sd``, ``icc``, ``risk`` and the rest.

        The clusters get their sequences at random, or from an ``allocation``, whose labels they then have. With ``r2``
        there is a covariate ``x``, and in a cohort an ``id``.
        """
        given = read_assumptions({"effect": effect, **assumptions}, self._scheme)
        if len(given) > 1:
            raise DataError("simulate draws one trial, so give one value for each assumption.")
        return draw_trial(self._scheme, given.iloc[0], allocation, whole_number("seed", seed, 0))

    def plot(self) -> "Figure":
        """Who is treated when."""
        from bayesnuis.planning import plots

        return plots.design(self._scheme)

    def __repr__(self) -> str:
        scheme, periods = self._scheme, self._scheme.patterns.shape[1]
        text = f"{scheme.name.capitalize()} of {scheme.describe(scheme.counts)}"
        text += f" over {counted(periods, 'period')}" if periods > 1 else ""
        if scheme.sizes is None:
            return text
        sizes = " to ".join(dict.fromkeys(plain(float(own(scheme.sizes[scheme.sizes > 0]))) for own in (min, max)))
        return f"{text}, with {sizes} people in each {'cell' if periods > 1 else 'cluster'}"


def read_design(given: Any) -> Design:
    """A `Design`, or a plan's table: a ``type`` and its arguments, or a ``matrix`` and ``size``."""
    if isinstance(given, Design):
        return given
    if not isinstance(given, Mapping):
        raise DataError(f"design is a {type(given).__name__}. Give a bn.Design, such as bn.Design.parallel(10, 20).")
    arguments, make = dict(given), Design
    if "matrix" not in arguments:
        make = getattr(Design, choose("The design's type", arguments.pop("type", None), _TYPES))
    parameters = inspect.signature(make).parameters
    for key in arguments.keys() - parameters.keys():
        raise DataError(f"design has the key {show(key)}. Its keys are {listing(parameters)}.")
    for key in (key for key, own in parameters.items() if own.default is own.empty and key not in arguments):
        raise DataError(f"design lacks {show(key)}. Add it.")
    return make(**arguments)


def _check_periods(count: int) -> None:
    if count > _MOST_PERIODS:
        raise DataError(f"The design has {count:,} periods, and the limit is {_MOST_PERIODS}. Pool periods.")
