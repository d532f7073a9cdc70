"""Solving with data from files."""

import warnings

import numpy as np
import pytest

import dcp
from dcp.measured.lengths import scale_mismatch
from dcp.measured.measurements import read_measurements
from logged_rod import cost_from_formula, cost_from_log
from plate import PLATE_COST, write_plate
from support import on_ranks

KILN_LOG = """\
"TOA5","Kiln","CR300","77","CR300.Std.10","CPU:kiln.CR300","5120","Tens"
"TIMESTAMP","RECORD","wall_Avg","core"
"TS","RN","Deg C","Deg C"
"","","Avg","Smp"
"2025-03-14 23:59:40",1,20.5,30.5
"2025-03-14 23:59:50",2,21.5,29.5
"2025-03-15 00:00:00",3,22.5,28.5
"2025-03-15 00:00:10",4,23.5,27.5
"""


def write_samples(path, width=1.0):
    points = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], np.random.default_rng(0).random((40, 2))]) * [width, 1]
    np.savetxt(path, np.column_stack([points, 1 + points @ [2, -1]]), delimiter=",", header="x,y,T", comments="")


def solve_with_data_files(plate, log):
    """Return the plate's costs and warnings for three targets, and the rod's cost. One mpirun serves both."""
    problem = dcp.load_problem(plate)
    targets = ["1 + 2*x - y", {"file": "whole.csv", "column": "T"}, {"file": "half.csv"}]
    with warnings.catch_warnings(action="ignore"):
        results = [dcp.solve(problem.replace({"cost.target": target})) for target in targets]
        logged_cost = cost_from_log(log)
    return [result.cost for result in results], [result.warnings for result in results], logged_cost


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sampled_or_logged_target_gives_the_formulas_cost(tmp_path, ranks):
    write_samples(tmp_path / "whole.csv")
    write_samples(tmp_path / "half.csv", width=0.5)
    (tmp_path / "kiln.dat").write_text(KILN_LOG)
    files = (str(write_plate(tmp_path)), str(tmp_path / "kiln.dat"))
    if ranks > 1:
        costs, messages, logged_cost = on_ranks(ranks, solve_with_data_files, *files)
    else:
        costs, messages, logged_cost = solve_with_data_files(*files)
    with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
        assert logged_cost == pytest.approx(cost_from_formula(), rel=1e-10)
    assert costs[0] == pytest.approx(PLATE_COST)
    assert costs[1] == pytest.approx(costs[0], rel=1e-12)
    assert messages[:2] == [[], []]
    assert len(messages[2]) == 1 and "half.csv do not cover the domain" in messages[2][0]


@pytest.mark.parametrize(
    ("header", "side", "message"),
    [
        ("x [mm],y [mm],T", 1000, "span 1000 by 1000 mm, and the domain 1 by 1. Are they in mm and the mesh in m?"),
        ("x,y,T\ncm,cm,K", 100, "span 100 by 100 cm"),
        ("x,y,T", 1000, "Are they in mm and the mesh in m?"),
        ("x_m,y_m,T", 0.001, "nearest value is used there. They span 0.001 by 0.001 m"),
        ("x [mm],y [mm],T", 3, None),
    ],
)
def test_data_in_another_unit_are_noticed(tmp_path, header, side, message):
    (tmp_path / "data.csv").write_text(f"{header}\n0,0,1\n{side},0,2\n0,{side},3\n{side},{side},4\n")
    problem = dcp.load_problem(write_plate(tmp_path)).replace({"cost.target": {"file": "data.csv"}})
    with warnings.catch_warnings(action="ignore"):
        found = dcp.solve(problem).warnings
    assert [message in warning for warning in found] == [True] * (message is not None)


@pytest.mark.parametrize(
    ("ratio", "unit", "guess"),
    [
        (1e-3, "", "in m and the mesh in mm"),
        (100, "", "in cm and the mesh in m"),
        (39.4, "", "in inches and the mesh in m"),
        (25.4, "mm", "in mm and the mesh in inches"),
        (10, "mm", "in mm and the mesh in cm"),
        (50, "m", "in another unit than the mesh"),
    ],
)
def test_the_units_are_guessed_from_the_ratio(ratio, unit, guess):
    assert f"Are they {guess}?" in scale_mismatch(ratio * np.ones(2), np.ones(2), unit)


@pytest.mark.quick
def test_a_result_serves_as_data(tmp_path):
    problem = dcp.load_problem(write_plate(tmp_path))
    dcp.solve(problem).save(tmp_path / "first")
    again = dcp.solve(problem.replace({"cost.target": {"file": "first/state.pvtu", "array": "target"}}))
    assert again.cost == pytest.approx(PLATE_COST) and not again.warnings
    targets = [{"file": f"first/control.{suffix}"} for suffix in ("csv", "pvtu")]
    from_csv, from_vtu = (dcp.solve(problem.replace({"cost.target": target})).cost for target in targets)
    assert from_csv == pytest.approx(from_vtu, rel=1e-10)


@pytest.mark.quick
def test_a_discontinuous_control_is_read_as_its_mean(tmp_path):
    rows = "0,1,0\n0.5,2,0\n0.50000000000000011,4,1\n1,5,0\n"
    (tmp_path / "control.csv").write_text(f"x,control,active_set\n{rows}")
    for _ in range(2):  # the second time from memory
        with pytest.warns(dcp.DcpWarning, match="jumps by up to 2 "):
            data = read_measurements(tmp_path / "control.csv", None, 1)
    assert data.at(np.array([[0.25], [0.5]]))[0] == pytest.approx([2, 3])
