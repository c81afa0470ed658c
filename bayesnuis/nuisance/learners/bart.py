"""Bayesian additive regression trees with a cluster intercept, sampled by pymc-bart (an optional extra)."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache
from importlib import metadata
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesnuis.errors import DataError, whole_number
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.guards import interruptible
from bayesnuis.nuisance.interface import Diagnostics, Draws, Examples, Fit
from bayesnuis.nuisance.learners.own_model import as_draws

# pymc-bart has no public way to predict without its live model, so only releases that were tried are accepted.
_RELEASES = ("0.11.", "0.13.")
_INSTALL = "Install it with: pip install 'pymc-bart>=0.11,!=0.12.*,<0.14'"
_FORESTS = 25  # posterior draws that a prediction averages
_AT_ONCE = 2**16
_MOST_DIVERGING = 0.05
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(15)
_MASS = _MASS / _MASS.sum()


@dataclass(frozen=True)
class BartSettings:
    """The number of trees, and the lengths of the one chain's warm-up and sample."""

    trees: int = 50
    tune: int = 400
    draws: int = 200

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, whole_number(field.name, getattr(self, field.name), 10))


def require_bart(argument: str) -> None:
    """Say at the call, before anything is fitted, if it cannot run here."""
    try:
        version = metadata.version("pymc-bart")
    except metadata.PackageNotFoundError:
        raise DataError(f'{argument}="bart" needs pymc-bart, which is not installed. {_INSTALL}') from None
    if not version.startswith(_RELEASES):
        raise DataError(f'{argument}="bart" cannot run on pymc-bart {version}. {_INSTALL}')
    try:
        compat.load("pymc_bart")
    except Exception as error:
        raise DataError(
            f'{argument}="bart" cannot run, since pymc-bart {version} fails to load beside PyMC '
            f'{metadata.version("pymc")} ({error}). Upgrade both, or use "ensemble".'
        ) from error


@dataclass(frozen=True)
class _Scale:
    """The trees and the cluster's intercept add to (mean - centre) / spread; for 0/1 outcomes, to log odds - centre."""

    binary: bool
    centre: float
    spread: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, outcome: np.ndarray) -> "_Scale":
        limits = outcome.min(), outcome.max()
        if np.isin(outcome, (0, 1)).all():
            # pymc-bart starts its trees at the outcome's mean, whatever the link.
            return cls(True, logit(outcome.mean()) - outcome.mean(), 1.0, limits)
        return cls(False, outcome.mean(), outcome.std(), limits)


@dataclass(frozen=True)
class _State:
    scale: _Scale
    history: list  # of the trees, in pymc-bart's own form
    draws: Draws
    seed: int

    @property
    def cluster_variance(self) -> float:
        return float(np.mean(self.draws.groups["posterior"]["cluster_sd"] ** 2))


