"""Local refinement of second-order cells, and adaptive runs on them."""

import math

import numpy as np
import pytest
from scipy import special

import dcp
from manufactured import METHODS
from round_shapes import write_shape


def heated(file, length=1.0, **tables):
    """The same problem in any unit of length. On the unit disc its cost is `disc_cost`."""
    return dcp.Problem(
        {"file": file},
        state={"diffusion": length**2},
        control={"kind": "distributed"},
        **{"cost": {"target": 1, "alpha": 0.01}, "method": {"name": "cg"}} | tables,
    )


def disc_cost(alpha=0.01):
    """The target's share in each eigenfunction J0(j r) has the square 4π/j², and the part 1/(1 + alpha j⁴) is met."""
    j = special.jn_zeros(0, 200)
    return math.pi / 2 - np.sum(2 * math.pi / j**2 / (1 + alpha * j**4))


def test_curved_cells_converge_to_the_disc_and_straight_ones_to_the_polygon(tmp_path):
    straight, curved = (heated(write_shape(tmp_path / f"{order}.msh", "disc", order=order)) for order in (1, 2))
    with pytest.warns(dcp.DcpWarning, match="ElementOrder"):
        assert abs(dcp.adapt(straight, degree=2, max_cells=800).cost / disc_cost() - 1) > 5e-3
    result = dcp.adapt(curved, degree=2, max_cells=800)
    assert result.cost == pytest.approx(disc_cost(), rel=5e-5)
    assert result.warnings == []


@pytest.mark.parametrize("method", METHODS)
def test_every_method_adapts_on_a_disc_of_a_millimetre(tmp_path, method):
    problem = heated(write_shape(tmp_path / "disc.msh", "disc", order=2, scale=1e-3), 1e-3)
    levels = dcp.adapt(problem, method=method, theta=0.6, max_cells=1000).levels
    assert levels[-1]["cost"] == pytest.approx(1e-6 * disc_cost(), rel=3e-3)  # the polygon's is 1e-2 off
    assert levels[-1]["estimator"] < levels[0]["estimator"] / 2.5


@pytest.mark.parametrize(("shape", "size"), [("disc", 0.5), ("ball", 1)])
def test_a_finer_control_on_curved_cells(tmp_path, shape, size):
    """The best control is a multiple of the adjoint, which its space holds with and without `refine`."""
    problem = heated(
        write_shape(tmp_path / "round.msh", shape, size, order=2, scale=1e-3), 1e-3, method={"name": "sipg"}
    )
    plain, finer = (dcp.adapt(problem.replace({"control.refine": r}), max_steps=1).levels for r in (0, 1))
    assert [level["cells"] for level in finer] == [level["cells"] for level in plain]
    assert [level["cost"] for level in finer] == pytest.approx([level["cost"] for level in plain], rel=1e-5, abs=0)
