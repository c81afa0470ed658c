"""Guards around other libraries' code, which may draw from a global generator or swallow an interruption."""

import random
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def seeded_globals(seed: Sequence[int]) -> Iterator[None]:
    """NumPy's and Python's global generators start from this seed, and afterwards are as they were.

    That reaches what has no ``random_state`` of its own to set, such as the ``KFold(shuffle=True)`` in a pipeline.
    """
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    start = int(np.random.SeedSequence(seed).generate_state(1)[0])
    np.random.seed(start)  # noqa: NPY002
    random.seed(start)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C again if the block swallowed it, as nutpie does, to return the draws so far."""
    caught: list[KeyboardInterrupt] = []

    def noting(handler: Callable) -> Callable:
        def handle(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except KeyboardInterrupt as interruption:
                caught.append(interruption)
                raise

        return handle

    numbers = _STOPPING if threading.current_thread() is threading.main_thread() else []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    for number, handler in handlers.items():
        signal.signal(number, noting(handler))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            raise caught[0] from None
