"""Estimates with their uncertainty: contrasts, the delta method, intervals and joint tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from estimators.core.linalg import pseudo_inverse
from estimators.core.links import LINKS


@dataclass(frozen=True)
class Inference:
    """Estimates, and each cluster's contribution to their error.

    Attributes
    ----------
    estimate : ndarray of shape (terms,)
    influence : ndarray of shape (clusters, terms)
        Its cross-product is the covariance. A term with no valid standard error has a column of NaN.
    df : ndarray of shape (terms,)
        Degrees of freedom; infinite for normal quantiles.
    """

    estimate: np.ndarray
    influence: np.ndarray
    df: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.influence.T @ self.influence

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt((self.influence**2).sum(axis=0))

    def contrast(self, weights: np.ndarray) -> "Inference":
        """Linear combinations, one per row of ``weights``, each with the least df of the terms that it uses."""
        df = np.where(weights != 0, self.df, np.inf).min(axis=1)
        return Inference(combine(self.estimate[None], weights)[0], combine(self.influence, weights), df)

    def differences(self, plus: np.ndarray, minus: np.ndarray) -> "Inference":
        """`contrast` for very many terms: each at ``plus`` less the one at ``minus``, or nothing where that is -1."""
        first, second, used = self.take(plus), self.take(minus), minus >= 0
        change = first.estimate - np.where(used, second.estimate, 0)
        influence = first.influence - np.where(used, second.influence, 0)
        df = np.minimum(first.df, np.where(used, second.df, np.inf))
        # Two terms can be the same in effect, and rounding error over rounding error is no test statistic.
        same = (np.abs(change) + np.abs(influence).sum(axis=0)) < 1e-10 * np.abs(first.estimate)
        return Inference(np.where(same, 0, change), np.where(same, 0, influence), df)

    def take(self, terms: np.ndarray | slice | list[int]) -> "Inference":
        return Inference(self.estimate[terms], self.influence[:, terms], self.df[terms])

    def with_unit(self, influence: np.ndarray) -> "Inference":
        """With the error of one more independent unit, which moves no estimate."""
        return Inference(self.estimate, np.vstack([self.influence, influence]), self.df)

    def on_scale(self, link: str) -> "Inference":
        """On the identity, log or logit scale, by the delta method. An estimate outside its domain becomes NaN."""
        scale = LINKS[link]
        estimate = scale.inside(self.estimate)
        return Inference(scale.forward(estimate), self.influence / scale.slope(estimate), self.df)

    def exponentiated(self, logs: np.ndarray) -> "Inference":
        """With the terms marked as ``logs`` of ratios turned into those ratios."""
        factor = np.exp(np.where(logs, self.estimate, 0))
        return Inference(np.where(logs, factor, self.estimate), self.influence * factor, self.df)

    def delta(self, values: np.ndarray, jacobian: np.ndarray) -> "Inference":
        """Smooth functions of the estimates, by the delta method, given their values and a row of derivatives each.

        Examples
        --------
        >>> mean = Inference(np.array([2.0]), np.array([[0.3], [-0.4]]), np.array([np.inf]))
        >>> mean.delta(np.log(mean.estimate), np.diag(1 / mean.estimate)).std_error
        array([0.25])
        """
        return replace(self.contrast(jacobian), estimate=values)

    def interval(self, level: float | np.ndarray, link: str = "identity") -> tuple[np.ndarray, np.ndarray]:
        """Two-sided limits for each term, symmetric on the scale of ``link``."""
        scaled, inverse = self.on_scale(link), LINKS[link].inverse
        half = stats.t.isf((1 - level) / 2, self.df) * scaled.std_error
        return inverse(scaled.estimate - half), inverse(scaled.estimate + half)

    def p_value(self) -> np.ndarray:
        """Two-sided, for each term being zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stats.t.sf(np.abs(self.estimate) / self.std_error, self.df)


