"""Shapes, marking and refinement."""

import numpy as np
import pytest
from mpi4py import MPI

import dcp
from dcp.assembly.assembler import Assembler
from dcp.mesh.build import build_domain
from dcp.mesh.refinement.marking import mark
from dcp.mesh.refinement.refine import refine_regularly
from dcp.parallel import share
from dcp.studies.check import region_sizes
from gmsh_shapes import write_plate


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
@pytest.mark.quick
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


@pytest.mark.quick
def test_maximum_and_uniform_marking():
    squares = np.array([1.0, 16.0, 4.0, 3.9])
    assert mark(MPI.COMM_SELF, squares, "maximum", 0.5).tolist() == [False, True, True, False]
    assert mark(MPI.COMM_SELF, squares, "uniform", 0.5).all()


@pytest.mark.parametrize(("dimension", "options"), [(2, {"recombine": True}), (2, {"order": 2, "hole": True}), (3, {})])
@pytest.mark.quick
def test_regular_refinement_keeps_tags_and_curves(tmp_path, dimension, options):
    coarse = domain_of(file=write_plate(tmp_path / "plate.msh", dimension, **options))
    fine = refine_regularly(coarse).domain
    assert fine.global_cells == 2**dimension * coarse.global_cells
    assert sizes(fine) == pytest.approx(sizes(coarse), rel=1e-6)
