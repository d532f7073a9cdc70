"""Time a built-in problem with one load case and with eight, which differ in the ambient temperature and the target."""

import json
import sys
import time
from typing import Any

import dcp

CASES = 8


def seconds(problem: dcp.Problem) -> float:
    """Return the least time of three solves, after one that compiles the forms."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        dcp.solve(problem)
        times.append(time.perf_counter() - start)
    return min(times[1:])


def measure(name: str, options: dict[str, Any] | None = None) -> dict[str, Any]:
    one = dcp.load_problem(name, options or {})
    cases = {f"day{i}": {"set": {"ambient": 285 + 3 * i, "set_point": 440 + 2 * i}} for i in range(CASES)}
    return {"one": seconds(one), "eight": seconds(one.replace({"cases": cases}))}


if __name__ == "__main__":
    print(json.dumps([measure(**fields) for fields in json.loads(sys.argv[1])]))
