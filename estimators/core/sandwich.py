"""The one route from an estimating equation to a covariance and degrees of freedom, under any correction.

| correction                 | each cluster's influence                          | degrees of freedom |
| "none"                     | the inverse of the bread times its score          | infinite           |
| "df"                       | that times sqrt(I / (I - parameters))             | I - parameters     |
| "kauermann_carroll", "cr2" | with its leverage undone to the power 1/2         | the equation's     |
| "mancl_derouen"            | with its leverage undone to the power 1           | the equation's     |
| "jackknife"                | how far the estimate moves when it is deleted     | the equation's     |

I is the number of clusters. See Kauermann and Carroll (2001), Bell and McCaffrey (2002), Mancl and DeRouen (2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from estimators.core.freedom import Freedom, Residual
from estimators.core.inference import Inference
from estimators.core.linalg import inverse
from estimators.core.replicates import Deletions
from estimators.core.scores import Scores

CORRECTIONS = ("auto", "jackknife", "mancl_derouen", "kauermann_carroll", "df", "none")  # those of most methods
PLAIN = ("none", "df")  # those that take no account of leverage
# An equation that cannot be recomputed gets the jackknife's first Newton step, which is Mancl and DeRouen's correction.
POWERS = {"none": 0.0, "df": 0.0, "kauermann_carroll": 0.5, "cr2": 0.5, "mancl_derouen": 1.0, "jackknife": 1.0}


@dataclass(frozen=True, kw_only=True)
class Equation:
    """All that a method says about its uncertainty. The core calls only the functions that a correction needs.

    Attributes
    ----------
    estimate : ndarray of shape (terms,)
    clusters : int
    scores : function, optional
        Told whether leverage will be undone, it returns one `Scores` for each part of the estimate's error.
    reweighted : function, optional
        The estimate, recomputed with a weight for each cluster.
    deletions : Deletions, optional
        The replicates at which to recompute it. By default each deletes one cluster.
    deleted : function, optional
        A fast path: a row of estimates per replicate, with NaN for any term that is lost in it.
    freedom : Freedom, optional
        By default the replicates less their groups, which without ``deletions`` is I - 1.
    parameters : int, optional
        How many ``"df"`` allows for. By default, the terms.
    sample_variance : bool
        Whether ``"df"`` starts from the scores' sample variance, which divides by I - 1.
    """

    estimate: np.ndarray
    clusters: int
    scores: Callable[[bool], Sequence[Scores]] | None = None
    reweighted: Callable[[np.ndarray], np.ndarray] | None = None
    deletions: Deletions | None = None
    deleted: Callable[[], np.ndarray] | None = None
    freedom: Freedom | None = None
    parameters: int | None = None
    sample_variance: bool = False


def sandwich(equation: Equation, correction: str) -> Inference:
    """Inference for an equation's estimate, taking clusters as the independent units.

    Raises
    ------
    SingularError
        If the bread is singular.

    Examples
    --------
    >>> from estimators.core.scores import DenseScores
    >>> scores = DenseScores(np.array([[-1.0], [1.0]]), bread=np.array([[2.0]]))
    >>> sandwich(Equation(estimate=np.zeros(1), clusters=2, scores=lambda _: [scores]), "none").covariance
    array([[0.5]])
    """
    deletions = equation.deletions or Deletions.one_at_a_time(equation.clusters)
    if correction == "jackknife" and (equation.reweighted or equation.deleted):
        influence = deletions.influence(_replicates(equation, deletions))
    else:
        influence = _from_scores(equation, POWERS[correction])

    df: np.ndarray | float
    if correction == "none":
        df = np.inf
    elif correction == "df":
        clusters = equation.clusters
        df = clusters - (equation.parameters or len(equation.estimate))
        influence = influence * (np.sqrt(clusters / df) if df > 0 else np.nan)
        if equation.sample_variance:
            influence *= np.sqrt(clusters / (clusters - 1))
    else:
        freedom = equation.freedom or Residual(len(deletions.group), len(deletions.sizes))
        df = freedom(influence)
    return Inference(equation.estimate, influence, np.full(len(equation.estimate), df, dtype=float))


def with_own_df(contrasts: Inference, correction: str, freedom: Freedom) -> Inference:
    """Apply a rule that reads the influence to contrasts themselves, which otherwise take their terms' least df."""
    if correction in PLAIN:
        return contrasts
    return replace(contrasts, df=np.full(len(contrasts.df), freedom(contrasts.influence)))


def model_based(estimate: np.ndarray, information: np.ndarray, jacobian: np.ndarray) -> Inference:
    """For functions of a model's coefficients, trusting the model: the meat is then the bread itself."""
    root = np.linalg.cholesky(inverse(information)).T
    return Inference(estimate, root @ jacobian.T, np.full(len(estimate), np.inf))


def _replicates(equation: Equation, deletions: Deletions) -> np.ndarray:
    if equation.deleted is not None:
        return equation.deleted()
    if equation.reweighted is None:
        raise ValueError("the jackknife needs a way to recompute the estimate")
    return np.array([equation.reweighted(weights) for weights in deletions.weights()])


def _from_scores(equation: Equation, power: float) -> np.ndarray:
    if equation.scores is None:
        raise ValueError("an equation with no scores has only the jackknife")
    return reduce(np.add, (part.influence(power) for part in equation.scores(power > 0)))
