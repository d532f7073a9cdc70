"""The section `factors`: the work on a problem's own space, and its time in forward solves.

A forward solve is `dcp.simulate` of the same problem, or the plain script's if that is faster. Long runs are made once.
"""

import signal
import subprocess
from collections.abc import Iterator
from functools import partial

from contest import (
    ORDERINGS,
    Contestant,
    Row,
    Run,
    account,
    command,
    dolfinx,
    in_turns,
    ngsolve,
    ours,
    plain_script,
    ratio,
)
from workloads import TIME_STEPS

GIVEN_CONTROLS = {
    "flux": "4*(1 + x*y)",
    "inlet": "sin(pi*y)*sin(pi*z)",
    "ceiling": "sin(2*pi*x*y)",
    "distributed": "20*sin(pi*x)*sin(pi*y)",
}
"""What `simulate` is given. Each keeps its problem's bounds, and none is 0, for which multigrid has nothing to do."""

NESTED_DISSECTIONS = ("PORD", "METIS")
"""The orderings to try on a fine mesh in 3D, where those by minimum degree fill in far more."""

LOST_AFTER = 1.5
"""The plain script is stopped at so many times the best time so far. A repeat is seldom a third faster."""


def compiled(contestant: Contestant, repeats: int = 1) -> Run:
    """Return a run that found its forms in the cache. A small warm-up may take another algorithm, with other forms."""
    run = contestant(repeats)
    if run["compiling"]:
        run = contestant(repeats)
    return run


def forward_solve(name: str, orderings: tuple[str, ...] = tuple(ORDERINGS), **fields: int) -> Run:
    """Return the fastest of `simulate` and the plain script with each ordering, which is stopped once it has lost."""
    best = ours(name, control=GIVEN_CONTROLS[name], **fields)(2) | {"label": "`simulate`"}
    for ordering in orderings:
        try:
            run = plain_script("floor", name, ordering, limit=LOST_AFTER * best["seconds"], **fields)(2)
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGALRM:
                raise
        else:
            if run["seconds"] < best["seconds"]:
                best = run | {"label": "the plain script"}
    return best


def boundary_control(name: str, products: int, forward_solves: float) -> Iterator[Row]:
    run = ours(name, warm_up=0)(1)
    yield Row(f"{name}: products on its own space", run["steps"]["krylov"], account(run), products)
    fine = compiled(ours(name, n=24, warm_up=4))
    forward = forward_solve(name, NESTED_DISSECTIONS, n=24, warm_up=4)
    yield ratio(f"{name} at n = 24, over {forward['label']}", fine, forward, at_most=forward_solves)


def ceiling() -> Iterator[Row]:
    run = compiled(ours("ceiling", warm_up=4))
    forward = forward_solve("ceiling", warm_up=4)
    yield ratio(f"ceiling over {forward['label']}", run, forward, at_most=40)


def sweeps() -> Iterator[Row]:
    for name, target in {"bounded-heating": 80, "lshape-heating": 80, "final": 30}.items():
        run = ours(name, warm_up=0)(1)
        yield Row(f"{name}: sweeps", run["sweeps"], account(run), target)


def mould() -> Iterator[Row]:
    run = compiled(command("mould-heat-up"))
    yield Row("`mould-heat-up`: sweeps", run["sweeps"], account(run), 8)
    detail = "{files:,} files; peak {gigabytes:.2f} GB".format(**run)
    yield Row("`mould-heat-up`: its folder, MB", run["megabytes"], detail, 60)


def curve() -> Iterator[Row]:
    """The first round fills the cache of forms, and so is not the best."""
    quench, steady = in_turns([command("quench"), command("rod")], repeats=1)
    yield ratio("one curve: the whole command, over a tiny steady one", quench, steady, at_most=2)
    bound = {"control.upper": 0}
    few = command("quench", bound)(2)
    many = compiled(command("quench", bound | {"time.steps": 1200}))
    yield ratio("one curve with a bound: ten times the steps, whole commands", many, few, at_most=11)


def steps() -> Iterator[Row]:
    bound = {"control.lower": 0}
    few = compiled(ours("heating", alpha=1e-3, options=bound, warm_up=4))
    many = compiled(ours("heating", alpha=1e-3, options=bound | {"time.steps": 10 * TIME_STEPS}, warm_up=4))
    yield ratio("heating with a bound: ten times the steps", many, few, at_most=11)


def first_and_warm(contestants: list[Contestant], repeats: int) -> tuple[list[Run], list[Run]]:
    """Return each one's best first solve in a process, and its best solve of all.

    Args:
        contestants: They must make no warm-up. The first round fills the cache of forms, and so is not the best.
        repeats: The solves in each process, the first one included.
    """
    rounds = [[each(repeats) for each in contestants] for _ in range(3)]
    firsts = []
    warm = []
    for runs in zip(*rounds, strict=True):
        firsts.append(min((run["first"] for run in runs), key=lambda run: run["seconds"]))
        warm.append(min(runs, key=lambda run: run["seconds"]))
    return firsts, warm


def square() -> Iterator[Row]:
    contestants = [
        dolfinx("floor", "distributed", warm_up=0),
        ours("distributed", control=GIVEN_CONTROLS["distributed"], warm_up=0),
        ours("distributed", warm_up=0),
        ours("box", alpha=1e-6, warm_up=0),
    ]
    firsts, warm = first_and_warm(contestants, repeats=3)
    for index, (name, target) in enumerate({"distributed": 2, "box": 4}.items(), start=2):
        measure = f"{name}, α = 1e-6, over one forward solve"
        yield ratio(f"{measure}: first solves", firsts[index], faster_forward(*firsts[:2]), at_most=target)
        yield ratio(f"{measure}: best warm times", warm[index], faster_forward(*warm[:2]))


def faster_forward(plain: Run, simulated: Run) -> Run:
    return min(plain, simulated, key=lambda run: run["seconds"])


def hdg() -> Iterator[Row]:
    options = {"method.name": "hdg", "method.degree": 3, "control.degree": 3, "method.quadrature": None}
    contestants = [code("distributed", alpha=1e-2, n=96, options=options, warm_up=0) for code in (ours, ngsolve)]
    firsts, warm = first_and_warm(contestants, repeats=2)
    yield ratio("hdg over NGSolve's, degree 3: first solves", *firsts, same_cost=True, at_most=1)
    yield ratio("hdg over NGSolve's, degree 3: best warm times", *warm, same_cost=True)


PARTS = {
    "factors:flux": partial(boundary_control, "flux", products=12, forward_solves=4),
    "factors:inlet": partial(boundary_control, "inlet", products=40, forward_solves=5),
    "factors:ceiling": ceiling,
    "factors:sweeps": sweeps,
    "factors:mould": mould,
    "factors:curve": curve,
    "factors:steps": steps,
    "factors:square": square,
    "factors:hdg": hdg,
}
