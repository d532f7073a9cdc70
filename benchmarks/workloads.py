"""The three workloads, and the timing that every contestant shares.

Each is on the unit square, with the target sin πx sin πy + 0.5 [x < 0.5] and a control accurate to 1e-6.
"""

import json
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


@dataclass(frozen=True)
class Workload:
    name: str
    """distributed: P1 state, P0 control. box: the same within BOUNDS. dirichlet: SIPG P1 with CONVECTION."""
    alpha: float
    n: int
    repeats: int = 3
    options: Any = None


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
        found.append(min(runs, key=lambda run: run["seconds"]))
    if rank == 0:
        print(json.dumps(found))
