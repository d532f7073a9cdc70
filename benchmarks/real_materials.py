"""Time a nonlinear solve in time, and the simulation of its own optimal controls. Both run in one process."""

import json
import sys
import time
from typing import Any

import dcp
from workloads import peak_gigabytes

RADIATING = {
    "state.diffusion": {"steel": "k_steel*(1 - 5e-4*(state - ambient))", "rest": "k_cartridge"},
    "state.upper": 505,
    **{f"boundary.{side}.nonlinearity": "0.8*5.67e-8*(state^4 - ambient^4)" for side in ("face", "rest")},
}
PROBLEMS = {"furnace": ("furnace", {}), "radiating-mould": ("mould-heat-up", RADIATING)}


def measure(name: str, options: dict[str, Any] | None = None) -> dict[str, Any]:
    built_in, changes = PROBLEMS[name]
    problem = dcp.load_problem(built_in, changes | (options or {}))
    dcp.solve(problem.replace({"time.steps": 1}))  # compiles the forms
    return solve_and_simulate(problem)


def solve_and_simulate(problem: dcp.Problem) -> dict[str, Any]:
    """Return the seconds and the costs of a solve and of the simulation of its answer, with the solve's counts."""
    start = time.process_time()
    result = dcp.solve(problem)
    solved = time.process_time()
    simulated = dcp.simulate(problem, result)
    return {
        "solve": solved - start,
        "simulate": time.process_time() - solved,
        "cost": result.cost,
        "simulated_cost": simulated.cost,
        **result.levels[-1]["iterations"],
        "gigabytes": peak_gigabytes(),
    }


if __name__ == "__main__":
    print(json.dumps([measure(**fields) for fields in json.loads(sys.argv[1])]))
