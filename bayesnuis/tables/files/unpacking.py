"""A file's bytes out of any compression, and its characters out of any encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePath
from typing import IO, Any

from bayesnuis.errors import DataError, listing, show

MAX_BYTES = 2**30
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_STRAY = re.compile("[\udc80-\udcff]")  # bytes that are not UTF-8
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def unpack(content: bytes, name: str, member: object, where: str) -> tuple[bytes, str, bool]:
    """The innermost file's bytes and name, and whether ``member`` chose it. A workbook stays whole."""
    chosen = False
    for _ in range(4):
        opener = next((own for magic, own in _STREAMS.items() if re.match(magic, content)), None)
        if opener is not None:
            content = _read_within_limit(lambda opener=opener, packed=content: opener(io.BytesIO(packed)), where)  # type: ignore[misc]
            name = PurePath(name).stem if PurePath(name).suffix.lower() in (".gz", ".bz2", ".xz") else name
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_size(sum(entry.file_size for entry in archive.infolist()), where)
            if _WORKBOOK_PARTS & set(archive.namelist()):
                break
            if "result.json" in archive.namelist():
                raise DataError(f"{where} is a saved result, not a table. Open it with bn.load.")
            names = [n for n in archive.namelist() if not n.endswith("/") and not PurePath(n).name.startswith(".")]
            chosen = len(names) > 1 or member in names
            name = pick(names, member if chosen else None, "file", where)
            with archive.open(name) as file:
                content = file.read(MAX_BYTES)
        else:
            break
    return content, name, chosen


def pick(names: list[str], wanted: object, noun: str, where: str) -> str:
    """The sheet, file or data frame that ``sheet`` names, by name or by position from 0; or the only one."""
    if wanted is None and len(names) == 1:
        return names[0]
    if not names:
        raise DataError(f"{where} holds no {noun} with a table in it. Check the file.")
    if wanted in names:
        return str(wanted)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    problem = f"holds {len(names)} {noun}s" if wanted is None else f"has no {noun} {show(wanted)}"
    raise DataError(
        f"{where} {problem}. Choose from {listing(names, most=20)}, as in bn.read(path, sheet={show(names[0])})."
    )


def check_size(size: int, where: str) -> None:
    if size > MAX_BYTES:
        raise DataError(f"{where} unpacks to over the limit of 1 GB. Keep only the columns needed, or pass a table.")


def _read_within_limit(opener: Callable[[], IO[bytes]], where: str) -> bytes:
    """Measure first, keeping nothing, so that a refusal takes no memory."""
    with opener() as file:
        size = 0
        while block := file.read(2**22):
            check_size(size := size + len(block), where)
    with opener() as file:
        return file.read()


def decode(content: bytes, encoding: str | None, where: str) -> tuple[str, str | None]:
    """The text, and the code page assumed if the bytes do not say."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise DataError(
            f'encoding={show(encoding)} is not an encoding. Give one such as "cp1252" or "utf-8".'
        ) from None
    except UnicodeError as error:
        if encoding or marked:
            raise DataError(
                f"{where} is not valid {encoding or marked} ({str(error)[-60:]}). Save it again as UTF-8, or name its "
                "encoding."
            ) from error
    text = content.decode("utf-8", "surrogateescape")
    if len(_STRAY.findall(text)) < (len(content) - len(text)) / 2:  # rows were pasted in from another editor
        return _STRAY.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text
        ), "UTF-8 mixed with cp1252"
    guess = _code_page(content)
    if guess is None:
        raise DataError(
            f"{where} is not text in any usual encoding. Save it as UTF-8 CSV, or pass encoding to bn.read."
        )
    return content.decode(guess), guess


def _code_page(content: bytes) -> str | None:
    """Western European, if that spells words with a few accents; otherwise the likeliest by charset-normalizer."""
    import charset_normalizer

    lines = b"\n".join(dict.fromkeys(line for line in content[: 2**22].splitlines() if not line.isascii())) or content
    high, triples = bytes(byte > 127 for byte in range(256)), bytes([1, 1, 1])
    candidates = [] if triples in lines.translate(high) else ["cp1252"]
    for name in [*candidates, *(match.encoding for match in charset_normalizer.from_bytes(lines))]:
        try:
            content.decode(name)
        except UnicodeError:
            continue
        if not name.startswith("utf"):
            return name
    return None
