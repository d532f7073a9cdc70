"""Print the manual's table of the cost's estimated error over its true one, for each method and kind of problem.

The true cost is that of `cg` in a higher degree, on a finer mesh and finer steps, plus its own estimated error.
"""

import warnings
from pathlib import Path

import dcp

METHODS = ("cg", "sipg", "ldg", "hdg", "rda")
FOLDER = Path(__file__).with_name("problems")
HILL = {
    "control": {"kind": "distributed", "upper": 30},
    "boundary": {"rest": {"dirichlet": 0}},
    "cost": {"target": "2*sin(pi*x)*sin(pi*y)*exp(x)", "alpha": 1e-3},
    "adapt": {"goal": "cost"},
}


def problems() -> dict[str, dcp.Problem]:
    steady = dcp.Problem({"shape": "rectangle", "n": 8}, **HILL)
    nonlinear = {"state.diffusion": "1 + state^2/4", "state.nonlinearity": "state^3"}
    timed = {"time": {"end": 0.5, "steps": 4}, "cost.target": "2*sin(pi*x)*sin(pi*y)*exp(x)*sin(4*t)"}
    return {
        "steady": steady,
        "nonlinear": steady.replace(nonlinear),
        "transient": steady.replace(timed),
        "transient, nonlinear": steady.replace(timed | nonlinear),
        "inverse": dcp.load_problem(FOLDER / "conductivity-field.toml", {"fit.uncertainty": False}, n=8, degree=1),
    }


def true_cost(problem: dcp.Problem, in_time: bool) -> float:
    finer = problem.replace({"time.steps": 16} if in_time else {}, method="cg", degree=2 if in_time else 3, n=12)
    level = dcp.solve(finer, estimate=True).levels[0]
    return level["cost"] + level["cost_error"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dcp.DcpWarning)
    print("| Problem | " + " | ".join(f"`{method}`" for method in METHODS) + " |")
    print("|---" * (1 + len(METHODS)) + "|")
    for name, problem in problems().items():
        cost = true_cost(problem, in_time="transient" in name)
        cells = []
        for method in METHODS:
            dcp.solve(problem, estimate=True, method=method, n=4)  # compiles the forms
            level = dcp.solve(problem, estimate=True, method=method).levels[0]
            seconds = level["seconds"]["estimate"] / level["seconds"]["total"]
            cells.append(f"{level['cost_error'] / (cost - level['cost']):.2f} ({seconds:.1f})")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
