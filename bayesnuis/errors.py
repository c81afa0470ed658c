"""The library's errors and its warning."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np


class BayesnuisError(Exception):
    """Base of every error that bayesnuis raises."""


class DataError(BayesnuisError, ValueError):
    """The table or the arguments cannot be analysed as given. Raised before any fitting."""


class FitError(BayesnuisError, RuntimeError):
    """A model or an estimating equation could not be fitted."""


class BayesnuisWarning(UserWarning):
    """The result stands, but with a caveat. The text is also kept in the result's ``notes``."""


def show(value: object) -> str:
    """A value as its owner would write it: text in quotes, 2012 rather than 2012.0."""
    if isinstance(value, str):
        return f'"{value}"'
    return plain(value)


def plain(value: object) -> str:
    """A label for display, without quotes."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def capitalised(text: str) -> str:
    """Unlike str.capitalize, it leaves the rest, which may hold the user's labels, as it is."""
    return text[:1].upper() + text[1:]


def roughly(value: float) -> str:
    """To two digits, for a label that must not give away someone's own value."""
    return "~" + plain(float(f"{value:.2g}"))


def listing(values: Iterable[object], most: int = 8, quote: bool = True) -> str:
    """The first few values, separated by commas."""
    shown = [show(value) if quote else plain(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """A count with its regular noun: "1 row", "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, options: Iterable[object]) -> str:
    """A sentence offering the nearest option, with a leading space; empty if none is near."""
    by_folded = {str(option).casefold(): option for option in options}
    near = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {show(by_folded[near[0]])}?" if near else ""


def choose(argument: str, value: object, options: Sequence[str]) -> str:
    """Return ``value`` if it is one of the options, and refuse it otherwise."""
    if isinstance(value, str) and value in options:
        return value
    raise DataError(
        f"{argument}={show(value)} is not available.{suggestion(value, options)} "
        f"Choose from {listing(options, most=len(options))}."
    )


def flag(argument: str, value: object) -> bool:
    """Return ``value`` if it is True or False, and refuse it otherwise."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{argument}={show(value)} is not available. Choose from True, False.")
    return bool(value)


def saved_before(part: str) -> DataError:
    return DataError(f"This result was saved before it had {part}. Run the analysis again.")


def whole_number(argument: str, value: object, least: int) -> int:
    """Return ``value`` as an int if it is a whole number of at least ``least``, and refuse it otherwise."""
    number = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise DataError(f"{argument}={show(value)} must be a whole number, {least} or more.")
    return int(number)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
