"""A job that hangs ends on SIGTERM, and a series that is killed leaves its finished levels."""

import errno
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import dcp
from dcp.cli.app import app
from dcp.cli.terminal import Terminal
from dcp.results import unfinished
from plate import PLATE_COST
from support import run

pytestmark = pytest.mark.usefixtures("beside_plate")

SWEEP = "sweep plate.toml alpha=1e-2,1e-3,1e-4"
HANG = (
    "def hang(*_):\n"
    "    library = ctypes.PyDLL(None)  # which holds the interpreter's lock, as petsc4py does\n"
    "    library.system(b'exec >&- 2>&-; kill -TERM $PPID; while kill -0 $PPID; do sleep 0.05; done')\n"
)
IN_TIME = """
[mesh]
shape = "interval"
n = 4
[time]
end = 1
steps = 3
[control]
kind = "distributed"
[cost]
target = "t*x"
alpha = 1e-2
"""


def costs(folder):
    return [level["cost"] for level in dcp.load_result(folder).levels]


def python(script, *arguments, **options):
    return run([sys.executable, "-c", script, *arguments], **options)


def test_a_hang_that_holds_the_interpreter_ends_after_the_grace_time():
    script = (
        "import ctypes\n"
        "from dcp.interruption import Interruption\n"
        "from dcp.parallel import ALONE\n"
        f"{HANG}"
        "with Interruption(ALONE):\n"
        "    hang()\n"
    )
    finished = python(script, env={"DCP_GRACE": "0.1"}, timeout=60)
    assert finished.returncode == -signal.SIGKILL
    assert finished.stderr.startswith("dcp: no progress for 0.1 s after SIGTERM")


def test_a_long_save_and_a_program_that_goes_on_are_not_cut_off():
    """The save outlasts the ten grace times that it has, and pauses for longer than one."""
    script = (
        "import signal, time\n"
        "from dcp import progress\n"
        "from dcp.interruption import uninterrupted\n"
        "from dcp.parallel import ALONE\n"
        "try:\n"
        "    with uninterrupted(ALONE):\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
        "        for frame in range(7):\n"
        "            time.sleep(0.4)\n"
        "            progress.report_pass('Saving', frame, 7)\n"
        "except KeyboardInterrupt:\n"
        "    time.sleep(0.6)\n"
        "    print('went on')\n"
    )
    finished = python(script, env={"DCP_GRACE": "0.25"})
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "went on\n", "")


@pytest.mark.parametrize("text", ["soon", "-1", "nan"])
def test_a_faulty_grace_time_is_refused(monkeypatch, text):
    monkeypatch.setenv("DCP_GRACE", text)
    with pytest.raises(dcp.InputError, match=f'DCP_GRACE is "{text}"'):
        dcp.solve(dcp.load_problem("plate.toml"))


@pytest.mark.stacks
def test_ranks_that_hang_in_mpi_end_and_leave_the_levels_and_the_older_result(command):
    command("solve plate.toml --output out")
    older = Path("out/result.json").read_bytes()
    script = (
        "import os, signal, dcp.cli.main, dcp.runtime\n"
        "dcp.runtime.load_dolfinx()\n"
        "from dcp.results import unfinished\n"
        "from dcp.studies.engine import Engine\n"
        "unfinished.SHORT_RUN, unfinished.SHARE_OF_TIME = 0, 1\n"
        "discretize = Engine.discretize\n"
        "def hang_on_level_3(engine, *arguments):\n"
        "    if len(engine.levels) == 2:\n"
        "        os.kill(os.getpid(), signal.SIGTERM)\n"
        "        engine.comm.recv()\n"
        "    return discretize(engine, *arguments)\n"
        "Engine.discretize = hang_on_level_3\n"
        "dcp.cli.main.main()\n"
    )
    finished = python(script, *SWEEP.split(), "--output=out", "--force", ranks=2, env={"DCP_GRACE": "0.2"}, timeout=120)
    assert finished.returncode != 0
    assert "no progress for 0.2 s" in finished.stderr
    assert Path("out/result.json").read_bytes() == older
    assert sorted(os.listdir("out.unfinished")) == ["level-2", "result.json"]
    assert dcp.load_result("out.unfinished").summary["stopped"] == "killed"
    with pytest.raises(dcp.InputError, match=r"no fields\. The last that were saved are in .*level-2"):
        dcp.load_result("out.unfinished").grid("state")
    assert dcp.load_result("out.unfinished/level-2").state.n_cells > 0

    command(f"{SWEEP} --output out --force")  # which leaves the killed job's levels alone, and clears its locks
    assert costs("out.unfinished") == pytest.approx(costs("out")[:2])
    assert costs("out")[0] == pytest.approx(PLATE_COST)
    assert sorted(os.listdir()) == ["out", "out.unfinished", "plate.toml"]


