"""``bn.read``, and from whatever was passed as ``data`` to a pandas table."""

import inspect
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from bayesnuis.errors import DataError, choose, listing, show, suggestion, whole_number
from bayesnuis.notes import Notes
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.files import grid, statistical, unpacking
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.values import typed_table
from bayesnuis.tables.spelling import appearance, labels_of, merged, respelled, trimmed, twins


def read(
    path: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    case: str | None = None,
    text: Sequence[Hashable] = (),
    na: Sequence[object] = (),
) -> pd.DataFrame:
    """Read a table as people save it. Every analysis does the same with a path given as ``data``.

    It reads CSV and TSV (also compressed), Excel, OpenDocument, Parquet, Stata, SAS, SPSS, RDS and RData, and keeps
    value labels and their order. The arguments are needed only where a file is ambiguous, and a message then names
    the one to give.

    Parameters
    ----------
    path : path or table
        A table is copied, with ``dayfirst``, ``case`` and ``na`` applied.
    sheet : name, or position from 0
        Of a workbook's sheets, a zip's files, or an RData file's data frames.
    encoding, separator : str
    header : int
        The row of column names, counting from 1.
    decimal : {".", ","}
    dayfirst : bool
        Whether 01/02/2024 is the first of February.
    case : {"fold", "keep"}
        Whether labels that differ only in case are the same.
    text : list of column names
        Columns to leave exactly as typed.
    na : list
        Further values that mean missing, such as -99.

    Returns
    -------
    DataFrame
    """
    options = _options(sheet, encoding, separator, header, decimal, dayfirst, case, text, na)
    frame, notes = _load(path, options), Notes()
    for warning in Findings.of(frame).warnings:
        notes.warn(warning)
    return frame


def as_frame(data: Any, identifiers: Sequence[object] = ()) -> pd.DataFrame:
    """Accept a table, a path, or a dict of `read`'s arguments. The caller's table is never modified.

    ``identifiers`` are the columns whose spelling matters, since they will name clusters or people.
    """
    if isinstance(data, pd.DataFrame):
        return data
    given = dict(data) if isinstance(data, Mapping) and "path" in data else {"path": data}
    defaults = {name: own.default for name, own in inspect.signature(read).parameters.items()}
    for key in given:
        choose("A key of data", key, list(defaults))
    path, *settings = (defaults | given).values()
    return _load(path, _options(*settings, identifiers=[name for name in identifiers if isinstance(name, str)]))


def _options(*given: Any, identifiers: Sequence[object] | None = None) -> ReadOptions:
    sheet, encoding, separator, header, decimal, dayfirst, case, text, na = given
    for name, value, sound, remedy in (
        ("sheet", sheet, isinstance(sheet, str | int), "its name, or its position from 0"),
        ("encoding", encoding, isinstance(encoding, str), 'a name such as "cp1252"'),
        (
            "separator",
            separator,
            isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n',
            "one character",
        ),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool), "True or False"),
    ):
        if value is not None and not sound:
            raise DataError(f"{name}={show(value)} is not available. Give {remedy}.")
    return ReadOptions(
        sheet, encoding, separator, None if header is None else whole_number("header", header, 1),
        None if decimal is None else choose("decimal", decimal, (".", ",")), dayfirst,
        None if case is None else choose("case", case, ("fold", "keep")),
        _listed(text), _listed(na), identifiers,
    )  # fmt: skip


def _listed(given: Any) -> list:
    return list(given) if isinstance(given, list | tuple | set) else [given]


def _load(source: Any, options: ReadOptions) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        findings = Findings()
        frame = _read_file(Path(source).expanduser(), options, findings)
    else:
        frame = _native(source).copy()
        findings = Findings.of(frame)
    for name in options.text:
        if name not in frame:
            raise DataError(f"text holds {show(name)}, which is not a column.{suggestion(name, frame.columns)}")
    findings.keep_case = options.case == "keep" or findings.keep_case
    for place in (place for place, name in enumerate(frame.columns) if name not in options.text):
        column = frame.iloc[:, place]
        if (settled := _settled(column, options)) is not column:
            frame.isetitem(place, settled)
    return findings.attach(frame)


