"""Progress bars, on standard error, for people who are watching."""

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def track(items: Iterable[Item], total: int, label: str, progress: bool | str) -> Iterable[Item]:
    """Wrap a loop in a bar: always if ``progress`` is True; if "auto", in terminals and notebooks once it is slow."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress is False or (progress == "auto" and not watched):
        return items
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, which is fine
        from tqdm.auto import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=0.5 if progress == "auto" else 0)
