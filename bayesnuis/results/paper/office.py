"""A report's tables for Word and for Excel. Text is written as text, so a spreadsheet never runs it."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.results.report import Report, Section, as_text, column_widths, in_columns

_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # XML cannot hold them
_NOT_IN_A_SHEETS_NAME = re.compile(r"[\[\]:*?/\\']")
_PAGE_WIDTH, _CHARACTER = 6.5, 0.07  # inches
_WIDEST, _LINE = 100, 15  # in a sheet: characters across a column, and points down a line


def to_word(report: Report, path: Path) -> None:
    """The whole report, with tables that can be edited."""
    import docx
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author, document.core_properties.comments = "", ""
    document.styles["Normal"].font.size = Pt(10)
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    for depth, part in [(0, report), *((1, own) for own in report.parts)]:
        document.add_heading(_writable(part.title), depth)
        for text in part.leads:
            document.add_paragraph(_writable(text))
        for section in part.sections:
            document.add_heading(_writable(section.heading), depth + 1)
            _add_section(document, section)
        document.add_paragraph(_writable(part.footer))
    document.save(str(path))


def to_excel(report: Report, path: Path) -> None:
    """A sheet for each table, and one of the notes. Its first has the estimates as numbers, unrounded."""
    import xlsxwriter

    sheets: dict[str, pd.DataFrame] = {}
    for place, part in enumerate([report, *report.parts]):
        tables = {} if part.numbers is None else {"Numbers": part.numbers}
        tables |= {own.heading: own.table for own in part.sections if own.table is not None}
        tables["Notes"] = pd.DataFrame(_texts(part), columns=["About", "Text"])
        sheets |= {f"{place} {heading}" if place else heading: table for heading, table in tables.items()}
    with path.open("wb") as file, xlsxwriter.Workbook(file) as book:
        _add_sheets(book, sheets)


def _texts(report: Report) -> Iterator[tuple[str, str]]:
    yield "Title", report.title
    yield from (("Result", text) for text in report.leads)
    for section in report.sections:
        yield from section.facts.items()
        yield from ((section.heading, text) for text in (section.text, *section.notes, section.code) if text)
    yield "", report.footer


def _add_section(document: Any, section: Section) -> None:
    from docx.shared import Inches

    for name, text in section.facts.items():
        line = document.add_paragraph()
        line.add_run(f"{name}. ").bold = True
        line.add_run(_writable(text))
    for note in section.notes:
        document.add_paragraph(_writable(note), "List Bullet")
    for block in () if section.table is None else in_columns(as_text(section.table)):
        _add_table(document, block)
    if section.text:
        document.add_paragraph(_writable(section.text))
    if section.code:
        document.add_paragraph().add_run(_writable(section.code)).font.name = "Consolas"
    for caption, figure in section.figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=200)
        document.add_picture(picture, Inches(min(figure.get_figwidth(), _PAGE_WIDTH)))
        document.add_paragraph(_writable(caption), "Caption")


def _add_table(document: Any, rows: list[list[str]]) -> None:
    from docx.shared import Inches, Pt

    table = document.add_table(len(rows), len(rows[0]), "Table Grid")
    words = [max(map(len, " ".join(cells).split() or [""])) for cells in zip(*rows, strict=True)]
    least, wanted = _CHARACTER * (np.array(words) + 3), _CHARACTER * (np.array(column_widths(rows)) + 1)
    extra = np.maximum(wanted - least, 0)  # so that a narrow page breaks lines, and not words
    inches = least + extra * np.clip((_PAGE_WIDTH - least.sum()) / max(extra.sum(), _CHARACTER), 0, 1)
    for column, width in zip(table.columns, inches, strict=True):
        column.width = Inches(width)
    for row, texts in zip(table.rows, rows, strict=True):
        for cell, text, width in zip(row.cells, texts, inches, strict=True):
            run = cell.paragraphs[0].add_run(_writable(text))
            run.font.size, run.bold, cell.width = Pt(8), texts is rows[0], Inches(width)
    document.add_paragraph()


def _add_sheets(book: Any, sheets: Mapping[str, pd.DataFrame]) -> None:
    bold, top = book.add_format({"bold": True, "bottom": 1}), book.add_format({"valign": "top"})
    wrapped = book.add_format({"valign": "top", "text_wrap": True})
    for name, table in sheets.items():
        sheet = book.add_worksheet(_NOT_IN_A_SHEETS_NAME.sub(" ", name)[:31])
        for column, (heading, values) in enumerate(table.items()):
            sheet.write_string(0, column, str(heading), bold)
            for row, value in enumerate(values.tolist(), 1):
                if isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value):
                    sheet.write_number(row, column, value, top)
                elif pd.isna(value) is not True:
                    text = _writable(plain(value))
                    sheet.write_string(row, column, text, wrapped if _lines(text) > 1 else top)
        _lay_out(sheet, table)


def _lay_out(sheet: Any, table: pd.DataFrame) -> None:
    """Rows are given their heights, since not every spreadsheet works them out for wrapped text."""
    lines = table.map(_lines).to_numpy()
    sheet.autofit()
    for row, column in np.argwhere(lines > 1).tolist():
        sheet.set_column(column, column, _WIDEST)
        sheet.set_row(row + 1, _LINE * int(lines[row].max()))
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)  # one page across, and any number down
    sheet.freeze_panes(1, 0)


def _lines(value: object) -> int:
    return sum(1 + len(line) // _WIDEST for line in str(value).split("\n"))


def _writable(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)
