"""Sums over groups of rows."""

import numpy as np
from scipy import sparse


def summing_matrix(codes: np.ndarray, groups: int, weights: np.ndarray | None = None) -> sparse.csr_array:
    """The sparse (groups, rows) matrix that adds up rows by their codes, with optional weights."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csr_array((values, (codes, np.arange(len(codes)))), shape=(groups, len(codes)))
