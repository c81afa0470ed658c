"""The user's own PyMC model, given as a function of features, outcome and cluster that builds it.

It is built once on the training rows and sampled, and again on the rows to predict. There, every variable with a
value per cluster or per row is drawn afresh given the rest, and the rest come from the posterior.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.interface import Draws, Examples, Fit
from bayesnuis.nuisance.sampling import nuts

_DRAWS, _FOR_MEANS = 500, 250
_CONTRACT = "a function of (x, y, cluster) that returns a pm.Model"


def check_builder(given: Any, argument: str) -> None:
    try:
        inspect.signature(given).bind(None, None, None)
    except (TypeError, ValueError):
        raise DataError(f"{argument} must be {_CONTRACT}, since the model is built again for each fold.") from None


@dataclass(frozen=True)
class _State:
    draws: Draws
    placeholder: Any  # one row's outcome, to stand in for those of new rows
    clusters: int
    rows: int
    seed: int


class OwnModel:
    """``outcomes`` names the observed variables to draw; without them, a mean is predicted."""

    description, classifier = "your own PyMC model", False

    def __init__(self, builder: Callable, outcomes: Sequence[str] = ()) -> None:
        self._builder, self._outcomes = builder, outcomes

    def model(self, examples: Examples) -> Any:
        cluster = pd.Categorical.from_codes(examples.cluster.codes, examples.cluster.labels)
        return self._build(examples.features, examples.outcome, cluster)

    def posterior(self, fit: Fit) -> Draws:
        if not isinstance(fit.state, _State):
            raise DataError(
                "The clusters outside this fold have no cases, so no model was fitted. Choose another fold."
            )
        return fit.state.draws

    def fit(self, examples: Examples, rng: np.random.Generator) -> Fit:
        model, seed = self.model(examples), int(rng.integers(2**31))
        self._check_rowwise(model, examples)
        options = {"draws": _DRAWS, "tune": _DRAWS, "chains": nuts.CHAINS, "cores": 1, "target_accept": 0.9}
        with compat.quiet():
            trace = compat.load("pymc").sample(
                model=model, nuts_sampler="nutpie", random_seed=seed, progressbar=False, **options
            )
        draws = _as_draws(trace, model)
        free = [
            draws.groups["posterior"][variable.name].reshape(nuts.CHAINS, _DRAWS, -1) for variable in model.free_RVs
        ]
        values = np.dstack([own[..., :20] for own in free])
        diagnostics = nuts.judge(
            values[..., np.ptp(values, axis=(0, 1)) > 0], draws.groups["sample_stats"]["diverging"]
        )
        if diagnostics.trouble:
            trouble = diagnostics.trouble.partition(";")[0] + "; tighten your model's priors or reparametrise it"
            diagnostics = replace(diagnostics, trouble=trouble)
        state = _State(draws, examples.outcome[:1], len(examples.cluster), len(examples.features), seed)
        return Fit(state, self.description, diagnostics)

    def predict(self, fit: Fit, features: pd.DataFrame) -> np.ndarray:
        """All rows share one new cluster's draws, so that predictions are smooth in the features."""
        return self._forward(fit.state, features, _FOR_MEANS, shared=True)[0]

    def draws(self, fit: Fit, features: pd.DataFrame, count: int) -> np.ndarray:
        """Of shape (outcomes, draws, rows)."""
        return self._forward(fit.state, features, count, shared=False)

    def _build(self, features: pd.DataFrame, outcome: Any, cluster: pd.Categorical) -> Any:
        pm = compat.load("pymc")
        with compat.quiet():
            model = self._builder(features.copy(), outcome.copy(), cluster)
        if not isinstance(model, pm.Model):
            raise DataError(f"Your model's function returned a {type(model).__name__}. It must be {_CONTRACT}.")
        return model

    def _targets(self, model: Any) -> list:
        observed = {variable.name: variable for variable in model.observed_RVs}
        if not self._outcomes and "mean" in model.named_vars:
            return [model["mean"]]
        if len(observed) == 1 and len(self._outcomes) <= 1:
            return list(observed.values())
        if self._outcomes and all(name in observed for name in self._outcomes):
            return [observed[name] for name in self._outcomes]
        wanted = (
            f"one named for each of {listing(self._outcomes)}" if self._outcomes else 'a Deterministic named "mean"'
        )
        raise DataError(f"Your model's observed variables are {listing(observed) or 'none'}. Give it {wanted}.")

    def _check_rowwise(self, model: Any, examples: Examples) -> None:
        """A row's prediction must not depend on the other rows, since those change between fitting and predicting."""
        rows = np.arange(0, len(examples.features), 2)
        cluster = pd.Categorical.from_codes(examples.cluster.codes[rows], examples.cluster.labels)
        half = self._build(examples.features.iloc[rows].reset_index(drop=True), _take(examples.outcome, rows), cluster)
        shapes, rng, values = _shapes(model), np.random.default_rng(0), []
        if shapes != _shapes(half):  # there is a variable per row, so the two cannot share one point
            return
        point = [rng.uniform(0.1, 0.3, shapes[v.name]).astype(v.dtype) for v in model.free_RVs]
        for own in (model, half):
            parts = [
                p
                for t in self._targets(own)
                for p in (
                    t.owner.op.dist_params(t.owner)
                    if t in own.observed_RVs and hasattr(t.owner.op, "dist_params")
                    else [t] * (t not in own.observed_RVs)
                )
            ]
            with compat.quiet(), np.errstate(all="ignore"):
                values.append(_function(own.free_RVs, parts, 0)(*point))
        for whole, part in zip(*values, strict=True):
            if np.shape(whole)[:1] == (len(examples.features),) and not np.allclose(whole[rows], part, equal_nan=True):
                raise DataError(
                    "Your model's prediction for a row depends on y or on the other rows, as when it standardises x. "
                    "Use fixed constants, or prepare such columns in the table."
                )

    def _forward(self, state: _State, features: pd.DataFrame, count: int, shared: bool) -> np.ndarray:
        # Unlike the training rows and clusters in number, so that no fitted effect can be borrowed by position.
        rows = np.arange(len(features) + (len(features) == state.rows)) % len(features)
        clusters = state.clusters + 1
        cluster = pd.Categorical.from_codes(rows % (1 if shared else clusters), range(clusters))
        model = self._build(features.iloc[rows].reset_index(drop=True), _take(state.placeholder, 0 * rows), cluster)
        posterior, fitted = state.draws.groups["posterior"], []
        for variable, shape in zip(model.free_RVs, _shapes(model).values(), strict=True):
            before = posterior[variable.name].shape[2:] if variable.name in posterior else None
            if shape == before:
                fitted.append(variable)
            elif before is None or not all(
                a == b or b in (clusters, len(rows)) for a, b in zip(before, shape, strict=True)
            ):
                raise DataError(
                    f"Your model's variable {show(variable.name)} changes with the data. Its size may depend only on "
                    "the columns of x, on cluster.categories or on the number of rows."
                )
        flat = [np.concatenate(posterior[variable.name]) for variable in fitted]
        with compat.quiet():
            function = _function(fitted, self._targets(model), state.seed)
            places = np.arange(count) * nuts.CHAINS * _DRAWS // count
            results = (
                np.array([np.broadcast_to(v, len(rows)) for v in function(*(own[p] for own in flat))], float)
                for p in places
            )
            values = sum(results) / count if shared else np.stack(list(results), axis=1)
        return np.asarray(values)[..., : len(features)]


