"""On a large shape, a problem whose data depend on the state starts from the state of a coarser one."""

from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest

import dcp
from dcp.discretize.discretization import Discretization
from dcp.mesh.build import build_domain
from dcp.model.settings import SolverSettings
from dcp.parallel import total
from dcp.solvers.optimizer import Optimizer
from dcp.studies.coarse_start import coarse_start
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

CONTROLS = {
    "distributed": {"kind": "distributed", "upper": 3e6, "alpha": 1e-10},
    "dirichlet": {"kind": "dirichlet", "region": "bottom", "space": "continuous", "reference": 600, "alpha": 1e-3},
    "constant": {"kind": "neumann", "region": "bottom", "space": "constant", "alpha": 1e-9},
}


def cold_and_from_a_coarser_mesh(method, control, shape):
    """Return the cost without the coarse start and with it, and the relative error of that start's state."""
    problem = dcp.Problem(
        mesh={"shape": shape, "upper": 0.1, "n": [16, 32] if shape == "rectangle" else [4, 8, 16]},
        state={"diffusion": "20*exp((state - 295)/400)"},
        boundary={"top": {"dirichlet": 295}, "rest": {"neumann": 0}},
        control=CONTROLS[control],
        cost={"target": "295 + 3000*(0.1 - y)*(1 + 3*x)"},
        method={"name": method},
    )
    with closing(Discretization(problem, build_domain(problem))) as fine, closing(Optimizer()) as optimizer:
        settings = SolverSettings(**dict(fine.formulation.settings.solver))
        with patch("dcp.studies.coarse_start._FROM_CELLS", 500):
            start = coarse_start(fine, settings)
        cold, started = (optimizer.minimize(fine.model, settings, each).iterate for each in (None, start))
        comm = fine.model.comm
        error = np.sqrt(total(comm, (start.near.y - cold.y) ** 2) / total(comm, (cold.y - 295) ** 2))
        return fine.model.cost(cold), fine.model.cost(started), float(error)


@pytest.mark.parametrize(
    ("method", "control", "shape", "ranks"),
    [
        ("sipg", "dirichlet", "rectangle", 1),
        ("ldg", "constant", "rectangle", 1),
        ("rda", "distributed", "rectangle", 2),
        ("cg", "dirichlet", "box", 1),
        ("cg", "distributed", "rectangle", 2),
    ],
)
def test_it_is_near_the_optimum_and_leads_to_it(method, control, shape, ranks):
    cost, started_cost, error = on_ranks(ranks, cold_and_from_a_coarser_mesh, method, control, shape)
    assert started_cost == pytest.approx(cost, rel=1e-8)
    assert error < 0.1
