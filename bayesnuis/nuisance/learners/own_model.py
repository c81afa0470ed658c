"""The user's own PyMC model, given as a function of features, outcome and cluster that builds it.

It is built once on the training rows and sampled, and again on the rows to predict. There, every variable with a
value per cluster or per row is drawn afresh given the rest, and the rest come from the posterior.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.guards import interruptible
from bayesnuis.nuisance.interface import Draws, Examples, Fit
from bayesnuis.nuisance.sampling import nuts
from bayesnuis.tables.table import take_rows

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
        with compat.quiet(), interruptible():
            trace = compat.load("pymc").sample(
                model=model, nuts_sampler="nutpie", random_seed=seed, progressbar=False, **options
            )
        draws = as_draws(trace, model)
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
        return (
            np.asarray(sum(means for (means,) in self._forward(fit.state, features, _FOR_MEANS, one_cluster=True)))
            / _FOR_MEANS
        )

    def draws(self, fit: Fit, features: pd.DataFrame, count: int) -> np.ndarray:
        """Of shape (outcomes, draws, rows)."""
        return np.stack(list(self._forward(fit.state, features, count, one_cluster=False)), axis=1)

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
        """A row's prediction must not depend on the other rows, since those change between fitting and predicting.

        So the model is built again on every other row, and the two must agree on those rows at one arbitrary point.
        """
        rows = np.arange(0, len(examples.features), 2)
        cluster = pd.Categorical.from_codes(examples.cluster.codes[rows], examples.cluster.labels)
        half = self._build(_take(examples.features, rows), _take(examples.outcome, rows), cluster)
        shapes, half_shapes, rng = _shapes(model), _shapes(half), np.random.default_rng(0)
        if list(shapes) != list(half_shapes):  # predicting will refuse it
            return
        point = [rng.uniform(0.1, 0.3, shapes[variable.name]).astype(variable.dtype) for variable in model.free_RVs]
        half_point = [_cut_to(shape, own, rows) for shape, own in zip(half_shapes.values(), point, strict=True)]
        if list(map(np.shape, half_point)) != list(half_shapes.values()):
            return

        per_row = [name for name in shapes if shapes[name] != half_shapes[name]]
        evaluated = self._evaluate(model, point, per_row), self._evaluate(half, half_point, per_row)
        for in_whole, in_half in zip(*evaluated, strict=True):
            expected = _cut_to(np.shape(in_half), in_whole, rows)
            if np.shape(in_whole) != np.shape(in_half) == expected.shape and not np.allclose(
                expected, in_half, equal_nan=True
            ):
                raise DataError(
                    "Your model's prediction for a row depends on y or on the other rows, as when it standardises x. "
                    "Use fixed constants, or prepare such columns in the table."
                )

    def _evaluate(self, model: Any, point: list[np.ndarray], per_row: list[str]) -> list[np.ndarray]:
        """What decides the predictions, at these values of the free variables.

        That is a mean or an outcome's parameters, and the parameters of the variables that have a value ``per_row``.
        """
        targets = self._targets(model)
        deciding = [target for target in targets if target not in model.observed_RVs]
        for variable in [*(own for own in targets if own in model.observed_RVs), *(model[name] for name in per_row)]:
            if hasattr(variable.owner.op, "dist_params"):
                deciding.extend(variable.owner.op.dist_params(variable.owner))
        with compat.quiet(), np.errstate(all="ignore"):
            return _function(model.free_RVs, deciding, seed=0)(*point)

    def _forward(self, state: _State, features: pd.DataFrame, count: int, one_cluster: bool) -> Iterator[np.ndarray]:
        """For ``count`` evenly spaced posterior draws, the targets for new rows, of shape (targets, rows)."""
        # The new model has other numbers of rows and clusters than the fitted one, so that a variable with a value
        # for each shows itself by its shape, and no fitted effect can be borrowed by position.
        rows = np.arange(len(features))
        if len(rows) == state.rows:
            rows = np.append(rows, 0)
        clusters = state.clusters + 1
        codes = np.zeros_like(rows) if one_cluster else rows % clusters
        outcome = _take(state.placeholder, np.zeros_like(rows))
        model = self._build(_take(features, rows), outcome, pd.Categorical.from_codes(codes, range(clusters)))

        posterior = state.draws.groups["posterior"]
        fitted = _fitted_variables(model, posterior, new_sizes=(clusters, len(rows)))
        draws = [np.concatenate(posterior[variable.name]) for variable in fitted]
        with compat.quiet():
            targets_given = _function(fitted, self._targets(model), state.seed)
        for place in np.arange(count) * nuts.CHAINS * _DRAWS // count:
            with compat.quiet():
                targets = targets_given(*(values[place] for values in draws))
            yield np.array([np.broadcast_to(target, len(rows))[: len(features)] for target in targets], dtype=float)


def _cut_to(shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows of the values, along each axis that is that much shorter in ``shape``."""
    for axis, (wanted, length) in enumerate(zip(shape, np.shape(values), strict=False)):
        if wanted == len(rows) != length and length > rows[-1]:
            values = values.take(rows, axis=axis)
    return np.asarray(values)


def _fitted_variables(model: Any, posterior: Mapping[str, np.ndarray], new_sizes: tuple[int, int]) -> list:
    """The free variables that have kept their shape. The others must have changed only to one of ``new_sizes``."""
    fitted, shapes = [], _shapes(model)
    for variable in model.free_RVs:
        now = shapes[variable.name]
        before = posterior[variable.name].shape[2:] if variable.name in posterior else None
        if now == before:
            fitted.append(variable)
        elif before is None or any(new not in (old, *new_sizes) for old, new in zip(before, now, strict=True)):
            raise DataError(
                f"Your model's variable {show(variable.name)} changes with the data. Its size may depend only on "
                "the columns of x, on cluster.categories or on the number of rows."
            )
    return fitted


def _function(inputs: list, outputs: list, seed: int) -> Callable:
    options = {"random_seed": seed, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    return compat.load("pymc.pytensorf").compile(inputs, outputs, **options)


def _shapes(model: Any) -> dict[str, tuple[int, ...]]:
    with compat.quiet():
        shapes = model.eval_rv_shapes()
    return {variable.name: tuple(map(int, shapes[variable.name])) for variable in model.free_RVs}


def _take(values: Any, rows: np.ndarray) -> Any:
    return take_rows(values, rows) if isinstance(values, pd.DataFrame) else values[rows]


def as_draws(trace: Any, model: Any) -> Draws:
    """The free variables, and those derived from them that are not as long as the table."""
    result, free = Draws({}, {}, {}), {variable.name for variable in model.free_RVs}

    def wanted(group: str, name: str) -> bool:
        if group == "sample_stats":
            return name in ("diverging", "energy", "depth")
        transformed = name.endswith("__")
        return not transformed and (name != "mean" or name in free)

    for group in ("posterior", "sample_stats", "observed_data"):
        if group not in compat.group_names(trace):
            continue
        for name, values in trace[group].data_vars.items():
            if wanted(group, name):
                result.groups.setdefault(group, {})[name] = values.values
                result.dims[name] = [dim for dim in values.dims if dim not in ("chain", "draw")]
                result.coords.update({dim: values[dim].values.tolist() for dim in result.dims[name]})
    return result
