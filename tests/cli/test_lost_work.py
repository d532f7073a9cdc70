"""What a run must not lose: its inputs, an older checkpoint, its levels at a signal, and another job's folders."""

import errno
import fcntl
import json
import os
import signal
import sys
import tomllib
from pathlib import Path

import pytest

import dcp
from dcp.parallel import ALONE
from dcp.results.storage import drafts, field_files, folder
from dcp.results.storage.files import draft_beside
from dcp.results.storage.locks import reserved_by_this_process
from dcp.studies.engine import Engine
from plate import PLATE_COST
from support import launch, run

pytestmark = pytest.mark.usefixtures("beside_plate")

SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,1,3,4\n"
TARGET = "x,y,value\n0,0,1\n1,0,1\n0,1,1\n1,1,1\n"


def contents(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def hidden():
    return sorted(str(path) for path in Path().rglob(".*"))


def forbid_solving(monkeypatch):
    monkeypatch.setattr(Engine, "solve", lambda *_, **__: pytest.fail("it should be refused before it solves"))


@pytest.fixture
def inputs_in_a_result(command):
    command("solve plate.toml --output out")
    Path("out/mine.toml").write_text(Path("plate.toml").read_text())
    Path("out/square.inp").write_text(SQUARE)
    Path("deck.inp").write_text("*INCLUDE,INPUT=out/square.inp\n")
    Path("out/target.csv").write_text(TARGET)
    Path("target.csv").write_text(TARGET)
    Path("into.csv").symlink_to("out/target.csv")
    Path("out/away.csv").symlink_to("../target.csv")


@pytest.mark.parametrize(
    ("line", "lost"),
    [
        ("solve out/mine.toml", "out/mine.toml"),
        ("adapt out/mine.toml", "out/mine.toml"),
        ("study plate.toml --mesh out/square.inp", "out/square.inp"),
        ("compare plate.toml --mesh deck.inp", "out/square.inp"),
        ('solve plate.toml --set cost.target={file="into.csv"}', "out/target.csv"),
        ('solve plate.toml --set cost.target={file="out/away.csv"}', "out/away.csv"),
        ('sweep plate.toml cost.target={file="out/target.csv"},1', "out/target.csv"),
        ('simulate plate.toml --control control={file="out/target.csv"}', "out/target.csv"),
        ("simulate plate.toml --from out", "out"),
    ],
)
def test_force_deletes_no_input(command, inputs_in_a_result, monkeypatch, line, lost):
    before = contents(".")
    forbid_solving(monkeypatch)
    with pytest.raises(dcp.InputError, match=f"would delete {lost}, which this run reads"):
        command(f"{line} --output out --force")
    assert contents(".") == before


def test_saving_from_python_deletes_no_input(inputs_in_a_result):
    problem = dcp.load_problem("plate.toml")
    with_data = dcp.solve(problem.replace({"cost.target": {"file": "out/target.csv"}}))
    results = [
        dcp.solve(dcp.load_problem("out/mine.toml").replace(alpha=1)),
        with_data,
        dcp.load_result(with_data.save("other")),
        dcp.simulate(problem, "out"),
        dcp.sweep(problem, {"cost.target": [{"file": "out/target.csv"}, 1]}),
    ]
    before = contents(".")
    for result in results:
        with pytest.raises(dcp.InputError, match="which this run reads"):
            result.save("out", force=True)
    assert contents(".") == before


def test_a_result_can_be_solved_again_in_its_place(command):
    Path("target.csv").write_text(TARGET)
    command('solve plate.toml --set cost.target={file="target.csv"} --output out')
    command("solve out --n 4,2 --output out --force")
    assert dcp.load_result("out").levels[0]["cells"] == 4 * 2 * 2
    assert not hidden()


def test_a_report_does_not_replace_its_result(command):
    command("solve plate.toml --output out")
    with pytest.raises(dcp.InputError, match="belongs to the result"):
        command("report out --output out/result.json --force")
    assert dcp.load_result("out").cost == pytest.approx(PLATE_COST)


def test_a_checkpoint_stays_until_the_new_run_has_stored_a_level(command):
    adapt = "adapt plate.toml --goal residual --output out"
    command(f"{adapt} --max-steps 1")
    before = contents(".")
    with pytest.raises(dcp.InputError, match="nowhere"):
        command(f"{adapt} --force --set control.region=nowhere")
    assert contents(".") == before
    for alpha in (0.5, 0.25):  # the second run's level has the same number as the first's
        command(f"{adapt} --force --tolerance 1e9 --set alpha={alpha}")
        assert os.listdir("out.checkpoint") == ["level-1"]
        record = json.loads(Path("out.checkpoint/level-1/checkpoint.json").read_text())
        assert record["problem"]["cost.alpha"] == alpha


def signal_before(monkeypatch, owner, name, times=1):
    """Let SIGTERM come so many times when a function is first called."""
    original = getattr(owner, name)

    def signalled(*arguments, **options):
        monkeypatch.setattr(owner, name, original)
        for _ in range(times):
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, signalled)


