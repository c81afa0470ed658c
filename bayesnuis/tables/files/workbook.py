"""The rows of one sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile

from bayesnuis.tables.files.grid import check_cells
from bayesnuis.tables.files.unpacking import pick


def sheet_rows(content: bytes, sheet: object, where: str) -> list[list]:
    """Unless one is named, only visible sheets with a table count."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if content.startswith(b"PK"):
        _check_extent(zipfile.ZipFile(io.BytesIO(content)), where)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if sheet is None and len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).height > 1]
        hidden = {own.name for own in book.sheets_metadata if own.visible != SheetVisibleEnum.Visible}
        names = [name for name in names if name not in hidden] or names
    chosen = book.get_sheet_by_name(pick(names, sheet, "sheet", where))
    rows = chosen.to_python(skip_empty_area=False)
    # A cell that is merged down several rows shows its value in all of them, but stores it in the first.
    for (top, left), (bottom, right) in chosen.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _check_extent(archive: zipfile.ZipFile, where: str) -> None:
    """One stray cell far from the rest would make the whole rectangle be stored."""
    for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/") and name.endswith(".xml")):
        rows, columns = 0, 0
        for match in re.finditer(rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>', archive.read(name)):
            rows = max(rows, int(match[2]))
            columns = max(columns, sum((letter - 64) * 26**k for k, letter in enumerate(match[1][::-1])))
        check_cells(rows, columns, where)
