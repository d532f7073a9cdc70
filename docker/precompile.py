"""Fill the cache with the common forms, by solving small problems.

A form depends on the formulas of its data and not on their numbers. So these cover the built-in problems, and the
matrices of any problem with constant coefficients. A user's own formulas are compiled when first used.
"""

import itertools
import multiprocessing
import warnings
from typing import Any

import dcp
from dcp.problem.catalog import built_in_files
from dcp.problem.model import spec_of

METHODS = ("sipg", "cg", "ldg", "hdg", "rda")
KINDS = ("distributed", "neumann", "dirichlet")
SPACES = [*itertools.product(["rectangle"], METHODS, (1, 2)), ("box", "cg", 1), ("box", "sipg", 1)]


def solve_with_constants(shape: str, method: str, degree: int) -> None:
    flow = [1, 1, 1] if shape == "box" else [1, 1]
    states: list[dict[str, Any]] = [{}, {"convection": flow}, {"convection": flow, "reaction": 1}]
    for kind, state in itertools.product(KINDS, states):
        problem = dcp.Problem(
            {"shape": shape, "n": 4},
            state=state,
            control={"kind": kind} | ({} if kind == "distributed" else {"region": "left"}),
            cost={"target": 1, "alpha": 1},
        )
        dcp.solve(problem, method=method, degree=degree)


def solve_built_in(name: str) -> None:
    problem = dcp.load_problem(name)
    with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
        dcp.solve(problem, estimate=spec_of(problem).settings.time is None)  # there is no estimator in time


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(min(multiprocessing.cpu_count(), 8)) as pool:
        pool.starmap(solve_with_constants, SPACES, chunksize=1)
        pool.map(solve_built_in, built_in_files(), chunksize=1)
        pool.close()
        pool.join()
