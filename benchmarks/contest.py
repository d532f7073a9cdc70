"""Running contestants side by side: each in a process of its own with one thread a rank, in turns, equally often."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
PYTHON = Path(os.environ.get("BENCH_PYTHON", sys.executable))
"""The Python whose dcp and DOLFINx are measured."""
NGSOLVE_PYTHON = Path(os.environ.get("NGSOLVE_PYTHON", HERE.parent / "build/ngsolve/bin/python"))
WHEEL_PYTHON = HERE.parent / "build/wheel/bin/python"
ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}
COUNTS = {"sweeps": "sweeps", "model_products": "products of the model", "basis_solves": "solves for its basis"}
"""The counts that only some runs have, with their words in a row's detail."""
WORKLOADS = {
    "distributed": {"alpha": 1e-6, "n": 256},
    "box": {"alpha": 1e-4, "n": 256},
    "dirichlet": {"alpha": 1e-3, "n": 128},
    "flux": {"alpha": 1e-6, "n": 12},
    "inlet": {"alpha": 1e-3, "n": 12},
    "stirred": {"alpha": 1e-4, "n": 38},
    "mould": {"alpha": 1e-16, "n": 0},
    "cubic": {"alpha": 1e-6, "n": 128},
    "quasilinear": {"alpha": 1e-4, "n": 128},
    "stadler": {"alpha": 1e-5, "n": 128},
    "distributed-ceiling": {"alpha": 1e-3, "n": 128},
    "mould-ceiling": {"alpha": 1e-3, "n": 0},
    "heating": {"alpha": 1e-6, "n": 64},
    "bounded-heating": {"alpha": 1e-6, "n": 32},
    "lshape-heating": {"alpha": 1e-6, "n": 18},
    "final": {"alpha": 1e-4, "n": 64},
    "ceiling": {"alpha": 1e-4, "n": 10},
}

type Run = dict[str, Any]
type Contestant = Callable[..., Run]  # takes the number of repeats


class Row(NamedTuple):
    """A figure, and its target if it has one."""

    measure: str
    figure: float
    detail: str
    at_most: float = math.inf
    at_least: float = -math.inf

    def __str__(self) -> str:
        ends = (("≤", self.at_most), ("≥", self.at_least))
        target = "".join(f"{sign} {end:g}" for sign, end in ends if math.isfinite(end))
        verdict = target and ("met" if self.at_least <= self.figure <= self.at_most else "**missed**")
        return f"| {self.measure} | {self.figure:.3g} | {target} | {verdict} | {self.detail} |"


def timed(script: str, workloads: list[dict[str, Any]], ranks: int = 1, python: Path = PYTHON) -> list[Any]:
    launcher = [python.with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    arguments = [*launcher, python, HERE / script, json.dumps(workloads)]
    finished = subprocess.run(
        arguments, env=os.environ | threads, stdout=subprocess.PIPE, text=True, check=True, timeout=3600
    )
    return json.loads(finished.stdout.splitlines()[-1])


def contestant(script: str, name: str, ranks: int = 1, python: Path = PYTHON, **fields: Any) -> Contestant:
    def run(repeats: int) -> Run:
        return timed(script, [{"name": name, **WORKLOADS[name], **fields, "repeats": repeats}], ranks, python)[0]

    return run


ours = partial(contestant, "with_dcp.py")
ngsolve = partial(contestant, "with_ngsolve.py", python=NGSOLVE_PYTHON)


def command(name: str, options: dict[str, Any] | None = None) -> Contestant:
    """Return the whole command `dcp solve`, for a built-in problem or one in problems/."""

    def run(repeats: int) -> Run:
        return timed("with_command.py", [{"name": name, "options": options or {}, "repeats": repeats}])[0]

    return run


def plain_script(kind: str, name: str, ordering: str, **fields: Any) -> Contestant:
    """Return the plain DOLFINx script of this kind, "floor" or "whole", with one of MUMPS's orderings."""
    options = {"contestant": kind, "ordering": ORDERINGS[ordering]}
    return contestant("with_dolfinx.py", name, options=options, **fields)


def dolfinx(kind: str, name: str, orderings: tuple[str, ...] = tuple(ORDERINGS), **fields: Any) -> Contestant:
    """Return the plain script with MUMPS's best ordering. The runs that find that do not count."""
    scripts = [plain_script(kind, name, ordering, **fields) for ordering in orderings]
    return min(scripts, key=lambda script: script(2)["seconds"])


def in_turns(contestants: list[Contestant], rounds: int = 3, repeats: int = 2) -> list[Run]:
    """Return each one's best run. Turns keep a slow spell of the machine from falling on one of them."""
    runs = [[each(repeats) for each in contestants] for _ in range(rounds)]
    return [min(each, key=lambda run: run["seconds"]) for each in zip(*runs, strict=True)]


def account(run: Run) -> str:
    """Return a run's seconds and peak memory, and for one of dcp's its phases, its solver and its counts."""
    parts = []
    if "phases" in run:
        counts = ["{newton} Newton, {krylov} Krylov".format(**run["steps"])]
        counts += [f"{run[key]:,} {words}" for key, words in COUNTS.items() if run[key]]
        parts.append("mesh {mesh:.2f}, assembly {assembly:.2f}, solve {solve:.2f}".format(**run["phases"]))
        parts += [run["solver"], ", ".join(counts)]
        if run["compiling"]:
            parts.append(f"compiling {run['compiling']:.2f}")
    parts.append(f"peak {run['gigabytes']:.2f} GB")
    return f"{run['seconds']:.2f} s ({'; '.join(parts)})"


def ratio(measure: str, run: Run, other: Run, same_cost: bool = False, **target: float) -> Row:
    """Return the row for one run's time over another's. With `same_cost` they must have solved one problem."""
    if same_cost and not math.isclose(run["cost"], other["cost"], rel_tol=1e-6):
        raise SystemExit(f"{measure}: one reaches J = {run['cost']}, and the other {other['cost']}")
    return Row(measure, run["seconds"] / other["seconds"], f"{account(run)} against {account(other)}", **target)
