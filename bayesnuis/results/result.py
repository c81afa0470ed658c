"""What every analysis's result can do."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, flag, plain
from bayesnuis.notes import Notes, quietly
from bayesnuis.nuisance.sampling.predictive import add_groups
from bayesnuis.results import sampler_check as checking, sections
from bayesnuis.results.nuisances import Nuisances, SavedNuisances
from bayesnuis.results.numbers import number_columns, read_level, with_term
from bayesnuis.results.paper import prose
from bayesnuis.results.paper.effects import Effects
from bayesnuis.results.paper.tabulated import Tabulated
from bayesnuis.results.privacy import Redaction
from bayesnuis.results.report import Advice, Report, Section
from bayesnuis.results.sensitivity import SCALES, Refit, Sensitivity, over_priors, over_splits
from bayesnuis.results.summary import Summary
from bayesnuis.results.tipping import Losses
from bayesnuis.results.variance import Variance
from bayesnuis.results.weights import weight_matrix
from bayesnuis.storage.archive import write_record
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.files import versions, write_whole
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Tabulated):
    """A finished analysis. It prints as a summary, in a terminal and in a notebook."""

    _variance: Variance
    _revary: Deferred[Variance]
    _nuisances: Nuisances | SavedNuisances
    _notes: tuple[str, ...]
    _refit: Refit | None = None
    _losses: Losses | None = None
    _versions: Mapping[str, str] | None = None  # of a loaded result, those that made it
    seed: int
    _SOURCE: ClassVar[str]
    _HEADLINE: ClassVar[tuple[str, ...]] = ()  # a comparison shows the first of these terms that there is, or else all

    def __post_init__(self) -> None:
        for caveat in self._variance.caveats:
            Notes().warn(caveat)

    @property
    def notes(self) -> tuple[str, ...]:
        """Every warning raised, and remarks on what was left out."""
        return self._notes + self._variance.caveats

    @property
    def correction(self) -> str:
        """The small-sample correction in force."""
        return self._variance.correction

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's held-out ``prediction`` and its ``fold``, indexed like the input.

        Rows that were left out are missing. With several repeats, ``prediction`` is their mean and
        ``fold`` the first's; ``prediction_0``, ``fold_0`` and so on give each. An adjustment that is not
        cross-fitted has no folds.
        """
        return self._nuisances.predictions()

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns analysed, in the input's order and with its index."""
        return self._nuisances.data()

    def tidy(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, a row each.

        With ``simultaneous``, the limits hold for all rows together. P-values are always pointwise.
        """
        keys, inference = self._rows()
        level = read_level(level)
        if simultaneous:
            level = pointwise_level(inference, level, self.seed)
        return pd.concat([keys, self._numbers(inference, level)], axis="columns")

    def vcov(self) -> pd.DataFrame:
        """The covariance of the rows of `tidy`."""
        names = self._term_names()
        return pd.DataFrame(self._variance.inference.covariance, index=names, columns=names)

    def contrast(self, weights: Any, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the rows of `tidy`, with its number columns.

        ``weights`` is a number per row, a dict keyed by a row's term and keys or by its name in `vcov`, or a list of
        either.
        """
        keys = list(self._rows()[0].itertuples(index=False, name=None))
        matrix = weight_matrix(weights, self._term_names(), keys)
        return with_term("contrast", number_columns(self._variance.inference.contrast(matrix), read_level(level)))

    def with_correction(self, name: str) -> Self:
        """The same estimates with another ``small_sample`` correction. No nuisance model is refitted."""
        return replace(self, _variance=self._revary(name))

    def posterior(
        self,
        nuisance: str | None = None,
        fold: object = 0,
        repeat: int = 0,
        *,
        log_likelihood: bool = False,
        log_prior: bool = False,
        prior_predictive: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """One fold's posterior, in the installed ArviZ's container, with the variables of `model`.

        The flags add the groups that LOO, power-scaling and predictive checks need. The posterior's ``attrs`` name the
        sampler. After importance sampling its two "chains" are independent samples, and ``attrs`` has their Pareto k.
        """
        trace = self._nuisances.posterior(nuisance, fold, repeat).container()
        flags = (log_likelihood, log_prior, prior_predictive, posterior_predictive)
        if any(flags):
            add_groups(trace, self.model(nuisance, fold, repeat), *flags, seed=self.seed)
        return trace

    def model(self, nuisance: str | None = None, fold: object = 0, repeat: int = 0) -> Any:
        """The ``pm.Model`` of the rows outside one fold, ready for ``pm.sample``."""
        return self._nuisances.model(nuisance, fold, repeat)

    def diagnostics(self) -> pd.DataFrame:
        """A row per nuisance and fold: how its sampler did, and how well it predicts.

        NUTS has ``r_hat``, ``ess`` (bulk), ``ess_tail`` and ``divergences``; importance sampling has ``ess`` and
        ``pareto_k``. ``held_out_r2`` is 0 for a model no better than intercepts. ``variance_ratio`` is what adjusting
        bought: the estimates' median variance, relative to no adjustment. ``trouble`` says why a fit is not ``ok``.
        """
        return self._nuisances.diagnostics()

    def plot_diagnostics(self) -> "Figure":
        """Held-out calibration and learned covariate curves; also overlap, and survival against Kaplan-Meier."""
        from bayesnuis.results import check_plots

        return check_plots.panels(self._nuisances.panels())

    def prior_sensitivity(self, scales: Sequence[float] = SCALES, priors: Any = None) -> Sensitivity:
        """Refit on the same folds under other priors, and measure how far the estimates move.

        Parameters
        ----------
        scales : list of numbers
            Factors by which to stretch the priors.
        priors : optional
            By default all priors are stretched together. ``"each"``, or a list of their names, stretches one at a
            time. A dict of named sets of priors tries those, and then ``scales`` only if they are given too. A set may
            also be a whole ``nuisance``, such as another PyMC model.
        """
        return over_priors(self.tidy(), self._refitter(), self._nuisances.prior_names(), scales, priors)

    def split_sensitivity(self, splits: int = 5) -> Sensitivity:
        """Refit on this many other random splits into folds, and measure how far the estimates move."""
        return over_splits(self.tidy(), self._refitter(), splits)

    def check_sampler(self, fold: object = 0, *, sample: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Refit one fold's Bayesian models, or those of ``"all"``, with ``pm.sample``, and compare.

        ``sample`` holds arguments for it, as in `Bayes`.

        Returns
        -------
        DataFrame
            A row per ``nuisance`` and ``fold``. ``gap`` is the root mean square difference between the held-out
            predictions, in outcome SDs; ``r_hat``, ``ess`` and ``divergences`` are PyMC's. With all folds, ``shift`` is
            the largest move of any estimate, in standard errors. ``ok`` needs sound chains, a gap of at most 0.05 and a
            shift of at most 0.25; otherwise ``trouble`` says why, and so does a warning.
        """
        refit = self._refitter()
        assert isinstance(self._nuisances, Nuisances)
        return checking.check_sampler(self.tidy(), self._nuisances, refit, fold, sample)

    def report(
        self, path: str | PathLike, *, sensitivity: Sensitivity | None = None, sampler_check: Any = None
    ) -> Path:
        """Write the report: as one self-contained HTML page or, if the path ends so, as ".docx" or ".xlsx".

        It includes the results of `prior_sensitivity` and `check_sampler` if they are given. ``sampler_check=True``
        runs that check on the first fold.
        """
        if isinstance(sampler_check, bool):
            sampler_check = self.check_sampler() if sampler_check else None
        if sampler_check is not None and list(getattr(sampler_check, "columns", ())) != checking.COLUMNS:
            raise DataError("sampler_check must be True, or the table that check_sampler() returns.")

        report = self._report(sensitivity, sampler_check=sampler_check)
        return sections.write_report(report, path, self._source_file())

    def methods_paragraph(self) -> str:
        """The statistical methods, in words that can go into a manuscript as they stand."""
        facts, version = self._whole_summary(0.95).facts, (self._versions or versions())["bayesnuis"]
        return prose.paragraph(self._aim(facts), facts, self.notes, self._SOURCE, version, len(self.diagnostics()) > 0)

    def save(self, path: str | PathLike, *, rows: bool = False, posteriors: bool = True) -> Path:
        """Write one file that `bayesnuis.load` restores. It holds no pickle.

        Parameters
        ----------
        rows : bool
            Also store what belongs to single participants: `data`, `predictions`, and their part of the posteriors.
        posteriors : bool
            They are most of the file's size.
        """
        rows, posteriors = flag("rows", rows), flag("posteriors", posteriors)
        with quietly():
            return write_whole(
                path, lambda aside: write_record(self._to_save(rows, posteriors), aside), self._source_file()
            )

    @abstractmethod
    def plot(self) -> "Figure": ...

    def summary(self, level: float = 0.95) -> str:
        """The estimand, design, method, estimates and notes as plain text."""
        return self._whole_summary(read_level(level)).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._whole_summary(0.95).html()

    def _whole_summary(self, level: float) -> Summary:
        """With what was missing, after the design."""
        summary = self._summary(level)
        facts = list(summary.facts.items())
        if self._nuisances.missing:
            place = list(summary.facts).index("Design") + 1 if "Design" in summary.facts else len(facts)
            facts.insert(place, ("Missing", self._nuisances.missing))
        return replace(summary, facts=dict(facts))

    def _refitter(self) -> Refit:
        if isinstance(self._nuisances, SavedNuisances):
            raise DataError("A loaded result cannot be refitted, since its table is not saved. Run the analysis again.")
        if self._refit is None:
            raise DataError(
                'This analysis cross-fitted no model. That takes nuisance="bayes" and at least one covariate.'
            )
        return self._refit.changing(small_sample=self.correction)

    def _modelled_losses(self) -> Losses:
        if self._losses is None:
            loaded = isinstance(self._nuisances, SavedNuisances)
            raise DataError(
                'tipping_point needs blank outcomes that were kept, by missing="model".'
                + (" A loaded result has not got their rows. Run the analysis again." if loaded else "")
            )
        return self._losses

    def _to_save(self, rows: bool, posteriors: bool) -> Self:
        nuisances = self._nuisances.saved(rows, posteriors)
        kept = self if rows else self._impersonal()
        if self._unadjusted is not None and self._unadjusted.function is not None:
            kept = replace(kept, _unadjusted=replace(self._unadjusted, keys=(self.correction,)))
        return replace(kept, _nuisances=nuisances, _refit=None, _losses=None, _versions=self._versions or versions())

    def _impersonal(self) -> Self:
        """Without any single person's values in its own fields, to be sent to someone else."""
        redact = Redaction.of(self._nuisances.analysed).text
        changes: dict[str, Any] = {"_notes": tuple(map(redact, self._notes)), "_described": self._impersonal_tables()}
        if facts := getattr(self, "_facts", None):
            changes["_facts"] = {heading: redact(text) for heading, text in facts.items()}
        return replace(self, **changes)

    def _source_file(self) -> str:
        table = self._nuisances.analysed
        return "" if table is None else table.findings.source

    def _reopened(self) -> Self:
        """A loaded result, with anything that its record leaves to be worked out again."""
        return self

    def _report(
        self,
        sensitivity: Sensitivity | None = None,
        advice: Advice | None = None,
        sampler_check: pd.DataFrame | None = None,
    ) -> Report:
        if sensitivity is not None and not isinstance(sensitivity, Sensitivity):
            raise DataError(f"sensitivity is a {type(sensitivity).__name__}. Pass the result of prior_sensitivity().")
        with quietly():
            shown = self._impersonal()
            summary, diagnostics = shown._whole_summary(0.95), self.diagnostics()
            notes = (*summary.notes, *(advice.notes if advice else ()))
            estimates = summary.table if summary.whole_table is None else summary.whole_table
            parts = [
                Section("Warnings and notes", "" if notes else "None.", notes=notes),
                Section("Estimand and design", facts=summary.facts),
                *shown._participants(),
                *self._effect_sections(),
                Section("Estimates", table=estimates, figures=shown._figures()),
                *(Section(heading, table=table) for heading, table in self._tables().items()),
                *([sections.diagnostics(diagnostics, self.plot_diagnostics())] if len(diagnostics) else []),
                *sections.checks(sampler_check, sensitivity),
                Section("Methods", shown.methods_paragraph()),
                *shown._provenance(),
            ]
        used = ", ".join(f"{name} {version}" for name, version in (self._versions or versions()).items())
        leads = [text for text in (summary.reading, advice.sentence if advice else "") if text]
        return Report(summary.title, leads, parts, f"Reference: {self._SOURCE} Seed {self.seed}. {used}.", self.tidy())

    def _aim(self, facts: Mapping[str, str]) -> str:
        """The estimand, as a Methods paragraph opens."""
        return f"We estimated {prose.lowered(facts['Estimand'])}" if "Estimand" in facts else ""

    def _effects(self) -> Effects:
        inference = self._rows()[1]
        return Effects(self._term_names(), inference, np.zeros(len(inference.estimate), dtype=bool))

    def _without_covariates(self, arguments: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """The changes to its arguments that give the unadjusted analysis; None if it is that already."""
        assert isinstance(self._nuisances, Nuisances)
        fitted, given = self._nuisances.fitted, arguments.get("nuisance")
        name = given.get("model") if isinstance(given, Mapping) else given
        if not fitted and (not self._has_covariates() or name == "none"):
            return None
        observation = {"observation": "none"} if "observation" in fitted else {}
        return (
            {"nuisance": "none"} | observation | {role: None for role in ("survival", "censoring") if role in arguments}
        )

    def _has_covariates(self) -> bool:
        table = self._nuisances.analysed
        return table is not None and "covariates" in table.roles.values()

    def _term_names(self) -> list[str]:
        """The rows of `vcov` in words."""
        return [", ".join(map(plain, row)) for row in self._rows()[0].itertuples(index=False)]

    def _measure(self, term: str) -> tuple[str, bool]:
        """What a term measures, so that like can be drawn beside like; and whether that is a ratio."""
        return term, False

    def _figures(self) -> dict[str, "Figure"]:
        """Those for the report, by caption."""
        return {"The estimates": self.plot()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Further ones for the report, by heading."""
        return {}

    def _numbers(self, inference: Inference, level: float) -> pd.DataFrame:
        return number_columns(inference, read_level(level))

    @abstractmethod
    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        """The ``term`` and key columns of `tidy`, and inference for those rows."""

    @abstractmethod
    def _summary(self, level: float) -> Summary: ...
