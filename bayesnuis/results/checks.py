"""Checks of a nuisance model as lines to draw. They are averages and curves, so they can be saved without rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Judged, Task
from bayesnuis.nuisance.learners.curves import Curve
from bayesnuis.nuisance.sampling.trace import SampledPart
from bayesnuis.results.privacy import FEWEST, Redaction, round_ends
from bayesnuis.storage.records import stored

_BINS, _PER_BIN, _POINTS, _ROWS = 10, 10, 41, 4000
_PANELS, _ARMS = 4, 4


@stored("line")
@dataclass(frozen=True)
class Line:
    """``style`` is "points", "line", "faint", "steps" or "dashed". ``error`` is half an interval's width."""

    label: str
    style: str
    colour: int
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None = None


@stored("panel")
@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    lines: list[Line]


def panels(fitted: CrossFit, redaction: Redaction) -> list[Panel]:
    learner, task, predictions = fitted.learner, fitted.learner.task, fitted.predictions.mean(axis=0)
    judged = [own for own in task.judged(predictions) if len(own.rows)]
    result = [_calibration(task, own) for own in judged[:_PANELS]]
    if task.role == "propensity":
        result.append(_overlap(task, predictions, ("Treated", "Untreated"), "treatment"))
    if task.role == "observation":
        result.append(_overlap(task, predictions, ("Observed", "Lost"), "being observed"))
    if isinstance(learner, Curve):
        result.append(_against_kaplan_meier(fitted, learner))
    curves = _learned_curves(fitted) or [panel for own in judged[:1] for panel in _marginal_curves(task, own)]
    curves = [panel for panel in curves if redaction.text(panel.x_label) == panel.x_label]
    curves.sort(key=lambda panel: -np.ptp(panel.lines[-1].y))
    return result + curves[: -len(result) % _PANELS or _PANELS]


