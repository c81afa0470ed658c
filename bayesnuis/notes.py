"""Caveats gathered during an analysis, to be kept on its result."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesnuis.errors import BayesnuisWarning

_PACKAGE = Path(__file__).parent


class Notes:
    """Each distinct note once, in the order raised."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def remark(self, text: str) -> None:
        """Record something routine that the reader of the summary should know."""
        if text not in self.texts:
            self.texts.append(text)

    def warn(self, text: str, kept: str | None = None) -> None:
        """Record something that calls for a decision, and raise it as a warning at the user's own line.

        Notes go into reports and saved files. If the text quotes someone's values, ``kept`` is recorded in its place.
        """
        if (kept or text) not in self.texts:
            self.texts.append(kept or text)
            frame, level = inspect.currentframe(), 1
            while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
                frame, level = frame.f_back, level + 1
            warnings.warn(text, BayesnuisWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Without our warnings, for work whose caveats the user has already seen or will be told of otherwise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesnuisWarning)
        yield
