"""Stop, before importing it, if another module named ``estimators`` hides our engine."""

from importlib.util import find_spec
from pathlib import Path

_found = find_spec("estimators")
_ours = Path(__file__).resolve().parent.parent / "estimators" / "__init__.py"
if _found is not None and (_found.origin is None or Path(_found.origin).resolve() != _ours.resolve()):
    raise ImportError(
        f"bayesnuis needs its own package named 'estimators', but "
        f"{_found.origin or next(iter(_found.submodule_search_locations or []), 'another module')} shadows it. "
        "Rename that file or folder, then restart Python."
    )