def _binned(key: np.ndarray, people: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's mean in bins of ``key``, and then the first's standard error."""
    count = int(np.clip(len(key) // _PER_BIN, 1, _BINS))
    place = np.searchsorted(np.quantile(key, np.arange(1, count) / count), key)
    place = np.unique(_merged(place, people), return_inverse=True)[1]
    sizes = np.bincount(place)
    means = [np.bincount(place, values) / sizes for values in columns]
    return *means, np.sqrt(np.bincount(place, (columns[0] - means[0][place]) ** 2)) / sizes


def _merged(place: np.ndarray, people: np.ndarray) -> np.ndarray:
    """A bin of too few people joins the next or, if it is the last, the one before."""
    place, bins = place.copy(), np.unique(place).tolist()
    for own in list(bins):
        if len(bins) > 1 and len(pd.unique(people[place == own])) < _PER_BIN:
            position = bins.index(own)
            bins.remove(own)
            place[place == own] = bins[min(position, len(bins) - 1)]
    return place


def _people(task: Task, own: Judged) -> np.ndarray:
    return own.rows if task.person is None else task.person.codes[own.rows]


def _calibration(task: Task, own: Judged) -> Panel:
    observed, predicted, error = _binned(own.predicted, _people(task, own), own.observed, own.predicted)
    ends = np.array([min(observed.min(), predicted.min()), max(observed.max(), predicted.max())])
    lines = [Line("", "faint", -1, ends, ends), Line("", "points", 0, predicted, observed, 2 * error)]
    return Panel(f"{task.role.capitalize()}: calibration", f"Predicted {own.name}, held out", "Observed mean", lines)


def _overlap(task: Task, chances: np.ndarray, groups: tuple[str, str], of: str) -> Panel:
    low, high = round_ends(chances.min() - 0.01, chances.max() + 0.01)
    edges = np.linspace(max(low, 0), min(high, 1), 21)
    lines = [
        Line(label, "steps", colour, edges, np.append(np.histogram(chances[inside], edges)[0] / inside.sum(), 0))
        for colour, (label, inside) in enumerate(zip(groups, (task.outcome == 1, task.outcome == 0), strict=True))
    ]
    return Panel(f"{task.role.capitalize()}: overlap", f"Held-out chance of {of}", "Share of the group", lines)


def _against_kaplan_meier(fitted: CrossFit, curve: Curve) -> Panel:
    """They may differ by right where covariates explain censoring."""
    task, lines = curve.task, []
    times = np.linspace(0, task.times[-1], _POINTS)
    survival, left = np.empty((len(task.outcome), _POINTS)), (times == times[-1]) & task.censoring
    for fold, fit in enumerate(fitted.fits[0]):
        rows = fitted.folds.held_out(0, fold)
        survival[rows] = np.exp(-curve.cumulative(fit, rows, task.observed[rows, None], times, left)[:, 0])
    for colour, (label, inside) in enumerate(list(task.arms.items())[:_ARMS]):
        steps = task.follow_up(np.flatnonzero(inside)).kaplan_meier()
        observed = np.exp(-steps.totals[0, steps.passed(times, left=False)])
        lines.append(Line(f"{label}: Kaplan-Meier", "line", colour, times, observed))
        lines.append(Line(f"{label}: model", "dashed", colour, times, survival[inside].mean(axis=0)))
    return Panel(
        f"{task.role.capitalize()}: curves", task.name, "Uncensored" if task.censoring else "Free of the event", lines
    )


def _learned_curves(fitted: CrossFit) -> list[Panel]:
    """Each covariate's linear and spline terms in the first Bayesian regression, fold by fold."""
    learner, by_name = fitted.learner, dict[str, list[np.ndarray]]()
    covariates = learner.task.covariates
    grids = {name: _grid(values) for name, values in zip(covariates.names, covariates.matrix.T, strict=True)}
    for fold, fit in enumerate(fitted.fits[0] if hasattr(learner, "parts") else ()):
        for part in learner.parts(fit, fitted.folds.training(0, fold))[:1]:  # type: ignore[attr-defined]
            for name, standard, values in (term for term in _terms(part) if np.ptp(grids[term[0]]) > 0):
                column = covariates.matrix[:, covariates.names.index(name)]
                by_name.setdefault(name, []).append(
                    np.interp(grids[name], column.mean() + column.std() * standard, values)
                )
    result = []
    for name, curves in by_name.items():
        lines = [Line("", "faint", 0, grids[name], curve) for curve in curves]
        lines.append(Line("", "line", 0, grids[name], np.mean(curves, axis=0)))
        result.append(
            Panel(f"{learner.task.role.capitalize()}: learned curve", name, "Part of the linear predictor", lines)
        )
    return result


def _grid(values: np.ndarray) -> np.ndarray:
    """Between round numbers, well inside the values. It has no length for a covariate that few people have."""
    share = np.clip(FEWEST / len(values), 0.02, 0.25)
    low, high = np.quantile(values, [share, 1 - share], method="nearest")
    return np.linspace(*round_ends(low, high, outward=False), _POINTS)


def _terms(part: SampledPart) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each covariate, its standardised values in order and what the model makes of them."""
    model, mixture = part.model, part.posterior.mixture
    matrix = model.matrix[part.rows[np.unique(np.linspace(0, len(part.rows) - 1, _ROWS).astype(int))]]
    terms = matrix * (model.standardisation[1] * mixture.weights @ mixture.means)
    columns = [("", "")] * (1 + sum(len(block.labels) for block in model.fixed))
    columns += [(block.kind, label) for block in model.blocks for label in block.labels]
    linear = [place for place, (kind, _) in enumerate(columns) if kind == "linear"]
    for place in linear:
        name, order = columns[place][1], np.argsort(matrix[:, place])
        own = [k for k, (kind, label) in enumerate(columns) if kind == "spline" and label.startswith(f"s({name}, ")]
        yield name, np.sqrt(len(linear)) * matrix[order, place], terms[:, [place, *own]].sum(axis=1)[order]


def _marginal_curves(task: Task, own: Judged) -> Iterator[Panel]:
    """For a model with no terms to show: its mean prediction by each covariate, beside the mean observed."""
    for name, values in zip(task.covariates.names, task.covariates.matrix[own.rows].T, strict=True):
        observed, predicted, x, error = _binned(values, _people(task, own), own.observed, own.predicted, values)
        if len(x) < 2:
            continue
        lines = [Line("Observed", "points", 1, x, observed, 2 * error), Line("Predicted", "line", 0, x, predicted)]
        yield Panel(f"{task.role.capitalize()}: by covariate", name, f"Mean {own.name}", lines)