@pytest.mark.parametrize("moment", [(dcp.Result, "save"), (field_files, "write_piece"), (folder, "put_in_place")])
@pytest.mark.quick
def test_one_signal_waits_for_the_save(command, monkeypatch, moment):
    signal_before(monkeypatch, *moment)
    assert command("sweep plate.toml alpha=1,1e-2 --output out") == 130
    result = dcp.load_result("out")
    assert len(result.levels) == 2 and "stopped" not in result.summary
    assert not hidden()


@pytest.mark.parametrize(("signals", "saved"), [(1, True), (2, False)])
def test_signals_while_python_saves(monkeypatch, signals, saved):
    result = dcp.solve(dcp.load_problem("plate.toml"))
    signal_before(monkeypatch, field_files, "write_piece", signals)
    with pytest.raises(KeyboardInterrupt):
        result.save("out")
    assert Path("out/result.json").exists() == saved
    assert not hidden()


def test_a_signal_to_one_rank_waits_for_the_save():
    script = (
        "import signal, dcp.cli.main, dcp.runtime\n"
        "from dcp.results.storage import field_files\n"
        "write = field_files.write_piece\n"
        "def signalled(*arguments):\n"
        "    field_files.write_piece = write\n"
        "    if dcp.runtime.launcher_rank() == 1:\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
        "    write(*arguments)\n"
        "field_files.write_piece = signalled\n"
        "dcp.cli.main.main()"
    )
    finished = run([sys.executable, "-c", script, "sweep", "plate.toml", "alpha=1,1e-2"], ranks=2)
    assert (finished.returncode, finished.stderr) == (130, "dcp: interrupted.\n")
    assert len(dcp.load_result("results/plate").levels) == 2
    assert not hidden()


def other_job(target, then=""):
    """Start a process that reserves a folder and begins its draft, and return it once it has."""
    script = (
        "import signal, pathlib\n"
        "from dcp.parallel import ALONE\n"
        "from dcp.results.storage import drafts, files, locks\n"
        f"out = pathlib.Path({target!r})\n"
        "with locks.reserved(ALONE, out), files.draft_beside(ALONE, out) as draft:\n"
        "    (draft / 'half').touch()\n"
        f"    {then}\n"
        "    print('ready', flush=True)\n"
        "    signal.pause()\n"
    )
    process = launch([sys.executable, "-c", script])
    assert process.stdout.readline() == "ready\n"
    return process


