"""Measure dcp against its targets, and print a Markdown table. Use an idle machine.

usage: run.py [SECTION ...]

The sections are factors, floor, alternatives, boundary, methods, auto, scaling, 3d, adaptive, nonlinear,
quasilinear, time, materials, fits, cases, compiling and builds. The last one, ranks, is a table of its own, in counts.
A part of factors is named as in factors:flux; the others are inlet, ceiling, sweeps, mould, curve, steps, square and
hdg.

BENCH_PYTHON names another environment's Python, whose dcp is then measured in all sections but ranks.
NGSOLVE_PYTHON names one that has NGSolve.
"""

import math
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import factors
import weak_scaling
from contest import WHEEL_PYTHON, WORKLOADS, Row, account, contestant, dolfinx, in_turns, ngsolve, ours, ratio, timed
from workloads import TIME_STEPS


def against_floor() -> Iterator[Row]:
    """The targets for distributed and box are on first solves, in `factors`."""
    groups = {
        "distributed": [
            *(("distributed", 10.0**-e, math.inf) for e in (2, 4, 6, 8)),
            *(("box", 10.0**-e, math.inf) for e in (2, 4, 6)),
        ],
        "dirichlet": [("dirichlet", 1.0, 1.5), ("dirichlet", 1e-3, 2.5)],
    }
    for equation, cases in groups.items():
        contestants = [dolfinx("floor", equation), *(ours(name, alpha=alpha) for name, alpha, _ in cases)]
        floor, *runs = in_turns(contestants, repeats=3)
        for (name, alpha, target), run in zip(cases, runs, strict=True):
            yield ratio(f"{name}, α = {alpha:.0e}, over the floor", run, floor, at_most=target)


def against_alternatives() -> Iterator[Row]:
    for name in ("distributed", "box", "dirichlet"):
        own, theirs, whole = in_turns([ours(name), ngsolve(name), dolfinx("whole", name, ("AMD", "AMF"))], rounds=2)
        yield ratio(f"NGSolve over dcp, {name}", theirs, own, same_cost=True, at_least=2)
        yield ratio(f"one LU over dcp, {name}", whole, own, same_cost=True)


def boundary_controls() -> Iterator[Row]:
    """The fine meshes are solved once. The products and the times in forward solves are in `factors`."""
    for name in ("flux", "inlet"):
        sweeps = [ours(name, sweep=8)] * (name == "flux")
        run, *swept = in_turns([ours(name), *sweeps])
        for sweep in swept:
            yield ratio(f"{name}: a sweep over 8 alphas, over one solve", sweep, run, same_cost=True, at_most=2)
        fine = ours(name, n=24)(1)
        yield ratio(f"{name}: n = 24 over n = 12", fine, run, at_most=30)
        yield Row(f"{name}: memory at n = 24, GB", fine["gigabytes"], "the process's peak", 2.5)
        if name == "flux":
            yield ratio("flux: 1 rank over 2 ranks, n = 24", fine, ours(name, 2, n=24)(1), same_cost=True, at_least=1.6)
    run = ours("mould")(1)
    yield Row("mould: products with the Hessian", run["steps"]["krylov"], account(run), 600)
    yield Row("mould: solvers given up", run["abandoned"], "", 0)


def methods() -> Iterator[Row]:
    for degree, n in ((1, 256), (3, 96)):
        degrees = {"method.degree": degree, "control.degree": degree, "method.quadrature": None}
        entries = [(ours, name) for name in ("sipg", "hdg", "ldg", "rda")] + [(ngsolve, "sipg"), (ngsolve, "hdg")]
        sipg, hdg, ldg, rda, their_sipg, their_hdg = in_turns(
            [code("distributed", alpha=1e-2, n=n, options=degrees | {"method.name": name}) for code, name in entries],
            rounds=2,
        )
        target = 1 if degree == 1 else math.inf  # that of degree 3 is on first solves, in `factors`
        yield ratio(f"hdg over NGSolve's, degree {degree}", hdg, their_hdg, same_cost=True, at_most=target)
        yield ratio(f"sipg over NGSolve's, degree {degree}", sipg, their_sipg, same_cost=True, at_most=0.5)
        yield ratio(f"ldg over sipg, degree {degree}", ldg, sipg, at_most=1.5)
        yield ratio(f"rda over sipg, degree {degree}", rda, sipg, at_most=1.5)


