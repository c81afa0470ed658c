import gc
import os

import pytest

# Two test workers share the cores; BLAS threads would only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# With PyMC and numba loaded the heap is large, and Python's default scans it far too often.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture
def small_models(monkeypatch):
    """Short chains and few trees, for tests of what a learner may see and not of how well it predicts."""
    from bayesnuis.nuisance.interface import Diagnostics
    from bayesnuis.nuisance.learners import ensemble, own_model
    from bayesnuis.nuisance.sampling import nuts

    monkeypatch.setattr(ensemble, "_TREES", 5)
    monkeypatch.setattr(own_model, "_DRAWS", 50)
    monkeypatch.setattr(nuts, "_TUNE", 30)
    monkeypatch.setattr(nuts, "judge", lambda *_: Diagnostics("nuts"))