def test_a_live_job_keeps_its_folder_and_a_killed_one_does_not(command, monkeypatch):
    problem = dcp.load_problem("plate.toml")
    result = dcp.solve(problem)
    with other_job("results/plate") as job:
        try:
            its_own = hidden()
            message = rf"is being written by another job \(process {job.pid} on"
            with monkeypatch.context() as patch:
                forbid_solving(patch)
                for line in ("solve plate.toml", "adapt plate.toml --resume", "reproduce sipg"):
                    with pytest.raises(dcp.InputError, match=message):
                        command(f"{line} --output results/plate --force")
                with pytest.raises(dcp.InputError, match=message):
                    dcp.adapt(problem, checkpoint="results/plate")
            with pytest.raises(dcp.InputError, match=message):
                result.save("results/plate")
            assert result.save() == Path("results/plate-2")
            command("adapt plate.toml --goal residual --tolerance 1e9")
            assert dcp.load_result("results/plate-3").summary["command"] == "adapt"
            assert hidden() == its_own and len(its_own) == 3
        finally:
            job.kill()
    assert result.save() == Path("results/plate")
    assert not hidden()


def test_a_result_that_a_killed_job_had_moved_aside_comes_back(command):
    command("solve plate.toml --output out")
    before = contents(".")
    with other_job("out", then="out.rename(drafts.replaced_by(draft))") as job:
        job.kill()
    assert not Path("out").exists()
    with pytest.raises(dcp.InputError, match="already holds a result"):
        command("solve plate.toml --output out")
    assert contents(".") == before


def test_another_machines_draft_stays_until_it_is_stale():
    draft = Path(".out.partial-0123abcd")
    draft.mkdir()
    Path(f"{draft}.lock").write_text('["elsewhere", 1, "out"]')
    drafts.clear_abandoned(Path())
    assert len(hidden()) == 2
    os.utime(draft, (0, 0))
    drafts.clear_abandoned(Path())
    assert not hidden()


def test_a_file_system_without_locks(command, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with reserved_by_this_process(Path("other")), draft_beside(ALONE, Path("other")) as draft:
        command("solve plate.toml --output out")
        assert draft.is_dir()
    assert dcp.load_result("out").cost == pytest.approx(PLATE_COST)
    assert not hidden()


def test_a_closed_pipe_and_a_hang_up_are_pythons_after_a_solve():
    script = (
        "import os, signal, dcp\n"
        "signal.signal(signal.SIGHUP, signal.SIG_IGN)\n"
        "dcp.solve(dcp.load_problem('plate.toml'))\n"
        "signal.raise_signal(signal.SIGHUP)\n"
        "reader, writer = os.pipe()\n"
        "os.close(reader)\n"
        "try:\n"
        "    os.write(writer, b'lost')\n"
        "except BrokenPipeError:\n"
        "    print('caught')\n"
    )
    finished = run([sys.executable, "-c", script])
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "caught\n", "")


def test_curves_keep_their_columns_whatever_their_names():
    curve = {"kind": "distributed", "space": "constant"}
    problem = dcp.Problem(
        {"shape": "interval", "n": 4},
        time={"end": 1, "steps": 2},
        regions={"west": "x < 0.5"},
        controls={"t": curve, "time": curve, "x": curve, "file": curve | {"region": "west"}},
        cost={"target": "t", "alpha": 1e-2},
    )
    result = dcp.solve(problem)
    path = result.save() / "curves.csv"
    titles = path.read_text().splitlines()[0].split(",")
    assert titles == ["t", "controls.t", "controls.time", "controls.x", "file"]
    given = {title.removeprefix("controls."): {"file": str(path), "column": title} for title in titles[1:]}
    assert dcp.simulate(problem, given).cost == pytest.approx(result.cost, rel=1e-2)


def test_a_control_named_file_names_no_file():
    problem = dcp.Problem(
        {"shape": "interval"},
        controls={"file": {"kind": "distributed"}},
        cost={"target": 1, "alpha": 1},
        exact={"state": 0, "adjoint": 0, "controls": {"file": "x"}},
    )
    assert tomllib.loads(problem.to_toml("out"))["exact"]["controls"] == {"file": "x"}


@pytest.mark.parametrize(("counts", "message"), [("8x4", "--n: write"), ("8,", "--n: write"), ("2,2,2,2", "mesh")])
def test_faulty_cell_counts_are_refused(command, counts, message):
    with pytest.raises(dcp.InputError, match=message):
        command(f"solve plate.toml --n {counts}")
