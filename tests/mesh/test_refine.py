"""Shapes, marking and refinement."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dcp
from dcp.assembly.assembler import Assembler
from dcp.mesh.build import build_domain
from dcp.mesh.refinement.marking import mark
from dcp.mesh.refinement.refine import refine_marked, refine_regularly
from dcp.parallel import largest, share, total
from dcp.studies.check import region_sizes
from gmsh_shapes import write_plate
from support import on_ranks


def domain_of(**mesh):
    return build_domain(dcp.Problem(mesh=mesh, control={"kind": "distributed"}, cost={"target": 0, "alpha": 1}))


def sizes(domain):
    return {region["name"] or region["kind"]: region["size"] for region in region_sizes(Assembler(domain))}


@pytest.mark.parametrize(
    ("mesh", "cells", "expected"),
    [
        ({"shape": "interval", "n": 3, "lower": -1, "upper": 2}, 3, {"cells": 3, "facets": 2, "left": 1, "right": 1}),
        (
            {"shape": "rectangle", "n": [2, 3], "upper": [2, 1], "diagonal": "crossed", "refine": 1},
            96,
            {"cells": 2, "facets": 6, "left": 1, "right": 1, "bottom": 2, "top": 2},
        ),
        (
            {"shape": "lshape", "n": 3, "diagonal": "left"},
            54,
            {"cells": 3, "facets": 8, "left": 2, "right": 1, "bottom": 1, "top": 2, "notch": 2},
        ),
        (
            {"shape": "parallelogram", "n": 7, "angle": "pi/6"},
            98,
            {"cells": 0.5, "facets": 4, "left": 1, "right": 1, "bottom": 1, "top": 1},
        ),
        (
            {"shape": "box", "n": [1, 2, 3], "lower": 1e3, "upper": [1001, 1002, 1003], "refine": 1},
            288,
            {"cells": 6, "facets": 22, "left": 6, "right": 6, "bottom": 3, "top": 3, "back": 2, "front": 2},
        ),
    ],
)
def test_shapes_and_their_sides(mesh, cells, expected):
    domain = domain_of(**mesh)
    assert domain.global_cells == cells
    assert sizes(domain) == pytest.approx(expected, rel=1e-10)


def marked_values(seed, strategy, theta):
    """Few distinct values with round-off on them, so that the threshold falls among ties."""
    random = np.random.default_rng(seed)
    squares = random.choice(random.lognormal(0, 3, 15), 200) * (1 + 1e-9 * random.normal(size=200))
    mine = squares[share(MPI.COMM_WORLD, 200)]
    return squares.tolist(), np.concatenate(
        MPI.COMM_WORLD.allgather(mark(MPI.COMM_WORLD, mine, strategy, theta))
    ).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_bulk_marking_is_the_least_set_that_keeps_ties_together(seed):
    theta = np.random.default_rng(seed).uniform(0.05, 1)
    squares, marked = map(np.array, marked_values(seed, "dorfler", theta))
    least = squares[marked].min()
    assert squares[marked].sum() >= theta * squares.sum()
    assert squares[squares > 1.001 * least].sum() < theta * squares.sum()
    assert np.all(squares[~marked] < 0.9999 * least)


def test_maximum_and_uniform_marking():
    squares = np.array([1.0, 16.0, 4.0, 3.9])
    assert mark(MPI.COMM_SELF, squares, "maximum", 0.5).tolist() == [False, True, True, False]
    assert mark(MPI.COMM_SELF, squares, "uniform", 0.5).all()


def test_marking_on_three_ranks():
    assert on_ranks(3, marked_values, 1, "dorfler", 0.7)[1] == marked_values(1, "dorfler", 0.7)[1]


def refined_at_a_corner(meshes):
    """Refine five times near one corner, which unbalances the ranks. Return figures of each last mesh."""
    found = []
    for mesh in meshes:
        domain, imbalances = domain_of(**mesh), []
        for _ in range(5 if domain.dimension < 3 else 3):
            distances = np.linalg.norm(domain.midpoints[: domain.owned_cells] - domain.extent[0], axis=1)
            marked = mark(domain.comm, 1 / (distances**2 + 1e-3), "dorfler", 0.5)
            domain = refine_marked(domain, marked).domain
            imbalances.append(largest(domain.comm, domain.owned_cells) * domain.comm.size / domain.global_cells)
        midpoints = domain.midpoints[: domain.owned_cells]
        interior = Assembler(domain).scalar(1 * ufl.dS(domain.mesh))  # without ghost cells, some would be missed
        figures = {
            "count": domain.global_cells,
            "moments": total(domain.comm, np.sin(50 * midpoints)),
            "interior": interior,
        }
        found.append((figures, sizes(domain), max(imbalances)))
    return found


def test_refinement_keeps_tags_ghosts_and_balance_on_three_ranks(tmp_path):
    files = [write_plate(tmp_path / f"plate{dimension}.msh", dimension) for dimension in (1, 2, 3)]
    meshes = [
        *({"file": str(path)} for path in files),
        {"shape": "parallelogram", "angle": "pi/3", "n": 6, "diagonal": "left"},
    ]
    serial, parallel = refined_at_a_corner(meshes), on_ranks(3, refined_at_a_corner, meshes)
    for mesh, (expected, _, _), (figures, regions, imbalance) in zip(meshes, serial, parallel, strict=True):
        coarse = domain_of(**mesh)
        assert figures["count"] > coarse.global_cells + 5
        assert figures == pytest.approx(expected, rel=1e-10)
        assert regions == pytest.approx(sizes(coarse), rel=1e-10)
        assert imbalance <= 1.3
    assert parallel[1][1] == pytest.approx({"cells": 2, "steel": 1, "copper": 1, "facets": 6, "inlet": 1, "outlet": 1})


@pytest.mark.parametrize(("dimension", "options"), [(2, {"recombine": True}), (2, {"order": 2, "hole": True}), (3, {})])
def test_regular_refinement_keeps_tags_and_curves(tmp_path, dimension, options):
    coarse = domain_of(file=write_plate(tmp_path / "plate.msh", dimension, **options))
    fine = refine_regularly(coarse).domain
    assert fine.global_cells == 2**dimension * coarse.global_cells
    assert sizes(fine) == pytest.approx(sizes(coarse), rel=1e-6)
