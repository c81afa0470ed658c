"""Writing a file whole or not at all, and the versions to record in it."""

import os
import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from bayesnuis.errors import DataError, show


def write_whole(path: str | os.PathLike, write: Callable[[Path], object]) -> Path:
    """Write beside the place and then move in, so that an interruption leaves whatever was there."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is a {type(path).__name__}. Give the name of a file.")
    target = Path(path).expanduser()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".bayesnuis-") as folder:
            aside = Path(folder, "file")
            write(aside)
            with aside.open("rb+") as file:
                os.fsync(file.fileno())
            aside.replace(target)
    except OSError as error:
        raise DataError(f"path={show(str(target))} cannot be written ({error.strerror}). Choose another.") from error
    return target


def versions() -> dict[str, str]:
    """Of Python, this library and those that can move its numbers."""
    found = {"Python": platform.python_version()}
    for name in ("bayesnuis", "numpy", "scipy", "pandas", "pymc", "nutpie", "arviz", "lifelines", "scikit-learn"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return {"bayesnuis": "(not installed)"} | found
