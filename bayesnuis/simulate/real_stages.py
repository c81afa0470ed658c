"""The stages of a real learn-as-you-go trial, as the truth for simulating its next ones (Bui et al., section 6)."""

from dataclasses import dataclass

import numpy as np

from bayesnuis.errors import DataError, listing, show
from bayesnuis.methods.lago.result import LagoResult
from estimators.core.links import CANONICAL


@dataclass(frozen=True, eq=False)
class RealStages:
    """A row for each real person, sorted by centre and stage.

    Attributes
    ----------
    covariates : ndarray of shape (people, columns)
        The fit's other regressors. ``prognosis`` is their part of the predictor.
    levels : ndarray of shape (centres,)
        On the link scale, with no package and in the first stage.
    noise : ndarray
        The residuals, enlarged by what fitting took from their variance.
    """

    center: np.ndarray
    stage: np.ndarray
    arm: np.ndarray
    packages: np.ndarray
    covariates: np.ndarray
    prognosis: np.ndarray
    levels: np.ndarray
    stage_effects: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, fit: object) -> "RealStages":
        if not isinstance(fit, LagoResult):
            raise DataError(f"fit is a {type(fit).__name__}. Pass the result of bn.lago.")
        observed, response = fit._with_rows(), fit._response
        trial, model, count = observed.trial, observed.fit, len(response.terms)
        _refuse_unusual(fit)
        design, people = model.design, np.repeat(np.arange(len(trial.trials)), trial.trials.astype(int))
        covariates = design.values[people, count:]
        return cls(
            trial.center.codes[people], trial.stage.codes[people], trial.in_arm[people], trial.packages[people],
            covariates, covariates @ model.coefficients[count : design.width],
            model.coefficients[design.first_center :] - response.means[:count] @ response.effects,
            np.append(0, model.coefficients[design.width : design.first_center]),
            model.residuals * np.sqrt(len(model.residuals) / (len(model.residuals) - design.size)),
        )  # fmt: skip

    @property
    def sizes(self) -> np.ndarray:
        """People by stage and centre."""
        result = np.zeros((len(self.stage_effects), len(self.levels)), dtype=int)
        np.add.at(result, (self.stage, self.center), 1)
        return result

    @property
    def covariate_names(self) -> list[str]:
        return [f"w{column + 1}" for column in range(self.covariates.shape[1])]

    def package(self, stage: int) -> np.ndarray:
        """What stands for the one recommended: the mean over centres of what their treated got."""
        treated = self.arm & (self.stage == stage)
        means = [self.packages[treated & (self.center == own)].mean(axis=0) for own in np.unique(self.center[treated])]
        return np.mean(means, axis=0) if means else np.zeros(self.packages.shape[1])

    def next_people(self, sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The real row that each new person resembles, their arm, and their departure from the package recommended.

        Each centre keeps the share treated that it last had, and its own lean in delivery. The rest of a departure is
        drawn from all centres.
        """
        recommended = np.array([self.package(stage) for stage in range(len(self.stage_effects))])
        departures, home = (self.packages - recommended[self.stage])[self.arm], self.center[self.arm]
        leans = np.zeros((len(self.levels), departures.shape[1]))
        np.add.at(leans, home, departures / np.bincount(home)[home, None])
        rows, arms = [], []
        for center, size in enumerate(sizes):
            own = np.flatnonzero(self.center == center)
            share = self.arm[own[self.stage[own] == self.stage[own].max()]].mean()
            rows.append(rng.choice(own, size))
            arms.append(np.arange(size) < round(share * size))
        row = np.concatenate(rows)
        return row, np.concatenate(arms), leans[self.center[row]] + rng.choice(departures - leans[home], len(row))


def _refuse_unusual(fit: LagoResult) -> None:
    response = fit._response
    if response.family == "binomial" and (fit._with_rows().trial.outcome % 1).any():
        raise DataError("fit has proportions, but a design simulates 0/1 outcomes. Fit it with their trials.")
    usual = CANONICAL[response.family].name
    if len(response.terms) > len(response.components):
        raise DataError("fit has interactions, which a design cannot simulate. Fit it without them.")
    if response.population.link != usual:
        raise DataError(
            f"fit has link={show(response.population.link)}, but a design simulates {show(usual)}. Use that."
        )
    if len(response.centers) < 2:
        raise DataError("fit has no centre effects, which a design needs. Fit it with center, and at least two.")
    if left := [label for label, own in zip(response.centers, response.extreme, strict=True) if not np.isnan(own)]:
        raise DataError(
            f"The outcome never varies in centre {listing(left)}, which has no level to simulate from. Fit the trial "
            "without it, or merge it with another."
        )
