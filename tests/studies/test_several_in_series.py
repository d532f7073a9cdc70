"""Adaptivity, checkpoints, comparisons and sweeps for problems with several controls, sensors and point sources."""

import json
import shutil
import signal

import numpy as np
import pytest

import dcp
from several import workshop
from support import on_ranks, run_dcp


def cells_of_a_resumed_run(folder, steps):
    return [level["cells"] for level in dcp.adapt(workshop(), max_steps=steps, checkpoint=folder, resume=True).levels]


@pytest.mark.filterwarnings("ignore:.*no finished level")
def test_a_run_resumes_on_other_ranks(tmp_path):
    whole = [level["cells"] for level in dcp.adapt(workshop(), max_steps=4).levels]
    assert cells_of_a_resumed_run(tmp_path, 2) == whole[:3]
    assert on_ranks(2, cells_of_a_resumed_run, str(tmp_path), 4) == whole


@pytest.mark.parametrize("equation", ["state", "adjoint"])
def test_the_estimator_falls_in_spite_of_points(equation):
    """The costs are those of sine series."""
    tables = {"control": {"kind": "distributed"}, "method": {"name": "cg"}, "cost": {"alpha": 1e-3}}
    if equation == "state":
        cost, tables["cost"]["target"] = 0.0073715053, "sin(pi*x)*sin(pi*y)/10"
        tables["state"] = {"point_sources": [{"at": [0.25, 0.5], "strength": 2}, {"at": [0.7, 0.31], "strength": -1}]}
    else:
        cost, points = 0.228890242, [[0.2, 0.5], [0.5, 0.5], [0.8, 0.5]]
        tables["observations"] = {"p": {"points": points, "target": [1, 0, -1], "weight": 2}}
    problem = dcp.Problem({"shape": "rectangle", "n": 8}, **tables)
    levels = dcp.adapt(problem, theta=0.6, max_cells=6000).levels
    later = np.log([[level["cells"], level["estimator"]] for level in levels[len(levels) // 2 :]])
    assert np.polyfit(*later.T, 1)[0] < -0.4 and f"{equation}_points" in levels[-1]["estimator_parts"]
    assert abs(levels[-1]["cost"] - cost) < min(abs(levels[0]["cost"] - cost) / 10, 5e-3 * cost)


@pytest.mark.parametrize(
    ("key", "values", "reused"),
    [
        ("controls.coil.alpha", [1e-11, 1e-10], True),
        ("controls.lamp.smoothness", [1e-11, 0], True),
        ("observations.face.target", [370, 400], True),
        ("observations.face.weight", [0.05, 0], False),
        ("controls.rod.gain", [1e4, 2e3], False),
    ],
)
def test_a_sweep_gives_the_single_solves(key, values, reused):
    last = dcp.sweep(workshop(), {key: values}).levels[-1]
    assert last["solver"]["reused_matrices"] == reused
    assert last["cost"] == pytest.approx(dcp.solve(workshop().replace({key: values[-1]})).cost, rel=1e-9)


def test_a_comparison_is_a_study_for_each_method():
    compared = dcp.compare(workshop(n=3), "sipg,cg", levels=3)
    alone = dcp.study(workshop("cg", n=3), 3)
    assert compared.summary["errors_against"] == "finest" and compared.levels[3]["rates"] == {}
    assert compared.levels[2]["errors"] == {} and compared.levels[0]["errors"]["state_l2"] > 0
    for level, expected in zip(compared.levels[3:], alone.levels, strict=True):
        assert level["errors"] == pytest.approx(expected["errors"])
        assert level.get("rates", {}) == pytest.approx(expected.get("rates", {}))
    with pytest.raises(dcp.InputError, match="methods="):
        dcp.compare(workshop(), method="cg")


def test_a_parameter_keeps_a_name_that_is_also_an_argument(tmp_path):
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        parameters={"levels": 1, "keep_fields": 1},
        control={"kind": "distributed"},
        cost={"target": "levels*keep_fields", "alpha": 1e-2},
        method={"name": "cg"},
    )
    unit = dcp.solve(problem).cost
    assert [level["cost"] for level in dcp.compare(problem, "cg", levels=3).levels] == pytest.approx([9 * unit])
    swept = dcp.sweep(problem, keep_fields=[2, 3])
    assert [level["cost"] for level in swept.levels] == pytest.approx([4 * unit, 9 * unit])

    (tmp_path / "p.toml").write_text(problem.to_toml())
    compared = run_dcp("compare", "p.toml", "--methods", "cg", "--levels", 2, "--json", cwd=tmp_path)
    coarse, _ = json.loads(compared.stdout)["levels"]
    assert coarse["cost"] == pytest.approx(unit)


def interrupted_sweep(folder):
    def stop(level):
        if level["settings"]["controls.rod.gain"] == 2e3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(dcp.Interrupted) as caught:
        dcp.sweep(workshop(), {"controls.rod.gain": [1e4, 2e3, 1e3]}, keep_fields=True, on_level=stop)
    caught.value.result.save(folder)
    return caught.value.result.plot("boundary.lamp", others=caught.value.result.kept[:1]) is not None


def test_an_interrupted_sweep_on_two_ranks_keeps_the_fields_of_its_finished_levels(tmp_path):
    assert on_ranks(2, interrupted_sweep, str(tmp_path / "sweep"))
    kept = dcp.load_result(dcp.load_result(tmp_path / "sweep").save(tmp_path / "copy")).kept
    single = dcp.solve(workshop().replace({"controls.rod.gain": 1e4}))
    points = single.levels[0]["observations"]["probes"]["points"]
    assert len(kept) == 2 and kept[0].summary["command"] == "solve"
    assert kept[0].probe(points)["state"] == pytest.approx(single.probe(points)["state"], rel=1e-7)
    assert dcp.solve(dcp.load_problem(tmp_path / "copy/levels/2")).cost == pytest.approx(kept[1].cost)
    shutil.rmtree(tmp_path / "copy/levels/1")
    assert dcp.load_result(tmp_path / "copy").kept == []
