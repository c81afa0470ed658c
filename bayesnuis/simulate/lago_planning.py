"""Planning a learn-as-you-go trial: many whole trials, each beside the same trial with a fixed package."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayesnuis.errors import BayesnuisError, DataError, whole_number
from bayesnuis.methods.lago.analysis import lago as analyse
from bayesnuis.methods.lago.recommendation import choose_package, read_costs, read_direction, read_problem
from bayesnuis.methods.lago.response import Response
from bayesnuis.notes import Notes, quietly
from bayesnuis.nuisance.options import Options
from bayesnuis.simulate.lago_design import LagoDesign
from bayesnuis.simulate.staged_trial import SimulatedLago, lago
from bayesnuis.work import spread

_GRID = 150  # packages, about, on which the band and the confidence set are judged


@dataclass(frozen=True, eq=False, repr=False)
class LagoPlan:
    """``runs`` has a row for each trial and design, with its measures or the ``error`` that stopped its analysis."""

    runs: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """Each measure's mean under the adaptive and the fixed design, with its simulation error."""
        measures = self.runs.drop(columns=["run", "error"]).assign(failed=self.runs["error"].notna())
        groups = measures.drop(columns="design").astype(float).groupby(self.runs["design"])
        table = groups.mean().T.join(groups.sem().T.add_suffix("_error")).rename_axis("measure").reset_index()
        squared = table["measure"].str.fullmatch(r"(final|stage_\d+)_squared_error")
        table.loc[squared, "measure"] = table.loc[squared, "measure"].str.replace("squared_error", "rmse")
        for design in ("adaptive", "fixed"):
            table.loc[squared, design] **= 0.5
            table.loc[squared, f"{design}_error"] /= 2 * table.loc[squared, design].replace(0, np.inf)
        return table[["measure", "adaptive", "adaptive_error", "fixed", "fixed_error"]].rename_axis(columns=None)

    def __repr__(self) -> str:
        table = self.tidy().to_string(index=False, float_format="{:.3f}".format)
        return f"{len(self.runs) // 2:,} simulated learn-as-you-go trials, beside a fixed package\n\n{table}"

    def _repr_html_(self) -> str:
        return self.tidy().to_html(index=False, float_format="{:.3f}".format, border=0)


