"""``bn.Bayes``: the settings of a Bayesian nuisance model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesnuis.errors import DataError, choose, is_number, show, whole_number
from bayesnuis.nuisance.model.families import FAMILIES


@dataclass(frozen=True)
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
    sampler : {"auto", "nuts"}
        ``"auto"`` integrates coefficients and random effects out and importance-samples the scales,
        turning to NUTS if the weights are unreliable. ``"nuts"`` always runs MCMC on the exact posterior.
    formula : str, optional
        A formulaic right-hand side in the covariates and the period, in place of the default basis.
        It is evaluated as Python code.
    family : {"gaussian", "binary", "count", "ordinal"}, or a dict of them by column, optional
        Chosen from the outcome unless given. Counts are negative binomial, and only `pairwise` has ordinal models.
    draws : int
        Importance draws per round, or NUTS draws in each of two chains.
    scale : float, or dict by prior
        Stretches every prior, or those named, by this factor.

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

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, ("auto", "nuts"))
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
