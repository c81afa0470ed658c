"""Saved results: a zip of one JSON document and its arrays. The format is described in docs/files.md."""

import io
import json
import os
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesnuis.errors import BayesnuisWarning, DataError, show
from bayesnuis.methods.interference.result import InterferenceResult, PolicyEstimates
from bayesnuis.methods.lago.response import Response
from bayesnuis.methods.lago.result import LagoResult, LagoVariance
from bayesnuis.methods.pairwise.result import PairwiseResult
from bayesnuis.methods.working_models.result import GeeResult, MixedModelResult
from bayesnuis.nuisance.interface import Draws
from bayesnuis.results.checks import Line, Panel
from bayesnuis.results.nuisances import SavedNuisances
from bayesnuis.results.result import Result, Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.encoding import Decoder, Encoder
from bayesnuis.storage.files import versions
from bayesnuis.wedge.result import SteppedWedgeResult
from bayesnuis.wedge.rollout import Wedge
from estimators.core.fixed_effects import Covariance
from estimators.core.inference import Inference
from estimators.interference.risks import Contributions
from estimators.lago.means import Population

FORMAT, VERSION = "bayesnuis result", 1
MAX_BYTES, _MAX_DOCUMENT = 8 * 2**30, 2**30
_DOCUMENT = "result.json"

# These names, and their records' fields, are the format. Changing one needs a new VERSION and a migration.
RECORDS: dict[str, type] = {
    "stepped_wedge": SteppedWedgeResult,
    "stepped_wedge_lmm": MixedModelResult,
    "stepped_wedge_gee": GeeResult,
    "interference": InterferenceResult,
    "pairwise": PairwiseResult,
    "lago": LagoResult,
    "variance": Variance,
    "lago_variance": LagoVariance,
    "inference": Inference,
    "covariance": Covariance,
    "answers": Deferred,
    "nuisances": SavedNuisances,
    "draws": Draws,
    "panel": Panel,
    "line": Line,
    "wedge": Wedge,
    "policy_estimates": PolicyEstimates,
    "contributions": Contributions,
    "response": Response,
    "population": Population,
}


def store(result: Result, path: Path, rows: bool, posteriors: bool) -> None:
    for name, flag in (("rows", rows), ("posteriors", posteriors)):
        if not isinstance(flag, bool | np.bool_):
            raise DataError(f"{name}={show(flag)} is not available. Choose from True, False.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesnuisWarning)
        nuisances = result._nuisances.saved(rows, posteriors)
        kept = replace(result, _nuisances=nuisances, _refit=None, _versions=result._versions or versions())
        encode = Encoder(RECORDS, lambda value: value.settled() if isinstance(value, Deferred) else value)
        document = {"format": FORMAT, "version": VERSION, "result": encode(kept)}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED)
        for place, array in enumerate(encode.arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{place}.npy"), "w", force_zip64=array.nbytes > 2**30) as file:
                np.lib.format.write_array(
                    file, np.ascontiguousarray(array) if array.ndim else array, allow_pickle=False
                )


def load(path: str | os.PathLike) -> Any:
    """Open a result written by its ``save``, in this or any earlier version of bayesnuis.

    It gives the same tables, contrasts, plots, diagnostics, posteriors, reports and recommendations. What needs the
    table itself, such as ``prior_sensitivity`` and ``model``, needs the analysis to be run again.

    Raises
    ------
    DataError
        If the file is cut short, damaged, of another kind, or from a newer version.
    """
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise DataError(f"path={show(str(path))} is not a file. Check the path.")
    named = f"The file {show(str(path))}"
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesnuisWarning)  # they are in the notes
            result = Decoder(RECORDS, lambda place: _array(archive, place))(_document(archive, named)["result"])
            if isinstance(result, InterferenceResult):  # any correction follows from the contributions
                result = replace(result, _revary=Deferred(result._estimates.variance))
            result.summary()
    except DataError:
        raise
    except Exception as error:  # a damaged file can fail anywhere
        reason = str(error).partition("\n")[0][:100] or type(error).__name__
        raise DataError(
            f"{named} is cut short, damaged or not a saved bayesnuis result ({reason}). Copy or save it again."
        ) from error
    return result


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
