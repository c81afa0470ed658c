"""A result's summary, as plain text that survives an email and as HTML for notebooks."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

_WIDTH = 88


@dataclass(frozen=True)
class Summary:
    """A title, labelled facts, a table of text whose first column names its rows, a reading of it, and notes.

    The report shows ``whole_table``, where the table is cut short, and leaves out the ``hint`` about what to call next.
    """

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame
    reading: str
    notes: Sequence[str]
    hint: str = ""
    whole_table: pd.DataFrame | None = None

    def text(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = [_wrap(text, label.ljust(indent)) for label, text in self.facts.items()]
        rows = [list(self.table.columns), *self.table.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
        parts = [[self.title], facts, table, [_wrap(self._closing, "")]]
        if self.notes:
            parts.append(["Notes", *(_wrap(note, "- ") for note in self.notes)])
        return "\n\n".join("\n".join(part) for part in parts)

    def html(self) -> str:
        left = 'style="text-align:left;vertical-align:top"'
        facts = "".join(
            f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in self.facts.items()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return (
            # The classes stop MathJax from typesetting labels that hold dollar signs.
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">'
            f"<h4>{escape(self.title)}</h4><table>{facts}</table>"
            f"{self.table.to_html(index=False, border=0, escape=True)}<p>{escape(self._closing)}</p>"
            + (f"<p><strong>Notes</strong></p><ul>{notes}</ul>" if notes else "")
            + "</div>"
        )

    @property
    def _closing(self) -> str:
        return f"{self.reading} {self.hint}".strip()


def format_estimates(
    names: Sequence[str],
    tidy: pd.DataFrame,
    level: float,
    extra: Mapping[str, pd.Series] | None = None,
    untested: str = "n/a",
) -> pd.DataFrame:
    """Rows of `tidy` as text, all rounded to the third significant digit of the typical standard error.

    ``untested`` is what a row with no p-value shows.
    """
    errors = tidy["std_error"][tidy["std_error"] > 1e-9 * tidy["estimate"].abs()]
    size = errors.median() if len(errors) else tidy["estimate"].abs().fillna(0).max() or 1
    decimals = max(0, 2 - int(np.floor(np.log10(size))))

    def number(value: float) -> str:
        if np.isnan(value):
            return "n/a"
        return f"{value:z.{decimals}f}" if decimals <= 8 else f"{value:.3e}"

    limits = zip(tidy["conf_low"], tidy["conf_high"], strict=True)
    return pd.DataFrame(
        {
            "": list(names),
            "Estimate": [number(value) for value in tidy["estimate"]],
            "Std. error": [number(value) for value in tidy["std_error"]],
            **{name: [number(value) for value in values] for name, values in (extra or {}).items()},
            f"{100 * level:g}% CI": ["n/a" if np.isnan(a) else f"{number(a)} to {number(b)}" for a, b in limits],
            "p": [untested if np.isnan(p) else _p_value(p) for p in tidy["p_value"]],
        }
    )


def p_clause(p: float) -> str:
    """For a sentence: "p = 0.032" or "p < 0.001"."""
    if np.isnan(p):
        return "p = n/a"
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
