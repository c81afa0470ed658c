"""`Bayes` bound to a task: the basis, random effects and priors from which each fold's hierarchy is made."""

from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.errors import choose, show
from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.model.basis import Basis
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Block, FixedBlock, Hierarchy
from bayesnuis.nuisance.model.priors import DEFAULT_INTERCEPT, Prior, default_scale, normal, read_priors, stretched
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.by_pymc import sample_by_pymc
from bayesnuis.nuisance.sampling.posterior import Posterior, sample_posterior, scale_draws

# While a fit is being checked, the arguments with which pm.sample replaces the sampler of every regression in it.
CHECKING: ContextVar[Mapping[str, Any] | None] = ContextVar("checking", default=None)


class Regression:
    """Binding checks the formula and the priors. Without ``clustered``, the model has no random effects."""

    def __init__(self, settings: Bayes, task: Task, clustered: bool = True) -> None:
        self.settings, self.task, self._clustered = settings, task, clustered
        self.basis = Basis(task, settings.formula)
        layout = self.basis.layout
        names = ["intercept", *layout.fixed, *layout.learned, "formula", "cluster", "residual", "dispersion"]
        names += [block.name for block in self.basis.blocks]
        self._priors = read_priors(settings.priors, names, layout.fixed)
        for name in settings.scale if isinstance(settings.scale, Mapping) else ():
            choose("A key of scale", name, list(dict.fromkeys(names)))
        self._stretched: dict[str, Prior] = {}
        for name, prior in self._priors.items():
            self._prior(name, name.partition("[")[0], prior)

    @property
    def terms(self) -> str:
        """For descriptions."""
        formula = self.settings.formula
        return self.basis.layout.description if formula is None else f"the formula {show(formula)}"

    def matrix(self, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        return self.basis.matrix(rows, self.basis.layout.regressors(self.task.treatment_at(rows, treatment)))

    def hierarchy(
        self,
        family: str,
        outcome: np.ndarray,
        matrix: Any,
        rows: np.ndarray,
        fixed: Sequence[FixedBlock] = (),
        blocks: Sequence[Block] = (),
    ) -> Hierarchy:
        """The model of these ``rows``, each of which may stand for several of the matrix's.

        ``fixed`` and ``blocks`` follow those of the basis.
        """
        copies = len(outcome) // len(rows)
        groups = {name: np.unique(codes, return_inverse=True)[1] for name, codes in self._groups(rows).items()}
        blocks = [*self.basis.blocks, *blocks]
        kinds = {block.name: block.kind for block in blocks}
        scale_priors: dict[str, Any] = {}
        for name in (*kinds, *groups, *NOISE_SCALE[family]):
            kind = kinds.get(name, name)
            default = default_scale(kind, family, self.basis.layout.scales.get(kind))
            scale_priors[name] = self._prior(name, kind, default)
        return Hierarchy(
            family,
            outcome,
            matrix,
            blocks,
            {name: codes.repeat(copies) for name, codes in groups.items()},
            self.task.strata[rows],
            self._prior("intercept", "intercept", DEFAULT_INTERCEPT),
            scale_priors,
            [
                replace(block, sigma=self._prior(block.name, block.name, normal(block.sigma)).parameters["sigma"])
                for block in (*self.basis.fixed, *fixed)
            ],
        )

    def sample(self, model: Hierarchy, rng: np.random.Generator) -> Posterior:
        settings = self.settings
        if settings.sampler == "pymc":
            posterior = self._by_pymc(model, settings.sample or {}, rng)
        else:
            posterior = sample_posterior(model, settings.sampler, settings.draws, rng)
            if (options := CHECKING.get()) is not None:
                # The generator has moved just as in the fit being checked, so all its other random choices recur.
                posterior = self._by_pymc(model, options, np.random.default_rng(posterior.seed))
        remarks = tuple(self._remarks(model, posterior))
        kinds = {block.name: block.kind for block in model.blocks}
        names = ["intercept", *(block.name for block in model.fixed), *(kinds.get(k, k) for k in model.scale_priors)]
        diagnostics = replace(posterior.diagnostics, remarks=remarks, priors=tuple(dict.fromkeys(names)))
        return replace(posterior, diagnostics=diagnostics)

    def labels(self, train: np.ndarray) -> dict[str, list]:
        """The members of each group of random effects."""
        task, labels = self.task, {}
        for name, codes in self._groups(train).items():
            first = train[np.unique(codes, return_index=True)[1]]
            own, clusters = (
                task.cluster.labels[task.cluster.codes[first]],
                task.cluster.texts(task.cluster.codes[first]),
            )
            within = {"cluster": None, "cluster_period": task.period, "individual": task.person}[name]
            if within is None:
                labels[name] = own.tolist() if own.dtype.kind in "iuf" else clusters
            else:
                labels[name] = [f"{a}, {b}" for a, b in zip(clusters, within.texts(within.codes[first]), strict=True)]
        return labels

    def _by_pymc(self, model: Hierarchy, options: Mapping[str, Any], rng: np.random.Generator) -> Posterior:
        room = sum(len(np.unique(codes)) for codes in self._groups(np.arange(len(self.task.outcome))).values())
        return sample_by_pymc(model, {"draws": self.settings.draws, **options}, room, rng)

    def _prior(self, name: str, kind: str, default: Prior) -> Prior:
        """The user's for this block or its kind, or else the default; stretched as they ask."""
        scale, given = self.settings.scale, self._priors.get(name) or self._priors.get(kind)
        factor = scale.get(name, scale.get(kind, 1)) if isinstance(scale, Mapping) else scale
        if given is not None and name not in self._stretched:  # tabulating a density is slow
            self._stretched[name] = stretched(name, given, factor)
        return self._stretched.get(name) or stretched(name, default, factor)

    def _groups(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Codes for the clusters, and for the random effects that differ both from them and from the rows."""
        if not self._clustered:
            return {}
        task, finer = self.task, {}
        cluster = task.cluster.codes[rows]
        if task.period is not None:
            finer["cluster_period"] = cluster * len(task.period.labels) + task.period.codes[rows]
        if task.person is not None:
            finer["individual"] = task.person.codes[rows]
        clusters = len(np.unique(cluster))
        most = len(rows) - (task.counted is None)  # a row of many events can show an effect of its own
        return {"cluster": cluster} | {k: v for k, v in finer.items() if clusters < len(np.unique(v)) <= most}

    def _remarks(self, model: Hierarchy, posterior: Posterior) -> Iterator[str]:
        role = self.task.role
        present = {"intercept", *model.scale_priors, *(b.kind for b in model.blocks), *(b.name for b in model.fixed)}
        for name in self._priors:
            if name not in present:
                yield f"The prior {show(name)} was not used in the {role} model, which has no such term."
        if self.basis.omitted:
            yield (
                f"To keep the {role} model small, it leaves out these blocks: {', '.join(self.basis.omitted)}. "
                "Choose its terms yourself with bn.Bayes(formula=...)."
            )
        if model.groups:
            scales = scale_draws(model, posterior.points)[..., model.group_scales.start]
            low, high = np.quantile(scales, [0.05, 0.95])
            if low <= high / 10 and high <= 0.15:
                yield (
                    f"The {role} model finds little or no variation between clusters: that variance is near its "
                    "boundary of zero." + ("" if role == "propensity" else " The standard errors do not rely on it.")
                )