@pytest.fixture
def copies(monkeypatch):
    """Copy out.unfinished as each row is printed, to see what a kill at that moment would leave."""
    made = []

    def copy(*_):
        made.append(Path(shutil.copytree("out.unfinished", f"copy-{len(made)}")))

    monkeypatch.setattr(Terminal, "row", copy)
    return made


@pytest.mark.parametrize(
    ("line", "last_folders"),
    [
        ("study plate.toml --levels 3", ["level-2"]),
        ("compare plate.toml --methods cg,sipg", ["level-1"]),
        (f"{SWEEP} --keep-fields", ["level-1", "level-2"]),
        ("sweep time.toml alpha=1e-2,1e-3,1e-4", ["level-2"]),
    ],
)
def test_each_printed_level_is_on_disk_and_keeping_it_changes_nothing(command, monkeypatch, copies, line, last_folders):
    Path("time.toml").write_text(IN_TIME)
    monkeypatch.setattr(unfinished, "SHORT_RUN", 0)
    monkeypatch.setattr(unfinished, "SHARE_OF_TIME", 1)
    command(f"{line} --output out")
    assert not Path("out.unfinished").exists()
    final = dcp.load_result("out")
    assert [costs(copy) for copy in copies] == [costs("out")[: count + 1] for count in range(len(final.levels))]
    assert sorted(os.listdir(copies[-1])) == [*last_folders, "result.json"]
    assert costs(copies[-1] / last_folders[-1]) == costs("out")[:-1]
    assert str(dcp.load_result(copies[-1]).table()) == str(final.table())

    monkeypatch.setattr(unfinished, "SHORT_RUN", 1e9)
    command(f"{line} --output out --force")
    assert os.listdir(copies[-1]) == ["result.json"]
    assert costs("out") == pytest.approx([level["cost"] for level in final.levels], rel=1e-12)
    assert dcp.load_result("out").warnings == final.warnings


def test_fields_are_not_saved_again_once_they_have_used_their_time(command, monkeypatch, copies):
    monkeypatch.setattr(unfinished, "SHORT_RUN", 0)
    monkeypatch.setattr(unfinished, "SHARE_OF_TIME", 0)
    command(f"{SWEEP} --output out")
    assert sorted(os.listdir(copies[-1])) == ["level-1", "result.json"]
    assert len(costs(copies[-1])) == 3


def test_a_series_goes_on_if_its_levels_cannot_be_kept(command, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(unfinished, "replace_file", full)
    with pytest.warns(dcp.DcpWarning, match="not kept on disk.*No space left") as caught:
        command(f"{SWEEP} --output out")
    assert len(caught) == 1
    assert json.loads(Path("out/result.json").read_text())["warnings"] == []
    assert sorted(os.listdir()) == ["out", "plate.toml"]


def test_the_levels_stay_if_the_result_cannot_be_saved(monkeypatch, capsys):
    def refuse(*_, **__):
        raise dcp.InputError("the disk is full.")

    monkeypatch.setattr(dcp.Result, "save", refuse)
    monkeypatch.setattr(unfinished, "SHORT_RUN", 1e9)
    with pytest.raises(dcp.InputError, match="disk is full"):
        get_command(app).main(SWEEP.split(), standalone_mode=False)
    assert capsys.readouterr().out.endswith("results/plate.unfinished\n")
    assert len(costs("results/plate.unfinished")) == 3
