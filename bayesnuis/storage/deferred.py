"""Parts of a result that are worked out only when asked for, or when it is saved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from bayesnuis.errors import BayesnuisError, DataError, listing, show
from bayesnuis.storage.records import stored

Value = TypeVar("Value")


@stored("answers")
@dataclass(frozen=True)
class Deferred(Generic[Value]):
    """A function of a name, which remembers its answers. ``keys`` are the names worth saving.

    A loaded one has no ``function``: only the ``known`` answers, and the messages of those ``refused``.
    """

    function: Callable[[str], Value] | None
    keys: tuple[str, ...] = ()
    known: dict[str, Value] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Value) -> "Deferred[Value]":
        return cls(None, known={"": value})

    def __call__(self, key: str = "") -> Value:
        if isinstance(key, str) and key in self.known:
            return self.known[key]
        if self.function is None:
            missing = f"{show(key)} was not saved with this result. Choose from {listing(self.known)}, or run it again."
            raise DataError(self.refused.get(str(key), missing))
        return self.known.setdefault(key, self.function(key))

    def settled(self) -> "Deferred[Value]":
        """With every answer worked out, and no function."""
        refused = dict(self.refused)
        for key in self.keys:
            try:
                self(key)
            except BayesnuisError as error:
                refused[key] = str(error)
        return Deferred(None, (), dict(self.known), refused)
