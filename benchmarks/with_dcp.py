"""The workloads in dcp, with default settings. The clock runs around the whole of `solve`, `simulate` or `sweep`."""

import warnings
from importlib.resources import files
from typing import Any

import numpy as np

import dcp
from dcp import simulate, solve, sweep  # this loads the libraries before the clock starts, as the other contestants do
from dcp.runtime import launcher_rank
from workloads import (
    BOUNDS,
    CONVECTION,
    CORE,
    INLET_DIFFUSION,
    PENALTY,
    QUADRATURE,
    ROBIN,
    TIME_STEPS,
    TOLERANCE,
    Workload,
    figures_of,
    serve,
)

# The workloads' discontinuous Dirichlet controls, and cg in a flow, are chosen on purpose.
warnings.filterwarnings("ignore", "the Dirichlet control has saw teeth|the cell Péclet number", dcp.DcpWarning)

SQUARE: dict[str, Any] = {
    "mesh": {"shape": "rectangle"},
    "cost": {"target": "sin(pi*x)*sin(pi*y) + where(x < 0.5, 0.5, 0)"},
    "method": {"name": "cg", "quadrature": QUADRATURE},
}
CELLWISE = {"kind": "distributed", "space": "discontinuous", "degree": 0}
CUBE = {"mesh": {"shape": "box"}}
PLAIN = {"mesh": {"shape": "rectangle"}, "control": {"kind": "distributed"}, "method": {"name": "cg"}, "solver": {}}
TABLES: dict[str, dict[str, Any]] = {
    "distributed": SQUARE | {"control": CELLWISE},
    "box": SQUARE | {"control": CELLWISE | {"lower": BOUNDS[0], "upper": BOUNDS[1]}},
    "dirichlet": {
        **SQUARE,
        "state": {"convection": CONVECTION},
        "control": {"kind": "dirichlet"},
        "method": {"name": "sipg", "penalty": PENALTY, "quadrature": QUADRATURE},
    },
    "flux": {
        **CUBE,
        "regions": {"core": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"},
        "state": {"diffusion": {"core": CORE, "rest": 1}},
        "boundary": {"top": {"robin": ROBIN}, "rest": {"neumann": 0}},
        "control": {"kind": "neumann", "region": "bottom", "lower": 0, "upper": 8},
        "cost": {"target": "1 + x*y"},
    },
    "inlet": {
        **CUBE,
        "state": {"diffusion": INLET_DIFFUSION, "convection": [1, "(z - 0.5)/2", "(0.5 - y)/2"]},
        "boundary": {"right": {"neumann": 0}, "rest": {"dirichlet": 0}},
        "control": {"kind": "dirichlet", "region": "left", "lower": 0, "upper": 1},
        "cost": {"target": "1.5*sin(pi*y)*sin(pi*z)"},
    },
    "stirred": {
        **CUBE,
        "state": {"convection": ["120*(y - 0.5)", "120*(0.5 - x)", 0]},
        "boundary": {"left": {"dirichlet": 0}, "rest": {"neumann": 0}},
        "control": {"kind": "neumann", "region": "bottom"},
        "cost": {"target": "x*(1 + y)"},
        "method": {"name": "cg"},
        "solver": {},
    },
    "mould": {
        "mesh": {"file": str(files("dcp.problems") / "data/mould.msh")},
        "regions": {"skin": "z > 0.045"},
        "state": {"diffusion": {"steel": 30, "rest": 15}},
        "boundary": {
            name: {"robin": h, "neumann": 295 * h} for name, h in {"face": 150, "platen": 100, "rest": 15}.items()
        },
        "control": {"kind": "distributed", "region": ["h1", "h2", "h3", "h4"], "lower": 0, "upper": 4e7},
        "cost": {"target": 450, "region": "skin", "boundary_term": "where(z > 0.0499, (state - 450)^2/2, 0)"},
        "method": {"name": "cg"},
        "solver": {},
    },
    "cubic": {
        **PLAIN,
        "state": {"nonlinearity": "100*state^3"},
        "cost": {"target": "sin(2*pi*x)*sin(2*pi*y)"},
    },
    "quasilinear": {
        **PLAIN,
        "state": {"diffusion": "1 + 5*state^2", "convection": [3, 1]},
        "control": {"kind": "distributed", "lower": 0, "upper": 40},
        "cost": {"target": "sin(pi*x)*sin(pi*y)*(1 + x)"},
        "method": {"degree": 2},
    },
    "stadler": {
        **PLAIN,
        "control": {"kind": "distributed", "lower": -30, "upper": 30},
        "cost": {"target": "sin(2*pi*x)*sin(2*pi*y)*exp(2*x)/6", "sparsity": 1e-3},
    },
    "heating": {
        **PLAIN,
        "time": {"end": 1, "steps": TIME_STEPS},
        "cost": {"target": f"sin(pi*t)*({SQUARE['cost']['target']})"},
        "method": SQUARE["method"],
    },
    "distributed-ceiling": {**PLAIN, "state": {"upper": 0.1}, "cost": {"target": "sin(2*pi*x*y)"}},
    "ceiling": {
        **CUBE,
        "state": {"upper": 0.1},
        "control": {"kind": "distributed"},
        "cost": {"target": "sin(2*pi*x*y)"},
        "solver": {},
    },
}
TABLES["final"] = TABLES["heating"] | {"cost": {"final_target": SQUARE["cost"]["target"]}}
TABLES["bounded-heating"] = TABLES["heating"] | {"control": {"kind": "distributed", "lower": 0}}
TABLES["lshape-heating"] = TABLES["bounded-heating"] | {
    "mesh": {"shape": "lshape"},
    "regions": {"corner": "x < 0 and y > 0"},
    "state": {"diffusion": {"corner": 10, "rest": 1}, "capacity": {"corner": 2, "rest": 1}},
}


def problem_of(workload: Workload) -> dcp.Problem:
    if workload.name == "mould-ceiling":
        return dcp.load_problem("mould", {"state.upper": 505, "cost.alpha": workload.alpha}, method="cg")
    tables = {"solver": {"tolerance": TOLERANCE}} | TABLES[workload.name]
    tables["cost"] = tables["cost"] | {"alpha": workload.alpha}
    if "shape" in tables["mesh"]:
        tables["mesh"] = tables["mesh"] | {"n": workload.n}
    return dcp.Problem(**tables).replace(workload.options)


def run(workload: Workload) -> dict[str, Any]:
    problem = problem_of(workload)
    if workload.control:
        result = simulate(problem, {"control": workload.control})
    elif workload.sweep:
        alphas = workload.alpha * np.geomspace(1000, 1, workload.sweep)
        result = sweep(problem, {"cost.alpha": alphas.tolist()})
    else:
        result = solve(problem)
    return figures_of(result.levels)


if __name__ == "__main__":
    serve(run, rank=launcher_rank() or 0)
