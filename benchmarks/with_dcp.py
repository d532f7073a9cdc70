"""The workloads in dcp, with default settings. The clock runs around the whole of `dcp.solve`."""

import resource
from typing import Any

import dcp
from dcp.runtime import launcher_rank
from workloads import BOUNDS, CONVECTION, PENALTY, QUADRATURE, TOLERANCE, Workload, serve


def problem_of(workload: Workload) -> dcp.Problem:
    tables: dict[str, Any] = {
        "mesh": {"shape": "rectangle", "n": workload.n},
        "control": {"kind": "distributed", "space": "discontinuous", "degree": 0},
        "cost": {"target": "sin(pi*x)*sin(pi*y) + where(x < 0.5, 0.5, 0)", "alpha": workload.alpha},
        "method": {"name": "cg", "quadrature": QUADRATURE},
        "solver": {"tolerance": TOLERANCE},
    }
    if workload.name == "box":
        tables["control"] |= {"lower": BOUNDS[0], "upper": BOUNDS[1]}
    if workload.name == "dirichlet":
        tables |= {"state": {"convection": CONVECTION}, "control": {"kind": "dirichlet"}}
        tables["method"] |= {"name": "sipg", "penalty": PENALTY}
    return dcp.Problem(**tables).replace(workload.options)


def solve(workload: Workload) -> dict[str, Any]:
    level = dcp.solve(problem_of(workload)).levels[-1]
    return {
        "cost": level["cost"],
        "steps": level["iterations"],
        "phases": level["seconds"],
        "solver": "{algorithm}, {state_solver}".format(**level["solver"]),
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


if __name__ == "__main__":
    serve(solve, rank=launcher_rank() or 0)
