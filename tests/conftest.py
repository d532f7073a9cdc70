import gc
import os
import signal
import sys

import pytest

from dcp.runtime import load_dolfinx

# Containers often forbid bytecode files. Every command that a test starts would then compile dcp, UFL, FFCx and
# DOLFINx from their sources, which doubles the time that it takes to start.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# One thread each, whatever the environment says: OpenMP's idle threads would spin on the shared cores.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

load_dolfinx()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children


def pytest_collection_finish():
    """Spare every later collection of garbage the walk through all the modules and tests, which stay anyway."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)  # UFL makes millions of small objects


@pytest.fixture(scope="session", autouse=True)
def kept_ranks():
    yield
    from support import end_kept_ranks

    end_kept_ranks()
