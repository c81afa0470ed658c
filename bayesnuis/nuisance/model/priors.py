"""Named priors, given as plain data: ``{"cluster": {"dist": "Exponential", "lam": 2}}``."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from bayesnuis.errors import DataError, listing, show, suggestion
from bayesnuis.nuisance import compat

_EXAMPLE = '{"dist": "HalfNormal", "sigma": 0.5}'
# For each distribution, the power of a stretch by which each parameter is multiplied; and what PyMC assumes unstated.
_STRETCHES: dict[str, tuple[dict[str, int], dict[str, float]]] = {
    "Normal": ({"sigma": 1}, {}),
    "HalfNormal": ({"sigma": 1, "tau": -2}, {"sigma": 1}),
    "HalfStudentT": ({"sigma": 1, "lam": -2}, {"sigma": 1}),
    "HalfCauchy": ({"beta": 1}, {}),
    "Exponential": ({"lam": -1, "scale": 1}, {"lam": 1}),
    "Gamma": ({"beta": -1, "mu": 1, "sigma": 1}, {}),
    "InverseGamma": ({"beta": 1, "mu": 1, "sigma": 1}, {"beta": 1}),
    "Weibull": ({"beta": 1}, {}),
    "Uniform": ({"upper": 1, "lower": 1}, {"upper": 1}),
    "TruncatedNormal": ({"sigma": 1, "tau": -2, "mu": 1, "lower": 1, "upper": 1}, {"sigma": 1}),
}
_GRID = np.linspace(-16, 8, 961)


@dataclass(frozen=True)
class Prior:
    """A PyMC distribution's name and parameters."""

    dist: str
    parameters: Mapping[str, float]

    def variable(self, name: str, **options: Any) -> Any:
        """Add it to the current PyMC model."""
        return getattr(compat.load("pymc"), self.dist)(name, **self.parameters, **options)


@dataclass(frozen=True)
class ScalePrior(Prior):
    """A prior for a standard deviation, with its density on an unconstrained line.

    The line is log(scale - lower), or a logit if the prior has an upper bound. PyMC's own log density
    is tabulated on it once, so samplers need no compiled graph. The half-normal is written out
    instead, which spares a default analysis the import of PyMC.
    """

    table: CubicSpline | None = field(default=None, compare=False, repr=False)

    @property
    def bounds(self) -> tuple[float, float]:
        return max(self.parameters.get("lower", 0), 0), self.parameters.get("upper", np.inf)

    def scale(self, x: Any) -> tuple[Any, Any]:
        """The scale at ``x``, and the derivative of its logarithm."""
        lower, upper = self.bounds
        if np.isinf(upper):
            excess = np.exp(x)
            return lower + excess, excess / (lower + excess)
        excess = (upper - lower) * expit(x)
        return lower + excess, excess * expit(-x) / (lower + excess)

    def log_density(self, x: float) -> tuple[float, float]:
        """Up to a constant, with its derivative. The change of variable is included."""
        if self.table is None:
            return log_half_normal(x, self.parameters.get("sigma", 1))
        inside = min(max(x, _GRID[0]), _GRID[-1])
        slope = float(self.table(inside, 1))
        return float(self.table(inside)) + slope * (x - inside), slope


def log_half_normal(x: Any, sigma: Any) -> tuple[Any, Any]:
    """The log density of x, the logarithm of a half-normal variable, and its derivative."""
    square = np.exp(2 * x) / sigma**2
    return x - square / 2, 1 - square


def normal(sigma: float) -> Prior:
    return Prior("Normal", {"mu": 0.0, "sigma": sigma})


DEFAULT_INTERCEPT = normal(2.5)
DEFAULT_SCALE = ScalePrior("HalfNormal", {"sigma": 1.0})


def default_scale(kind: str, family: str, sigma: float | None = None) -> ScalePrior:
    """On a link scale, a wide prior on each of many blocks makes wild predictions.

    Under the log link, HalfNormal(1) would even give a new cluster an infinite posterior mean.
    """
    if sigma is not None:  # the layout's own, in outcome SDs, of which a unit of log odds is about a half
        return ScalePrior("HalfNormal", {"sigma": sigma * (2 if family in ("binary", "binomial") else 1)})
    if family != "gaussian" and (kind == "products" or "_by_" in kind):
        return ScalePrior("HalfNormal", {"sigma": 0.25})
    return ScalePrior("HalfNormal", {"sigma": 0.5}) if family == "count" and kind != "dispersion" else DEFAULT_SCALE


