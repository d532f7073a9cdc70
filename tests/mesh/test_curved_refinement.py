"""Local refinement of second-order cells, and adaptive runs on them."""

import hashlib
import math

import numpy as np
import pytest
import ufl
from scipy import special

import dcp
from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.mesh.build import build_domain
from dcp.mesh.refinement.marking import mark
from dcp.mesh.refinement.refine import refine_marked
from dcp.parallel import largest
from gmsh_shapes import write_plate
from manufactured import METHODS
from round_shapes import write_shape
from support import on_ranks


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


def volumes(domain):
    return Assembler(domain).by_cell({"": 1 * ufl.dx(domain.mesh, degree=4)})[""]


def group_sizes(domain):
    parts = [
        Part(domain, group.of_facets, domain.members(group.name, group.of_facets)) for group in domain.regions.groups
    ]
    return [Assembler(domain).scalar(1 * part.measure(16)) for part in parts]


def refined_at_one_side(files):
    """Return a digest of the last mesh's bits, and how well it kept its parents' volumes, groups and balance."""
    found = []
    for file in files:
        first = domain = build_domain(heated(file))
        comm, misfit, shares = domain.comm, 0.0, volumes(domain)
        for _ in range(3):
            distances = np.linalg.norm(domain.midpoints[: domain.owned_cells] - domain.extent[0], axis=1)
            fine, parents = refine_marked(domain, mark(comm, distances**-2, "dorfler", 0.5))
            whole, shares = np.concatenate(comm.allgather(shares)), volumes(fine)
            filled = comm.allreduce(np.bincount(parents[: fine.owned_cells], shares, domain.global_cells))
            misfit, domain = max(misfit, np.abs(filled / whole - 1).max()), fine
        nodes = np.concatenate(comm.allgather(domain.points[domain.mesh.geometry.dofmaps[0][: domain.owned_cells]]))
        found.append(
            {
                "digest": hashlib.sha256(b"".join(sorted((cell + 0.0).tobytes() for cell in nodes))).hexdigest(),
                "new cells": domain.global_cells - first.global_cells,
                "misfit": misfit,
                "groups": np.divide(group_sizes(domain), group_sizes(first)).tolist(),
                "interior": Assembler(domain).scalar(1 * ufl.dS(domain.mesh, degree=2)),
                "imbalance": largest(comm, domain.owned_cells) * comm.size / domain.global_cells,
            }
        )
    return found


def test_children_fill_their_curved_parents_alike_on_any_ranks(tmp_path):
    files = [
        str(write_plate(tmp_path / "line.msh", 1, order=2)),
        str(write_plate(tmp_path / "plate.msh", order=2, hole=True)),
        write_shape(tmp_path / "disc.msh", "disc", order=2, scale=1e-4),
        write_shape(tmp_path / "ball.msh", "ball", size=0.7, order=2),
    ]
    serial = refined_at_one_side(files)
    for found in (serial, on_ranks(3, refined_at_one_side, files)):
        for mesh, expected in zip(found, serial, strict=True):
            assert mesh["digest"] == expected["digest"]
            assert mesh["interior"] == pytest.approx(expected["interior"], rel=1e-9)
            assert mesh["groups"] == pytest.approx(np.ones(len(mesh["groups"])), rel=1e-9)
            assert mesh["new cells"] >= 3
            assert mesh["misfit"] < 1e-11
            assert mesh["imbalance"] <= 1.3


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


def sensed(file, folder, steps):
    sensors = {"probes": {"points": [[0, 0, 0], [0.55, 0.55, 0.55]], "target": [1, 0.1]}}
    problem = heated(file, observations=sensors, cost={"alpha": 0.01}).replace({"control.upper": 3})
    levels = dcp.adapt(problem, max_steps=steps, checkpoint=folder, resume=folder is not None).levels
    return [[level["cells"], level["cost"], *level["observations"]["probes"]["values"]] for level in levels]


def test_a_run_with_sensors_on_a_ball_resumes_on_other_ranks(tmp_path):
    """The second sensor lies between the sphere and the straight cells' facets."""
    file, folder = write_shape(tmp_path / "ball.msh", "ball", size=0.7, order=2), str(tmp_path / "checkpoint")
    whole = sensed(file, None, 2)
    with pytest.warns(dcp.DcpWarning, match="no finished level"):
        sensed(file, folder, 1)
    assert np.array(on_ranks(2, sensed, file, folder, 2)) == pytest.approx(np.array(whole), rel=1e-6)


@pytest.mark.parametrize(("shape", "size"), [("disc", 0.5), ("ball", 1)])
def test_a_finer_control_on_curved_cells(tmp_path, shape, size):
    """The best control is a multiple of the adjoint, which its space holds with and without `refine`."""
    problem = heated(
        write_shape(tmp_path / "round.msh", shape, size, order=2, scale=1e-3), 1e-3, method={"name": "sipg"}
    )
    plain, finer = (dcp.adapt(problem.replace({"control.refine": r}), max_steps=1).levels for r in (0, 1))
    assert [level["cells"] for level in finer] == [level["cells"] for level in plain]
    assert [level["cost"] for level in finer] == pytest.approx([level["cost"] for level in plain], rel=1e-5, abs=0)
