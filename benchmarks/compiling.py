"""The seconds that a first solve spends compiling, and those that DOLFINx's own JIT takes for the same forms."""

from dcp.runtime import load_dolfinx

load_dolfinx()
# ruff: noqa: E402

import json
import os
import sys
import tempfile
import time
from typing import Any
from unittest import mock

from dolfinx import jit
from mpi4py import MPI

import dcp
from dcp.assembly import compile_cache
from with_dcp import problem_of
from workloads import Workload


def measure(workload: Workload) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        with (
            mock.patch.dict(os.environ, DCP_CACHE_DIR=folder, DCP_PRECOMPILED_DIR=""),
            mock.patch.object(compile_cache, "build", wraps=compile_cache.build) as build,
        ):
            dcp.solve(problem_of(workload))
        start = time.perf_counter()
        for (item, options, given, _), _ in build.call_args_list:
            flags = ["-w", *given]
            jit.ffcx_jit(MPI.COMM_SELF, item, options, {"cache_dir": folder, "cffi_extra_compile_args": flags})
        usual = time.perf_counter() - start
    return {"seconds": compile_cache.seconds_compiling(), "usual": usual, "forms": build.call_count}


if __name__ == "__main__":
    (fields,) = json.loads(sys.argv[1])
    print(json.dumps([measure(Workload(**fields))]))
