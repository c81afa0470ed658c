"""A result as one HTML page that needs no other file and runs no script."""

import base64
import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.results.sampler_check import verdict
from bayesnuis.results.sensitivity import Sensitivity
from bayesnuis.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {
    "Model": "The working model: ",
    "Adjustment": "Covariate adjustment: ",
    "Correlation": "Working correlation: ",
    "Outcome": "The outcome was predicted ",
    "Survival": "Survival was predicted ",
    "Censoring": "Censoring was predicted ",
    "Propensity": "The propensity: ",
    "Estimator": "The estimator: ",
    "Inference": "Standard errors: ",
}
_NAMES = ("Gaussian", "Mancl")


class Advice(Protocol):
    """What a result recommends doing next. It is a dataclass of plain data."""

    @property
    def sentence(self) -> str: ...

    @property
    def notes(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, kw_only=True)
class Report:
    """``figures`` and ``tables`` are keyed by their captions, and ``source`` cites the method."""

    summary: Summary
    estimates: pd.DataFrame
    figures: Mapping[str, "Figure"]
    tables: Mapping[str, pd.DataFrame]
    diagnostics: pd.DataFrame
    checks: "Figure | None"
    sensitivity: Sensitivity | None
    sampler_check: pd.DataFrame | None
    advice: Advice | None
    source: str
    seed: int
    versions: Mapping[str, str]

    def html(self) -> str:
        import jinja2

        context: dict[str, Any] = {
            "summary": self.summary,
            "estimates": _cells(self.estimates),
            "advice": self.advice,
            "figures": {caption: _image(figure) for caption, figure in self.figures.items()},
            "tables": {heading: _cells(table) for heading, table in self.tables.items()},
            "methods": self._methods(),
            "source": self.source,
            "seed": self.seed,
            "versions": self.versions,
        }
        if self.checks is not None:
            context["diagnostics"] = _cells(self._shown_diagnostics())
            context["gain"] = self.diagnostics["variance_ratio"].iloc[0]
            context["checks"] = _image(self.checks)
        if self.sensitivity is not None:
            context["sensitivity"] = self.sensitivity
            context["shifts"] = _image(self.sensitivity.plot())
        if self.sampler_check is not None:
            context["sampler_verdict"] = verdict(self.sampler_check)
            context["sampler_check"] = _cells(self.sampler_check.drop(columns="trouble"))
        template = resources.files("bayesnuis.results").joinpath("report.html").read_text(encoding="utf-8")
        return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template).render(context)

    def _shown_diagnostics(self) -> pd.DataFrame:
        hidden = ["variance_ratio"]
        if self.diagnostics["ok"].all():
            hidden.append("trouble")
        if self.diagnostics["repeat"].max() == 0:
            hidden.append("repeat")
        return self.diagnostics.drop(columns=hidden)

    def _methods(self) -> str:
        """A paragraph to adapt for a paper."""
        authors = self.source.rpartition(", ")[0]
        sentences = [f"We followed the method of {authors}, using bayesnuis {self.versions['bayesnuis']}."]
        for key, lead in _METHODS.items():
            if text := self.summary.facts.get(key):
                sentences.append(lead + (text if text.startswith(_NAMES) else text[0].lower() + text[1:]))
        if len(self.diagnostics):
            sentences.append(
                "The nuisance models supplied only predictions to the estimating equations; all intervals are "
                "frequentist."
            )
        return " ".join(sentences)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, without the columns that are empty."""
    table = table.dropna(axis="columns", how="all")
    return [list(table.columns), *([_text(value) for value in row] for row in table.itertuples(index=False))]


def _text(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float) and abs(value) < 1000:
        return f"{value:.3g}"
    if isinstance(value, float) and abs(value) < 1e15:
        return str(round(value))
    return plain(value)


def _image(figure: "Figure") -> dict[str, Any]:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "width": round(90 * figure.get_figwidth())}
