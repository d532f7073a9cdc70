"""Time a fit, and the simulation of its own answer. Both run in one process."""

import json
import sys
from pathlib import Path
from typing import Any

import dcp
from real_materials import solve_and_simulate

FILES = {"conductivity-field": Path(__file__).with_name("problems") / "conductivity-field.toml"}
"""The problems that are not built in."""


def measure(name: str, options: dict[str, Any] | None = None) -> dict[str, Any]:
    source = FILES.get(name, name)
    problem = dcp.load_problem(source, {"fit.uncertainty": False} | (options or {}))
    dcp.simulate(problem, dcp.solve(problem, n=4), n=4)  # compiles the forms
    return solve_and_simulate(problem)


if __name__ == "__main__":
    print(json.dumps([measure(**fields) for fields in json.loads(sys.argv[1])]))