def choices() -> Iterator[Row]:
    """Algorithms that take ten times the steps on a workload are left out."""
    rivals = {
        "distributed": ["block", "reduced"],
        "box": ["block", "reduced"],
        "dirichlet": ["reduced", "low-rank"],
        "flux": ["low-rank", "surrogate"],
        "inlet": ["low-rank", "surrogate"],
        "stirred": ["low-rank", "reduced"],
    }
    for name, algorithms in rivals.items():
        fixed = [
            ours(name, options={"solver.algorithm": algorithm, "solver.state_solver": state_solver})
            for algorithm in algorithms
            for state_solver in ("factorization", "multigrid")
        ]
        auto, *runs = in_turns([ours(name), *fixed], rounds=2, repeats=1)
        best = min([auto, *runs], key=lambda run: run["seconds"])
        yield ratio(f"auto over the best choice, {name}", auto, best, same_cost=True, at_most=1.3)


def scaling() -> Iterator[Row]:
    """Each is a process's first solve: a repeat reuses the small problem's memory, and not the large one's."""
    sizes = [(256, 1), (1024, 1), (1024, 2)]
    small, one, two = in_turns([ours("distributed", ranks, n=n) for n, ranks in sizes], repeats=1)
    yield ratio("distributed: n = 1024 over n = 256", one, small, at_most=20)
    yield Row("distributed: memory at n = 1024, GB", one["gigabytes"], "the process's peak", 2)
    yield ratio("distributed: 1 rank over 2 ranks, n = 1024", one, two, same_cost=True, at_least=1.6)


def cube() -> Iterator[Row]:
    run = ours("box", n=100, options={"mesh.shape": "box"})(1)
    yield Row("box on 100³ cubes: memory, GB", run["gigabytes"], account(run), 8)


def adaptive() -> Iterator[Row]:
    for run in timed("adaptive.py", [{"name": name, "theta": 0.8} for name in ("energy-lshape", "hdg-lshape")]):
        detail = "{levels} levels to {cells:,} cells in {whole:.1f} s, against {cold:.1f} s".format(**run)
        yield Row(f"an adaptive run over its last solve, {run['name']}", run["whole"] / run["cold"], detail, 5)


def nonlinear() -> Iterator[Row]:
    features = {
        "cubic": ("state.nonlinearity", 4),
        "stadler": ("cost.sparsity", 4),
        "distributed-ceiling": ("state.upper", 15),
    }
    for name, (key, target) in features.items():
        run, plain, coarse = in_turns([ours(name), ours(name, options={key: None}), ours(name, n=32)])
        yield ratio(f"{name} over the same without {key}", run, plain, at_most=target)
        steps = run["steps"]["newton"], coarse["steps"]["newton"]
        yield Row(
            f"{name}: Newton steps at n = 128 over n = 32", steps[0] / steps[1], "{} against {}".format(*steps), 1.5
        )
    run, floor = in_turns([ours("mould-ceiling"), dolfinx("floor", "mould-ceiling")])
    yield ratio("the mould with its ceiling over the floor", run, floor, at_most=3)


def quasilinear() -> Iterator[Row]:
    for method in ("sipg", "cg"):
        options = {"method.name": method}
        run, constant = in_turns(
            [ours("quasilinear", options=each) for each in (options, options | {"state.diffusion": 1})],
            rounds=2,
        )
        yield ratio(f"quasilinear over the same with a constant diffusion, {method}", run, constant, at_most=5)


def in_time() -> Iterator[Row]:
    alphas = (1e-2, 1e-4, 1e-6, 1e-8)
    floor, *runs = in_turns([dolfinx("floor", "heating"), *(ours("heating", alpha=each) for each in alphas)], rounds=2)
    for alpha, run in zip(alphas, runs, strict=True):
        yield Row(f"heating, α = {alpha:.0e}: sweeps", run["sweeps"], "", 30)
        yield ratio(f"heating, α = {alpha:.0e}, over one forward sweep", run, floor, at_most=30)
    for name, options in {"heating": {}, "heating with a bound": {"control.lower": 0, "cost.alpha": 1e-3}}.items():
        few, many = (ours("heating", options=options | {"time.steps": n})(1) for n in (TIME_STEPS, 10 * TIME_STEPS))
        if not options:  # with the bound, this row is in `factors`
            yield ratio(f"{name}: ten times the steps", many, few, at_most=12)
        extra = 1e9 * (many["gigabytes"] - few["gigabytes"]) / (8 * 65**2 * 2 * 9 * TIME_STEPS)
        yield Row(f"{name}: memory, in vectors of the control's size", extra, "from the peaks of those two")


