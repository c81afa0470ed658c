"""A hierarchy's posterior by ``pm.sample``, compiled once for all the folds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.guards import interruptible
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling import nuts, pymc_form
from bayesnuis.nuisance.sampling.coordinates import Coordinates
from bayesnuis.nuisance.sampling.posterior import Posterior, approximate, from_chains
from bayesnuis.work import ticking

# numba comes with PyMC's stack, and needs no C compiler.
DEFAULTS: dict[str, Any] = {
    "tune": 250,
    "chains": 2,
    "cores": 1,
    "target_accept": 0.9,
    "compile_kwargs": {"mode": "NUMBA"},
}


@dataclass
class _Compiled:
    """A model, and its log density with the gradient, once they have been made."""

    model: Any = None
    density: Any = None


@lru_cache(maxsize=16)
def _compiled(structure: str) -> _Compiled:
    return _Compiled()


def sample_by_pymc(model: Hierarchy, options: Mapping[str, Any], room: int, rng: np.random.Generator) -> Posterior:
    """``options`` go to ``pm.sample``.

    PyMC fixes the variables' sizes when it compiles, so the random effects are padded to ``room``, which is enough for
    any fold.
    """
    approximation, options = approximate(model), DEFAULTS | dict(options)
    columns, effects = model.matrix.shape[1], sum(int(codes.max()) + 1 for codes in model.groups.values())
    coordinates = Coordinates.of(approximation, columns + max(room, effects))
    data = pymc_form.model_data(model, coordinates, *approximation.normal())
    sizes = {"standard_scales": len(model.scale_priors), "standard_latent": len(coordinates.pull)}
    structure = (model.family, list(model.groups), sizes, data["observed"].dtype, pymc_form.other_priors(model))
    compiled = _compiled(repr((structure, options["compile_kwargs"])))

    starts = [{name: rng.uniform(-1, 1, size) for name, size in sizes.items()} for _ in range(options["chains"])]
    with compat.quiet(), interruptible():
        if compiled.model is None:
            compiled.model = pymc_form.sampling_model(model, data)
        compat.load("pymc").set_data(data, model=compiled.model)
        trace = _sample(compiled, starts, options, int(rng.integers(2**31)))

    draws, stats = trace["posterior"], trace["sample_stats"]
    values = np.dstack([draws["point"].values, draws["latent"].values[..., : columns + effects]])
    depth = stats["depth" if "depth" in stats else "tree_depth"]
    kept = {"diverging": stats["diverging"].values, "energy": stats["energy"].values, "depth": depth.values}
    diagnostics = replace(
        nuts.judge(values[..., : len(model.scale_priors) + columns], kept["diverging"]), sampler="pymc"
    )
    if diagnostics.trouble:
        remedy = '; raise "draws" or "target_accept" in sample, tighten the priors or simplify the formula'
        diagnostics = replace(diagnostics, trouble=diagnostics.trouble.partition(";")[0] + remedy)
    return from_chains(model, nuts.Chains(values, kept, diagnostics), rng)


def _sample(compiled: _Compiled, starts: list[dict], options: dict[str, Any], seed: int) -> Any:
    pm, model, arguments = compat.load("pymc"), compiled.model, dict(options)
    compile_kwargs = dict(arguments.pop("compile_kwargs"))
    shared = {"model": model, "random_seed": seed, "progressbar": False, "compute_convergence_checks": False}
    if arguments.setdefault("nuts_sampler", "pymc") != "pymc":  # PyMC compiles for these at every call
        with ticking("Sampling in PyMC", 1):
            return pm.sample(**shared, **arguments)

    point = starts[0]
    if compiled.density is None:
        with _uncompiled(), ticking("Compiling the PyMC model", 1):
            density = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, **compile_kwargs)
            density.set_extra_values(point)
            density(np.concatenate([np.ravel(point[variable.name]) for variable in model.value_vars]))
        compiled.density = density
    steps = arguments["chains"] * (arguments["tune"] + arguments["draws"])
    with _uncompiled(), ticking("Sampling in PyMC", steps) as tick:
        accept = arguments.pop("target_accept")
        step = pm.NUTS(model=model, logp_dlogp_func=compiled.density, initial_point=point, target_accept=accept)
        return pm.sample(step=step, initvals=starts, callback=lambda **_: tick(), **shared, **arguments)


@contextmanager
def _uncompiled() -> Iterator[None]:
    """Only the log density repays compiling. Constants, starting points and the recording of draws stay in Python."""
    with compat.load("pytensor").config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