def read_priors(given: object, names: Iterable[str], fixed: Collection[str] = ()) -> dict[str, Prior]:
    """Check the user's priors against the ``names`` that the model has.

    Those of the intercept and of the ``fixed`` names are for coefficients, and the rest for scales.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DataError(f'priors={show(given)} must map names to priors, such as {{"cluster": {_EXAMPLE}}}.')
    known = list(dict.fromkeys(names))
    priors = {}
    for name, spec in given.items():
        if name not in known:
            raise DataError(
                f"priors names {show(name)}, which this model does not have.{suggestion(name, known)} "
                f"Its priors are {listing(known, most=40)}."
            )
        prior = _parse(name, spec)
        priors[name] = _normal(name, prior) if name == "intercept" or name in fixed else _scale(name, prior)
    return priors


def stretched(name: str, prior: Prior, factor: float) -> Prior:
    """The prior of ``factor`` times the variable or, for a normal one, of that times its distance from the mean."""
    given = dict(prior.parameters)
    if factor == 1:
        return prior
    if prior.dist == "LogNormal":
        return _scale(name, Prior(prior.dist, given | {"mu": given.get("mu", 0) + np.log(factor)}))
    if prior.dist not in _STRETCHES:
        raise DataError(
            f"The prior {show(name)} is {prior.dist}, which cannot be rescaled. Give each version of it in priors, or "
            f"use one of {listing(['LogNormal', *_STRETCHES], most=12, quote=False)}."
        )
    powers, unstated = _STRETCHES[prior.dist]
    if "lower" in powers:
        given = ({} if "tau" in given else unstated) | given
    elif not given.keys() & powers:
        given |= unstated
    result = Prior(prior.dist, {key: value * factor ** powers.get(key, 0) for key, value in given.items()})
    return _scale(name, result) if isinstance(prior, ScalePrior) else result


def _parse(name: str, spec: object) -> Prior:
    if not isinstance(spec, Mapping) or not isinstance(spec.get("dist"), str):
        raise DataError(
            f"The prior {show(name)} is {spec!r}. Give a PyMC distribution and its parameters, as in {_EXAMPLE}."
        )
    parameters = {}
    for key, value in spec.items():
        if key == "dist":
            continue
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise DataError(f"The prior {show(name)} has {key}={show(value)}. Give a finite number.")
        parameters[key] = float(value)
    return Prior(spec["dist"], parameters)


def _normal(name: str, prior: Prior) -> Prior:
    parameters = {"mu": 0.0, "sigma": 1.0, **prior.parameters}
    if prior.dist != "Normal" or len(parameters) > 2 or parameters["sigma"] <= 0:
        raise DataError(
            f"The prior {show(name)} is {prior.dist} with {dict(prior.parameters)}, but it is integrated out "
            'and so must be normal. Give {"dist": "Normal", "mu": ..., "sigma": ...} with a positive sigma.'
        )
    if name != "intercept" and parameters["mu"] != 0:
        raise DataError(f"The prior {show(name)} has mu={show(parameters['mu'])}. Leave mu at 0, and set sigma.")
    return Prior("Normal", parameters)


def _scale(name: str, prior: Prior) -> ScalePrior:
    bare = ScalePrior(prior.dist, prior.parameters)
    if prior.dist == "HalfNormal" and set(prior.parameters) <= {"sigma"} and prior.parameters.get("sigma", 1) > 0:
        return bare
    pymc = compat.load("pymc")
    where = f"The prior {show(name)} ({prior.dist} with {dict(prior.parameters)})"
    available = pymc.distributions.continuous.__all__
    if prior.dist not in available:
        raise DataError(
            f"{where} is not a continuous PyMC distribution.{suggestion(prior.dist, available)} "
            f"For example, use {_EXAMPLE}."
        )
    signature = inspect.signature(getattr(pymc, prior.dist).dist).parameters
    takes = [key for key, value in signature.items() if value.kind not in (value.VAR_POSITIONAL, value.VAR_KEYWORD)]
    if unknown := [key for key in prior.parameters if key not in takes]:  # PyMC may ignore them
        raise DataError(f"{where} has no parameter {show(unknown[0])}. Choose from {listing(takes)}.")
    scales, slopes = bare.scale(_GRID)
    try:
        with compat.quiet(), compat.load("pytensor").config.change_flags(mode="FAST_COMPILE"):
            variable = getattr(pymc, prior.dist).dist(**prior.parameters)
            density = pymc.logp(variable, np.concatenate([[-1e-9], scales])).eval()
    except Exception as error:  # PyMC has several error types for bad parameters
        reason = str(error).splitlines()[0]
        raise DataError(f"{where} was refused by PyMC: {reason}. Correct its parameters.") from error
    if np.isfinite(density[0]) or not np.isfinite(density[1:]).all() or prior.dist == "HalfFlat":
        raise DataError(
            f"{where} cannot describe a standard deviation. Use a proper distribution on all positive numbers, "
            "such as HalfNormal, Exponential or Gamma, or one with bounds named lower (0 or more) and upper."
        )
    return ScalePrior(prior.dist, prior.parameters, CubicSpline(_GRID, density[1:] + np.log(scales * slopes)))
