"""Writing a file whole or not at all, and the versions to record in it."""

import os
import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from bayesnuis.errors import DataError, show


def write_whole(path: str | os.PathLike, write: Callable[[Path], object], *sources: str, replace: bool = True) -> Path:
    """Write beside the place and then move in, so that an interruption leaves whatever was there.

    ``sources`` are the files that were analysed. Without ``replace``, an existing file is refused.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is a {type(path).__name__}. Give the name of a file.")
    target = Path(path).expanduser()
    if any(source and is_same_file(target, Path(source)) for source in sources):
        raise DataError(f"path={show(str(target))} is the data that were analysed. Choose another.")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".bayesnuis-") as folder:
            aside = Path(folder, "file")
            write(aside)
            with aside.open("rb+") as file:
                os.fsync(file.fileno())
            if not replace:
                target.touch(exist_ok=False)
            aside.replace(target)
    except FileExistsError:
        raise DataError(f"path={show(str(target))} already exists, and is never replaced. Choose another.") from None
    except OSError as error:
        raise DataError(f"path={show(str(target))} cannot be written ({error.strerror}). Choose another.") from error
    return target


def replace_together(fresh: Path, folder: Path) -> None:
    """Move the files of ``fresh`` into ``folder``: all of them or, if anything interrupts that, none."""
    names, old = sorted(own.name for own in fresh.iterdir()), fresh / "old"
    old.mkdir()
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).replace(old / name)
            (fresh / name).replace(folder / name)
    except BaseException:
        for name in names:
            if os.path.lexists(old / name):
                (old / name).replace(folder / name)
            elif not (fresh / name).exists():
                (folder / name).unlink()
        raise


def is_same_file(first: Path, second: Path) -> bool:
    """Through any links."""
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def versions() -> dict[str, str]:
    """Of Python, this library and those that can move its numbers."""
    found = {"Python": platform.python_version()}
    for name in ("bayesnuis", "numpy", "scipy", "pandas", "pymc", "nutpie", "arviz", "lifelines", "scikit-learn"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return {"bayesnuis": "(not installed)"} | found