def real_materials() -> Iterator[Row]:
    targets = {"furnace": 30, "radiating-mould": 40}
    runs = timed("real_materials.py", [{"name": name} for name in targets])
    for (name, target), run in zip(targets.items(), runs, strict=True):
        detail = "{solve:.1f} s with {sweeps} sweeps, against {simulate:.1f} s; peak {gigabytes:.2f} GB".format(**run)
        yield Row(f"{name}: a solve over its own simulate", run["solve"] / run["simulate"], detail, target)


def fits() -> Iterator[Row]:
    targets = {"heat-pulse": 25, "quench": 40}
    runs = timed("fits.py", [{"name": name} for name in targets])
    for (name, target), run in zip(targets.items(), runs, strict=True):
        detail = "{solve:.1f} s with {fit_steps} steps and {sweeps} sweeps, against {simulate:.2f} s".format(**run)
        yield Row(f"{name}: a fit over its own simulate", run["solve"] / run["simulate"], detail, target)
    coarse, fine = timed("fits.py", [{"name": "conductivity-field", "options": {"mesh.n": n}} for n in (16, 128)])
    for key, steps in {"fit_steps": "the fit's steps", "newton": "the Newton steps within them"}.items():
        detail = f"{fine[key]} in {fine['solve']:.0f} s, against {coarse[key]} in {coarse['solve']:.1f} s"
        yield Row(f"conductivity-field: {steps}, n = 128 over n = 16", fine[key] / coarse[key], detail, 1)


def cases() -> Iterator[Row]:
    own = {f"controls.h{i}.per_case": True for i in range(1, 5)}
    variants = {"": {}, ", degree 2": {"method.degree": 2}, ", each case with its own heaters": own}
    runs = timed("cases.py", [{"name": "mould", "options": options} for options in variants.values()])
    for name, run in zip(variants, runs, strict=True):
        detail = "{eight:.2f} s against {one:.2f} s".format(**run)
        yield Row(f"mould{name}: eight load cases over one", run["eight"] / run["one"], detail, 3)


def compiling() -> Iterator[Row]:
    names = ("distributed", "dirichlet", "flux")
    for name, run in zip(names, in_turns([contestant("compiling.py", name, n=4) for name in names]), strict=True):
        detail = "{forms} forms in {seconds:.1f} s, against {usual:.1f} s".format(**run)
        yield Row(f"compiling over DOLFINx's JIT, {name}", run["seconds"] / run["usual"], detail, 0.5)


def builds() -> Iterator[Row]:
    """Time every workload on the official build and on the wheel, which `make bench` has installed."""
    for name in WORKLOADS:
        official, wheel = in_turns([ours(name), ours(name, python=WHEEL_PYTHON)], rounds=2, repeats=1)
        yield ratio(f"{name}: the official build over the wheel", official, wheel, same_cost=True, at_most=1.1)


SECTIONS = {
    **factors.PARTS,
    "floor": against_floor,
    "alternatives": against_alternatives,
    "boundary": boundary_controls,
    "methods": methods,
    "auto": choices,
    "scaling": scaling,
    "3d": cube,
    "adaptive": adaptive,
    "nonlinear": nonlinear,
    "quasilinear": quasilinear,
    "time": in_time,
    "materials": real_materials,
    "fits": fits,
    "cases": cases,
    "compiling": compiling,
    "builds": builds,
    "ranks": weak_scaling.table,
}

if __name__ == "__main__":
    chosen = []
    for argument in sys.argv[1:]:
        chosen += factors.PARTS if argument == "factors" else [argument]
    if set(chosen).difference(SECTIONS):
        raise SystemExit(__doc__)
    names = (
        line.split(":")[1].strip() for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    )
    print(f"{next(names, platform.machine())}, {os.cpu_count()} cores")
    sections = sorted(chosen or SECTIONS, key=lambda section: section == "ranks")
    if sections != ["ranks"]:
        print("\n| Measure | Figure | Target | | Detail |\n|---|---|---|---|---|")
    failed = []
    for section in sections:
        try:
            for row in SECTIONS[section]():
                print(row, flush=True)
        except subprocess.SubprocessError as error:  # one crash must not cost the other sections
            print(f"{section}: {error}", file=sys.stderr, flush=True)
            failed.append(section)
    if failed:
        raise SystemExit(f'A program failed. Measure the rest with: make bench SECTIONS="{" ".join(failed)}"')