def _function(inputs: list, outputs: list, seed: int) -> Callable:
    options = {"random_seed": seed, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    return compat.load("pymc.pytensorf").compile(inputs, outputs, **options)


def _shapes(model: Any) -> dict[str, tuple[int, ...]]:
    with compat.quiet():
        shapes = model.eval_rv_shapes()
    return {variable.name: tuple(map(int, shapes[variable.name])) for variable in model.free_RVs}


def _take(outcome: Any, rows: np.ndarray) -> Any:
    return outcome.iloc[rows].reset_index(drop=True) if isinstance(outcome, pd.DataFrame) else outcome[rows]


def _as_draws(trace: Any, model: Any) -> Draws:
    """The free variables, and those derived from them that are not as long as the table."""
    result, free = Draws({}, {}, {}), {variable.name for variable in model.free_RVs}
    for group in ("posterior", "sample_stats", "observed_data"):
        for name, values in trace[group].data_vars.items() if group in compat.group_names(trace) else ():
            wanted = name in ("diverging", "energy", "depth") if group == "sample_stats" else not name.endswith("__")
            if wanted and (name != "mean" or name in free):
                result.groups.setdefault(group, {})[name] = values.values
                result.dims[name] = [dim for dim in values.dims if dim not in ("chain", "draw")]
                result.coords.update({dim: values[dim].values.tolist() for dim in result.dims[name]})
    return result