def combine(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``values @ weights.T``, except that a column with NaN spoils only the combinations that use it."""
    unknown = np.isnan(values).any(axis=0)
    result = np.where(unknown, 0, values) @ weights.T
    result[:, ((weights != 0) & unknown).any(axis=1)] = np.nan
    return result


def mean_of_independent(parts: Sequence[Inference]) -> Inference:
    """The mean of estimates from separate sets of clusters."""
    estimate = np.mean([part.estimate for part in parts], axis=0)
    influence = np.vstack([part.influence for part in parts]) / len(parts)
    return Inference(estimate, influence, np.sum([part.df for part in parts], axis=0))


def alongside(parts: Sequence[Inference]) -> Inference:
    """Estimates that are only listed together. Each keeps its own error, and their covariances mean nothing."""
    errors = np.concatenate([part.std_error for part in parts])
    return Inference(
        np.concatenate([part.estimate for part in parts]), errors[None], np.concatenate([p.df for p in parts])
    )


def side_by_side(parts: Sequence[tuple[Inference, np.ndarray, np.ndarray]], units: int, terms: int) -> Inference:
    """Estimates from overlapping sets of clusters, each with the rows of its units and the columns of its terms.

    They covary through the units that they share. A term that no part has is NaN.
    """
    estimate, df, influence = np.full(terms, np.nan), np.full(terms, np.nan), np.full((units, terms), np.nan)
    for part, rows, columns in parts:
        estimate[columns], df[columns], influence[:, columns] = part.estimate, part.df, 0
        influence[np.ix_(rows, columns)] = part.influence
    return Inference(estimate, influence, df)


def within_pairs(inference: Inference) -> Inference:
    """In two rows that show no cluster. Each term keeps its variance, and its covariance with its partner alone.

    The first half of the terms are the partners of the second, in order.
    """
    first, second = np.split(inference.influence, 2, axis=1)
    length = np.sqrt((first**2).sum(axis=0))
    direction = first / np.where(length > 0, length, 1)
    along = (direction * second).sum(axis=0)
    across = np.sqrt(((second - along * direction) ** 2).sum(axis=0))
    return replace(inference, influence=np.block([[length, along], [0 * length, across]]))


def precision_weighted(inference: Inference) -> Inference | None:
    """The average of least variance, for terms that estimate one thing; None if their covariance is not known.

    It is the first term, less its regression on the q - 1 differences from it. Learning those slopes from v degrees of
    freedom leaves v - q + 1, and multiplies the variance by (v + w) / (v - q + 1), where w is the Wald statistic of
    the differences.
    """
    identity, df = np.eye(len(inference.estimate)), inference.df.min()
    gaps = identity[1:] - identity[0]
    if not len(gaps):
        return inference
    if df - len(gaps) < 1 or np.isnan(inference.influence).any():
        return None
    differences = inference.contrast(gaps)
    precision, undetermined = pseudo_inverse(differences.covariance)
    if undetermined.any():
        return None
    slopes = precision @ differences.influence.T @ inference.influence[:, 0]
    best = inference.contrast((identity[0] - slopes @ gaps)[None])
    if np.isinf(df):
        return best
    wald, left = differences.estimate @ precision @ differences.estimate, df - len(gaps)
    return Inference(best.estimate, best.influence * np.sqrt((df + wald) / left), np.array([left]))


@dataclass(frozen=True)
class JointTest:
    """An F test or, where ``df_denominator`` is infinite, a Wald chi-square test."""

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def joint_test(inference: Inference, typical_df: bool = False) -> JointTest:
    """Test that every term is zero. The terms must be linearly independent.

    With v degrees of freedom and q terms, the Wald statistic w is referred to F(q, v - q + 1) as
    w (v - q + 1) / (q v), which is Hotelling's test when the estimates are means. The statistic and
    p-value are NaN if the clusters cannot estimate the terms' covariance at full rank.

    v is the least of the terms' own or, with ``typical_df``, their mean: that suits terms from separate clusters.
    """
    terms, df = len(inference.estimate), float(inference.df.mean() if typical_df else inference.df.min())
    denominator = df - terms + 1
    failed = JointTest(np.nan, terms, denominator, np.nan)
    if denominator <= 0 or np.isnan(inference.influence).any():
        return failed
    precision, undetermined = pseudo_inverse(inference.covariance)
    if undetermined.any():
        return failed
    wald = float(inference.estimate @ precision @ inference.estimate)
    if np.isinf(df):
        return JointTest(wald, terms, np.inf, float(stats.chi2.sf(wald, terms)))
    statistic = wald * denominator / (terms * df)
    return JointTest(statistic, terms, denominator, float(stats.f.sf(statistic, terms, denominator)))
