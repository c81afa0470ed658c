"""Importing bayesnuis against importing pandas and scipy.stats, and the compiled kernel's first and second run."""

import os
import subprocess
import sys
import tempfile

KERNEL = (
    "import bayesnuis as bn; t = bn.simulate.pairwise('II', 400); bn.pairwise(t.data, **t.arguments, nuisance='none')"
)


def seconds(code, **variables):
    script = f"import time; start = time.process_time(); {code}; print(time.process_time() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables))


if __name__ == "__main__":
    ours, theirs = (min(seconds(f"import {names}") for _ in range(7)) for names in ("bayesnuis", "pandas, scipy.stats"))
    print(f"import: {ours:.2f} s against {theirs:.2f} s, {ours / theirs:.2f} times")
    with tempfile.TemporaryDirectory() as cache:
        first, second = (seconds(KERNEL, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print(f"A script that compares pairs: {first:.1f} s, and {second:.1f} s once the kernel is cached")
