"""Print the solvers' step counts, also where their theory ends, as a Markdown table."""

import dcp
from with_dcp import problem_of
from workloads import Workload

ALPHAS = (1e-2, 1e-4, 1e-6, 1e-8)
SIZES = (32, 128)
WEST = {"regions.west": "x < 0.5", "regions.east": "x > 0.5"}
BLOCK = {"solver.algorithm": "block", "solver.state_solver": "multigrid", "solver.max_iterations": 400}
NEUMANN = {"control.kind": "neumann", "state.reaction": 1}
CASES = {
    **{
        f"block, {method}": ("distributed", BLOCK | {"method.name": method})
        for method in ("cg", "sipg", "ldg", "hdg", "rda")
    },
    "block, sipg with convection (20, 12)": (
        "distributed",
        BLOCK | {"method.name": "sipg", "state.convection": [20, 12]},
    ),
    "block, control on a half": ("distributed", BLOCK | WEST | {"control.region": "west"}),
    "block, observed on a half": ("distributed", BLOCK | WEST | {"cost.region": "west"}),
    "block, on opposite halves": ("distributed", BLOCK | WEST | {"control.region": "west", "cost.region": "east"}),
    "block, with bounds, over all Newton steps": ("box", BLOCK),
    "block, Dirichlet control": ("dirichlet", BLOCK | {"method.name": "cg", "method.penalty": None}),
    "reduced, distributed control": ("distributed", {"solver.algorithm": "reduced"}),
    "reduced, Dirichlet control": ("dirichlet", {}),
    "reduced, Neumann control": ("dirichlet", NEUMANN),
}


def steps(workload: Workload) -> str:
    try:
        return str(dcp.solve(problem_of(workload)).levels[-1]["iterations"]["krylov"])
    except dcp.SolverError:
        return "–"


if __name__ == "__main__":
    print(f"| | {' | '.join(f'α = {alpha:.0e}' for alpha in ALPHAS)} |\n|---{'|---' * len(ALPHAS)}|")
    for label, (name, options) in CASES.items():
        counts = (" / ".join(steps(Workload(name, alpha, n, options=options)) for n in SIZES) for alpha in ALPHAS)
        print(f"| {label} | {' | '.join(counts)} |", flush=True)
