"""The result of a learn-as-you-go analysis."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.methods.lago import recommendation
from bayesnuis.methods.lago.equations import LagoVariance
from bayesnuis.methods.lago.observed import Observed
from bayesnuis.methods.lago.recommendation import Recommendation
from bayesnuis.methods.lago.response import Response
from bayesnuis.notes import Notes
from bayesnuis.results.numbers import number_columns, read_level, with_term
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.result import Result
from bayesnuis.results.summary import Summary, format_estimates, p_clause
from bayesnuis.results.weights import weight_matrix
from estimators.core.bands import scheffe
from estimators.core.inference import Inference, joint_test
from estimators.lago.means import Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LagoResult(Result):
    """The components' effects on the link scale, the mean outcome under any package, and the best package.

    Means are over everyone in the table, in the last stage. Every method that forms one also takes

    - ``center``: one centre, or a dict of weights by centre;
    - ``stage``: another stage;
    - ``at``: a value for every covariate, with ``nuisance="linear"``.
    """

    _variance: LagoVariance
    _response: Response
    _facts: Mapping[str, str]
    _observed: Observed | None = None
    _SOURCE = (
        "Bui et al. (2026), Addressing confounding by indication through (un)measured "
        "center characteristics in learn-as-you-go (LAGO) trials."
    )

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the effects, given as a number for each, a dict by name, or a list of either."""
        names, covariance = self._response.term_names, self._variance.effects
        matrix = weight_matrix(weights, names, names)
        gradients = matrix @ np.eye(len(names), len(covariance.solver))
        inference = covariance.inference(matrix @ self._response.effects, gradients)
        return with_term("contrast", self._numbers(inference, level))

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The whole model on the link scale, a row for each ``kind`` and ``term``.

        A stage is measured from the first. A centre's is its level in that stage with no package, at the covariates'
        means. Covariates are listed only under ``nuisance="linear"``, since a learned score takes over their meaning.
        """
        keys, gradients = self._response.other_coefficients()
        estimates = gradients @ self._response.population.coefficients
        others = self._numbers(self._variance.means.of_means(estimates, gradients, 0 * estimates), level)
        tables = [self.tidy(level).assign(kind="component"), pd.concat([keys, others], axis="columns")]
        return pd.concat(tables, ignore_index=True)[[*keys, *others]]

    def center_means(self, covariates: bool = True) -> pd.DataFrame:
        """By centre, stage and arm: the ``people``, their ``observed`` and ``fitted`` mean, and their mean package.

        With ``covariates=False``, the fit is that on the package, centre and stage alone.
        """
        return self._with_rows().center_means(bool(covariates))

    def plot_residuals(self, covariates: bool = True) -> "Figure":
        """Pearson residuals against the fitted mean, each component and the centre; and `center_means`."""
        from bayesnuis.methods.lago import plots

        observed = self._with_rows()
        fitted, residuals = observed.residuals(self._response.family, bool(covariates))
        return plots.residuals(observed.trial, fitted, residuals, self.center_means(covariates))

    def plot_costs(
        self, cost: Mapping[Hashable, Any], bounds: Mapping[Hashable, Sequence[float]] | None = None
    ) -> "Figure":
        """Each component's cost, and the cost of one more unit, over its ``bounds`` or the range delivered."""
        from bayesnuis.methods.lago import plots

        response = self._response
        return plots.costs(response, recommendation.read_costs(response, cost), response.read_bounds(bounds))

    def test(self) -> pd.DataFrame:
        """Test that no component has an effect and, if ``arm`` was given, that the arms do not differ.

        Each is an F test, or with ``small_sample="none"`` a Wald chi-square test (``df_denominator`` infinite).
        """
        rows, arm = [{"test": "components"} | asdict(joint_test(self._variance.inference))], self._variance.arm
        if np.isnan(rows[0]["p_value"]):
            Notes().warn(
                "There are too few centres and stages for a joint test of this many components. Test them one at a "
                "time in tidy(), or test the arm."
            )
        if arm is not None:
            rows.append(
                {"test": "arm", **asdict(joint_test(arm)), "estimate": arm.estimate[0], "std_error": arm.std_error[0]}
            )
        return pd.DataFrame(rows).reindex(columns=[*rows[0], "estimate", "std_error"])

    def mean(
        self, packages: Any, level: float = 0.95, *, center: Any = None, stage: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """The mean outcome under each package (a table, or a dict for one), with limits from the link scale."""
        return self._means(self._response.read_packages(packages), self._response.people(center, stage, at), level)

    def band(
        self,
        bounds: Mapping[Hashable, Sequence[float]] | None = None,
        level: float = 0.95,
        *,
        step: Any = None,
        center: Any = None,
        stage: Any = None,
        at: Any = None,
    ) -> pd.DataFrame:
        """`mean` on a grid, with limits that hold for all packages together.

        ``bounds`` are by default the range delivered, and ``step`` (a number or a dict) gives about 10,000 packages.
        """
        response = self._response
        return self._means(response.grid(bounds, step), response.people(center, stage, at), level, band=True)

    def confidence_set(
        self,
        *,
        goal: float,
        bounds: Mapping[Hashable, Sequence[float]] | None = None,
        level: float = 0.95,
        step: Any = None,
        cost: Mapping[Hashable, Any] | None = None,
        center: Any = None,
        stage: Any = None,
        at: Any = None,
    ) -> pd.DataFrame:
        """The packages on `band`'s grid whose mean may equal the goal, and so may be the optimal one.

        It does not list packages that clearly exceed the goal. ``attrs["share"]`` is its share of the grid. With
        ``cost``, each package's is added.
        """
        response = self._response
        goal, grid = response.read_goal(goal), response.grid(bounds, step)
        table = self._means(grid, response.people(center, stage, at), level)
        if cost is not None:
            costs = zip(grid.T, recommendation.read_costs(response, cost), strict=True)
            table.insert(
                table.shape[1], "cost", sum(np.polyval(own[::-1], x) for x, own in costs), allow_duplicates=True
            )
        inside = (table["conf_low"] <= goal) & (goal <= table["conf_high"])
        result = table[inside].reset_index(drop=True)
        result.attrs["share"] = float(inside.mean())
        return result

    def optimize(
        self,
        *,
        goal: float | None = None,
        direction: str | None = None,
        cost: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Sequence[float]] | None = None,
        previous: Mapping[Hashable, float] | None = None,
        at_least_previous: bool = False,
        whole: Sequence[Hashable] | bool = (),
        budget: float | None = None,
        power: Mapping[str, Any] | None = None,
        center: Any = None,
        stage: Any = None,
        at: Any = None,
        level: float = 0.95,
    ) -> Recommendation:
        """The cheapest package expected to meet a goal, or the best within a budget.

        Parameters
        ----------
        goal : float
            The mean outcome wanted. It may be left out if there is a ``budget`` or ``power``.
        direction : {"at_least", "at_most"}
        cost : dict
            For each component, a cost per unit, or ``[c0, c1, ...]`` for c0 + c1 x + ...
        bounds : dict
            For each component, ``[lowest, highest]``.
        previous : dict, optional
            The last package. If the goal is out of reach, the recommendation shrinks towards it (Nevo et al. 2021)
            instead of going to the strongest corner.
        at_least_previous : bool
            Never deliver less of a component than before. Only for components that cannot harm.
        whole : list of components, or True for all
            Those that come in whole numbers.
        budget : float, optional
            The most that a package may cost.
        power : dict, optional
            Also make the final test of the arms, for a binary outcome, this powerful. Its keys are ``target``, the
            next stage's numbers ``treated`` and ``control``, and optionally ``conditional`` (on the data so far),
            ``alpha``, and ``icc`` (one, or treated and control) with the next stage's ``center_size`` per arm.
        """
        response, notes, sign = self._response, Notes(), recommendation.read_direction(direction)
        last = None if previous is None else response.read_package("previous", previous)
        if at_least_previous not in (True, False) or (at_least_previous and last is None):
            raise DataError(f"at_least_previous={show(at_least_previous)} must be True or False, and needs previous.")
        if goal is None and budget is None and power is None:
            raise DataError("goal is missing. Give the mean outcome wanted, a budget, or a power.")
        problem = recommendation.read_problem(response, sign, cost, bounds, whole, last if at_least_previous else None)
        people, goals = response.people(center, stage, at), [] if goal is None else [response.read_goal(goal)]
        powered = True
        if power is not None:
            needed = recommendation.power_goal(response, power, people, sign)
            if needed is not None:
                notes.remark(f"The power needs a treated mean of {needed:.5g} in the next stage.")
                goals.append(needed)
            else:
                notes.warn(
                    "No outcome in the next stage would give that power. Enrol more people, or lower the target."
                )
                powered, best_possible = False, float(sign > 0)
                goals = goals or [best_possible]
        goal = sign * max(sign * value for value in goals) if goals else None
        target = None if goal is None else sign * response.effect_for(goal, people)
        amounts, rule = recommendation.choose_package(problem, target, budget, last)
        recommendation.warn_of_extrapolation(response, amounts, notes)
        expected = response.inference(amounts[None], people, self._variance.means)
        mean, (low,), (high,) = self._limits(expected, read_level(level))
        package, price = dict(zip(response.components, amounts.tolist(), strict=True)), float(problem.cost(amounts))
        outcome = f"{mean[0]:.4g} ({100 * level:g}% CI {low:.4g} to {high:.4g})"
        text = recommendation.sentence(response, package, price, rule, goal, sign, outcome, budget)
        reached = powered and (goal is None or rule == "cheapest")
        return Recommendation(
            package, price, reached, float(mean[0]), float(low), float(high), goal, text, tuple(notes.texts)
        )

    def optimize_table(
        self, *, goals: Sequence[float] | None = None, centers: Sequence[Any] | bool = False, **arguments: Any
    ) -> pd.DataFrame:
        """`optimize` with these ``arguments``, for each of several goals, each of some or all centres, or both."""
        response, rows = self._response, []
        labels = (response.centers or ["all"]) if centers is True else list(centers or [arguments.pop("center", None)])
        if np.ndim(np.squeeze(goals)) > 1:  # type: ignore[arg-type]
            Notes().warn("goals is a list of lists, and was read as one list. Every centre gets all of its goals.")
        for goal in [arguments.pop("goal", None)] if goals is None else np.ravel(goals).tolist():
            for label in labels:
                best = self.optimize(**(arguments | {"goal": goal, "center": label}))
                numbers = best.cost, best.reached, best.mean, best.conf_low, best.conf_high
                rows.append((label, best.goal, *best.package.values(), *numbers))
        names = ["cost", "reached", "mean", "conf_low", "conf_high"]
        table = pd.DataFrame(rows, columns=["center", "goal", *response.components, *names])
        return table if centers else table.iloc[:, 1:].copy()

    def plot(self, components: Sequence[Hashable] | None = None, **arguments: Any) -> "Figure":
        """The mean outcome over two components, or one, with the mean packages delivered.

        With the ``arguments`` of `optimize` it adds the goal's contour, the confidence set and the best package,
        at which any other components are held. ``goal`` alone gives the first two.
        """
        from bayesnuis.methods.lago import plots

        response, level = self._response, arguments.get("level", 0.95)
        choosing = arguments.keys() - {"goal", "bounds", "center", "stage", "at", "level"}
        best = self.optimize(**arguments) if choosing else None
        goal = None
        if best is not None:
            goal = best.goal
        elif "goal" in arguments:
            goal = response.read_goal(arguments["goal"])
        people = response.people(*map(arguments.get, ("center", "stage", "at")))
        bounds = response.read_bounds(arguments.get("bounds"))
        return plots.surface(response, components, bounds, lambda x: self._means(x, people, level), goal, best, level)

    def _with_rows(self) -> Observed:
        if self._observed is None:
            raise DataError("A loaded result has no residuals, which come from its rows. Run the analysis again.")
        return self._observed

    def _to_save(self, rows: bool, posteriors: bool) -> Self:
        return replace(super()._to_save(rows, posteriors), _observed=None)

    def _impersonal(self) -> Self:
        table = self._nuisances.analysed
        response = self._response if table is None else self._response.impersonal(table)
        return replace(super()._impersonal(), _response=response)

    def _effects(self) -> Effects:
        """Under the logit or log link, each is also given as a ratio."""
        effects, word = super()._effects(), {"logit": "Odds ratio", "log": "Ratio"}.get(self._response.population.link)
        if word is None:
            return effects
        every = ~effects.ratios
        names = [f"{word} for a unit of {name}" for name in effects.names]
        return effects.plus(Effects(names, effects.inference.exponentiated(every), every))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Tests": self.test()}

    def _limits(self, inference: Inference, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mean of centres with no events has no variance, and no place on the link scale."""
        limits = inference.interval(level, self._response.population.link)
        low, high = (np.where(inference.std_error == 0, inference.estimate, limit) for limit in limits)
        return inference.estimate, low, high

    def _means(self, packages: np.ndarray, people: Population, level: float, band: bool = False) -> pd.DataFrame:
        response, covariance, level = self._response, self._variance.means, read_level(level)
        inference = response.inference(packages, people, covariance)
        if band:  # over the directions that the mean spans: the terms and a constant
            count = len(response.terms)
            effects = covariance.inference(response.effects, np.eye(count, len(covariance.solver)))
            inference, level = scheffe(inference, effects, count + 1, level)
        estimate, low, high = self._limits(inference, level)
        numbers = {"estimate": estimate, "std_error": inference.std_error, "df": inference.df}
        amounts = dict(zip(response.components, packages.T, strict=True))
        return pd.DataFrame(amounts | numbers | {"conf_low": low, "conf_high": high, "p_value": np.nan})

    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        return pd.DataFrame({"term": self._response.term_names}), self._variance.inference

    def _summary(self, level: float) -> Summary:
        names, p = self._response.term_names, joint_test(self._variance.inference).p_value
        table = pd.concat(  # components have their own units, and so their own rounding
            format_estimates([name], number_columns(self._variance.inference.take([place]), level), level)
            for place, name in enumerate(names)
        )
        test = "" if np.isnan(p) else f"Test that no component has an effect: {p_clause(p)}."
        title = f"Learn-as-you-go trial: effects of the package on {self._response.outcome}"
        facts = {**self._facts, "Inference": self._variance.description}
        return Summary(title, facts, table, test, self.notes, hint="optimize() recommends the next package.")
