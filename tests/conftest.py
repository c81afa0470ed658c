import gc
import os

# Two test workers share the cores; BLAS threads would only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# With PyMC and numba loaded the heap is large, and Python's default scans it far too often.
gc.set_threshold(100_000, 50, 100)
