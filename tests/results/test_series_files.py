"""Results in time with fewer frames, or in VTKHDF files; and files that all ranks write at once."""

import json
import re
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import pyvista
from pytest import approx
from typer.main import get_command
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

import dcp
from dcp.cli.app import app
from dcp.results.pictures.choice import usual_animations
from dcp.results.report import report
from dcp.results.solved_controls import controls_in
from dcp.results.storage import folder as folders
from dcp.results.storage.frames import chosen_frames
from results.common import contents, rod, solved_rod
from support import on_ranks, run

FORMAT_3 = Path(__file__).parent / "format-3" / "result"
"""Its files must never be changed or written anew."""
GRIDS = ["state", "adjoint", "control", "mesh", "controls._power", "controls.bias", "observations.probes"]
DROPPED = "saved with only 3 of its 8 frames"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return solved_rod().save(tmp_path_factory.mktemp("series") / "whole", series="vtkhdf")


@pytest.fixture(scope="module", params=["pvd", "vtkhdf"])
def thinned(request, tmp_path_factory):
    return solved_rod().save(tmp_path_factory.mktemp("series") / "thinned", frames=3, series=request.param)


def assert_same_grid(grid, expected):
    assert np.array_equal(grid.points, expected.points)
    assert np.array_equal(grid.cells, expected.cells) and np.array_equal(grid.celltypes, expected.celltypes)
    for name in expected.array_names:
        assert np.array_equal(grid[name], expected[name], equal_nan=True)
        assert grid[name].dtype == expected[name].dtype


def test_each_grid_is_one_file(whole):
    tables = {"control.csv", "controls.bias.csv", "curves.csv", "observations.probes.csv"}
    assert set(contents(whole)) == {f"{name}.vtkhdf" for name in GRIDS} | tables | {"problem.toml", "result.json"}


@pytest.mark.parametrize("name", ["state", "control", "observations.probes"])
def test_vtk_plays_the_file(whole, name):
    reader = pyvista.get_reader(whole / f"{name}.vtkhdf").reader
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    assert list(times) == solved_rod().times.tolist()
    for time in times:
        reader.UpdateTimeStep(time)
        assert_same_grid(pyvista.wrap(reader.GetOutput()), solved_rod().grid(name, time=time))


def test_the_mesh_is_stored_once(whole):
    script = (
        "import h5py, sys; f = h5py.File(sys.argv[1])['VTKHDF']; print(len(f['Points']), len(f['PointData/state']))"
    )
    assert run([sys.executable, "-c", script, whole / "state.vtkhdf"]).stdout.split() == ["5", "40"]


def test_nothing_is_lost_on_the_way_through_vtkhdf(whole, tmp_path):
    stored = dcp.load_result(whole)
    assert contents(stored.save(tmp_path / "pvd", series="pvd")) == contents(solved_rod().save(tmp_path / "direct"))
    assert contents(stored.save(tmp_path / "again")) == contents(whole)
    assert dcp.simulate(rod(), whole).cost == approx(solved_rod().cost, rel=1e-9)


def test_a_vtkhdf_folder_is_a_result_that_force_replaces(whole, tmp_path):
    copy = shutil.copytree(whole, tmp_path / "copy")
    with pytest.raises(dcp.InputError, match="already holds a result"):
        solved_rod().save(copy)
    assert (solved_rod().save(copy, force=True) / "state.pvd").exists()


def test_frames_are_chosen_evenly():
    assert chosen_frames(np.arange(11.0), 3) == [0, 5, 10]
    assert chosen_frames(np.arange(11.0), 1) == [10]
    assert chosen_frames(np.array([0, 0.1, 0.2, 0.3, 9, 10]), 5) == [0, 2, 3, 4, 5]
    random = np.random.default_rng(0)
    for length in range(2, 30):
        times = np.cumsum(random.random(length) ** 4 + 1e-6)
        for count in range(2, length + 2):
            chosen = chosen_frames(times, count)
            assert chosen == sorted(set(chosen)) and len(chosen) == min(count, length)
            assert (chosen[0], chosen[-1]) == (0, length - 1)


def test_enough_frames_give_the_default_folder(tmp_path):
    assert contents(solved_rod().save(tmp_path / "all", frames=8)) == contents(solved_rod().save(tmp_path / "default"))


def test_saved_frames_are_exact_and_the_figures_are_whole(thinned):
    stored = dcp.load_result(thinned)
    numbers = stored.summary["frames"]["numbers"]
    assert len(numbers) == 3 and stored.times.tolist() == solved_rod().times[numbers].tolist()
    assert stored.levels == solved_rod().levels
    with warnings.catch_warnings(action="error", category=dcp.DcpWarning):
        for time in stored.times:
            for name in GRIDS:
                assert_same_grid(stored.grid(name, time=time), solved_rod().grid(name, time=time))
        stored.grid("mesh", time=0.5)
        assert report(stored).count("data:image/gif") == 2
    assert set(np.loadtxt(thinned / "control.csv", delimiter=",", skiprows=1)[:, 0]) == set(stored.times)
    assert len((thinned / "curves.csv").read_text().splitlines()) == 1 + 8


