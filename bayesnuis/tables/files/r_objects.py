"""The objects in an RDS or RData file, parsed by rdata but not converted, so that one we do not need cannot fail.

rdata 1.1 stops at a few kinds that fitted models and functions hold, and misreads two compact forms of a vector.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from bayesnuis.errors import plain

# R's own numbers for the kinds that rdata lacks.
_MARKERS = (250, 252)  # the base namespace, and an unbound value
_NAMED_PLACES = (247, 248)  # a persistent reference, and a package
_UNKNOWN_FORM = RObjectType.ANY


def parse(content: bytes) -> tuple[RObject, str | None]:
    """The file's one object, which for RData is a list of all by name; and the encoding that the file states."""
    body = content[5:] if content.startswith(b"RDX") else content
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if body.startswith(b"X\n"):
            parsed = _Parser(memoryview(body)[2:], expand_altrep=True, altrep_constructor_dict=_COMPACT).parse_all()
        else:
            parsed = parse_data(content, altrep_constructor_dict=_COMPACT)
    return parsed.object, parsed.extra.encoding


def resolved(item: RObject) -> RObject:
    while item.info.type is RObjectType.REF and item.referenced_object is not None:
        item = item.referenced_object
    return item


def pairs(item: RObject | None) -> Iterator[tuple[bytes, RObject]]:
    """The names and values in a list of attributes, or of a workspace's objects."""
    while item is not None and item.info.type is RObjectType.LIST:
        if item.tag is not None:
            yield resolved(item.tag).value.value, resolved(item.value[0])
        item = item.value[1]


def as_floats(item: RObject) -> np.ndarray:
    """With NaN for NA."""
    return np.ma.filled(np.ma.asarray(item.value).astype(float), np.nan)


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(type=kind, object=False, attributes=False, tag=False, gp=CharFlags.ASCII, reference=0)


def _object(kind: RObjectType, value: Any = None) -> RObject:
    return RObject(info=_info(kind), value=value, attributes=None, tag=None)


class _Parser(ParserXDR):
    """It passes over the kinds that hold no data of ours."""

    _next: int | None = None  # a header that was looked at and put back

    def parse_int(self) -> int:
        value, self._next = self._next, None
        return super().parse_int() if value is None else value

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int is not None and info_int in (2, 6, 21, 239, 240, 243, 244):  # within byte code, with no header
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        header = self.parse_int()
        kind, has_attributes, skipped = header & 0xFF, header & 0x200, _object(_UNKNOWN_FORM)
        if kind in _NAMED_PLACES:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
            references.append(skipped)
        elif kind == RObjectType.WEAKREF.value:
            references.append(skipped)
        elif kind == RObjectType.RAW.value:
            self.parse_string(length=self.parse_int())
        elif kind not in _MARKERS:
            self._next = header
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        if has_attributes:
            self.parse_R_object(references)
        return skipped


def _whole_sequence(state: RObject) -> tuple[RObjectInfo, np.ndarray]:
    """Such as 6:1, which is stored as its length, start and step."""
    length, start, step = map(int, state.value)
    if length > 10**8:
        return _info(_UNKNOWN_FORM), np.empty(0)
    return _info(RObjectType.INT), start + step * np.arange(length)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """What as.character() gives, which is stored as the numbers."""
    numbers = as_floats(resolved(state.value[0]))
    texts = [None if np.isnan(number) else plain(float(f"{number:.15g}")).encode() for number in numbers]
    return _info(RObjectType.STR), [_object(RObjectType.CHAR, text) for text in texts]


class _Forms(dict):
    def __missing__(self, name: bytes) -> Any:
        if name.startswith(b"wrap_"):
            return self[b"wrap_real"]
        return lambda state: (_info(_UNKNOWN_FORM), None)


_COMPACT = _Forms({**DEFAULT_ALTREP_MAP, b"compact_intseq": _whole_sequence, b"deferred_string": _numbers_as_text})
