"""The fields of a result folder, as PyVista reads them."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import pyvista

import dcp
from dcp.measured.measurements import read_measurements
from support import on_ranks

# Each case's exact solution is a polynomial of the method's degree, so every value is known to round-off.
CASES = {
    "1d-cubic": (1, "sipg", 3, {"kind": "distributed"}),
    "1d-end-point": (1, "sipg", 3, {"kind": "neumann", "region": "right"}),
    "2d-linear": (2, "cg", 1, {"kind": "distributed", "region": "west"}),
    "2d-quadrature": (2, "cg", 1, {"kind": "distributed", "region": "west", "space": "quadrature"}),
    "2d-constant": (2, "cg", 1, {"kind": "distributed", "region": "west", "degree": 0}),
    "2d-quadratic-hdg": (2, "hdg", 2, {"kind": "neumann", "region": "right"}),
    "3d-cubic": (3, "cg", 3, {"kind": "neumann", "region": "right", "space": "discontinuous"}),
}


def formulas(name):
    dimension, _, degree, control = CASES[name]
    line = " + ".join(["x", "y/2", "z/3"][:dimension])
    u = "3" if control.get("degree") == 0 else f"2 - ({line})**{degree}"
    return {"state": f"(1 + {line})**{degree}", "adjoint": f"x*({line} - 2)**{degree - 1}", "control": u}


def exact(name, field, points):
    return eval(formulas(name)[field], dict(zip("xyz", points.T, strict=False))) + np.zeros(len(points))


def save_all(folder, names):
    for name in names:
        dimension, method, degree, control = CASES[name]
        problem = dcp.Problem(
            {"shape": ("interval", "rectangle", "box")[dimension - 1], "n": [4, 2, 1][:dimension]},
            regions={"west": "x < 0.5"},
            state={"source": "auto"},
            boundary={"left": {"dirichlet": "auto"}, "rest": {"neumann": "auto"}},
            control=control | ({"offset": "auto"} if control["kind"] == "neumann" else {}),
            cost={"alpha": 1, "target": "auto", "control_reference": "auto", "boundary_term": "auto"},
            exact=formulas(name),
            method={"name": method, "degree": degree},
            solver={"tolerance": 1e-12},
        )
        dcp.solve(problem).save(Path(folder) / name)


def check_nodes(saved, name, field):
    grid = pyvista.read(saved / name / f"{field}.pvtu")
    assert grid[field] == pytest.approx(exact(name, field, grid.points), abs=1e-8), (name, field)
    return grid


def check_between_nodes(saved, name, field, points):
    """VTK's own interpolation is right only if the nodes are in its order and at its places."""
    values, distances = read_measurements(saved / name / f"{field}.pvtu", None, points.shape[1]).at(points)
    assert values == pytest.approx(exact(name, field, points), abs=1e-8), (name, field)
    assert not distances.any()


@pytest.mark.parametrize(
    ("ranks", "names"), [(1, list(CASES)), (3, ["1d-end-point", "2d-quadrature", "2d-quadratic-hdg", "3d-cubic"])]
)
def test_every_field_reads_back(tmp_path, ranks, names):
    folder = tmp_path
    on_ranks(ranks, save_all, str(folder), names) if ranks > 1 else save_all(folder, names)
    for name in names:
        dimension, _, _, control = CASES[name]
        points = np.random.default_rng(0).random((40, dimension))
        points = np.vstack([points, list(itertools.product([0, 0.3, 0.5, 1], repeat=dimension))])
        cells = pyvista.read(folder / name / "mesh.pvtu")
        assert cells.n_cells == [4, 16, 48][dimension - 1] and len(set(cells["rank"])) == ranks
        for field in ("state", "adjoint"):
            assert check_nodes(folder, name, field).n_cells == cells.n_cells
            check_between_nodes(folder, name, field, points)
        check_nodes(folder, name, "control")
        if control["kind"] == "neumann":
            points[:, 0] = 1
        elif "region" in control:
            points[:, 0] /= 2
        check_between_nodes(folder, name, "control", points)
        table = np.loadtxt(folder / name / "control.csv", delimiter=",", skiprows=1, ndmin=2)
        assert table[:, dimension] == pytest.approx(exact(name, "control", table[:, :dimension]), abs=1e-8)
        if ranks > 1 and name in ("1d-end-point", "2d-quadratic-hdg"):
            assert len(list((folder / name / "pieces").glob("control-*"))) < ranks

    flux, trace = (pyvista.read(folder / "2d-quadratic-hdg" / f"{field}.pvtu") for field in ("flux", "trace"))
    assert flux["flux"] == pytest.approx(-2 * np.outer(1 + flux.points @ [1, 0.5, 0], [1, 0.5, 0]), abs=1e-8)
    assert trace.n_cells == 30
    assert trace["trace"] == pytest.approx(exact("2d-quadratic-hdg", "state", trace.points), abs=1e-8)
