"""A signal or a failure in the middle of a run: the status, the message, and the finished levels."""

import json
import os
import signal
import sys

import pytest

import dcp
from dcp.cli.terminal import Terminal
from dcp.linalg import state_solver as state
from dcp.linalg.krylov import ShellContext
from plate import PLATE_COST
from support import run, run_dcp

pytestmark = pytest.mark.usefixtures("beside_plate")


def signalled_in_krylov_solve(number, level, *arguments):
    """Return a dcp command whose last rank gets a signal inside PETSc's Krylov method, on this level."""
    script = (
        "import os, dcp.runtime, dcp.cli.main as cli\n"
        "dcp.runtime.load_dolfinx()\n"
        "from mpi4py.MPI import COMM_WORLD as comm\n"
        "from dcp.linalg import krylov\n"
        "from dcp.solvers import optimizer\n"
        "levels, mult, solve = [], krylov.ShellContext.mult, optimizer.Optimizer.minimize\n"
        "def counted(*arguments):\n"
        "    levels.append(0)\n"
        "    return solve(*arguments)\n"
        "def signalled(*arguments):\n"
        f"    if len(levels) == {level} and not levels[-1] and comm.rank == comm.size - 1:\n"
        "        levels[-1] = 1\n"
        f"        os.kill(os.getpid(), {int(number)})\n"
        "    mult(*arguments)\n"
        "krylov.ShellContext.mult, optimizer.Optimizer.minimize = signalled, counted\n"
        "cli.main()"
    )
    return [sys.executable, "-c", script, *arguments]


@pytest.fixture
def run_signalled(run_main, monkeypatch):
    """Return what runs a command that gets a signal inside PETSc's Krylov method. One rank runs in this process."""

    def run_signalled(ranks, number, level, *arguments):
        if ranks > 1:
            return run(signalled_in_krylov_solve(number, level, *arguments), ranks)
        rows = []
        print_row = Terminal.row
        mult = ShellContext.mult

        def counted(*row):
            rows.append(row)
            print_row(*row)

        def signalled(*operands):
            if len(rows) + 1 == level:
                monkeypatch.setattr(ShellContext, "mult", mult)
                signal.raise_signal(number)
            mult(*operands)

        monkeypatch.setattr(Terminal, "row", counted)
        monkeypatch.setattr(ShellContext, "mult", signalled)
        return run_main(*arguments)

    return run_signalled


@pytest.mark.parametrize(
    ("ranks", "number", "algorithm"),
    [(1, signal.SIGINT, "auto"), (1, signal.SIGTERM, "block"), (2, signal.SIGTERM, "auto")],
)
def test_a_signal_in_a_krylov_solve_ends_with_130(run_signalled, ranks, number, algorithm):
    finished = run_signalled(ranks, number, 1, "solve", "plate.toml", f"--set=solver.algorithm={algorithm}")
    assert (finished.returncode, finished.stderr) == (130, "dcp: interrupted.\n")
    assert os.listdir() == ["plate.toml"]


@pytest.mark.parametrize(
    ("ranks", "arguments", "name"),
    [
        (2, ["study", "plate.toml"], "level 2"),
        (1, ["sweep", "plate.toml", "alpha=1e-2,1e-3"], "level 2 (alpha = 0.001)"),
        (1, ["compare", "plate.toml", "--methods", "cg,sipg"], "level 2 (sipg)"),
    ],
)
def test_a_signal_saves_the_finished_levels(run_signalled, ranks, arguments, name):
    finished = run_signalled(ranks, signal.SIGINT, 2, *arguments)
    assert (finished.returncode, finished.stderr) == (130, "dcp: interrupted.\n")
    assert f"interrupted before {name} ended" in finished.stdout
    result = dcp.load_result("results/plate")
    assert [level["cost"] for level in result.levels] == pytest.approx([PLATE_COST])
    assert (result.summary["stopped"], result.summary["unfinished"]) == ("interrupted", name)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failure_is_named_and_saves_the_finished_levels(run_main, ranks):
    options = ["--set=solver.algorithm=reduced", "--set=solver.max_iterations=8", "--json"]
    arguments = ["sweep", "plate.toml", "alpha=1e-2,1e-9,1", *options]
    finished = run_main(*arguments) if ranks == 1 else run_dcp(*arguments, ranks=ranks)
    assert finished.returncode == 3 and finished.stderr.count("\n") == 1
    assert finished.stderr.startswith("dcp: plate.toml: level 2 (alpha = 1e-09): the iteration")
    assert json.loads(finished.stdout)["stopped"] == "failure"
    assert dcp.load_result("results/plate").cost == pytest.approx(PLATE_COST)


def test_memory_that_runs_out_loses_no_level(monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    with pytest.raises(dcp.SolverError, match="level 2: out of memory") as caught:
        dcp.study(dcp.load_problem("plate.toml"), on_level=lambda _: monkeypatch.setattr(state, "Condensed", fail))
    assert caught.value.result.cost == pytest.approx(PLATE_COST)


def test_a_program_keeps_its_own_signal_handler():
    received = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: received.append(True))
    try:
        result = dcp.study(dcp.load_problem("plate.toml"), 2, on_level=lambda _: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert len(result.levels) == len(received) == 2
