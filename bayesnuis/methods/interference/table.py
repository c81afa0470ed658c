"""A table of people in clusters, each with their own treatment, checked and encoded for `interference`."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, show
from bayesnuis.notes import Notes
from bayesnuis.survival.events import NO_BLANK_TIMES, Events, Response, read_events
from bayesnuis.tables.columns import numbers, treatment_indicator
from bayesnuis.tables.covariates import Covariates, encode_covariates
from bayesnuis.tables.labels import Labelled, identify, per_cluster
from bayesnuis.tables.missing import Modelled
from bayesnuis.tables.table import Table, column_names, select

MAX_CLUSTER_SIZE = 2000
_RANDOMISED = Modelled(("covariates",), "There is no model for a lost outcome under interference. " + NO_BLANK_TIMES)
_OBSERVATIONAL = Modelled(
    (),
    "With no known propensity or saturation, treatment is not randomised, so filling in would leave confounding.",
)


@dataclass(frozen=True)
class Saturations:
    """Each cluster's ``level`` among the ``labels``, which are in order of their mean ``shares`` treated."""

    name: str
    level: np.ndarray
    labels: pd.Index
    shares: np.ndarray


@dataclass(frozen=True)
class Cohort:
    """The rows analysed, sorted by cluster.

    Attributes
    ----------
    outcome : ndarray
        The follow-up time or, where ``events`` is None, the uncensored outcome.
    known : ndarray or None
        Each person's known chance of treatment.
    """

    table: Table
    cluster: Labelled
    treatment_name: str
    treated: np.ndarray
    arms: tuple[object, object]
    covariates: Covariates
    outcome_name: str
    outcome: np.ndarray
    events: Events | None
    known: np.ndarray | None
    saturations: Saturations | None

    @property
    def failed(self) -> np.ndarray | None:
        return None if self.events is None else self.events.people.failed

    @property
    def kinds(self) -> np.ndarray:
        """A row for each size and number treated that occur, with the clusters that have them."""
        treated = np.bincount(self.cluster.codes, self.treated).astype(int)
        return np.column_stack(np.unique(np.column_stack([self.sizes, treated]), axis=0, return_counts=True))

    @property
    def times(self) -> np.ndarray:
        """When risks are wanted; a single NaN for an uncensored outcome."""
        return np.array([np.nan]) if self.events is None else self.events.times

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cluster.codes)

    @cached_property
    def starts(self) -> np.ndarray:
        """Each cluster's first row."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def totals(self) -> np.ndarray:
        """The number treated in each cluster."""
        return np.bincount(self.cluster.codes, self.treated)

    @property
    def binary(self) -> bool:
        """Whether the means are probabilities."""
        return self.failed is not None or bool(np.isin(self.outcome, (0, 1)).all())

    def exposure(self) -> pd.DataFrame:
        """Own treatment, and the share of the others treated: 0 for someone alone. A saturation sets that share."""
        codes = self.cluster.codes
        share = (self.totals[codes] - self.treated) / np.maximum(self.sizes[codes] - 1, 1)
        if self.saturations is not None:
            share = self.saturations.shares[self.saturations.level[codes]]
        return pd.DataFrame({self.treatment_name: self.treated.astype(float), f"{self.treatment_name} (others)": share})


def encode_cohort(
    data: object,
    *,
    cluster: Hashable,
    treatment: Hashable,
    covariates: object,
    response: Response,
    known: float | str | None,
    saturation: Hashable | None,
    treated: object,
    missing: str,
    folds: Hashable | None,
    notes: Notes,
) -> Cohort:
    """The arguments are those of `interference`; ``known`` is its ``propensity``, if that is a number or a column."""
    names = column_names("covariates", covariates)
    roles = [("cluster", cluster), ("treatment", treatment), *response.roles]
    roles += [] if saturation is None else [("saturation", saturation)]
    extras = {"folds": folds, "propensity": known if isinstance(known, str) else None}
    modelled = _OBSERVATIONAL if known is None and saturation is None else _RANDOMISED
    table = select(
        data,
        roles + [("covariates", name) for name in names],
        missing,
        notes,
        extras,
        modelled=modelled,
        coded=response.coded,
    )
    if len(table.positions) < len(table.index):
        notes.warn(
            "Dropped people no longer count in their cluster's size or in its share treated. If their treatment is "
            "known, fill in their other values instead."
        )
    frame = table.frame
    clusters = identify("cluster", frame[cluster])
    _check_clusters(clusters)
    is_treated, arms = treatment_indicator(frame[treatment], table.label_for(treatment, treated))
    events = None if response.time is None else read_events(table, response, notes)
    values = numbers("outcome", frame[response.outcome]) if events is None else events.people.time
    encoded = encode_covariates(frame, names, notes)
    encoded.refuse_copies(treatment, is_treated)
    chances = None if known is None else _known_chances(known, frame)
    saturations = None if saturation is None else _saturations(frame[saturation], clusters, is_treated, encoded)

    # One order whatever the input's, so that a learner's random draws do not depend on it.
    keys = [*([values] if events is None else events.sort_keys), is_treated, chances, *encoded.matrix.T, clusters.codes]
    rows = np.lexsort([key for key in keys if key is not None])
    clusters = clusters.take(rows)
    return Cohort(
        table.take(rows),
        clusters,
        str(treatment),
        is_treated[rows],
        arms,
        encoded.take(rows).plus({"log_cluster_size": np.log(np.bincount(clusters.codes))[clusters.codes]}),
        str(response.outcome) if events is None else events.time_name,
        values[rows],
        None if events is None else events.take(rows),
        None if chances is None else chances[rows],
        saturations,
    )


def _saturations(column: pd.Series, cluster: Labelled, treated: np.ndarray, covariates: Covariates) -> Saturations:
    found, remedy = identify("saturation", column), "Pass the saturation to which each whole cluster was drawn"
    level = per_cluster("saturation", found, cluster, f"{remedy}.")
    counts = np.bincount(level)
    if counts.min() < 2:
        raise DataError(
            f"saturation={show(column.name)} is {found.show(counts.argmin())} in only one cluster, so its effect "
            f"cannot be told from that cluster's. {remedy}, not the share that turned out to be treated."
        )
    if len(found) > 1 and (copies := covariates.decided_by(found.codes)):
        raise DataError(f"The covariate {show(copies[0])} is decided by saturation={show(column.name)}. Remove it.")
    shares = np.bincount(level, np.bincount(cluster.codes, treated) / np.bincount(cluster.codes)) / counts
    order = np.argsort(shares, kind="stable")
    return Saturations(found.name, np.argsort(order)[level], found.labels[order], shares[order])


def _check_clusters(clusters: Labelled) -> None:
    sizes, named = np.bincount(clusters.codes), f"cluster={show(clusters.name)}"
    if len(sizes) < 3:
        raise DataError(
            f"{named} has {counted(len(sizes), 'cluster')} ({listing(clusters.labels)}). Clusters are the independent "
            "units, and at least 3 are needed. Check the column."
        )
    if sizes.max() > MAX_CLUSTER_SIZE:
        raise DataError(
            f"{named} has {sizes.max():,} people in cluster {clusters.show(sizes.argmax())}, and the limit is "
            f"{MAX_CLUSTER_SIZE:,}. Use the smaller groups within which people affect one another."
        )


def _known_chances(known: float | str, frame: pd.DataFrame) -> np.ndarray:
    chances = numbers("propensity", frame[known]) if isinstance(known, str) else np.full(len(frame), float(known))
    outside = ~((chances > 0) & (chances < 1))
    if outside.any():
        found = f" holds {show(float(chances[outside][0]))}, which" if isinstance(known, str) else ""
        raise DataError(f"propensity={show(known)}{found} is not a chance. Give a value above 0 and below 1.")
    return chances
