"""Saved results: a zip of one JSON document and its arrays. The format is described in docs/files.md."""

import io
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, show
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.encoding import Decoder, Encoder
from bayesnuis.storage.records import RECORDS

FORMAT, VERSION = "bayesnuis result", 2
MAX_BYTES, _MAX_DOCUMENT = 8 * 2**30, 2**30
_DOCUMENT = "result.json"


def write_record(record: object, path: Path) -> None:
    """Whatever is `Deferred` in it is worked out first."""
    encode = Encoder(RECORDS, lambda value: value.settled() if isinstance(value, Deferred) else value)
    document = {"format": FORMAT, "version": VERSION, "result": encode(record)}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED)
        for place, array in enumerate(encode.arrays):
            in_row_order = np.ascontiguousarray(array) if array.ndim else array
            with archive.open(zipfile.ZipInfo(f"arrays/{place}.npy"), "w", force_zip64=array.nbytes > 2**30) as file:
                np.lib.format.write_array(file, in_row_order, allow_pickle=False)


def read_record(path: object, finish: Callable[[Any], Any]) -> Any:
    """The file's record, passed through ``finish``. Any failure of either counts as damage to the file."""
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise DataError(f"path={show(str(path))} is not a file. Check the path.")
    named = f"The file {show(str(path))}"
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            decode = Decoder(RECORDS, lambda place: _array(archive, place))
            return finish(decode(_document(archive, named)["result"]))
    except DataError:
        raise
    except Exception as error:  # a damaged file can fail anywhere
        reason = str(error).partition("\n")[0][:100] or type(error).__name__
        raise DataError(
            f"{named} is cut short, damaged or not a saved bayesnuis result ({reason}). Copy or save it again."
        ) from error


def _document(archive: zipfile.ZipFile, named: str) -> dict:
    if _DOCUMENT not in archive.namelist():
        raise DataError(f"{named} is not a saved bayesnuis result. To read a table, use bn.read.")
    sizes = [entry.file_size for entry in archive.infolist()]
    if sum(sizes) > MAX_BYTES or archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT:
        raise DataError(
            f"{named} unpacks to {sum(sizes) / 2**30:.1f} GB. The limit is {MAX_BYTES // 2**30} GB, of which 1 GB is "
            "text. Save it with posteriors=False."
        )
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT:
        raise DataError(f"{named} is not a saved bayesnuis result. To read a table, use bn.read.")
    if document["version"] > VERSION:
        raise DataError(
            f"{named} has format {document['version']}, from a newer bayesnuis; this one reads up to {VERSION}. "
            "Upgrade bayesnuis."
        )
    return document


def _array(archive: zipfile.ZipFile, place: int) -> np.ndarray:
    """The header's shape is checked against the bytes, so it cannot ask for more memory than they take."""
    file = io.BytesIO(archive.read(f"arrays/{int(place)}.npy"))
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "biuf" or fortran:
        raise ValueError("an array does not hold numbers")
    return np.frombuffer(file.getbuffer(), dtype, offset=file.tell()).reshape(shape)
