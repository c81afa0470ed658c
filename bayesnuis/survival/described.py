"""A time to an event, for the table of outcomes."""

import numpy as np

from bayesnuis.errors import plain
from bayesnuis.results.paper.sample import Variable
from bayesnuis.survival.events import Events


def follow_up(events: Events) -> list[Variable]:
    """How each person stood at the last time, and how long they were followed until then."""
    people, last = events.people, events.times[-1]
    within, competing = people.time <= last, ["competing event"] if events.others else []
    levels = ["event", *competing, "censored", "still followed"]
    states = [people.failed & within, people.ended & within, people.time < last]
    codes = np.select(states, [0, 1, len(levels) - 2], len(levels) - 1)
    return [
        Variable(f"By {events.time_name} {plain(last)}", 1.0 * codes, "category", levels, censored=True),
        Variable(f"Follow-up ({events.time_name})", np.minimum(people.time, last), "skewed"),
    ]
