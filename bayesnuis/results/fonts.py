"""Installed fonts for the characters that matplotlib's own lacks."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font


def is_beyond_europe(text: str) -> bool:
    """Whether it has any script but Latin, Greek and Cyrillic. The others need a font of their own, or joining up."""
    return any(0x590 <= ord(character) < 0x1D00 or ord(character) >= 0x2C00 for character in text)


@cache
def fallbacks(characters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Families that have these characters, and the characters that none has."""
    default = font_manager.findfont(font_manager.FontProperties())
    lacking, families = characters - _among(default, characters), []
    for font in _installed() if lacking else ():
        if found := _among(font.fname, lacking):
            lacking -= found
            families.append(font.name)
        if not lacking:
            break
    return tuple(dict.fromkeys(families)), lacking


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Plain sans-serif ones first. matplotlib's list may be older than the latest of them."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    usable = [font for font in manager.ttflist if "lastresort" not in font.name.lower().replace(" ", "")]
    return sorted(
        usable, key=lambda f: (f.style != "normal", f.weight != 400, "Sans" not in f.name, len(f.name), f.name)
    )


def _among(path: str, characters: frozenset[str]) -> frozenset[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(character for character in characters if font.get_char_index(ord(character)))
