"""Refitting under other priors or other splits, and how far that moves the estimates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, plain, show, whole_number
from bayesnuis.notes import Notes, quietly
from bayesnuis.nuisance.choice import read_nuisance
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.tables.columns import number_list
from bayesnuis.work import spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCALES = (0.25, 0.5, 2, 4)
SMALL, LARGE = 0.25, 0.5  # shifts, in standard errors
_MODELS = ("nuisance", "propensity", "survival", "censoring", "observation")


@dataclass(frozen=True)
class Refit:
    """An analysis with its own copy of the table and the arguments."""

    analysis: Callable[..., Any]
    data: pd.DataFrame
    arguments: Mapping[str, Any]

    def __call__(self, progress: bool | str = False) -> Any:
        with quietly():
            return self.analysis(self.data, **(dict(self.arguments) | {"progress": progress}))

    def changing(self, **changes: Any) -> "Refit":
        return replace(self, arguments={**self.arguments, **changes})

    def with_settings(self, change: Callable[[Bayes], Bayes]) -> "Refit":
        """With every Bayesian model's settings changed."""
        changes = {}
        for argument in _MODELS:
            given = self.arguments.get(argument, "bayes" if argument == "nuisance" else None)
            if argument == "observation" and given is None and self.arguments.get("missing") == "model":
                given = self._default_observation()
            name = given.get("model", "bayes") if isinstance(given, Mapping) else given
            if isinstance(name, Bayes) or (isinstance(name, str) and name in ("bayes", "ensemble")):
                choice = read_nuisance(given)
                settings = change(choice.settings)
                changes[argument] = {"model": choice.name} | {f.name: getattr(settings, f.name) for f in fields(Bayes)}
        return self.changing(**changes)

    def _default_observation(self) -> Bayes | None:
        if "observation" not in inspect.signature(self.analysis).parameters or self.arguments.get("time") is not None:
            return None
        return read_nuisance(self.arguments.get("nuisance", "bayes")).companion()


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The estimates under each refit. It prints as a one-line ``verdict`` and the largest shift of each."""

    _table: pd.DataFrame
    _key: str
    verdict: str
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """The result's ``tidy()`` as fitted and under each refit, with each estimate's ``shift`` in standard errors."""
        return self._table.copy()

    def plot(self) -> "Figure":
        from bayesnuis.results import check_plots

        return check_plots.shifts(self._table, self._key, SMALL)

    def _largest(self) -> pd.DataFrame:
        shifts = self._table.groupby(self._key, sort=False)["shift"]
        return (
            shifts.agg(lambda own: max(own.dropna(), key=abs, default=np.nan))[1:].rename("largest shift").reset_index()
        )

    def __repr__(self) -> str:
        table = self._largest().to_string(index=False, float_format="{:z.3f}".format)
        return "\n\n".join([self.verdict, table, *self.notes])

    def _repr_html_(self) -> str:
        table = self._largest().to_html(index=False, float_format="{:z.3f}".format, border=0, escape=True)
        verdict, *notes = (f"<p>{escape(text)}</p>" for text in (self.verdict, *self.notes))
        return f'<div class="tex2jax_ignore mathjax_ignore">{verdict}{table}{"".join(notes)}</div>'


def over_priors(fitted: pd.DataFrame, refit: Refit, names: list[str], scales: Any, priors: Any) -> Sensitivity:
    refits, chosen = {}, list[str | None]([None])
    if isinstance(priors, Mapping) or (
        isinstance(priors, list | tuple) and not all(isinstance(p, str) for p in priors)
    ):
        refits = {str(label): _with_set(refit, given, names) for label, given in _named_sets(priors).items()}
        scales = () if scales is SCALES else scales
    elif priors is not None:
        listed = names if isinstance(priors, str) and priors == "each" else np.ravel(priors).tolist()
        chosen = [choose("A name in priors", name, names) for name in listed] if names else chosen
    stretches = {}
    for name in chosen if np.size(scales) and scales is not None else ():
        _require_priors(names)
        for factor in number_list("scales", scales).tolist():
            stretch = refit.with_settings(lambda own, n=name, k=factor: _stretched(own, n, k, names))  # type: ignore[misc]
            stretches[f"{name or 'all'} x {plain(factor)}"] = stretch
    if not (refits := stretches | refits):
        raise DataError("There is nothing to try. Give scales, or named sets of priors.")
    remedy = "report this, and prefer priors under which diagnostics() shows the best held-out fit"
    return _compare(fitted, refit, refits, "prior", remedy)


def over_splits(fitted: pd.DataFrame, refit: Refit, splits: object) -> Sensitivity:
    folds, seed = refit.arguments.get("folds", 5), int(refit.arguments.get("seed", 0))
    if isinstance(folds, str) or folds == 1:
        raise DataError(f"folds={show(folds)} is not a random split. Run the analysis with folds=5 to try others.")
    seeds = range(seed + 1, seed + 1 + whole_number("splits", splits, 1))
    refits = {f"seed {own}": refit.changing(seed=own) for own in seeds}
    return _compare(fitted, refit, refits, "split", "average over more splits, with repeats")


def _named_sets(priors: Mapping | Sequence) -> Mapping:
    if not isinstance(priors, Mapping):
        return {f"set {place + 1}": given for place, given in enumerate(priors)}
    single = any(isinstance(given, Mapping) and "dist" in given for given in priors.values())
    return {"given": priors} if single else priors


def _with_set(refit: Refit, given: Any, names: list[str]) -> Refit:
    """Priors replace those of the same name. Anything else is a whole nuisance."""
    if not isinstance(given, Mapping) or "model" in given:
        return refit.changing(nuisance=given)
    _require_priors(names)
    return refit.with_settings(lambda own: replace(own, priors={**(own.priors or {}), **given}))


def _require_priors(names: list[str]) -> None:
    if not names:
        raise DataError(
            "This analysis has no priors of ours to change. To compare models of your own, pass "
            'priors={"name": other_model}.'
        )


def _stretched(settings: Bayes, name: str | None, factor: float, names: list[str]) -> Bayes:
    if not isinstance(settings.scale, Mapping) and name is None:
        return replace(settings, scale=settings.scale * factor)
    given = settings.scale
    scales = dict.fromkeys(names, 1.0) | dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    changed = {key: value * factor for key, value in scales.items() if name in (None, key.partition("[")[0])}
    return replace(settings, scale=scales | changed)


def _estimates(refit: Refit) -> tuple[pd.DataFrame, bool]:
    """The table, and whether any sampler had trouble."""
    result = refit()
    fits = [fit for own in result._nuisances.fitted.values() for fits in own.fits for fit in fits]
    return result.tidy(), any(fit.diagnostics.trouble for fit in fits)


def _compare(fitted: pd.DataFrame, base: Refit, refits: Mapping[str, Refit], key: str, remedy: str) -> Sensitivity:
    tasks = [partial(_estimates, refit) for refit in refits.values()]
    jobs = spread(tasks, base.arguments.get("n_jobs", 1), "Refitting", base.arguments.get("progress", "auto"))
    results = dict(zip(refits, jobs, strict=True))
    tables = {"as fitted": fitted} | {label: table for label, (table, _) in results.items()}
    error = fitted["std_error"].where(fitted["std_error"] > 0)
    shifted = (table.assign(shift=(table["estimate"] - fitted["estimate"]) / error) for table in tables.values())
    table = pd.concat(shifted, keys=list(tables), names=[key, None]).reset_index(key).reset_index(drop=True)
    notes = Notes()
    if troubled := [label for label, (_, trouble) in results.items() if trouble]:
        notes.warn(
            f"A sampler had trouble under {listing(troubled)}, so that shift may be noise. Raise bn.Bayes(draws=...)."
        )
    sizes = table["shift"].abs().fillna(0)
    size, where = sizes.max(), table[key][sizes.idxmax()]
    subject = "priors" if key == "prior" else key
    verdict = f"The estimates {_dependence(size)} on the {subject}: the largest shift is {size:.2f} standard errors"
    verdict += f" ({where})" if size else ""
    verdict += "." if size < LARGE else f"; {remedy}."
    return Sensitivity(table, key, verdict, tuple(notes.texts))


def _dependence(shift: float) -> str:
    if shift < SMALL:
        return "do not depend much"
    return "depend somewhat" if shift < LARGE else "depend"
