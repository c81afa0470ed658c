"""From whatever was passed as ``data`` to a pandas table."""

import os
from pathlib import Path

import pandas as pd

from bayesnuis.errors import DataError, show


def as_frame(data: object) -> pd.DataFrame:
    """Accept a pandas, polars or pyarrow table, or a path. The caller's table is never modified."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return _read_file(Path(data).expanduser())
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(f"data is a {type(data).__name__}. Pass a pandas, polars or pyarrow table, or a file's path.")
    try:
        return table.to_pandas()
    except ImportError:  # polars converts through pyarrow, which need not be installed
        columns = table.to_dict(as_series=False)
        for name, kind in table.schema.items():
            if isinstance(kind, narwhals.Enum):
                columns[name] = pd.Categorical(columns[name], kind.categories, ordered=True)
        return pd.DataFrame(columns)


def _read_file(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise DataError(f"data={show(str(path))} is not a file. Check the path.")
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    if kind not in (".csv", ".tsv", ".parquet"):
        raise DataError(
            f"data={show(str(path))} is not a .csv, .tsv or .parquet file. Save it as one, or load it with "
            "pandas and pass the table."
        )
    try:
        return pd.read_parquet(path) if kind == ".parquet" else _read_text(path, "," if kind == ".csv" else "\t")
    except (OSError, ValueError, ImportError, EOFError) as error:
        reason = str(error).strip().splitlines()[0]
        raise DataError(f"data={show(str(path))} cannot be read ({reason}). Save it again as UTF-8 CSV.") from error


def _read_text(path: Path, separator: str) -> pd.DataFrame:
    # "None" is a common answer in trial data, and pandas would read it as missing.
    missing = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
    options = {"sep": separator, "keep_default_na": False}
    # Read without a header, a row with too many fields is an error and repeated names stay as they are.
    head = pd.read_csv(path, header=None, nrows=2, dtype=str, **options)
    frame = pd.read_csv(path, na_values=missing, low_memory=False, **options)
    return frame.set_axis(list(head.iloc[0]), axis="columns")
