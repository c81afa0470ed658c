"""`Bayes` bound to a task: the basis, random effects and priors from which each fold's hierarchy is made."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.errors import show
from bayesnuis.nuisance.basis import Basis
from bayesnuis.nuisance.hierarchy import NOISE_SCALE, Block, FixedBlock, Hierarchy
from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.posterior import Posterior, sample_posterior, scale_draws
from bayesnuis.nuisance.priors import DEFAULT_INTERCEPT, ScalePrior, default_scale, read_priors
from bayesnuis.nuisance.settings import Bayes


class Regression:
    """Binding checks the formula and the priors. Without ``clustered``, the model has no random effects."""

    def __init__(self, settings: Bayes, task: Task, clustered: bool = True) -> None:
        self.settings, self.task, self._clustered = settings, task, clustered
        self.basis = Basis(task, settings.formula)
        layout = self.basis.layout
        names = ["intercept", *layout.fixed, *layout.learned, "formula", "cluster", "residual", "dispersion"]
        names += [block.name for block in self.basis.blocks]
        self._priors = read_priors(settings.priors, names, layout.fixed)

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
        scale_priors = {}
        for name in (*kinds, *groups, *NOISE_SCALE[family]):
            kind = kinds.get(name, name)
            prior = self._priors.get(name) or self._priors.get(kind)
            scale_priors[name] = prior if isinstance(prior, ScalePrior) else default_scale(kind, family)
        return Hierarchy(
            family,
            outcome,
            matrix,
            blocks,
            {name: codes.repeat(copies) for name, codes in groups.items()},
            self.task.strata[rows],
            self._priors.get("intercept", DEFAULT_INTERCEPT),
            scale_priors,
            [
                replace(block, sigma=prior.parameters["sigma"]) if (prior := self._priors.get(block.name)) else block
                for block in (*self.basis.fixed, *fixed)
            ],
        )

    def sample(self, model: Hierarchy, rng: np.random.Generator) -> Posterior:
        posterior = sample_posterior(model, self.settings.sampler, self.settings.draws, rng)
        remarks = tuple(self._remarks(model, posterior))
        return replace(posterior, diagnostics=replace(posterior.diagnostics, remarks=remarks))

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
        return {"cluster": cluster} | {k: v for k, v in finer.items() if clusters < len(np.unique(v)) < len(v)}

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