class Bart:
    """Logistic for a 0/1 outcome, and otherwise Gaussian."""

    description, classifier = "Bayesian additive regression trees", False

    def __init__(self, settings: BartSettings) -> None:
        self._settings = settings

    def model(self, examples: Examples) -> Any:
        pm, bart = compat.load("pymc"), compat.load("pymc_bart")
        scale = _Scale.of(examples.outcome)
        outcome = 1.0 * examples.outcome if scale.binary else (examples.outcome - scale.centre) / scale.spread
        clusters, cluster = np.unique(examples.cluster.codes, return_inverse=True)
        with (
            compat.quiet(),
            _in_this_process(),
            pm.Model(coords={"cluster": examples.cluster.texts(clusters)}) as model,
        ):
            trees = bart.BART("trees", np.array(examples.features, dtype=float), outcome, m=self._settings.trees)
            # They add to zero, since a level that the trees could trade with them would mix slowly.
            intercepts = pm.HalfNormal("cluster_sd", 0.5) * pm.ZeroSumNormal("cluster_z", dims="cluster")
            predictor = trees + intercepts[cluster]
            if scale.binary:
                pm.Bernoulli("outcome", logit_p=scale.centre + predictor, observed=outcome)
            else:
                pm.Normal("outcome", predictor, pm.HalfNormal("residual_sd", 1), observed=outcome)
        return model

    def fit(self, examples: Examples, rng: np.random.Generator) -> Fit:
        if np.ptp(examples.outcome) == 0:
            return Fit(float(examples.outcome[0]), self.description)
        pm, model, seed = compat.load("pymc"), self.model(examples), int(rng.integers(2**31))
        rest = [variable for variable in model.free_RVs if variable.name != "trees"]
        # One chain, since pymc-bart 0.13 gives every chain's trees the same random numbers.
        options = {"tune": self._settings.tune, "draws": self._settings.draws, "chains": 1, "cores": 1}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        _numba_seeder()(seed)
        with compat.quiet(), interruptible(), model:
            step = pm.NUTS(rest, target_accept=0.95)
            trace = pm.sample(step=[step], var_names=[own.name for own in rest], random_seed=seed, **options)
        draws = as_draws(trace, model)
        history = list(sampled := model["trees"].owner.op.all_trees)
        sampled.clear()  # PyMC's registries keep every model's list alive
        state = _State(_Scale.of(examples.outcome), history, draws, seed)
        return Fit(state, self.description, _judge(draws))

    def posterior(self, fit: Fit) -> Draws:
        if not isinstance(fit.state, _State):
            raise DataError("The outcome is constant outside this fold, so no model was fitted. Choose another fold.")
        return fit.state.draws

    def predict(self, fit: Fit, features: pd.DataFrame) -> np.ndarray:
        """For a new cluster."""
        means, mass = self.given_intercept(fit, features)
        return means @ mass

    def given_intercept(self, fit: Fit, features: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at some values of the cluster's intercept, and the probabilities of those values."""
        state = fit.state
        if not isinstance(state, _State):
            return np.full((len(features), 1), state), np.ones(1)
        scale, (mean, variance) = state.scale, self._sum_of_trees(state, features.to_numpy(dtype=float))
        if not scale.binary:
            return np.clip(scale.centre + scale.spread * mean, *scale.limits)[:, None], np.ones(1)
        spread = np.sqrt(variance + state.cluster_variance)
        return expit((scale.centre + mean)[:, None] + spread[:, None] * _NODES), _MASS

    def _sum_of_trees(self, state: _State, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its posterior mean and variance. Every row meets the same draws."""
        tools, forests = compat.load("pymc_bart.utils"), state.history
        if hasattr(tools, "_MultiChainSampler"):  # 0.13 stores the changes to a first forest
            rebuild = compat.load("pymc_bart.pymc_bart").PosteriorSampler.from_history
            ((first, changes),) = forests
            forests = rebuild(changes, first, self._settings.trees, 1)
        mean, variance = np.empty((2, len(features)))
        for start in range(0, len(features), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            drawn = tools._sample_posterior(forests, features[rows], np.random.default_rng(state.seed), _FORESTS)
            mean[rows], variance[rows] = drawn[..., 0].mean(axis=0), drawn[..., 0].var(axis=0)
        return mean, variance


def _judge(draws: Draws) -> Diagnostics:
    """Trees have no R-hat of their own, so the held-out fit is their check."""
    diverging = draws.groups["sample_stats"]["diverging"]
    trouble = ""
    if diverging.mean() > _MOST_DIVERGING:
        trouble = f'{diverging.sum()} of BART\'s {diverging.size} draws diverged; raise "tune"'
    return Diagnostics("bart", divergences=int(diverging.sum()), trouble=trouble)


class _Copies(list):
    def append(self, forest: Any) -> None:
        super().append(copy.copy(forest))  # the sampler goes on changing its own


@contextmanager
def _in_this_process() -> Iterator[None]:
    """pymc-bart keeps each model's trees in a server process that it never stops. One chain needs only a list."""
    module = compat.load("pymc_bart.bart")
    manager, module.Manager = module.Manager, lambda: SimpleNamespace(list=_Copies)
    try:
        yield
    finally:
        module.Manager = manager


@cache
def _numba_seeder() -> Any:
    """pymc-bart 0.11 draws from numba's own generator, which only compiled code can seed."""
    from numba import njit

    return njit(lambda seed: np.random.seed(seed))  # noqa: NPY002
