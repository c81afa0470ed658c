"""A result as one HTML page that needs no other file and runs no script."""

import base64
import io
import warnings
from importlib import resources
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesnuis.errors import BayesnuisWarning, DataError, plain
from bayesnuis.methods.lago.recommendation import Recommendation
from bayesnuis.results.result import Result
from bayesnuis.results.sensitivity import Sensitivity
from bayesnuis.results.summary import format_estimates
from bayesnuis.storage.files import versions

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


def page(result: Result, sensitivity: Sensitivity | None = None, advice: Recommendation | None = None) -> str:
    import jinja2

    if sensitivity is not None and not isinstance(sensitivity, Sensitivity):
        raise DataError(f"sensitivity is a {type(sensitivity).__name__}. Pass the result of prior_sensitivity().")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesnuisWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        summary, diagnostics, made_with = result._summary(0.95), result.diagnostics(), result._versions or versions()
        if len(tidy := result.tidy()) > len(summary.table) + 1:  # the summary shows only some rows
            table = format_estimates(list(result.vcov().index), tidy, 0.95).replace({"p": {"n/a": ""}})  # type: ignore[attr-defined]
        else:
            table = summary.table
        context: dict[str, Any] = {
            "summary": summary,
            "reading": summary.reading.partition(" This shows")[0].removesuffix(
                "optimize() recommends the next package."
            ),
            "estimates": _cells(table),
            "advice": advice,
            "figures": {caption: _image(figure) for caption, figure in result._figures().items()},
            "tables": {heading: _cells(own) for heading, own in result._tables().items()},
            "methods": _methods(result, dict(summary.facts), made_with["bayesnuis"], len(diagnostics) > 0),
            "source": result._SOURCE,
            "seed": result.seed,
            "versions": made_with,
        }
        if len(diagnostics):
            shown = diagnostics.drop(columns=["variance_ratio", *["trouble"] * bool(diagnostics["ok"].all())])
            context["diagnostics"] = _cells(shown.drop(columns=["repeat"] * bool(diagnostics["repeat"].max() == 0)))
            context |= {"gain": diagnostics["variance_ratio"].iloc[0], "checks": _image(result.plot_diagnostics())}
        if sensitivity is not None:
            context |= {"sensitivity": sensitivity, "shifts": _image(sensitivity.plot())}
    template = resources.files("bayesnuis.results").joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template).render(context)


def _methods(result: Result, facts: dict[str, str], version: str, cross_fitted: bool) -> str:
    """A paragraph to adapt for a paper."""
    sentences = [f"We followed the method of {result._SOURCE.rpartition(', ')[0]}, using bayesnuis {version}."]
    for key, lead in _METHODS.items():
        if text := facts.get(key):
            sentences.append(lead + (text if text.startswith(_NAMES) else text[0].lower() + text[1:]))
    if cross_fitted:
        sentences.append(
            "The nuisance models supplied only predictions to the estimating equations; all intervals are frequentist."
        )
    return " ".join(sentences)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, without the columns that are empty."""

    def text(value: object) -> str:
        if pd.isna(value):
            return ""
        return (
            f"{value:.3g}"
            if isinstance(value, float) and abs(value) < 1000
            else plain(round(value) if isinstance(value, float) and abs(value) < 1e15 else value)
        )

    table = table.dropna(axis="columns", how="all")
    return [list(table.columns), *([text(value) for value in row] for row in table.itertuples(index=False))]


def _image(figure: "Figure") -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "width": round(90 * figure.get_figwidth())}
