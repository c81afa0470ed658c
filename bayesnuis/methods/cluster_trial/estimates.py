"""The rows of ``tidy()``: which effects there are, and their inference in every subgroup and weighting."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

from bayesnuis.errors import choose, listing
from bayesnuis.methods.cluster_trial import checks
from bayesnuis.methods.cluster_trial.arms import Arms
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.results.variance import CORRECTION_NAMES, Variance
from estimators.cluster_trial.design import PERIOD_WEIGHTINGS, WEIGHTINGS, Cells
from estimators.cluster_trial.effects import Averager, Effect, Part, parts, plain_means
from estimators.core.inference import Inference, side_by_side
from estimators.core.links import SCALES
from estimators.core.sandwich import CORRECTIONS, sandwich

RATIOS = ("ratio", "odds_ratio")
CERTAIN = (
    "Ratios that cannot be formed are left out, and the other intervals take that arm's mean as certain, so they may "
    "be too narrow."
)
_FEW_DF = 3


@dataclass(frozen=True)
class Row:
    term: str
    arm: object
    effect: Effect


@dataclass(frozen=True)
class Sample:
    """One subgroup's cells, at one time if the outcome has times.

    Attributes
    ----------
    crude : ndarray
        Each arm's unadjusted mean. It decides which ratios there are, so that every adjustment gives the same rows.
    terms : int
        How many of the difference, ratio and odds ratio are wanted.
    """

    subgroup: int
    cells: Cells
    crude: np.ndarray
    terms: int
    time: float | None = None
    averager: Averager = plain_means


@dataclass(frozen=True)
class Estimates:
    """``keys`` names the rows. ``units`` is the number of clusters and strata, which a `Part`'s rows count among."""

    keys: pd.DataFrame
    parts: list[tuple[np.ndarray, Part]]
    units: int
    jackknife: str

    def variance(self, asked: str) -> Variance:
        correction = "jackknife" if choose("small_sample", asked, CORRECTIONS) == "auto" else asked
        placed = [(sandwich(part.equation, correction), part.rows, places) for places, part in self.parts]
        inference = side_by_side(placed, self.units, len(self.keys))
        inference = inference.exponentiated(self.keys["term"].isin(RATIOS).to_numpy())
        name = self.jackknife if correction == "jackknife" else CORRECTION_NAMES[correction]
        compared = inference.take(np.flatnonzero(self.keys["term"] == "difference"))
        caveats = list(_caveats(compared))
        if any(np.isnan(part.equation.estimate).any() for _, part in self.parts):
            caveats.append("An adjusted mean is outside the outcome's range, so a ratio cannot be formed from it.")
        return Variance(inference, correction, f"{name}; {_quantiles(compared)}.", tuple(caveats))


def outcome_samples(
    trial: Trial, predictions: np.ndarray | None, outcomes: np.ndarray | None, shift: np.ndarray | None, notes: Notes
) -> Iterator[Sample]:
    """The arguments are those of `Trial.cells`."""
    proportion, arm = trial.kind in ("binary", "trials"), trial.arms.rows.codes
    for code in range(len(trial.subgroup)):
        rows = np.flatnonzero(trial.subgroup.codes == code)
        seen = rows[trial.seen[rows]]
        total, size = (np.bincount(arm[seen], own[seen], len(trial.arms)) for own in (trial.total, trial.size))
        crude = total / np.where(size > 0, size, np.nan)
        for extreme in np.flatnonzero(((crude == 0) & ~(trial.total < 0).any()) | ((crude == 1) & proportion)).tolist():
            notes.warn(
                f"{trial.outcome_name} is {'0' if crude[extreme] == 0 else 'an event'} for everyone with "
                f"{trial.arms.described(extreme)}{trial.in_subgroup(code)}. {CERTAIN}"
            )
        yield Sample(code, trial.cells(rows, predictions, outcomes, shift), crude, 2 + proportion)


def estimate(trial: Trial, samples: Iterable[Sample], notes: Notes) -> Estimates:
    keys, found = list[tuple](), list[tuple[np.ndarray, Part]]()
    weightings, labels = PERIOD_WEIGHTINGS if trial.longitudinal else WEIGHTINGS, trial.subgroup.labels.tolist()
    for sample in samples:
        rows = list(_rows(trial, sample, notes))
        for weighting in weightings:
            own = list(parts(sample.cells, [row.effect for row in rows], weighting, sample.averager))
            found += [(len(keys) + np.array(part.places), part) for part in own]
            keys += [(row.term, weighting, row.arm, labels[sample.subgroup], sample.time) for row in rows]
        _explain(trial, sample.cells, rows, own, trial.in_subgroup(sample.subgroup), notes)

    table = pd.DataFrame(keys, columns=["term", "weighting", "arm", "subgroup", "time"])
    unused = [name for name, used in (("subgroup", trial.subgroup.name), ("time", trial.events)) if not used]
    return Estimates(
        table.drop(columns=unused), found, len(trial.cluster) + len(trial.stratum), _jackknife(trial, found)
    )


