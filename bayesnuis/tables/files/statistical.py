"""Files that carry their own types: Stata, SAS, SPSS and Parquet."""

import io
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.tables.files.declared import labelled, whole_numbers
from bayesnuis.tables.files.options import Findings, ReadOptions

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
            frame[name] = labelled(frame[name], own, options, findings)
    return whole_numbers(frame)
