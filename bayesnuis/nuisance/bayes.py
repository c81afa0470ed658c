"""The Bayesian nuisance model: its settings, and the learner that they describe."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, choose, show, whole_number
from bayesnuis.nuisance.basis import KINDS, Basis
from bayesnuis.nuisance.families import FAMILIES, family_of
from bayesnuis.nuisance.hierarchy import NOISE_SCALE, Hierarchy
from bayesnuis.nuisance.interface import Fit, Task
from bayesnuis.nuisance.posterior import Posterior, sample_posterior, scale_draws
from bayesnuis.nuisance.priors import DEFAULT_INTERCEPT, ScalePrior, default_scale, read_priors
from bayesnuis.nuisance.pymc_model import build_model, build_trace

_GROUPS = ("cluster", "cluster_period", "individual")
_MODEL_NAMES = {"gaussian": "Gaussian", "binary": "logistic", "count": "negative binomial"}


@dataclass(frozen=True)
class Bayes:
    """A hierarchical outcome model whose posterior mean is the covariate adjustment.

    It has cluster, cluster-period and person effects where the data can tell them apart, period terms,
    and by default penalised splines and interactions. Each block of terms has its own learned scale.
    In a randomised trial a poor model or prior costs precision, not validity.

    Parameters
    ----------
    priors : dict, optional
        Names mapped to a PyMC distribution and its parameters, on the standardised scale (the link scale
        for binary and count outcomes). ``"intercept"`` must be Normal; every other name is a standard
        deviation, by default half-normal.
    sampler : {"auto", "nuts"}
        ``"auto"`` integrates coefficients and random effects out and importance-samples the scales,
        turning to NUTS if the weights are unreliable. ``"nuts"`` always runs MCMC on the exact posterior.
    formula : str, optional
        A formulaic right-hand side in the covariates and the period, in place of the default basis.
        It is evaluated as Python code.
    family : {"gaussian", "binary", "count"}, optional
        Chosen from the outcome unless given. Counts are negative binomial.
    draws : int
        Importance draws per round, or NUTS draws in each of two chains.

    Examples
    --------
    >>> Bayes(priors={"cluster": {"dist": "Exponential", "lam": 2}}, formula="bs(age, df=5) + sex").sampler
    'auto'
    """

    priors: Mapping[str, Mapping[str, Any]] | None = None
    sampler: str = "auto"
    formula: str | None = None
    family: str | None = None
    draws: int = 500

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, ("auto", "nuts"))
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 100))
        if self.family is not None:
            choose("family", self.family, FAMILIES)
        if self.formula is not None and not isinstance(self.formula, str):
            raise DataError(f'formula={show(self.formula)} must be text, such as "age + sex".')


@dataclass(frozen=True)
class _State:
    family: str
    posterior: Posterior
    offset: float
    spread: float
    limits: tuple[float, float]


class BayesLearner:
    """`Bayes` bound to a task."""

    def __init__(self, settings: Bayes, task: Task) -> None:
        self._settings, self._task = settings, task
        family_of(task.name, task.outcome, settings.family)
        self._basis = Basis(task, settings.formula)
        blocks = [block.name for block in self._basis.blocks]
        self._priors = read_priors(settings.priors, ["intercept", *KINDS, *blocks, *_GROUPS, "residual", "dispersion"])

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        model = self.hierarchy(train)
        posterior = sample_posterior(model, self._settings.sampler, self._settings.draws, rng)
        low, high = model.outcome.min(), model.outcome.max()
        limits = (2 * low - high, 2 * high - low) if model.family == "gaussian" else (0, max(high, 1))
        state = _State(model.family, posterior, model.offset, model.standardisation[1], limits)
        formula = self._settings.formula
        terms = "splines and interactions" if formula is None else f"the formula {show(formula)}"
        return Fit(
            state,
            f"a Bayesian hierarchical {_MODEL_NAMES[model.family]} model with {terms}",
            replace(posterior.diagnostics, remarks=(*self._remarks(model), *_boundary(model, posterior))),
        )

    def predict(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        state: _State = fit.state
        matrix = self._basis.matrix(rows, with_treatment=False)
        mean = state.spread * state.posterior.mixture.predict(state.family, matrix, state.offset)
        # A spline at an outlying covariate can run far past anything observed, and would swamp the estimate.
        return np.clip(mean, *state.limits)

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return build_model(self.hierarchy(train), self._labels(train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Any:
        return build_trace(self.hierarchy(train), self._labels(train), fit.state.posterior)

    def hierarchy(self, train: np.ndarray) -> Hierarchy:
        """The model of the rows at positions ``train``. Even its family is chosen from their outcomes alone."""
        family = family_of(self._task.name, self._task.outcome[train], self._settings.family)
        groups = {name: np.unique(codes, return_inverse=True)[1] for name, codes in self._groups(train).items()}
        kinds = {block.name: block.kind for block in self._basis.blocks}
        scale_priors = {}
        for name in (*kinds, *groups, *NOISE_SCALE[family]):
            kind = kinds.get(name, name)
            prior = self._priors.get(name) or self._priors.get(kind)
            scale_priors[name] = prior if isinstance(prior, ScalePrior) else default_scale(kind, family)
        return Hierarchy(
            family,
            self._task.outcome[train],
            self._basis.matrix(train),
            self._basis.blocks,
            groups,
            self._task.period.codes[train],
            self._priors.get("intercept", DEFAULT_INTERCEPT),
            scale_priors,
        )

    def _remarks(self, model: Hierarchy) -> Iterator[str]:
        present = {"intercept", *model.scale_priors, *(block.kind for block in model.blocks)}
        for name in self._priors:
            if name not in present:
                yield f"The prior {show(name)} was not used: this model has no such term."
        if self._basis.omitted:
            yield (
                f"To keep the nuisance model small, it leaves out these blocks: {', '.join(self._basis.omitted)}. "
                "Choose its terms yourself with bn.Bayes(formula=...)."
            )

    def _groups(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Codes for the random effects that differ both from the rows and from the clusters."""
        task = self._task
        cluster = task.cluster.codes[rows]
        finer = {"cluster_period": cluster * len(task.period.labels) + task.period.codes[rows]}
        if task.person is not None:
            finer["individual"] = task.person.codes[rows]
        clusters = len(np.unique(cluster))
        return {"cluster": cluster} | {k: v for k, v in finer.items() if clusters < len(np.unique(v)) < len(v)}

    def _labels(self, train: np.ndarray) -> dict[str, list]:
        task, labels = self._task, {}
        for name, codes in self._groups(train).items():
            first = train[np.unique(codes, return_index=True)[1]]
            clusters = task.cluster.texts(task.cluster.codes[first])
            within = task.person if name == "individual" and task.person is not None else task.period
            labels[name] = [f"{a}, {b}" for a, b in zip(clusters, within.texts(within.codes[first]), strict=True)]
            if name == "cluster":
                own = task.cluster.labels[task.cluster.codes[first]]
                labels[name] = own.tolist() if own.dtype.kind in "iuf" else clusters
        return labels


def _boundary(model: Hierarchy, posterior: Posterior) -> tuple[str, ...]:
    """Say so when the clusters' scale is pressed against zero."""
    low, high = np.quantile(scale_draws(model, posterior.points)[..., model.group_scales.start], [0.05, 0.95])
    if low > high / 10 or high > 0.15:
        return ()
    return (
        "The nuisance model finds little or no variation between clusters: that variance is near its boundary "
        "of zero. The standard errors do not rely on it.",
    )