def _rows(trial: Trial, sample: Sample, notes: Notes) -> Iterator[Row]:
    labels, unit = trial.arms.labels, np.eye(len(trial.arms))
    yield from (Row("mean", label, Effect(own)) for label, own in zip(labels, unit, strict=True))
    for term in list(SCALES)[: sample.terms]:
        usable = np.isfinite(SCALES[term](sample.crude)) | (term == "difference")
        for arm in (arm for arm in range(1, len(labels)) if usable[0] and usable[arm]):
            yield Row(term, labels[arm], Effect(unit[arm] - unit[0], SCALES[term].name))
    yield from _factorial(trial.arms, notes)


def _factorial(arms: Arms, notes: Notes) -> Iterator[Row]:
    """Each factor's effect, and each two factors' interaction, averaged equally over the levels of the others."""
    counts = [len(factor) for factor in arms.factors]
    if len(counts) > 1 and len(arms) < np.prod(counts):
        notes.warn(
            f"Only {len(arms)} of the {np.prod(counts)} combinations of {arms.rows.name} occur, so each is compared "
            "with the control, and there are no main effects."
        )
        return
    for order, term in ((1, "main_effect"), (2, "interaction")) if len(counts) > 1 else ():
        for chosen in combinations(range(len(counts)), order):
            for levels in product(*(range(1, counts[factor]) for factor in chosen)):
                own = arms.levels[:, chosen]
                signs = ((own == levels).astype(float) - (own == 0)).prod(axis=1)
                names = [_level_name(arms, factor, level) for factor, level in zip(chosen, levels, strict=True)]
                yield Row(term, ":".join(names), Effect(signs * 2**order / np.abs(signs).sum()))


def _level_name(arms: Arms, factor: int, level: int) -> str:
    own = arms.factors[factor]
    return own.name if len(own) == 2 else f"{own.name} = {own.texts(np.array([level]))[0]}"


def _explain(trial: Trial, cells: Cells, rows: list[Row], found: list[Part], where: str, notes: Notes) -> None:
    """What could not be estimated, and what was left out or pooled."""
    estimated = {place for part in found for place in part.places}
    lost = [row.arm for place, row in enumerate(rows) if place not in estimated and row.term not in ("mean", *RATIOS)]
    if lost:
        notes.warn(
            f"The effect of {trial.arms.rows.name} ({listing(lost)}) cannot be estimated{where}: fewer than two "
            "clusters in one of its arms can be compared."
        )
    for text in checks.left_out(cells, trial.arms, trial.stratum, trial.period, where) if where else ():
        notes.warn(text)
    for first, second in (part.pooled for part in found if part.pooled):
        notes.remark(
            f"{trial.stratum.name} {trial.stratum.show(first)} is the only stratum with a single cluster in an arm"
            f"{where}, so for the standard errors it is pooled with {trial.stratum.show(second)}."
        )


def _jackknife(trial: Trial, found: list[tuple[np.ndarray, Part]]) -> str:
    whole = [own for _, part in found for own in np.unique(part.rows >= len(trial.cluster))]
    if any(whole):
        return "Jackknife that deletes " + ("one whole stratum" if all(whole) else "one cluster, or one small stratum")
    return CORRECTION_NAMES["jackknife"] + (" within strata" if trial.stratum.name else "")


def _quantiles(compared: Inference) -> str:
    df = compared.df[np.isfinite(compared.df)]
    if not len(df):
        return "normal quantiles"
    ends = dict.fromkeys(f"{value:,.0f}" for value in (df.min(), df.max()))
    return f"t distribution with {' to '.join(ends)} degrees of freedom"


def _caveats(compared: Inference) -> Iterator[str]:
    known = np.isfinite(compared.estimate)
    if np.isnan(compared.std_error[known]).any():
        yield "Some comparisons rest on one cluster, so they have no standard error."
    if (compared.std_error[known] <= 1e-12 * np.abs(compared.estimate[known])).any():
        yield "The clusters of each arm agree exactly, so a standard error is zero and its interval means nothing."
    if (compared.df[known] < _FEW_DF).any():
        yield (
            f"Some comparisons have under {_FEW_DF} degrees of freedom, since a few clusters or strata carry most of "
            "their weight. Their intervals are a rough guide."
        )
