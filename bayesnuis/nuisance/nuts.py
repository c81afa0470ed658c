"""NUTS, by nutpie, on a log density written in NumPy. Nothing is compiled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesnuis.nuisance import compat

CHAINS = 2
_TUNE = 250

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Chains:
    """``draws`` has shape (chains, draws, values); each entry of ``stats`` has shape (chains, draws)."""

    draws: np.ndarray
    stats: dict[str, np.ndarray]


def sample(
    density: Density, dimension: int, keep: Callable[[np.ndarray], np.ndarray], draws: int, rng: np.random.Generator
) -> Chains:
    """Sample a density that is roughly standard normal, and record ``keep`` of each position."""
    nutpie, from_pyfunc = compat.load("nutpie"), compat.load("nutpie.compiled_pyfunc").from_pyfunc

    def safe(position: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = density(position)
        return float(value), gradient

    target = from_pyfunc(
        dimension,
        lambda: safe,
        lambda *_: lambda position: {"kept": keep(position).copy()},
        [np.dtype("float64")],
        [keep(np.zeros(dimension)).shape],
        ["kept"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, dimension),
    )
    with compat.quiet():
        trace = nutpie.sample(
            target,
            chains=CHAINS,
            cores=1,
            tune=_TUNE,
            draws=draws,
            seed=int(rng.integers(2**31)),
            target_accept=0.85,
            save_warmup=False,
            progress_bar=False,
        )
    stats = {name: trace["sample_stats"][name].values for name in ("diverging", "energy", "depth")}
    return Chains(trace["posterior"]["kept"].values, stats)