def test_a_time_between_saved_frames_warns(thinned):
    stored = dcp.load_result(thinned)
    with pytest.warns(dcp.DcpWarning, match=DROPPED):
        stored.probe([0.5], time=0.5)
    with pytest.warns(dcp.DcpWarning, match=DROPPED):
        replayed = dcp.simulate(rod(), thinned)
    assert any(DROPPED in warning for warning in replayed.warnings)


@pytest.mark.parametrize("steps", [3, 2])
@pytest.mark.parametrize("frames", [1, 3])
def test_curves_replay_exactly_from_fewer_frames(tmp_path, frames, steps):
    problem = rod(**{"time.steps": steps})
    folder = solved_rod().save(tmp_path / "few", frames=frames)
    replayed = dcp.simulate(problem, folder, override={"coil": 1})
    expected = dcp.simulate(problem, solved_rod(), override={"coil": 1})
    assert replayed.cost == approx(expected.cost, rel=1e-12) and replayed.warnings == expected.warnings


def test_curves_are_drawn_with_their_whole_bounds(thinned, tmp_path):
    expected = solved_rod().plot("curves").figure.axes[0].lines
    again = dcp.load_result(thinned).save(tmp_path / "again", frames=2)
    assert dcp.load_result(again).summary["frames"]["numbers"] == [0, 7]
    for folder in (thinned, again):
        lines = dcp.load_result(folder).plot("curves").figure.axes[0].lines
        assert [line.get_xydata().tolist() for line in lines] == [line.get_xydata().tolist() for line in expected]


@pytest.mark.parametrize("series", ["pvd", "vtkhdf"])
def test_one_frame_is_the_end(tmp_path, series):
    stored = dcp.load_result(solved_rod().save(tmp_path / "end", frames=1, series=series))
    assert stored.times.tolist() == [2] and not usual_animations(stored.summary)
    assert_same_grid(stored.grid("state"), solved_rod().grid("state"))
    for call in (lambda: stored.probe([0.5], time=1), stored.animate, lambda: dcp.simulate(rod(), stored)):
        with pytest.raises(dcp.InputError, match="saved with one frame"):
            call()


def test_a_sweep_saves_each_level_alike(tmp_path):
    swept = dcp.sweep(rod(), {"time.steps": [1, 3]}, keep_fields=True)
    stored = dcp.load_result(swept.save(tmp_path / "sweep", frames=5, series="vtkhdf"))
    assert [len(each.times) for each in stored.kept] == [4, 5]
    assert_same_grid(stored.kept[0].grid("state", time=0), swept.kept[0].grid("state", time=0))
    assert not list((tmp_path / "sweep").rglob("*.vtu"))


def test_an_older_dcp_refuses_the_folder(thinned, monkeypatch):
    assert json.loads((thinned / "result.json").read_text())["format"] == 3
    monkeypatch.setattr(folders, "FORMAT_WITH_CASES", 2)
    with pytest.raises(dcp.InputError, match="Upgrade"):
        dcp.load_result(thinned)


@pytest.mark.quick
def test_format_3_opens_whole():
    result = dcp.load_result(FORMAT_3)
    assert (result.summary["format"], result.summary["ranks"], result.times.tolist()) == (3, 2, [0, 1, 2])
    history = result.levels[-1]["history"]
    values = result.probe([0.3, 0.6], time=result.times)
    assert values["state"] == approx(np.array(history["observations"]["probes"]["values"])[::2])
    assert values["controls.power"][:, 0] == approx(history["controls"]["power"]["value"][::2])
    assert set(result.grid("mesh")["rank"]) == {0, 1}


def test_reading_needs_neither_dolfinx_nor_h5py():
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['dolfinx', 'dolfinx_solver', 'petsc4py', 'mpi4py', 'ufl', 'h5py']))\n"
        "from dcp.cli.main import main\n"
        "main()\n"
    )
    finished = run([sys.executable, "-c", script, "probe", FORMAT_3, "--at", "0.5", "--json"])
    assert (finished.returncode, finished.stderr) == (0, "")
    assert json.loads(finished.stdout)["values"]["state"][0] == approx([0.25])


