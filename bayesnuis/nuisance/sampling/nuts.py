"""NUTS, by nutpie, on a log density written in NumPy. Nothing is compiled."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.interface import Diagnostics

CHAINS = 2
_TUNE = 250

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Chains:
    """``draws`` has shape (chains, draws, values); each entry of ``stats`` has shape (chains, draws)."""

    draws: np.ndarray
    stats: dict[str, np.ndarray]
    diagnostics: Diagnostics


def sample(
    density: Density,
    dimension: int,
    keep: Callable[[np.ndarray], np.ndarray],
    watched: int,
    draws: int,
    rng: np.random.Generator,
) -> Chains:
    """Sample a density that is roughly standard normal, and record ``keep`` of each position.

    If the first ``watched`` values mix poorly, it starts again with chains three times as long.
    """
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
    for length in (1, 3):
        options = {"tune": length * _TUNE, "draws": length * draws, "seed": int(rng.integers(2**31))}
        with compat.quiet():
            # Left to wait by itself, nutpie answers Ctrl-C with the draws so far.
            running = nutpie.sample(
                target, chains=CHAINS, cores=1, target_accept=0.85, save_warmup=False, progress_bar=False,
                blocking=False, **options,
            )  # fmt: skip
            try:
                trace = running.wait()
            except BaseException:
                with suppress(Exception):
                    running.cancel()
                raise
        values = trace["posterior"]["kept"].values
        stats = {name: trace["sample_stats"][name].values for name in ("diverging", "energy", "depth")}
        diagnostics = judge(values[..., :watched], stats["diverging"])
        if not diagnostics.trouble:
            break
    return Chains(values, stats, diagnostics)


def judge(draws: np.ndarray, diverging: np.ndarray) -> Diagnostics:
    r_hat, ess, tail = compat.chain_diagnostics(draws)
    trouble = ""
    if not (r_hat <= 1.05 and min(ess, 2 * tail) >= 100 and diverging.mean() <= 0.01):
        trouble = (
            f"NUTS mixed poorly (R-hat {r_hat:.2f}, ESS {ess:.0f}, tail ESS {tail:.0f}, {diverging.sum()} "
            "divergences); raise bn.Bayes(draws=...), tighten the priors or simplify the formula"
        )
    return Diagnostics("nuts", r_hat, ess, tail, int(diverging.sum()), trouble=trouble)
