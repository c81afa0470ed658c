"""``bn.Bayes``: the settings of a Bayesian nuisance model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from importlib.util import find_spec
from typing import Any

from bayesnuis.errors import DataError, choose, is_number, show, whole_number
from bayesnuis.nuisance.model.families import FAMILIES

_COUNTS = {"draws": 20, "tune": 20, "chains": 2, "cores": 1}  # the least of each


@dataclass(frozen=True, repr=False)
class Bayes:
    """A hierarchical nuisance model whose posterior mean enters the estimating equation.

    It has the random effects and the terms that suit the analysis, by default with splines and
    interactions. Each block of terms has its own learned scale.
    In a randomised trial a poor model or prior costs precision, not validity.

    Parameters
    ----------
    priors : dict, optional
        Names mapped to a PyMC distribution and its parameters, on the standardised scale (the link scale
        for binary and count outcomes). ``"intercept"``, and any block whose scale is not learned, must be
        Normal; every other name is a standard deviation, by default half-normal.
    sampler : {"auto", "nuts", "pymc"}
        ``"auto"`` integrates coefficients and random effects out and importance-samples the scales,
        turning to NUTS if the weights are unreliable. ``"nuts"`` always runs MCMC on the exact posterior.
        Both evaluate our own NumPy densities. ``"pymc"`` builds each fold's ``pm.Model`` and calls ``pm.sample``.
    formula : str, optional
        A formulaic right-hand side in the covariates and the period, in place of the default basis.
        It is evaluated as Python code.
    family : {"gaussian", "binary", "count", "ordinal"}, or a dict of them by column, optional
        Chosen from the outcome unless given. Counts are negative binomial, and only `pairwise` has ordinal models.
    draws : int
        Importance draws per round, or NUTS draws in each of two chains.
    scale : float, or dict by prior
        Stretches every prior, or those named, by this factor.
    sample : dict, optional
        With ``sampler="pymc"``, arguments for ``pm.sample``: ``draws``, ``tune``, ``chains``, ``cores``,
        ``target_accept``, ``nuts_sampler`` and ``compile_kwargs``.

    Examples
    --------
    >>> Bayes(priors={"cluster": {"dist": "Exponential", "lam": 2}}, formula="bs(age, df=5) + sex").sampler
    'auto'
    """

    priors: Mapping[str, Mapping[str, Any]] | None = None
    sampler: str = "auto"
    formula: str | None = None
    family: str | Mapping[str, str] | None = None
    draws: int = 500
    scale: float | Mapping[str, float] = 1.0
    sample: Mapping[str, Any] | None = None

    def __repr__(self) -> str:
        """A study's checkpoint knows its analyses by this text, so an unused ``sample`` stays out of it."""
        names = [field.name for field in fields(self) if field.name != "sample" or self.sample is not None]
        return f"Bayes({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, ("auto", "nuts", "pymc"))
        if self.sample is not None:
            if self.sampler != "pymc":
                raise DataError('sample holds arguments for pm.sample. Give sampler="pymc" too, or leave it out.')
            object.__setattr__(self, "sample", read_sample(self.sample))
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 100))
        for family in self.family.values() if isinstance(self.family, Mapping) else [self.family or "gaussian"]:
            choose("family", family, (*FAMILIES, "ordinal"))
        for factor in self.scale.values() if isinstance(self.scale, Mapping) else [self.scale]:
            if not is_number(factor) or not 1e-3 <= factor <= 1e3:
                raise DataError(f"scale={show(factor)} is out of range. Give a factor from 0.001 to 1000.")
        if self.formula is not None and not isinstance(self.formula, str):
            raise DataError(f'formula={show(self.formula)} must be text, such as "age + sex".')

    def _family_of(self, name: str, outcomes: Sequence[str]) -> str | None:
        """The family asked for one of the analysis's ``outcomes``."""
        if not isinstance(self.family, Mapping):
            return self.family
        for key in self.family:
            choose("A key of family", key, outcomes)
        return self.family.get(name)


def read_sample(given: object) -> dict[str, Any]:
    """The user's arguments for ``pm.sample``."""
    if not isinstance(given, Mapping):
        raise DataError(f'sample={show(given)} must map arguments of pm.sample to values, such as {{"draws": 1000}}.')
    for key in given:
        choose("A key of sample", key, (*_COUNTS, "target_accept", "nuts_sampler", "compile_kwargs"))
    if not is_number(accept := given.get("target_accept", 0.9)) or not 0 < accept < 1:
        raise DataError(f"target_accept={show(accept)} is out of range. Give a number above 0 and below 1.")
    engine = choose("nuts_sampler", given.get("nuts_sampler", "pymc"), ("pymc", "nutpie", "numpyro", "blackjax"))
    if find_spec(engine) is None:
        raise DataError(f"nuts_sampler={show(engine)} is not installed. Install it, or leave it out.")
    if not isinstance(given.get("compile_kwargs", {}), Mapping):
        raise DataError(f'compile_kwargs={show(given["compile_kwargs"])} must be a dict, such as {{"mode": "NUMBA"}}.')
    return dict(given) | {key: whole_number(key, given[key], least) for key, least in _COUNTS.items() if key in given}
