"""Files that carry their own types: Stata, SAS, SPSS, R and Parquet."""

import io
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, plain, show
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.unpacking import pick

READSTAT = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def read_parquet(content: bytes, where: str) -> Any:
    if find_spec("pyarrow") or find_spec("fastparquet"):
        frame = pd.read_parquet(io.BytesIO(content))
        return frame.reset_index() if any(frame.index.names) else frame
    if not find_spec("polars"):
        raise DataError(f"{where} is a Parquet file, which needs pyarrow. Run: pip install pyarrow")
    import polars

    return polars.read_parquet(io.BytesIO(content))


def read_labelled(content: bytes, kind: str, path: Path, options: ReadOptions, findings: Findings) -> pd.DataFrame:
    """A SAS file's value labels are in a catalogue beside it, under its own name or as formats.sas7bcat."""
    import pyreadstat

    settings = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder:  # the library reads only from a path, and only from a plain one
        (plain_path := Path(folder, "table")).write_bytes(content)
        frame, meta = getattr(pyreadstat, f"read_{kind}")(str(plain_path), **settings)
    labels = dict(meta.variable_value_labels)
    catalogues = [own for own in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if own.is_file()]
    if kind == "sas7bdat" and catalogues:
        formats = pyreadstat.read_sas7bcat(str(catalogues[0]))[1].value_labels
        labels |= {name: formats[own] for name, own in meta.variable_to_label.items() if own in formats}
    for name, own in labels.items():
        if name in frame:
            frame[name] = _labelled(frame[name], own, options, findings)
    return _whole_numbers(frame)


def read_r(content: bytes, options: ReadOptions, findings: Findings, where: str) -> pd.DataFrame:
    import rdata

    def labelled(values: Any, attributes: Mapping) -> Any:
        codes: Any = attributes.get("labels")
        found = (
            {}
            if not hasattr(codes, "coords")
            else dict(zip(codes.values.tolist(), codes[codes.dims[0]].values.tolist(), strict=True))
        )
        return _labelled(pd.Series(_filled(values)), found, options, Findings()).array

    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda values, _: pd.to_datetime(_filled(values), unit="D").array,
        "POSIXct": lambda values, _: pd.to_datetime(_filled(values), unit="s").array,
        "haven_labelled": labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes such as tibbles, which fall back to data frames
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        found = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding or "utf-8")
    named = found if isinstance(found, Mapping) else {"table": found}
    frames = {str(name): own for name, own in named.items() if isinstance(own, pd.DataFrame)}
    frame = frames[pick(list(frames), options.sheet, "data frame", where)].reset_index(drop=True)
    return _whole_numbers(frame.set_axis([str(name) for name in frame.columns], axis="columns"))


def _filled(values: Any) -> np.ndarray:
    values = np.ma.asarray(values)
    return values.astype(float).filled(np.nan) if values.dtype.kind in "iuf" else np.asarray(values)


def _labelled(column: pd.Series, labels: Mapping, options: ReadOptions, findings: Findings) -> pd.Series:
    """Categories in the order of their codes, if every value has a label of its own."""
    column, name = column.mask(column.isin(list(options.na))), str(column.name)
    seen, numeric = set(column.dropna().tolist()) - {""}, column.dtype.kind in "iuf"
    labels = {code: str(text) for code, text in labels.items() if isinstance(code, str) != numeric and code == code}
    used = [f"{plain(code)} = {show(text)}" for code, text in labels.items() if code in seen]
    if not used:
        return column
    if seen - set(labels) or len(set(labels.values())) < len(labels):
        findings.doubts[name] = (
            f"The column {show(name)} is kept as its codes, since not all have labels of their own "
            f"({listing(used, most=4, quote=False)}). If a code means missing, pass it to bn.read as na."
        )
        return column
    if numeric:
        findings.codes[name] = {text: float(code) for code, text in labels.items()}
    return pd.Series(pd.Categorical(column.map(labels), [labels[code] for code in sorted(labels)], ordered=numeric))


def _whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """These formats store most whole numbers as floats, and dates as objects."""
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        if column.dtype == np.float64 and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            frame.isetitem(place, column.astype(np.int64))
        elif pd.api.types.infer_dtype(column) in ("date", "datetime"):
            with suppress(ValueError):
                frame.isetitem(place, pd.to_datetime(column))
    return frame
