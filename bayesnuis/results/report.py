"""A report as sections, and as one HTML page that needs no other file and runs no script."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import TYPE_CHECKING, Protocol

import pandas as pd

from bayesnuis.errors import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGE = 140  # characters across a printed table
_LONG = 34  # a column with longer text may wrap


class Advice(Protocol):
    """What a result recommends doing next. It is a dataclass of plain data."""

    @property
    def sentence(self) -> str: ...

    @property
    def notes(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Section:
    """Whatever it has is shown in this order: facts, notes, table, text, code, and figures by their captions."""

    heading: str
    text: str = ""
    table: pd.DataFrame | None = None
    figures: Mapping[str, "Figure"] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    code: str = ""


@dataclass(frozen=True)
class Report:
    """``numbers`` are the estimates unrounded, and ``parts`` the reports of several analyses, which follow it."""

    title: str
    leads: Sequence[str]
    sections: Sequence[Section]
    footer: str = ""
    numbers: pd.DataFrame | None = None
    parts: Sequence["Report"] = ()

    def html(self) -> str:
        import jinja2

        template = resources.files("bayesnuis.results").joinpath("report.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, trim_blocks=True)
        environment.filters |= {"blocks": lambda table: in_columns(as_text(table)), "image": _image, "words": _words}
        return environment.from_string(template).render(report=self, long=_LONG)


def as_text(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows, without the columns that are empty."""
    table = table.dropna(axis="columns", how="all")
    rows = ([_text(value) for value in row] for row in table.itertuples(index=False))
    return [[str(name) for name in table.columns], *rows]


def in_columns(rows: list[list[str]]) -> Iterator[list[list[str]]]:
    """A table too wide for a page as several, each with the columns that name the rows."""
    keys = 2 if rows[0][:2] in (["Within", "Outcome"], ["Name", "Effect"]) else 1
    widths, blocks = column_widths(rows), [list[int]()]
    for column in range(keys, len(widths)):
        if blocks[-1] and sum(widths[own] for own in (*range(keys), *blocks[-1], column)) > _PAGE:
            blocks.append([])
        blocks[-1].append(column)
    return ([[row[own] for own in (*range(keys), *block)] for row in rows] for block in blocks)


def column_widths(rows: list[list[str]]) -> list[int]:
    """In characters. Headings and long cells may wrap."""
    columns = zip(*rows, strict=True)
    return [2 + min(max(map(len, ["", *heading.split(), *cells])), _LONG) for heading, *cells in columns]


def _words(rows: list[list[str]]) -> list[bool]:
    """Whether each column holds words, which are set to the left."""
    return [any(cell[:1].isalpha() and cell != "n/a" for cell in cells[1:]) for cells in zip(*rows, strict=True)]


def _text(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float) and abs(value) < 1000:
        return f"{value:.3g}"
    if isinstance(value, float) and abs(value) < 1e15:
        return str(round(value))
    return plain(value)


def _image(figure: "Figure") -> dict[str, object]:
    from bayesnuis.results.figures import for_a_browser

    kind, data = for_a_browser(figure, dpi=140)
    return {
        "source": f"data:{kind};base64,{base64.b64encode(data).decode()}",
        "width": round(90 * figure.get_figwidth()),
    }
