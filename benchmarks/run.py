"""Measure dcp against its targets, side by side with the floor and the alternatives, and print a Markdown table.

usage: run.py [SECTION ...]      The sections are floor, alternatives, scaling, 3d, hdg and adaptive.

Every contestant runs in a process of its own, with one thread a rank. Those that are compared take turns, and each
counts with its best time. Use an idle machine.
"""

import json
import math
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
NGSOLVE_PYTHON = Path(os.environ.get("NGSOLVE_PYTHON", HERE.parent / "build/ngsolve/bin/python"))
ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}
SIZES = {"distributed": 256, "box": 256, "dirichlet": 128}

type Run = dict[str, Any]


class Row(NamedTuple):
    measure: str
    figure: float
    relation: str
    target: float
    detail: str

    def __str__(self) -> str:
        met = self.figure <= self.target if self.relation == "≤" else self.figure >= self.target
        verdict = "met" if met else "**missed**"
        return f"| {self.measure} | {self.figure:.2f} | {self.relation} {self.target:g} | {verdict} | {self.detail} |"


def timed(script: str, workloads: list[dict[str, Any]], ranks: int = 1, python: Any = sys.executable) -> list[Any]:
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launcher, python, HERE / script, json.dumps(workloads)]
    finished = subprocess.run(
        command, env=os.environ | threads, stdout=subprocess.PIPE, text=True, check=True, timeout=3600
    )
    return json.loads(finished.stdout.splitlines()[-1])


def workload(name: str, alpha: float, **fields: Any) -> dict[str, Any]:
    return {"name": name, "alpha": alpha, "n": SIZES[name], **fields}


def fastest(runs: list[Run]) -> Run:
    return min(runs, key=lambda run: run["seconds"])


def in_turns(contestants: list[Callable[[], Run]], rounds: int) -> list[Run]:
    """Return each one's best run. Turns keep a slow spell of the machine from falling on one of them."""
    runs = [[contestant() for contestant in contestants] for _ in range(rounds)]
    return [fastest(list(each)) for each in zip(*runs, strict=True)]


def dolfinx(contestant: str, orderings: list[str], name: str, alpha: float, repeats: int) -> Run:
    """Return the run with MUMPS's best ordering."""
    options = [{"contestant": contestant, "ordering": ORDERINGS[key]} for key in orderings]
    runs = timed("with_dolfinx.py", [workload(name, alpha, options=each, repeats=repeats) for each in options])
    return fastest([{**run, "ordering": key} for run, key in zip(runs, orderings, strict=True)])


def ngsolve(name: str, alpha: float) -> Run:
    return timed("with_ngsolve.py", [workload(name, alpha, repeats=2)], python=NGSOLVE_PYTHON)[0]


def ours(name: str, alpha: float, ranks: int = 1, **fields: Any) -> Run:
    return timed("with_dcp.py", [workload(name, alpha, **fields)], ranks)[0]


def account(run: Run) -> str:
    phases = "mesh {mesh:.2f}, assembly {assembly:.2f}, solve {solve:.2f}".format(**run["phases"])
    steps = "{newton} Newton, {krylov} Krylov".format(**run["steps"])
    return f"{run['seconds']:.2f} s ({phases}); {run['solver']}; {steps}"


def against_floor() -> Iterator[Row]:
    groups = {
        "distributed": [
            *(("distributed", 10.0**-e, 2) for e in (2, 3, 4, 5, 6, 7, 8)),
            *(("box", 10.0**-e, 3) for e in (2, 4, 6)),
        ],
        "dirichlet": [("dirichlet", 1.0, 1.5), ("dirichlet", 1e-3, 3)],
    }
    for equation, cases in groups.items():
        contestants = [partial(ours, name, alpha) for name, alpha, _ in cases]
        floor, *runs = in_turns([partial(dolfinx, "floor", list(ORDERINGS), equation, 1, 3), *contestants], 3)
        print(f"| the floor, {equation} | 1 | | | {floor['seconds']:.2f} s with {floor['ordering']} |", flush=True)
        for (name, alpha, target), run in zip(cases, runs, strict=True):
            yield Row(
                f"{name}, α = {alpha:.0e}, over the floor", run["seconds"] / floor["seconds"], "≤", target, account(run)
            )


