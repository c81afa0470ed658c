"""The result of `allocate`."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from math import log10
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain
from bayesnuis.planning.scheme import Scheme
from bayesnuis.results.randomisation import MOST_LISTED, Allocated
from bayesnuis.storage.archive import write_record
from bayesnuis.storage.files import write_whole
from bayesnuis.storage.records import stored
from estimators.core.permutations import Permutations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("allocation")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Allocation(Allocated):
    """The clusters as randomised, and the allocations that they might have had instead."""

    _table: pd.DataFrame
    _scheme: Scheme
    _covariates: pd.DataFrame
    _scores: np.ndarray
    _roles: Mapping[str, list[str]]
    _versions: Mapping[str, str]
    _seed: str  # which may have more digits than other readers of JSON keep
    notes: tuple[str, ...]

    @property
    def seed(self) -> int:
        return int(self._seed)

    @property
    def table(self) -> pd.DataFrame:
        """Your table in the order of its clusters, with each one's ``arm`` or ``start``, and any matched ``set``."""
        return self._table.copy()

    @property
    def scores(self) -> np.ndarray:
        """The imbalance of every allocation scored, from the best."""
        return self._scores.copy()

    @property
    def score(self) -> float:
        """The imbalance of the one drawn; NaN if nothing was balanced."""
        return np.nan if self._constraint is None else float(self._constraint.imbalance(self._codes[None])[0])

    @property
    def kept(self) -> pd.DataFrame:
        """The equally likely allocations from which it was drawn: a row for each, and a column for each cluster."""
        if self._constraint is None and self._allowed.count > MOST_LISTED:
            raise DataError("Every allocation that the strata allow was kept, which is too many to list.")
        codes = self._allowed.listed() if self._constraint is None else self._constraint.kept
        labels = pd.Series([np.nan if label is None else label for label in self._scheme.labels]).to_numpy()
        return pd.DataFrame(labels[codes], columns=pd.Index(self._labels, name=self._cluster))

    def balance(self) -> pd.DataFrame:
        """Each covariate's mean in each arm or sequence, and the range of those means in SDs of the covariate."""
        means = self._covariates.groupby(self._codes).mean().T
        means.columns = pd.Index([self._heading(code) for code in means])
        spread = (means.max(axis="columns") - means.min(axis="columns")) / self._covariates.std()
        return means.assign(standardised_range=spread).rename_axis("covariate")

    def plot(self) -> "Figure":
        """The scores of the allocations, kept and not, and that of the one drawn."""
        from bayesnuis.planning import plots

        if self._constraint is None:
            raise DataError("No allocations were scored. That takes balance.")
        return plots.scores(self._scores, self._constraint.cutoff, self.score)

    def save(self, path: str | PathLike) -> Path:
        """Write one file that `bayesnuis.load` restores. It never replaces a file."""
        return write_whole(path, lambda aside: write_record(self, aside), replace=False)

    def summary(self) -> str:
        lists = (f"{heading}: {members}" for heading, members in self._lists().itertuples(index=False))
        tables = ["\n".join(textwrap.fill(own, 88, subsequent_indent="    ") for own in lists)]
        tables += [self.balance().to_string(float_format="{:.4g}".format)] if self._covariates.shape[1] else []
        return "\n\n".join([textwrap.fill(self._method(), 88), *tables, *(textwrap.fill(n, 88) for n in self.notes)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            tables = self._lists().to_html(index=False, border=0)
        tables += self.balance().to_html(float_format="{:.4g}".format, border=0) if self._covariates.shape[1] else ""
        first, *notes = (f"<p>{escape(text)}</p>" for text in (self._method(), *self.notes))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">{first}{tables}{"".join(notes)}</div>'
        )

    def _reopened(self) -> Self:
        return self

    @property
    def _allowed(self) -> Permutations:
        return Permutations(self._codes, self._stratum)

    def _heading(self, code: int) -> str:
        label = self._scheme.labels[code]
        return (
            f"{'start' if self._scheme.kind == 'stepped_wedge' else 'arm'} {'never' if label is None else plain(label)}"
        )

    def _lists(self) -> pd.DataFrame:
        labels, codes = np.array(self._labels, dtype=object), range(len(self._scheme.patterns))
        members = [listing(labels[self._codes == code], most=len(labels), quote=False) for code in codes]
        return pd.DataFrame({"": map(self._heading, codes), self._cluster: members})

    def _method(self) -> str:
        roles, count, strata = self._roles, self._allowed.count, self._stratum.max() + 1
        text = f"{self._scheme.describe(np.bincount(self._codes))} were randomised"
        if roles["strata"]:
            text += f" within {strata:,} {'stratum' if strata == 1 else 'strata'} ({', '.join(roles['strata'])})"
        if roles["match"]:
            text += f" within {counted(int(strata), 'set')} matched on {', '.join(roles['match'])}"
        possible = f"{count:,}" if count < 10**15 else f"about 10^{log10(count):.0f}"
        text += f", which allows {possible} allocations."
        if self._constraint is not None:
            scored = "All" if len(self._scores) == count else f"{len(self._scores):,} drawn at random"
            text += (
                f" {scored} were scored for imbalance in {', '.join(roles['balance'])}, and the best "
                f"{len(self._constraint.kept):,} were kept."
            )
        return f"{text} One was drawn, with the seed {self._seed} (bayesnuis {self._versions['bayesnuis']})."
