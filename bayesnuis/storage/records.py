"""The kinds of record that a file may hold, by their stored names.

A name and its class's fields are the format, so a class may move or be renamed freely. Changing a name or a field
needs a new version and a migration. For an added field, that is its default, which older files get.
"""

from collections.abc import Callable
from typing import TypeVar

Record = TypeVar("Record", bound=type)
RECORDS: dict[str, type] = {}


def register_record(name: str, kind: type) -> None:
    """For a dataclass from a lower floor. Others use `stored`."""
    known = RECORDS.get(name, kind)
    if (known.__module__, known.__name__) != (kind.__module__, kind.__name__):
        raise ValueError(f"the stored name {name!r} already belongs to {known.__name__}")
    RECORDS[name] = kind


def stored(name: str) -> Callable[[Record], Record]:
    """Let a dataclass be saved under this name."""

    def decorate(kind: Record) -> Record:
        register_record(name, kind)
        return kind

    return decorate
