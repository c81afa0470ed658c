"""A study's finished runs, kept in a file of JSON lines: a heading, and then a line per run."""

import json
import os
from pathlib import Path
from typing import IO, Any

from bayesnuis.errors import DataError, show

FORMAT, VERSION = "bayesnuis study", 1


class Checkpoint:
    """``runs`` maps a scenario's position and a run's number to its rows. With no path, nothing is written."""

    def __init__(self, path: str | os.PathLike | None, identity: dict[str, Any]) -> None:
        self.runs: dict[tuple[int, int], list[dict]] = {}
        self._file: IO[bytes] | None = None
        if path is None:
            return
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"checkpoint is a {type(path).__name__}. Give the name of a file.")
        target, where = Path(path).expanduser(), f"checkpoint={show(str(path))}"
        heading = {"format": FORMAT, "version": VERSION} | identity
        try:
            kept = self._read(target.read_bytes(), heading, where) if target.exists() else 0
            self._file = target.open("ab")
            self._file.truncate(kept)
        except OSError as error:
            raise DataError(f"{where} cannot be written ({error.strerror}). Choose another.") from error
        if not kept:
            self._write(heading)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def add(self, key: tuple[int, int], rows: list[dict]) -> None:
        self.runs[key] = rows
        self._write({"scenario": key[0], "run": key[1], "rows": rows})

    def _write(self, line: dict) -> None:
        if self._file is not None:
            self._file.write(json.dumps(line).encode() + b"\n")
            self._file.flush()

    def _read(self, content: bytes, heading: dict, where: str) -> int:
        """How many bytes are whole lines. A kill may have cut the last, whose run is then done again."""
        *lines, cut = content.split(b"\n")
        if not lines and json.dumps(heading).encode().startswith(cut):
            return 0
        try:
            found, *runs = map(json.loads, lines)
            newer = found["format"] == FORMAT and found["version"] > VERSION
            self.runs = {(run["scenario"], run["run"]): run["rows"] for run in runs}
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{where} is damaged, or is not a study's checkpoint. Choose another file.") from None
        if newer:
            raise DataError(f"{where} is from a newer bayesnuis. Upgrade, or choose another file.")
        if differs := [key for key, value in heading.items() if json.dumps(found.get(key)) != json.dumps(value)]:
            raise DataError(f"{where} belongs to a study with other {differs[0]}. Choose another file, or delete it.")
        return len(content) - len(cut)
