"""Solving with data from files."""

import warnings

import numpy as np
import pytest

import dcp
from dcp.problem.measurements import read_measurements
from plate import PLATE_COST, write_plate
from support import on_ranks


def write_samples(path, width=1.0):
    points = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], np.random.default_rng(0).random((40, 2))]) * [width, 1]
    np.savetxt(path, np.column_stack([points, 1 + points @ [2, -1]]), delimiter=",", header="x,y,T", comments="")


def costs_and_warnings(path):
    problem = dcp.load_problem(path)
    targets = ["1 + 2*x - y", {"file": "whole.csv", "column": "T"}, {"file": "half.csv"}]
    with warnings.catch_warnings(action="ignore"):
        results = [dcp.solve(problem.replace({"cost.target": target})) for target in targets]
    return [result.cost for result in results], [result.warnings for result in results]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sampled_target_gives_the_formulas_cost(tmp_path, ranks):
    write_samples(tmp_path / "whole.csv")
    write_samples(tmp_path / "half.csv", width=0.5)
    path = str(write_plate(tmp_path))
    costs, messages = on_ranks(ranks, costs_and_warnings, path) if ranks > 1 else costs_and_warnings(path)
    assert costs[0] == pytest.approx(PLATE_COST)
    assert costs[1] == pytest.approx(costs[0], rel=1e-12)
    assert messages[:2] == [[], []]
    assert len(messages[2]) == 1 and "half.csv do not cover the domain" in messages[2][0]


def test_a_result_serves_as_data(tmp_path):
    problem = dcp.load_problem(write_plate(tmp_path))
    dcp.solve(problem).save(tmp_path / "first")
    again = dcp.solve(problem.replace({"cost.target": {"file": "first/state.pvtu", "array": "target"}}))
    assert again.cost == pytest.approx(PLATE_COST) and not again.warnings
    targets = [{"file": f"first/control.{suffix}"} for suffix in ("csv", "pvtu")]
    from_csv, from_vtu = (dcp.solve(problem.replace({"cost.target": target})).cost for target in targets)
    assert from_csv == pytest.approx(from_vtu, rel=1e-10)


def test_a_discontinuous_control_is_read_as_its_mean(tmp_path):
    rows = "0,1,0\n0.5,2,0\n0.50000000000000011,4,1\n1,5,0\n"
    (tmp_path / "control.csv").write_text(f"x,control,active_set\n{rows}")
    for _ in range(2):  # the second time from memory
        with pytest.warns(dcp.DcpWarning, match="jumps by up to 2 "):
            data = read_measurements(tmp_path / "control.csv", None, 1)
    assert data.at(np.array([[0.25], [0.5]]))[0] == pytest.approx([2, 3])
