"""Estimates with their uncertainty: contrasts, the delta method, intervals and joint tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
        used = weights != 0
        unknown = np.isnan(self.influence).any(axis=0)
        influence = np.where(unknown, 0, self.influence) @ weights.T
        influence[:, (used & unknown).any(axis=1)] = np.nan
        absent = np.isnan(self.estimate)
        estimate = np.where((used & absent).any(axis=1), np.nan, weights @ np.where(absent, 0, self.estimate))
        return Inference(estimate, influence, np.where(used, self.df, np.inf).min(axis=1))

    def take(self, terms: np.ndarray | slice | list[int]) -> "Inference":
        return Inference(self.estimate[terms], self.influence[:, terms], self.df[terms])

    def on_scale(self, link: str) -> "Inference":
        """On the identity, log or logit scale, by the delta method. An estimate outside its domain becomes NaN."""
        scale = LINKS[link]
        estimate = np.where((self.estimate > scale.low) & (self.estimate < scale.high), self.estimate, np.nan)
        return Inference(scale.forward(estimate), self.influence / scale.slope(estimate), self.df)

    def delta(self, function: Callable[[np.ndarray], np.ndarray], jacobian: np.ndarray | None = None) -> "Inference":
        """A smooth function of the estimates, by the delta method.

        Without a ``jacobian`` of shape (outputs, terms), central differences supply one.

        Examples
        --------
        >>> mean = Inference(np.array([2.0]), np.array([[0.3], [-0.4]]), np.array([np.inf]))
        >>> mean.delta(np.log).std_error.round(6)
        array([0.25])
        """
        if jacobian is None:
            size = np.fmax(np.abs(self.estimate), 1e-3 * self.std_error)
            steps = np.diag(1e-5 * np.where(size > 0, size, 1))
            slopes = [(function(self.estimate + h) - function(self.estimate - h)) / (2 * h.sum()) for h in steps]
            jacobian = np.column_stack(slopes)
        linear = self.contrast(jacobian)
        return Inference(np.atleast_1d(function(self.estimate)), linear.influence, linear.df)

    def interval(self, level: float | np.ndarray, link: str = "identity") -> tuple[np.ndarray, np.ndarray]:
        """Two-sided limits for each term, symmetric on the scale of ``link``."""
        scaled, inverse = self.on_scale(link), LINKS[link].inverse
        half = stats.t.isf((1 - level) / 2, self.df) * scaled.std_error
        return inverse(scaled.estimate - half), inverse(scaled.estimate + half)

    def p_value(self) -> np.ndarray:
        """Two-sided, for each term being zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stats.t.sf(np.abs(self.estimate) / self.std_error, self.df)


def join(parts: Sequence[Inference]) -> Inference:
    """The terms of several inferences about the same clusters, side by side."""
    return Inference(
        np.concatenate([part.estimate for part in parts]),
        np.hstack([part.influence for part in parts]),
        np.concatenate([part.df for part in parts]),
    )


@dataclass(frozen=True)
class JointTest:
    """An F test or, where ``df_denominator`` is infinite, a Wald chi-square test."""

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def joint_test(inference: Inference) -> JointTest:
    """Test that every term is zero. The terms must be linearly independent.

    With v degrees of freedom and q terms, the Wald statistic w is referred to F(q, v - q + 1) as
    w (v - q + 1) / (q v), which is Hotelling's test when the estimates are means. The statistic and
    p-value are NaN if the clusters cannot estimate the terms' covariance at full rank.
    """
    terms, df = len(inference.estimate), float(inference.df.min())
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
