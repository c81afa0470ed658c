"""Blank values: which rows ``missing`` keeps, why it cannot keep the others, and how many each arm has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.labels import distinct
from bayesnuis.tables.spelling import labels_of, trimmed

CHOICES = ("error", "drop", "model")
_RESPONSES = ("outcome", "contrast", "time", "event")
_PLACING = ("cluster", "center", "individual", "period", "treatment", "arm", "start", "saturation", "trials")
_MOST_ARMS = 32


@dataclass(frozen=True)
class Modelled:
    """The ``roles`` whose blanks ``missing="model"`` keeps, and ``why_not`` an outcome or covariate that is not one."""

    roles: tuple[str, ...] = ()
    why_not: str = "This analysis has no model for missing values."

    def reason(self, role: str) -> str:
        if role in (*_RESPONSES, "covariates") or not self.roles:
            return self.why_not
        return "It keeps blank outcomes and covariates only, and each row's place in the trial must be known."


@dataclass(frozen=True)
class Supplied:
    """Every row that was supplied: the ``columns`` that place it in the trial, with their roles, and what it lacks."""

    columns: Sequence[tuple[str, pd.Series]]
    dropped: np.ndarray
    no_outcome: np.ndarray

    def has(self, *roles: str) -> bool:
        return any(role in roles for role, _ in self.columns)

    def codes(self, *roles: str) -> np.ndarray:
        """For the combination of these roles' values, or -1 where one is blank."""
        result, blank = np.zeros(len(self.dropped), dtype=np.intp), np.zeros(len(self.dropped), dtype=bool)
        for role, column in (own for own in self.columns if own[0] in roles):
            codes, values = pd.factorize(column, use_na_sentinel=False)
            result = pd.factorize(result * len(values) + codes)[0]
            blank |= is_blank(column) & (role != "start")  # a blank start means never
        return np.where(blank, -1, result)

    def people(self) -> np.ndarray:
        """Those that each row stands for."""
        trials = [pd.to_numeric(column, errors="coerce") for role, column in self.columns if role == "trials"]
        return trials[0].fillna(0).to_numpy(dtype=float) if trials else np.ones(len(self.dropped))


@dataclass(frozen=True)
class Gaps:
    """For each of the ``columns``, its role and which of its rows are ``blank``."""

    columns: Mapping[object, pd.Series]
    roles: Mapping[object, str]
    blank: Mapping[object, np.ndarray]

    def settle(self, missing: str, modelled: Modelled, needed: Mapping[object, str], notes: Notes) -> np.ndarray:
        """Which rows to keep. ``needed`` has the columns in which a blank means nothing, with their strictest roles."""
        gaps = {name: self.blank[name] for name in needed if self.blank[name].any()}
        rows = self._rows
        if not gaps:
            return np.ones(rows, dtype=bool)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        counts = ", ".join(f"{show(name)} ({gap.sum():,})" for name, gap in gaps.items())
        found = f"{incomplete.sum():,} of {counted(rows, 'row')}"
        beyond = next((name for name in gaps if needed[name] not in modelled.roles), None)
        if any(gap.all() for gap in gaps.values()) or (missing == "drop" and incomplete.all()):
            raise DataError(f"Values are missing in {found}: {counts}. Fill them in.")
        if missing == "drop":
            notes.warn(f"Dropped {found} with missing values: {counts}.{self._lost_clusters(incomplete)}")
            return ~incomplete
        if beyond is not None:
            raise DataError(
                f'Values are missing in {found}: {counts}. Fill them in, or pass missing="drop". '
                f'missing="model" cannot keep a blank in {needed[beyond]}={show(beyond)}. '
                + modelled.reason(needed[beyond])
            )
        if missing == "error":
            raise DataError(
                f'Values are missing in {found}: {counts}. Fill them in, or pass missing="drop" to leave those rows '
                'out, or missing="model" to keep them. Dropping is biased if the loss is related to the outcome.'
            )
        return np.ones(rows, dtype=bool)

    def supplied(self, staying: np.ndarray) -> Supplied:
        placing = [(role, self.columns[name].copy()) for name, role in self.roles.items() if role in _PLACING]
        outcomes = [self.blank[name] for name, role in self.roles.items() if role in _RESPONSES]
        return Supplied(placing, ~staying, np.logical_or.reduce([np.zeros_like(staying), *outcomes]))

    def describe(self, dropped: bool) -> str:
        """For the summary: the blanks in each arm, among all the rows supplied."""
        kinds: dict[str, np.ndarray] = {}
        for name, role in self.roles.items():
            kind = "a covariate" if role == "covariates" else str(name)
            if role != "start" and self.blank[name].any():
                kinds[kind] = kinds.get(kind, False) | self.blank[name]
        if not kinds:
            return "None."
        labels, arm = self._arms()
        parts = []
        for code, (label, size) in enumerate(zip(labels, np.bincount(arm).tolist(), strict=True)):
            counts = {kind: int(blank[arm == code].sum()) for kind, blank in kinds.items()}
            listed = ", ".join(f"{kind} is blank in {count:,} ({count / size:.1%})" for kind, count in counts.items())
            parts.append(f"Of {counted(size, 'row')}{label}: {listed}.")
        return " ".join(parts) + (" Incomplete rows were dropped." if dropped else "")

    def _arms(self) -> tuple[list[str], np.ndarray]:
        """The arms in words, and each row's. With no column of treatment, the start stands for it."""
        names = [name for name, role in self.roles.items() if role in ("treatment", "arm")]
        names = names or [name for name, role in self.roles.items() if role == "start"]
        labels, arm = [""], np.zeros(self._rows, dtype=np.intp)
        for name in names:
            known, own = ~self.blank[name], np.zeros(self._rows, dtype=np.intp)
            own[known], values = distinct(self.roles[name], self.columns[name][known])
            own[~known], texts = len(values), [*map(plain, values.tolist()), "blank"]
            pairs, arm = np.unique(arm * len(texts) + own, return_inverse=True)
            if len(pairs) > _MOST_ARMS:
                return [""], 0 * arm
            joint = " with " if name == names[0] else " and "
            labels = [f"{labels[k // len(texts)]}{joint}{name} = {texts[k % len(texts)]}" for k in pairs]
        return labels, arm

    @property
    def _rows(self) -> int:
        return len(next(iter(self.blank.values())))

    def _lost_clusters(self, incomplete: np.ndarray) -> str:
        name = next((name for name, role in self.roles.items() if role in ("cluster", "center")), None)
        if name is None:
            return ""
        cluster = self.columns[name]
        lost = cluster[~self.blank[name] & ~cluster.isin(cluster[~incomplete])].unique().tolist()
        return f" That removes {counted(len(lost), 'whole cluster')}: {listing(sorted(lost, key=str))}." if lost else ""


def is_blank(column: pd.Series) -> np.ndarray:
    """Missing values, and text with nothing in it."""
    blank = column.isna().to_numpy()
    empty = [label for label in labels_of(column) if not trimmed(label)]
    return blank | column.isin(empty).to_numpy(dtype=bool) if empty else blank