def _settled(column: pd.Series, options: ReadOptions) -> pd.Series:
    """With the options that apply to any table."""
    if options.na and column.isin(list(options.na)).any() and column.dtype.kind != "b":
        column = column.mask(column.isin(list(options.na)))
    if options.case is None and options.dayfirst is None:
        return column
    column = respelled(column, {label: trimmed(label) for label in labels_of(column) if label != trimmed(label)})
    labels = labels_of(column)
    if options.dayfirst is not None and labels and (dates := read_dates(labels, options.dayfirst)):
        return pd.to_datetime(respelled(column.astype(object), dict(zip(labels, dates, strict=True))))
    return (
        merged(column, twins(labels, lambda label: appearance(label).casefold())) if options.case == "fold" else column
    )


def _native(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(f"data is a {type(data).__name__}. Pass a pandas, polars or pyarrow table, or a file's path.")
    try:
        frame = table.to_pandas()
    except ImportError:  # polars converts through pyarrow, which need not be installed
        frame = pd.DataFrame(table.to_dict(as_series=False))
    for name, kind in table.schema.items():
        if isinstance(kind, narwhals.Enum):
            frame[name] = pd.Categorical(frame[name].astype(object), kind.categories, ordered=True)
        elif kind.is_integer() and frame[name].dtype.kind == "f":  # gaps made it a float, which rounds long ids
            frame[name] = pd.array(table[name].to_list(), dtype="UInt64" if kind == narwhals.UInt64 else "Int64")
    return frame


def _read_file(path: Path, options: ReadOptions, findings: Findings) -> pd.DataFrame:
    where = f"data={show(str(path))}"
    try:
        if not path.is_file():
            near = suggestion(path.name, [own.name for own in path.parent.iterdir()]) if path.parent.is_dir() else ""
            raise DataError(f"{where} is not a file.{near} Check the path.")
        unpacking.check_size(path.stat().st_size, where)
        content, name, chosen = unpacking.unpack(path.read_bytes(), path.name, options.sheet, where)
        return _parse(
            content,
            PurePath(name).suffix.lower(),
            path,
            replace(options, sheet=None) if chosen else options,
            findings,
            where,
        )
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has errors of its own, and a Rust one's panic is no Exception
        reason = str(error).strip().partition("\n")[0][:150] or type(error).__name__
        raise DataError(f"{where} cannot be read ({reason}). Save it again, perhaps as CSV.") from error


def _parse(
    content: bytes, suffix: str, path: Path, options: ReadOptions, findings: Findings, where: str
) -> pd.DataFrame:
    """By what the bytes are, where they say, since exports often have the wrong extension."""
    if content.startswith((b"RDX", b"RDA", b"X\n\0\0\0")) or suffix in (".rds", ".rda", ".rdata"):
        return statistical.read_r(content, options, findings, where)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, separator = grid.sheet_rows(content, options.sheet, where), ""
    elif options.sheet is not None:
        raise DataError(f"sheet={show(options.sheet)} is given, but {where} has no sheets. Leave it out.")
    elif content.startswith(b"PAR1"):
        return _native(statistical.read_parquet(content, where))
    elif suffix in statistical.READSTAT:
        return statistical.read_labelled(content, statistical.READSTAT[suffix], path, options, findings)
    elif content.startswith(b"\x80") or suffix in (".json", ".jsonl", ".xml", ".html", ".pdf", ".pkl", ".pickle"):
        raise DataError(f"{where} is not a table in a format that can be read. Save it as CSV, Excel or Parquet.")
    else:
        text, assumed = unpacking.decode(content, options.encoding, where)
        rows, separator = grid.text_rows(text, options.separator, where)
        if assumed:
            words = dict.fromkeys(cell for row in rows[:5000] for cell in row if not cell.isascii())
            findings.warnings.append(
                f"{where} is not UTF-8, and was read as {assumed}, giving {listing(words, most=3) or 'its accents'}. "
                "If that is misspelt, pass encoding to bn.read."
            )
    return typed_table(grid.columns_of(rows, options, findings, where, bool(separator)), separator, options, findings)
