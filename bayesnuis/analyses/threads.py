"""One BLAS thread for the estimating equations, whose matrices are too small to gain from more."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

# Finding the libraries takes as long as a small fit, and NumPy's and SciPy's are loaded before any analysis.
_controller = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager:
    return _controller().limit(limits=1)
