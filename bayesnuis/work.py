"""Spreading tasks over workers, and progress bars for people who are watching."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

from joblib import Parallel, delayed, parallel_config
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")

# Warning filters, logging and NumPy's global generator belong to the whole process, so threads take turns at tasks.
_TURN = threading.RLock()
_PROGRESS: ContextVar[bool | str] = ContextVar("progress", default=False)


def spread(tasks: Sequence[Callable[[], Item]], n_jobs: int, label: str, progress: bool | str) -> Iterator[Item]:
    """Each task's result, in order, from whichever joblib backend is in force."""
    # A task carries its own data. Dask would scatter a large argument instead, and lose it with a worker.
    jobs = (delayed(partial(_alone, task) if len(tasks) > 1 else task)() for task in tasks)
    results = Parallel(n_jobs, return_as="generator")(jobs)
    try:
        yield from track(results, len(tasks), label, progress)
    finally:
        with _TURN, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the tasks that an interruption cancels
            results.close()


def _alone(task: Callable[[], Item]) -> Item:
    """The workers are already busy, so a task's own loops stay on its worker."""
    with _TURN, parallel_config(backend="sequential"):
        return task()


def track(items: Iterable[Item], total: int, label: str, progress: bool | str) -> Iterable[Item]:
    """Wrap a loop in a bar: always if ``progress`` is True; if "auto", in terminals and notebooks once it is slow."""
    if not _wanted(progress):
        return items
    with _TURN, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, which is fine
        from tqdm.auto import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=0.5 if progress == "auto" else 0)


def _wanted(progress: bool | str) -> bool:
    shell: object = getattr(sys.modules.get("IPython"), "get_ipython", tuple)()
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return watched if progress == "auto" else bool(progress)


@contextmanager
def holding(variable: ContextVar[Item], value: Item) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def showing(progress: bool | str) -> AbstractContextManager:
    """Set ``progress`` for `ticking`, which is used too deep within a fit to be handed it."""
    return holding(_PROGRESS, progress)


@contextmanager
def ticking(label: str, total: int) -> Iterator[Callable[[], object]]:
    """A bar for slow work, shown at once. It gives the function that advances it."""
    bar: Any = track((), total, label, _wanted(_PROGRESS.get()))
    try:
        yield getattr(bar, "update", tuple)
    finally:
        getattr(bar, "close", tuple)()


def one_thread() -> AbstractContextManager:
    """One BLAS and OpenMP thread. Our matrices are too small to gain from more, which would also reorder sums."""
    return _controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small fit, so it is done again only after a further import."""
    return ThreadpoolController()


def tracker(label: str, progress: bool | str) -> Callable[[Sequence[Item]], Iterable[Item]]:
    """`track`, for the engine's loops."""
    return lambda items: track(items, len(items), label, progress)
