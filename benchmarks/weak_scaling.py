"""Weak scaling in counts: the mesh grows with the ranks, and each rank's communication and memory are counted.

No time is taken, so the ranks may share cores. docs/scaling.md has the table, and says what the counts include.
"""

import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
BIN = Path(sys.executable).parent
RANKS = (1, 4, 9, 16)
CASES: dict[str, dict[str, Any]] = {
    "distributed": {"alpha": 1e-6, "n": 100, "options": {"solver.state_solver": "multigrid"}},
    "dirichlet": {"alpha": 1e-3, "n": 32},
}
"""The workloads on one rank. On more, `n` grows like the root of their number."""
COUNTERS = ("collectives", "messages", "bytes")
SHARING_CORES = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "MPIR_CVAR_DEVICE_COLLECTIVES": "none",  # those in shared memory spin
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
"""A rank that waits gives up its core, under MPICH and under Open MPI."""
_NAP_NANOSECONDS = 300_000
"""MPICH's waiting ranks sleep as briefly as Linux lets them. By default they wake so often that they fill the cores."""
_WARM_UP_CELLS = 8
_TIME_LIMIT = 1800


def build_counter(folder: Path) -> Path:
    """Compile mpi_counts.c into `folder`, and return the library."""
    library = folder / "mpi_counts.so"
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    command = [BIN / "mpicc", "-shared", "-fPIC", "-O1", "-o", library, HERE / "mpi_counts.c"]
    subprocess.run(command, env=environment, check=True)
    return library


def counted_run(library: Path, ranks: int, workload: dict[str, Any]) -> dict[str, Any]:
    """Solve a workload under mpirun with the counting `library` preloaded, and return what `measure` finds."""
    rank_command = ["env", f"LD_PRELOAD={library}", sys.executable, "-m", "mpi4py", __file__, json.dumps(workload)]
    command = ["timeout", "-k", "10", str(_TIME_LIMIT), BIN / "mpirun", "-n", str(ranks), *rank_command]
    finished = subprocess.run(command, env=os.environ | SHARING_CORES, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(finished.stdout.splitlines()[-1])


def table() -> Iterator[str]:
    """Yield the lines of a Markdown table. Each count is that of the rank with the most."""
    yield ""
    yield "| Workload | Ranks | Unknowns | Krylov steps | Collectives | Messages | MB sent | Peak MB | Solve's MB |"
    yield "|---" * 9 + "|"
    with tempfile.TemporaryDirectory() as folder:
        library = build_counter(Path(folder))
        for name, case in CASES.items():
            for ranks in RANKS:
                found = counted_run(library, ranks, case | {"name": name, "n": round(case["n"] * ranks**0.5)})
                counts = [f"{found[key]:,}" for key in ("unknowns", "steps", "collectives", "messages")]
                sizes = [f"{found['bytes'] / 1e6:.2f}", f"{found['peak'] / 1e6:.0f}", f"{found['growth'] / 1e6:.0f}"]
                yield f"| {' | '.join([name, str(ranks), *counts, *sizes])} |"


def counters() -> dict[str, int]:
    """Return what the preloaded library has counted on this rank so far."""
    process = ctypes.CDLL(None)
    return {name: ctypes.c_longlong.in_dll(process, f"counted_{name}").value for name in COUNTERS}


def resident(field: str) -> int:
    """Return this process's resident bytes: VmRSS is the present size, and VmHWM the peak."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(fields: dict[str, Any]) -> None:
    """Solve a workload on this rank, after a tiny one that loads the forms. Rank 0 prints the largest counts."""
    import dcp
    from dcp.runtime import load_dolfinx
    from with_dcp import problem_of
    from workloads import Workload

    Path("/proc/self/timerslack_ns").write_text(str(_NAP_NANOSECONDS))
    load_dolfinx()
    from mpi4py import MPI

    dcp.solve(problem_of(Workload(**fields | {"n": _WARM_UP_CELLS})))
    memory_before = resident("VmRSS")
    before = counters()
    result = dcp.solve(problem_of(Workload(**fields)))
    own = {name: count - before[name] for name, count in counters().items()}
    own["peak"] = resident("VmHWM")
    own["growth"] = own["peak"] - memory_before
    ranks = MPI.COMM_WORLD.gather(own)
    if ranks is not None:
        level = result.levels[-1]
        most = {name: max(each[name] for each in ranks) for name in own}
        print(json.dumps(most | {"unknowns": level["unknowns"], "steps": level["iterations"]["krylov"]}))


if __name__ == "__main__":
    measure(json.loads(sys.argv[1]))