def against_alternatives() -> Iterator[Row]:
    for name, alpha in (("distributed", 1e-6), ("box", 1e-4), ("dirichlet", 1e-3)):
        whole = partial(dolfinx, "whole", ["AMD", "AMF", "METIS"], name, alpha, 1)
        own, *others = in_turns([partial(ours, name, alpha), partial(ngsolve, name, alpha), whole], 2)
        for label, target, run in zip(("NGSolve", "one LU"), (2, 4), others, strict=True):
            if not math.isclose(run["cost"], own["cost"], rel_tol=1e-6):
                raise SystemExit(f"{label} reaches J = {run['cost']} on {name}, and dcp {own['cost']}")
            difference = abs(run["cost"] / own["cost"] - 1)
            detail = f"{run['seconds']:.2f} s against {own['seconds']:.2f} s; J differs by {difference:.0e}"
            yield Row(
                f"{label} over dcp, {name}, α = {alpha:.0e}", run["seconds"] / own["seconds"], "≥", target, detail
            )


def scaling() -> Iterator[Row]:
    """Each is a process's first solve: a repeat reuses the small problem's memory, and not the large one's."""
    sizes = [(256, 1), (1024, 1), (1024, 2)]
    small, one, two = in_turns([partial(ours, "distributed", 1e-6, ranks, n=n, repeats=1) for n, ranks in sizes], 3)
    detail = f"{account(one)}; against {small['seconds']:.2f} s"
    yield Row("n = 1024 over n = 256, α = 1e-06", one["seconds"] / small["seconds"], "≤", 20, detail)
    yield Row("its memory, GB", one["gigabytes"], "≤", 2, "the process's peak")
    yield Row("1 rank over 2 ranks, n = 1024", one["seconds"] / two["seconds"], "≥", 1.6, account(two))


def cube() -> Iterator[Row]:
    run = ours("box", 1e-4, n=100, repeats=1, options={"mesh.shape": "box"})
    yield Row("box, α = 1e-04, on 100³ cubes: memory, GB", run["gigabytes"], "≤", 8, account(run))


def hybridisation() -> Iterator[Row]:
    for name, alpha in (("distributed", 1e-2), ("dirichlet", 1.0)):
        options = [{"method.name": method, "method.degree": 3, "method.penalty": None} for method in ("sipg", "hdg")]
        sipg, hdg = in_turns([partial(ours, name, alpha, n=128, repeats=1, options=each) for each in options], 3)
        detail = f"{sipg['seconds']:.2f} s against {account(hdg)}"
        yield Row(f"SIPG over HDG, degree 3, n = 128, {name}", sipg["seconds"] / hdg["seconds"], "≥", 1, detail)


def adaptive() -> Iterator[Row]:
    for run in timed("adaptive.py", [{"name": name, "theta": 0.8} for name in ("energy-lshape", "hdg-lshape")]):
        detail = "{levels} levels to {cells:,} cells in {whole:.1f} s, against {cold:.1f} s".format(**run)
        yield Row(
            "adaptive run over its last solve, {name}, θ = {theta}".format(**run),
            run["whole"] / run["cold"],
            "≤",
            5,
            detail,
        )


SECTIONS = {
    "floor": against_floor,
    "alternatives": against_alternatives,
    "scaling": scaling,
    "3d": cube,
    "hdg": hybridisation,
    "adaptive": adaptive,
}

if __name__ == "__main__":
    if set(sys.argv[1:]).difference(SECTIONS):
        raise SystemExit(__doc__)
    names = (
        line.split(":")[1].strip() for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    )
    print(
        f"{next(names, platform.machine())}, {os.cpu_count()} cores\n\n"
        "| Measure | Figure | Target | | Detail |\n|---|---|---|---|---|"
    )
    for section in sys.argv[1:] or SECTIONS:
        for row in SECTIONS[section]():
            print(row, flush=True)
