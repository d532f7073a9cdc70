"""The workloads' shared numbers, and the timing that every contestant shares. docs/performance.md describes them."""

import json
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

TOLERANCE = 1e-6
QUADRATURE = 4
BOUNDS = (0.0, 25.0)
PENALTY = 10.0
CONVECTION = (1.0, 1.0)
CORE, ROBIN = 20.0, 5.0
"""In the workload flux: the diffusion in the core, and the top's Robin coefficient."""
INLET_DIFFUSION = 1e-3
TIME_STEPS = 50


@dataclass(frozen=True)
class Workload:
    name: str
    alpha: float
    n: int
    repeats: int = 1
    options: Any = None
    sweep: int = 0
    """If not 0, sweep over so many alphas, which fall by 1000 to `alpha`."""


def serve(solve: Callable[[Workload], dict[str, Any]], warm_up: int = 8, rank: int = 0) -> None:
    """Time the command line's JSON list of workloads: the best of their repeats, after a small one that compiles."""
    found = []
    for fields in json.loads(sys.argv[1]):
        workload, runs = Workload(**fields), []
        solve(Workload(**{**fields, "n": warm_up}))
        for _ in range(workload.repeats):
            start = time.perf_counter()
            figures = solve(workload)
            runs.append({"seconds": time.perf_counter() - start, **figures})
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        found.append(min(runs, key=lambda run: run["seconds"]) | {"gigabytes": peak})
    if rank == 0:
        print(json.dumps(found))
