"""The mean outcome over the packages, the residuals, and the costs."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesnuis.errors import DataError, listing, show
from bayesnuis.methods.lago.recommendation import Recommendation
from bayesnuis.methods.lago.response import Response
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.results.figures import BLUE, GREY, ORANGE, label_ticks, literal, new_figure, new_panels
from bayesnuis.tables.table import column_names

_POINTS, _MOST_ROWS = 61, 5000


def surface(
    response: Response,
    components: Sequence[Hashable] | None,
    bounds: np.ndarray,
    means: Callable[[np.ndarray], pd.DataFrame],
    goal: float | None,
    best: Recommendation | None,
    level: float,
) -> Figure:
    """Components that are not shown are held at the best package, or else at their means."""
    free = [name for name, (low, high) in zip(response.components, bounds.T, strict=True) if low < high]
    names = free[:2] if components is None else column_names("components", components)
    if not 0 < len(set(names)) == len(names) <= 2 or not set(names) <= set(free):
        raise DataError(f"components={show(components)} must be one or two that the bounds let vary: {listing(free)}.")
    shown = [response.components.index(name) for name in names]
    held = (
        np.clip(response.means[: bounds.shape[1]], *bounds) if best is None else np.array(list(best.package.values()))
    )
    mesh = np.meshgrid(*(np.linspace(bounds[0, place], bounds[1, place], _POINTS) for place in shown))
    packages = np.tile(held, (mesh[0].size, 1))
    packages[:, shown] = np.column_stack([axis.ravel() for axis in mesh])
    mean, low, high = means(packages)[["estimate", "conf_low", "conf_high"]].to_numpy().T.reshape(3, *mesh[0].shape)

    figure, axes = new_figure(7, 5)
    label, delivered = f"Mean {literal(response.outcome)}", response.delivered[:, shown].T
    inside = None if goal is None else np.minimum(goal - low, high - goal)
    if len(shown) == 1:
        _line(axes, mesh[0], mean, (low, high), delivered[0], goal, inside, level)
    else:
        figure.colorbar(axes.contourf(*mesh, mean, 12, cmap="cividis", alpha=0.55), label=label)
        _contours(axes, mesh, mean, delivered, goal, inside, level)
    if best is not None:
        place = [*held[shown], best.mean][:2]
        axes.plot(
            *place,
            "*",
            color=ORANGE,
            markersize=16,
            markeredgecolor="black",
            clip_on=False,
            zorder=5,
            label="Recommended",
        )
    others = [f"{name} = {held[place]:.3g}" for place, name in enumerate(response.components) if place not in shown]
    labels = [*(literal(str(name)) for name in names), label]
    axes.set(xlabel=labels[0], ylabel=labels[1], title=literal(f"With {', '.join(others)}" if others else ""))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def residuals(trial: StagedTrial, fitted: np.ndarray, errors: np.ndarray, means: pd.DataFrame) -> Figure:
    """``means`` is the table of `center_means`."""
    across = {"Fitted mean": fitted} | dict(zip(map(str, trial.components), trial.packages.T, strict=True))
    width = min(len(across) + 2, 3 + (len(across) > 4))
    figure, grid = new_panels(-(-(len(across) + 2) // width), width, 3.4, 2.9)
    observed, by_center, *panels = grid.flat
    _center_means(observed, means, trial.outcome_name)
    jitter = np.arange(len(errors)) * 0.618034 % 1 - 0.5
    _scatter(by_center, trial.center.codes + 0.5 * jitter, errors, trial.center.codes, trial.center.name or "Everyone")
    label_ticks(by_center.xaxis, trial.center.texts(np.arange(len(trial.center))), 8)
    for axes, (name, values) in zip(panels, across.items(), strict=False):
        edges = np.unique(np.quantile(values, np.linspace(0, 1, 9)))
        _scatter(axes, values, errors, np.searchsorted(edges, values), name)
    for axes in panels[len(across) :]:
        axes.set_axis_off()
    figure.legend(*(a + b for a, b in zip(*(x.get_legend_handles_labels() for x in grid.flat[:2]), strict=True)),
                  loc="outside lower center", ncols=3, frameon=False)  # fmt: skip
    return figure


def costs(response: Response, polynomials: Sequence[np.ndarray], bounds: np.ndarray) -> Figure:
    """A column for each component."""
    figure, grid = new_panels(2, len(polynomials), 3.2, 2.3)
    for (total, marginal), name, own, limits in zip(grid.T, response.components, polynomials, bounds.T, strict=True):
        amounts, curve = np.linspace(limits[0], limits[1], _POINTS), np.polynomial.Polynomial(own)
        total.plot(amounts, curve(amounts), color=BLUE)
        marginal.plot(amounts, curve.deriv()(amounts), color=ORANGE)
        marginal.set_xlabel(literal(str(name)))
    grid[0, 0].set_ylabel("Cost")
    grid[1, 0].set_ylabel("Cost of one more unit")
    return figure


def _center_means(axes: Axes, means: pd.DataFrame, outcome: str) -> None:
    arm, people, observed, fitted = (means.iloc[:, place] for place in range(2, 6))
    for name, colour, marker in (("control", GREY, "s"), ("treated", BLUE, "o")):
        if (own := arm == name).any():
            areas = 10 + 50 * people[own] / people.max()
            axes.scatter(
                fitted[own], observed[own], areas, colour, marker=marker, alpha=0.7, label=f"A centre's {name}"
            )
    axes.axline((fitted.iloc[0], fitted.iloc[0]), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel="Fitted mean", ylabel=literal(f"Observed mean {outcome}"))


def _scatter(axes: Axes, x: np.ndarray, errors: np.ndarray, group: np.ndarray, label: str) -> None:
    """With each group's mean. Of very many rows, an even sample is drawn."""
    step, means = 1 + len(x) // _MOST_ROWS, pd.DataFrame({"x": x, "error": errors}).groupby(group).mean()
    axes.plot(x[::step], errors[::step], ".", color=BLUE, alpha=0.25, markersize=4)
    axes.plot(means["x"], means["error"], "D", color=ORANGE, markersize=4, label="Mean residual")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel=literal(label), ylabel="Residual")


