"""The columns of a time to an event, with any competing risks, and the times at which risks are wanted."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import product
from typing import Any
from unicodedata import normalize

import numpy as np

from bayesnuis.errors import DataError, is_number, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import event_indicator, find_label, follow_up, locate_label, number_list
from bayesnuis.tables.labels import distinct
from bayesnuis.tables.rounding import moved_onto
from bayesnuis.tables.table import Table
from estimators.survival.incidence import Followed

MAX_TIMES, _MAX_CAUSES = 500, 30
NO_BLANK_TIMES = "For someone who was never followed, enter a time of 0 and the code for censoring."


@dataclass(frozen=True, kw_only=True)
class Response:
    """The arguments that say what the outcome is: ``outcome``, or else the others."""

    outcome: Hashable | None
    time: Hashable | None
    event: Hashable | None
    times: object
    cause: object
    censored: object

    @property
    def roles(self) -> list[tuple[str, object]]:
        survival = {"time": self.time, "event": self.event, "times": self.times}
        given = [name for name, value in (survival | {"cause": self.cause}).items() if value is not None]
        given += [] if _is_zero(self.censored) else ["censored"]
        if self.outcome is not None and given:
            raise DataError(
                f"outcome={show(self.outcome)} and {given[0]} are both given. Pass outcome alone if it is uncensored, "
                "and otherwise time, event and times."
            )
        if self.outcome is None and (lacking := [name for name in survival if name not in given]):
            raise DataError(
                f"The call lacks {listing(lacking, quote=False)}. Pass time and event (columns) with times (when the "
                "risk is wanted), or else outcome if it is uncensored."
            )
        return [("time", self.time), ("event", self.event)] if self.outcome is None else [("outcome", self.outcome)]

    @property
    def coded(self) -> list:
        """The columns of labels."""
        return [] if self.cause is None else [self.event]


@dataclass(frozen=True)
class Events:
    """``label`` says which event is of interest, and ``others`` which compete with it; it is empty if none does."""

    time_name: str
    label: str
    others: str
    people: Followed
    times: np.ndarray

    def take(self, rows: np.ndarray) -> "Events":
        return replace(self, people=self.people.take(rows))

    @property
    def sort_keys(self) -> list[np.ndarray]:
        return [self.people.time, self.people.failed, self.people.ended]

    @property
    def estimand(self) -> str:
        return f"risk of the event ({self.label}) by each time"

    def describe(self) -> str:
        """How follow-up ended, up to the last time."""
        people, last = self.people, self.times[-1]
        within = people.time <= last
        events, lost = (people.failed & within).sum(), (~people.ended & (people.time < last)).sum()
        text = f"By {self.time_name} {plain(last)}: {events:,} event{'s' * int(events != 1)}"
        if self.others:
            text += f", {(people.ended & ~people.failed & within).sum():,} competing ({self.others})"
        return f"{text} and {lost:,} censored."


def read_events(table: Table, response: Response, notes: Notes) -> Events:
    times, name = read_times(response.times), response.event
    time = moved_onto(follow_up("time", table.frame[response.time]), times, table.epsilons[response.time])
    require_follow_up(times, response.time, float(time.max()))
    if response.cause is None:
        if not _is_zero(response.censored):
            raise DataError(f"censored={show(response.censored)} needs cause. Name the code of the event too.")
        failed = event_indicator("event", table.frame[name], " Or name the codes, with cause and censored.")
        return Events(str(response.time), f"{name} = 1", "", Followed(time, failed, failed), times)

    codes, found = distinct("event", table.frame[name])
    values, named = found.tolist(), f"event={show(name)}"
    if len(values) > _MAX_CAUSES:
        raise DataError(f"{named} holds {len(values):,} values ({listing(values, most=4)}). Give a column of causes.")
    cause = locate_label("cause", table.label_for(name, response.cause), values, named)
    censored = _censoring_code(table.label_for(name, response.censored), values, named, notes)
    if cause == censored:
        raise DataError(f"cause and censored are both {show(values[cause])}. Name the code of the event as cause.")
    others = [value for place, value in enumerate(values) if place not in (cause, censored)]
    _warn_of_misspellings(others, [values[place] for place in (cause, censored) if place >= 0], named, notes)
    label, competing = f"{name} = {plain(values[cause])}", f"{name} = {listing(others, quote=False)}" if others else ""
    return Events(str(response.time), label, competing, Followed(time, codes != censored, codes == cause), times)


def read_times(given: object, argument: str = "times") -> np.ndarray:
    times = number_list(argument, given)
    if len(times) > MAX_TIMES:
        raise DataError(f"{argument} holds {len(times):,} values, and the limit is {MAX_TIMES}. Use a coarser grid.")
    return times


def require_follow_up(times: np.ndarray, time: Hashable, last: float, where: str = "") -> None:
    if times[0] < 0:
        raise DataError(f"times holds {show(float(times[0]))}, which is negative. Give times from 0 to {show(last)}.")
    if times[-1] > last:
        raise DataError(
            f"times holds {show(float(times[-1]))}, but follow-up in time={show(time)} ends at {show(last)}{where}. "
            "Give times up to that, in the same unit."
        )


def _censoring_code(given: object, values: list, named: str, notes: Notes) -> int:
    """Its position, or -1 if no one was censored. Taking censoring for a competing event would lower every risk."""
    if given is None:
        return -1
    if not _is_zero(given) or find_label(given, values) is not None or not all(map(is_number, values)):
        return locate_label("censored", given, values, named)
    notes.warn(
        f"{named} holds {listing(values)} and no 0, so no one counts as censored. If one of those means censored, name "
        "it with censored. If none does, pass censored=None."
    )
    return -1


def _warn_of_misspellings(others: list, meant: list, named: str, notes: Notes) -> None:
    """Any other spelling of the cause, or of censoring, would count as a competing event."""
    for other, own in product(others, meant):
        if not (isinstance(other, str) and isinstance(own, str)):
            continue
        first, second = (re.sub(r"[\W_]", "", normalize("NFKC", text)).casefold() for text in (other, own))
        alike = abs(len(first) - len(second)) <= 1 and SequenceMatcher(None, first, second).ratio() >= 0.85
        if alike and re.findall(r"\d+", other) == re.findall(r"\d+", own):
            notes.warn(
                f"{named} holds {show(other)}, which counts as a competing event. If it means {show(own)}, spell them "
                "alike."
            )


def _is_zero(value: Any) -> bool:
    return (is_number(value) or isinstance(value, bool)) and value == 0
