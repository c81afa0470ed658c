"""What the timings share. They count CPU time, which a busy machine disturbs less than it does the clock."""

import resource
import time
import warnings

import bayesnuis as bn

warnings.simplefilter("ignore", bn.BayesnuisWarning)


def timed(function, *arguments, **keywords):
    """Its result, and its seconds."""
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def least(function, *arguments, **keywords):
    """The seconds of the quickest of three calls."""
    return min(timed(function, *arguments, **keywords)[1] for _ in range(3))


def peak():
    return f"peak so far {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
