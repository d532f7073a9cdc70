"""The workloads' shared numbers, and the timing that every contestant shares. docs/performance.md describes them."""

import json
import resource
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    control: str = ""
    """If given, simulate with this control, and do not optimise."""
    warm_up: int = 8
    """The n of an untimed solve that comes first and compiles the forms, or 0 for no such solve."""
    limit: float = 0
    """If not 0, SIGALRM ends the process when its first timed solve has taken so many seconds."""


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    """Return the peak memory so far of this process, or with `RUSAGE_CHILDREN` of its largest child."""
    return resource.getrusage(who).ru_maxrss * 1024 / 1e9


def figures_of(levels: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the counts and the seconds of the levels of a summary of dcp's, added up."""

    def total(table: str, key: str) -> Any:
        return sum(level[table].get(key, 0) for level in levels)

    return {
        "cost": levels[-1]["cost"],
        "steps": {key: total("iterations", key) for key in ("newton", "krylov")},
        **{key: total("iterations", key) for key in ("sweeps", "model_products", "basis_solves")},
        "phases": {key: total("seconds", key) for key in ("mesh", "assembly", "solve")},
        "compiling": total("seconds", "compiling"),
        "solver": "{algorithm}, {state_solver}".format(**levels[-1]["solver"]),
        "abandoned": sum(len(level["solver"]["abandoned"]) for level in levels),
    }


def serve(solve: Callable[[Workload], dict[str, Any]], rank: int = 0) -> None:
    """Time the command line's JSON list of workloads. Print the best repeat of each, with the "first" one in it."""
    found = []
    for fields in json.loads(sys.argv[1]):
        workload = Workload(**fields)
        if workload.warm_up:
            solve(replace(workload, n=workload.warm_up))
        runs = []
        signal.setitimer(signal.ITIMER_REAL, workload.limit)
        for _ in range(workload.repeats):
            start = time.perf_counter()
            figures = solve(workload)
            runs.append({"seconds": time.perf_counter() - start, "gigabytes": peak_gigabytes(), **figures})
            signal.setitimer(signal.ITIMER_REAL, 0)
        best = min(runs, key=lambda run: run["seconds"])
        found.append(best | {"gigabytes": peak_gigabytes(), "first": runs[0]})
    if rank == 0:
        print(json.dumps(found))
