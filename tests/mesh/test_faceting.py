"""The warning that straight cells stand for a curve."""

import numpy as np
import pytest
from dolfinx.mesh import create_unit_square, meshtags
from mpi4py import MPI

import dcp
from dcp.errors import recorded_warnings
from dcp.mesh.build import build_domain
from dcp.mesh.checks.faceting import looks_curved
from dcp.mesh.domain import Domain
from round_shapes import write_shape

pytestmark = pytest.mark.filterwarnings("ignore::dcp.errors.DcpWarning")


def problem_on(**mesh):
    return dcp.Problem(mesh, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}, method={"name": "cg"})


def test_rounded_coordinates_are_no_curve(tmp_path):
    domain = build_domain(problem_on(file=write_shape(tmp_path / "box.msh", "box", size=0.15)))
    domain.mesh.geometry.x[:] = domain.mesh.geometry.x.round(5)
    assert looks_curved(Domain(domain.comm, domain.mesh, domain.labels, domain.regions)) is None


def test_cells_tagged_after_meshing_have_no_curved_interface():
    mesh = create_unit_square(MPI.COMM_WORLD, 30, 30)
    x = mesh.geometry.x[:, :2]
    x += 0.008 * np.random.default_rng(0).uniform(-1, 1, x.shape) * np.all((x > 0.01) & (x < 0.99), axis=1)[:, None]
    inside = np.linalg.norm(x[mesh.geometry.dofmaps[0]].mean(axis=1) - 0.5, axis=1) < 0.3
    tags = meshtags(mesh, 2, np.arange(len(inside), dtype=np.int32), inside.astype(np.int32))
    problem = dcp.Problem(mesh, cell_tags=tags, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1})
    assert looks_curved(build_domain(problem)) is None


def test_runs_that_refine_warn_once(tmp_path):
    problem = problem_on(file=write_shape(tmp_path / "plate.msh", "small hole"), refine=1)
    assert dcp.solve(problem).warnings == []
    for run in (lambda: dcp.study(problem, 3), lambda: dcp.adapt(problem, max_steps=2)):
        with pytest.warns(dcp.DcpWarning, match=r"the boundary near .* polygon.* Mesh\.ElementOrder = 2") as caught:
            result = run()
        assert [str(each.message) for each in caught] == result.warnings
        assert len(caught) == 1


@pytest.mark.parametrize(("name", "warns"), [("cooling-channels", 1), ("heated-block", 1), ("hdg-lshape", 0)])
def test_built_in_problems(name, warns):
    with recorded_warnings() as warnings:
        build_domain(dcp.load_problem(name), to_refine=True)
    assert len(warnings) == warns