@pytest.mark.parametrize("damage", ["lost", "cut short", "another grid", "not HDF5"])
def test_a_damaged_file_is_named(whole, tmp_path, damage, capfd):
    path = shutil.copytree(whole, tmp_path / "copy") / "state.vtkhdf"
    replacements = {
        "cut short": path.read_bytes()[:-100],
        "another grid": (whole / "adjoint.vtkhdf").read_bytes(),
        "not HDF5": b"text",
    }
    path.unlink()
    if damage in replacements:
        path.write_bytes(replacements[damage])
    with pytest.raises(dcp.InputError, match="damaged") as refusal:
        dcp.load_result(path.parent).grid("state", time=0)
    assert "state.vtkhdf" in str(refusal.value) and capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": 0}, "frames: must be a whole number from 1 up, not 0."),
        ({"frames": 2.5}, "not 2.5"),
        ({"frames": True}, "not True"),
        ({"series": "vtkhd"}, 'Did you mean "vtkhdf"? The formats are: pvd, vtkhdf.'),
    ],
)
def test_senseless_options_write_nothing(tmp_path, options, message):
    with pytest.raises(dcp.InputError, match=re.escape(message)):
        solved_rod().save(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"frames": 2}, {"series": "vtkhdf"}])
def test_a_steady_result_has_no_frames(tmp_path, options):
    with pytest.raises(dcp.InputError, match="is steady"):
        dcp.load_result(FORMAT_3.parents[1] / "format-1" / "result").save(tmp_path / "out", **options)


def test_a_missing_h5py_is_named(tmp_path, monkeypatch):
    result = solved_rod()
    (tmp_path / "h5py.py").write_text("raise ModuleNotFoundError('No module named h5py')\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(dcp.InputError, match=r"\(No module named h5py\). Run `pip install h5py`"):
        result.save(tmp_path / "out", series="vtkhdf")


def test_a_signal_to_all_processes_of_a_job_spares_the_layout(tmp_path, monkeypatch):
    result = solved_rod()
    signals = "import os, signal\nos.kill(os.getpid(), signal.SIGTERM)\nos.kill(os.getpid(), signal.SIGINT)\n"
    (tmp_path / "sitecustomize.py").write_text(f"{signals}open({str(tmp_path / 'signalled')!r}, 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert len(dcp.load_result(result.save(tmp_path / "out", series="vtkhdf")).grid("state")["state"]) == 5
    assert (tmp_path / "signalled").exists()


def command(line):
    get_command(app).main(line.split(), standalone_mode=False)


@pytest.mark.parametrize("start", ["simulate --control coil=1", "study --levels 1", "sweep"])
def test_the_commands_take_both_options(tmp_path, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    Path("rod.toml").write_text(rod().to_toml())
    values = "cost.alpha=1,0.1" if start == "sweep" else ""
    command(f"{start} rod.toml {values} --frames 2 --series vtkhdf --output out --quiet")
    assert dcp.load_result("out").times.tolist() == [0, 2] and Path("out/state.vtkhdf").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve sipg-square --frames 3", "--frames: this problem is steady"),
        ("adapt sipg-square --series vtkhdf", "--series: this problem is steady"),
        ("reproduce --frames 3", "--frames: the papers' problems are steady"),
        ("solve mould-heat-up --frames 0", "--frames: must be a whole number"),
        ("solve mould-heat-up --series xdmf", "--series: there is no format"),
        ("solve mould-heat-up --frames 3 --no-output", "contradict each other"),
    ],
)
def test_the_commands_refuse_before_the_solve(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dcp.InputError, match=message):
        command(line)
    assert capsys.readouterr().out == "" and not list(tmp_path.iterdir())


def save_both_ways(path):
    """Save a result whose field control has one cell, and return its table's rows, as each rank holds them."""
    problem = rod(**{"regions.tip": "x < 0.25", "controls.coil.region": "tip", "time.steps": 2, "time.degree": 0})
    result = dcp.simulate(problem, {"coil": "x + t/3", "_power": "t"})
    result.save(f"{path}/pvd")
    result.save(f"{path}/vtkhdf", series="vtkhdf")
    fields = controls_in(result)["coil"].fields
    rows = []
    for frame, time in enumerate(result.times.tolist()):
        own = np.column_stack(list(fields.control_tables(frame)["control"].values()))
        rows += [[time, *row] for share in fields.comm.allgather(own.tolist()) for row in share]
    return rows


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.stacks
def test_ranks_write_at_once_and_some_have_no_cells_of_a_grid(tmp_path, ranks):
    rows = on_ranks(ranks, save_both_ways, str(tmp_path))
    lines = [f"{t!r},{x:.17g},{control:.17g},{active:.17g}\n" for t, x, control, active in rows]
    assert (tmp_path / "pvd/control.csv").read_text() == "".join(["t,x,control,active_set\n", *lines])
    assert len(list(tmp_path.glob("pvd/pieces/control-*"))) == 1
    assert len(list(tmp_path.glob("pvd/pieces/state-*"))) > 1
    copies = [dcp.load_result(tmp_path / each).save(tmp_path / f"{each}-2", series="pvd") for each in ("pvd", "vtkhdf")]
    assert contents(copies[0]) == contents(copies[1])
