"""Measure dcp against its targets, side by side with the floor and the alternatives, and print a Markdown table.

usage: run.py [SECTION ...]      The sections are floor, alternatives, scaling, 3d, hdg and adaptive.

Every contestant runs in a process of its own, with one thread a rank. Use an idle machine.
"""

import functools
import json
import math
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
NGSOLVE_PYTHON = Path(os.environ.get("NGSOLVE_PYTHON", HERE.parent / "build/ngsolve/bin/python"))
ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}
SIZES = {"distributed": 256, "box": 256, "dirichlet": 128}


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


def dolfinx(contestant: str, orderings: list[str], name: str, alpha: float, repeats: int) -> dict[str, Any]:
    """Return the run with MUMPS's best ordering."""
    options = [{"contestant": contestant, "ordering": ORDERINGS[key]} for key in orderings]
    runs = timed("with_dolfinx.py", [workload(name, alpha, options=each, repeats=repeats) for each in options])
    return min(
        ({**run, "ordering": key} for run, key in zip(runs, orderings, strict=True)), key=lambda run: run["seconds"]
    )


@functools.cache
def ours(name: str, alpha: float) -> dict[str, Any]:
    return timed("with_dcp.py", [workload(name, alpha, repeats=5)])[0]


def account(run: dict[str, Any]) -> str:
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
        floor = dolfinx("floor", list(ORDERINGS), equation, 1, repeats=5)
        print(f"| the floor, {equation} | 1 | | | {floor['seconds']:.2f} s with {floor['ordering']} |", flush=True)
        for name, alpha, target in cases:
            run = ours(name, alpha)
            yield Row(
                f"{name}, α = {alpha:.0e}, over the floor", run["seconds"] / floor["seconds"], "≤", target, account(run)
            )


def against_alternatives() -> Iterator[Row]:
    for name, alpha in (("distributed", 1e-6), ("box", 1e-4), ("dirichlet", 1e-3)):
        own = ours(name, alpha)
        others = {
            "NGSolve": (timed("with_ngsolve.py", [workload(name, alpha)], python=NGSOLVE_PYTHON)[0], 2),
            "one LU": (dolfinx("whole", ["AMD", "AMF", "METIS"], name, alpha, repeats=1), 4),
        }
        for label, (run, target) in others.items():
            if not math.isclose(run["cost"], own["cost"], rel_tol=1e-6):
                raise SystemExit(f"{label} reaches J = {run['cost']} on {name}, and dcp {own['cost']}")
            difference = abs(run["cost"] / own["cost"] - 1)
            detail = f"{run['seconds']:.2f} s against {own['seconds']:.2f} s; J differs by {difference:.0e}"
            yield Row(
                f"{label} over dcp, {name}, α = {alpha:.0e}", run["seconds"] / own["seconds"], "≥", target, detail
            )


def scaling() -> Iterator[Row]:
    large = [workload("distributed", 1e-6, n=1024, repeats=2)]
    (one,), (two,) = timed("with_dcp.py", large), timed("with_dcp.py", large, ranks=2)
    yield Row(
        "n = 1024 over n = 256, α = 1e-06", one["seconds"] / ours("distributed", 1e-6)["seconds"], "≤", 20, account(one)
    )
    yield Row("its memory, GB", one["gigabytes"], "≤", 2, "the process's peak")
    yield Row("1 rank over 2 ranks, n = 1024", one["seconds"] / two["seconds"], "≥", 1.6, account(two))


def cube() -> Iterator[Row]:
    (run,) = timed("with_dcp.py", [workload("box", 1e-4, n=100, repeats=1, options={"mesh.shape": "box"})])
    yield Row("box, α = 1e-04, on 100³ cubes: memory, GB", run["gigabytes"], "≤", 8, account(run))


def hybridisation() -> Iterator[Row]:
    for name, alpha in (("distributed", 1e-2), ("dirichlet", 1.0)):
        options = [{"method.name": method, "method.degree": 3, "method.penalty": None} for method in ("sipg", "hdg")]
        sipg, hdg = (
            timed("with_dcp.py", [workload(name, alpha, n=128, repeats=2, options=each)])[0] for each in options
        )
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