def _line(
    axes: Axes,
    x: np.ndarray,
    mean: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    delivered: np.ndarray,
    goal: float | None,
    inside: np.ndarray | None,
    level: float,
) -> None:
    axes.plot(x, mean, color=BLUE)
    axes.fill_between(x, *limits, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:g}% pointwise interval")
    edge = axes.get_xaxis_transform()
    axes.plot(delivered, 0 * delivered + 0.02, "|", color=GREY, transform=edge, label="Delivered (centre means)")
    if goal is not None and inside is not None:
        axes.axhline(goal, color="black", label="Goal")
        axes.fill_between(x, 0, 1, inside >= 0, color=ORANGE, alpha=0.15, transform=edge, label="Confidence set")  # type: ignore[arg-type]


def _contours(
    axes: Axes,
    mesh: Sequence[np.ndarray],
    mean: np.ndarray,
    delivered: np.ndarray,
    goal: float | None,
    inside: np.ndarray | None,
    level: float,
) -> None:
    axes.plot(*delivered, "o", color="white", markeredgecolor=GREY, markersize=5, label="Delivered (centre means)")
    if goal is not None and mean.min() < goal < mean.max():
        axes.contour(*mesh, mean, [goal], colors="black", linestyles="solid")
        axes.plot([], [], color="black", label=f"Goal ({goal:.4g})")
    if inside is not None and inside.max() > 0:
        axes.contourf(*mesh, inside, [0, np.inf], colors=[ORANGE], alpha=0.4)
        axes.fill([], [], color=ORANGE, alpha=0.4, label=f"{100 * level:g}% confidence set")