def plan_lago(
    design: LagoDesign | None = None,
    *,
    runs: int = 1000,
    analysis: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> LagoPlan:
    """Simulate a design's power, coverage, cost and chance of meeting its goal, with and without adapting.

    The measures are

    - ``power`` and ``arm_power``: how often `test` rejects at 1 - ``level``;
    - ``coverage_<component>``, ``mean_coverage`` (at the final recommendation), ``band_coverage``, and
      ``set_share``, the share of packages in the confidence set;
    - for the package of each later stage, and the ``final`` recommendation: its true ``mean``, its ``cost``, how
      often it ``meets_goal``, and how often it is ``weaker`` than the first. A package aimed exactly at the goal
      meets it about half the time;
    - for those packages too, the ``bias_<component>`` and the ``rmse`` of their distance from the true optimum; and
      for each later stage, the mean cost and outcome ``delivered`` to its treated;
    - ``set_coverage``: how often the confidence set holds the true optimum, where its mean equals the goal.

    Parameters
    ----------
    analysis : dict, optional
        Further arguments of `bayesnuis.lago` for the final analysis, such as ``{"small_sample": "none"}``.

    Examples
    --------
    >>> plan_lago(runs=5).tidy().set_index("measure").loc["power", "adaptive"]
    np.float64(1.0)
    """
    design, options = LagoDesign() if design is None else design, Options.read(1, 1, seed, n_jobs, progress)
    seeds = np.random.SeedSequence(options.seed).generate_state(whole_number("runs", runs, 2)).tolist()
    tasks = [partial(_run, design, dict(analysis or {}), level, own) for own in seeds]
    pairs = spread(tasks, options.n_jobs, "Trials", options.progress)
    table = pd.DataFrame([{"run": run} | row for run, pair in enumerate(pairs) for row in pair])
    errors = table["error"].dropna()
    if len(errors) == len(table):
        raise DataError(f"No simulated trial could be analysed. {errors.iloc[0]}")
    if len(errors):
        Notes().warn(
            f"{len(errors):,} of {len(table):,} analyses failed. They count against power, and are left out of the "
            f"other measures. The first: {errors.iloc[0]}"
        )
    return LagoPlan(table)


def _run(design: LagoDesign, analysis: dict, level: float, seed: int) -> list[dict[str, Any]]:
    rows, settings = list[dict[str, Any]](), dict[str, Any](seed=seed, progress=False)
    for name in ("adaptive", "fixed"):
        trial = lago(design, adaptive=name == "adaptive", seed=seed)
        with quietly():
            try:
                fit = analyse(trial.data, **(settings | trial.arguments | analysis))
            except BayesnuisError as error:
                rows.append({"design": name, "error": str(error), "power": False})
            else:
                rows.append({"design": name, "error": None} | _measures(design, trial, fit, level))
    return rows


def _measures(design: LagoDesign, trial: SimulatedLago, fit: Any, level: float) -> dict[str, Any]:
    row = dict(zip(("power", "arm_power"), fit.test()["p_value"] < 1 - level, strict=False))
    low, high = fit._variance.inference.interval(level)
    row |= {f"coverage_{k}": a <= v <= b for (k, v), a, b in zip(design.effects.items(), low, high, strict=False)}
    packages = trial.packages.drop(columns="stage").to_dict("records")
    final = fit.optimize(
        **design.optimize, previous=packages[-1], at_least_previous=design.at_least_previous, level=level
    )
    row["mean_coverage"] = final.conf_low <= trial.true_mean(final.package)[0] <= final.conf_high

    count = max(int(_GRID ** (1 / len(design.effects))) - 1, 1)
    step = {name: (high - low) / count or 1 for name, (low, high) in design.bounds.items()}
    band = fit.band(design.bounds, level, step=step)
    truth = trial.true_mean(band)
    row["band_coverage"] = ((band["conf_low"].to_numpy() <= truth) & (truth <= band["conf_high"].to_numpy())).all()
    row["set_share"] = fit.confidence_set(goal=design.goal, bounds=design.bounds, level=level, step=step).attrs["share"]

    sign, costs = read_direction(design.direction), read_costs(fit._response, design.cost)
    done = 1 if design._real is None else len(design._real.sizes)
    chosen = {f"stage_{stage}": (stage, own) for stage, own in enumerate(packages[done:], start=done + 1)}
    chosen["final"] = -1, final.package
    for name, (stage, package) in chosen.items():
        mean, first = (trial.true_mean(own, stage)[0] for own in (package, design.first))
        row[f"{name}_mean"], row[f"{name}_cost"] = mean, _cost(costs, package.values())
        row[f"{name}_meets_goal"], row[f"{name}_weaker"] = sign * (mean - design.goal) >= 0, sign * (mean - first) < 0

    best = _true_optimum(design, trial, fit._response)
    for name, (stage, package) in chosen.items():
        gaps = {component: package[component] - best[component] for component in best}
        row |= {f"{name}_bias_{component}": gap for component, gap in gaps.items()}
        row[f"{name}_squared_error"] = sum(gap**2 for gap in gaps.values())
        if stage > 0:
            treated = trial.data[(trial.data["stage"] == stage) & (trial.data["arm"] == 1)]
            row[f"{name}_delivered_cost"] = _cost(costs, (treated[component] for component in best)).mean()
            row[f"{name}_delivered_outcome"] = treated["y"].mean()
    at_best, on_goal = fit.mean(best, level).iloc[0], np.isclose(trial.true_mean(best)[0], design.goal, 1e-6, 1e-9)
    return row | {"set_coverage": at_best["conf_low"] <= design.goal <= at_best["conf_high"] if on_goal else np.nan}


def _cost(costs: Sequence[np.ndarray], amounts: Iterable[Any]) -> Any:
    return sum(np.polyval(own[::-1], x) for own, x in zip(costs, amounts, strict=True))


def _true_optimum(design: LagoDesign, trial: SimulatedLago, response: Response) -> dict[str, float]:
    """In the last stage. Under the lower-bound rule, no component is below that of the first package."""
    sign, names = read_direction(design.direction), list(design.effects)
    effects, first = (np.array([own[name] for name in names], dtype=float) for own in (design.effects, design.first))
    floor = first if design.at_least_previous else None
    problem = read_problem(response, sign, design.cost, design.bounds, design.whole, floor)

    def excess(index: float) -> float:
        """Over the goal, for any package whose effects times amounts add to ``index``, in the goal's direction."""
        amounts = sign * index * effects / (effects @ effects or 1)
        return sign * (trial.true_mean(dict(zip(names, amounts, strict=True)))[0] - design.goal)

    low, high = np.sort(sign * effects * [problem.lower, problem.upper], axis=0).sum(axis=1)
    if excess(low) >= 0:
        target = -np.inf
    elif excess(high) < 0:
        target = np.inf
    else:
        target = optimize.brentq(excess, low, high)
    amounts, _ = choose_package(replace(problem, coefficients=sign * effects), target, None, None)
    return dict(zip(names, amounts.tolist(), strict=True))
