import os

# Two test workers share the cores; BLAS threads would only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
