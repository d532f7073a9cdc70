"""Changing a problem by key, and writing it out again."""

import re
import tomllib

import numpy as np
import pytest

import dcp
from dcp.problem.model import spec_of
from dcp.problem.reader import parse_setting, parse_values
from dcp.problem.values import DataFile
from plate import write_plate


@pytest.fixture
def problem(tmp_path):
    return dcp.load_problem(write_plate(tmp_path))


def written(problem, folder=None):
    return tomllib.loads(problem.to_toml(folder))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 1e-3),
        ("−2", -2),
        ("[1, 2]", [1, 2]),
        ("true", True),
        ("x == 1", "x == 1"),
        ('"7"', "7"),
        (" a b", "a b"),
    ],
)
def test_a_setting_is_toml_or_a_bare_string(text, value):
    assert parse_setting(f"key ={text}") == ("key", value)


@pytest.mark.quick
def test_lists_of_values():
    assert parse_values("a=1,2e-2") == ("a", [1, 0.02])
    assert parse_values("a=max(1,min(2,3)),4,[x,y]") == ("a", ["max(1,min(2,3))", 4, "[x,y]"])


@pytest.mark.quick
def test_keys_of_any_depth_and_letter_case(problem, tmp_path):
    settings = {
        "eps": np.float32(0.5),
        "Cost.Alpha": 3,
        "cost.target.file": "t.csv",
        "cost.target.column": "T",
        'boundary."wall 1.5".Neumann': 2,
        "state.diffusion.Core": 5,
        "solver.petsc.pc_type": "lu",
        "exact.control": None,
        "mesh.n": None,
    }
    changed = problem.replace(settings)
    document = written(changed, tmp_path)
    assert document["parameters"] == {"eps": 0.5}
    assert document["cost"] == {"alpha": 3, "target": {"file": "t.csv", "column": "T"}}
    assert document["boundary"] == {"wall 1.5": {"neumann": 2}}
    assert document["state"] == {"diffusion": {"Core": 5}}
    assert spec_of(changed).settings.mesh.n == (16,)
    assert (spec_of(problem).settings.cost.alpha, spec_of(problem).settings.mesh.n) == (0.01, (4,))


def test_removing_a_key_that_is_not_there_changes_nothing(problem):
    assert written(problem.replace({"state.diffusion.core": None, "boundary.left.robin": None})) == written(problem)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("esp", 'Did you mean "eps"?'),
        ("degree", 'Did you mean "control.degree" or "method.degree"?'),
        ("cost.alfa", 'Did you mean "alpha"?'),
        ("cost..alpha", "is not a key"),
    ],
)
def test_unknown_keys(problem, key, message):
    with pytest.raises(dcp.InputError, match=re.escape(message)):
        problem.replace({key: 1})


@pytest.mark.quick
def test_another_method_keeps_the_degree_and_drops_the_options(problem, tmp_path):
    sipg = problem.replace({"method.name": None, "method.penalty": 7, "method.quadrature": 9}, degree=2)
    path = tmp_path / "unnamed.toml"
    path.write_text(sipg.to_toml().replace('name = "sipg"', ""), "utf-8")
    for change in (sipg.replace, lambda **options: dcp.load_problem(path, **options)):
        assert written(change(method="hdg"))["method"] == {"name": "hdg", "degree": 2, "quadrature": 9}
        assert spec_of(change(method="SIPG")).settings.method.penalty == 7


def test_another_mesh_is_relative_to_the_working_directory(problem, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    changed = problem.replace({"mesh.refine": 1}).replace(mesh="part.geo")
    assert written(changed, tmp_path)["mesh"] == {"file": "here/part.geo", "refine": 1}
    assert spec_of(changed.replace(eps=2)).trusted_file == tmp_path / "here" / "part.geo"
    assert spec_of(problem.replace({"mesh": {"file": "part.geo"}})).trusted_file is None


def test_only_files_are_renamed_for_another_folder(problem, tmp_path):
    (tmp_path / "t.csv").symlink_to("blob")
    changed = problem.replace(
        {"definitions.file": "x", "state.reaction": {"tags": "file", "rest": {"File": "t.csv"}}},
    )
    document = written(changed, tmp_path / "results" / "one")
    assert document["state"]["reaction"] == {"tags": "file", "rest": {"File": "../../t.csv"}}
    assert document["definitions"] == {"file": "x"}
    assert spec_of(changed).settings.state.reaction.pieces[1] == ("rest", DataFile(tmp_path / "t.csv", None))


def test_a_problem_does_not_follow_its_arguments():
    parameters, n = {"a": 1}, [2, 3]
    tables = {"control": {"kind": "neumann"}, "cost": {"target": 0, "alpha": "a"}}
    problem = dcp.Problem({"shape": "rectangle", "n": n}, parameters=parameters, **tables)
    parameters["a"] = n[0] = 9
    settings = spec_of(problem.replace(degree=2)).settings
    assert (settings.cost.alpha, settings.mesh.n) == (1, (2, 3))
