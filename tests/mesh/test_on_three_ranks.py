"""Marking, refinement and the checks of a mesh give on three ranks what they give on one.

One mpirun serves all these tests, as starting it takes longer than most of them.
"""

import hashlib
import re
import warnings

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dcp
from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.errors import recorded_warnings
from dcp.mesh.build import build_domain
from dcp.mesh.checks.faceting import looks_curved
from dcp.mesh.refinement.marking import mark
from dcp.mesh.refinement.refine import refine_marked
from dcp.parallel import largest, total
from gmsh_shapes import write_plate
from mesh.test_checks import (
    TASK,
    bent,
    block,
    crowded,
    folded,
    layouts,
    said,
    said_of_file,
    verdict,
    write_triangles,
    write_wire,
)
from mesh.test_curved_refinement import heated
from mesh.test_faceting import problem_on
from mesh.test_refine import domain_of, marked_values, sizes
from round_shapes import write_shape
from support import on_ranks

ROUND = ["disc", "quarter disc", "small hole", "inclusion", "ball", "cylinder", "extruded disc"]
ANGULAR = ["hexagon", "octagon", "L", "chamfered bar", "nozzle", "box", "chamfered box"]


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


def all_messages(files, wire):
    """Return what is said of many meshes, which every rank must hear alike."""
    records = [said_of_file(path) for path in files]
    records += [said("hexahedron", *folded("hexahedron")), said("triangle", *crowded("triangle"), links=3)]
    records.append(said("interval", *block("interval", 0, 1, 2)))  # one rank has no cell
    solids = layouts("tetrahedron")
    for _, (points, cells) in (solids[name] for name in ("thin gap", "unmatched", "pushed in")):
        records.append(said("tetrahedron", bent(points), cells))
    with recorded_warnings() as record, warnings.catch_warnings(action="ignore"):
        build_domain(dcp.Problem(mesh={"file": wire}, **TASK)).facets(["1", "2"])
    records.append(record)
    assert all(other == records for other in MPI.COMM_WORLD.allgather(records))
    return records


def verdicts(files):
    return {name: looks_curved(build_domain(problem_on(file=file))) for name, file in files.items()}


def write_outlines(folder, scale):
    """Return the files of round and of angular shapes, by name."""
    cases = {name: (name, {}) for name in ROUND + ANGULAR}
    cases["fine 24-gon"] = ("24-gon", {"size": 0.1})
    cases["quadrilaterals"] = ("disc", {"recombine": True})
    cases["second order"] = ("disc", {"order": 2})
    return {
        key: write_shape(folder / f"{key}.msh", name, scale=scale, **options) for key, (name, options) in cases.items()
    }


@pytest.fixture(scope="module")
def meshes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    plates = [{"file": str(write_plate(folder / f"plate{dimension}.msh", dimension))} for dimension in (1, 2, 3)]
    faulty = [crowded("triangle"), *(layouts("triangle")[name][1] for name in ("hanging", "inclusion", "joined"))]
    return {
        "straight": [*plates, {"shape": "parallelogram", "angle": "pi/3", "n": 6, "diagonal": "left"}],
        "curved": [
            str(write_plate(folder / "curved-line.msh", 1, order=2)),
            str(write_plate(folder / "curved-plate.msh", order=2, hole=True)),
            write_shape(folder / "curved-disc.msh", "disc", order=2, scale=1e-4),
            write_shape(folder / "curved-ball.msh", "ball", size=0.7, order=2),
        ],
        "faulty": [write_triangles(folder / f"{index}.msh", *arrays) for index, arrays in enumerate(faulty)],
        "wire": write_wire(folder / "wire.msh"),
        "outlines": write_outlines(folder, scale=1),
    }


def findings(meshes):
    found = {
        "marked": marked_values(1, "dorfler", 0.7)[1],
        "straight": refined_at_a_corner(meshes["straight"]),
        "curved": refined_at_one_side(meshes["curved"]),
        "messages": all_messages(meshes["faulty"], meshes["wire"]),
    }
    with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
        found["outlines"] = verdicts(meshes["outlines"])
    return found


@pytest.fixture(scope="module")
def serial(meshes):
    return findings(meshes)


@pytest.fixture(scope="module")
def parallel(meshes):
    return on_ranks(3, findings, meshes)


def test_the_same_cells_are_marked(serial, parallel):
    assert parallel["marked"] == serial["marked"]


def test_refinement_keeps_tags_ghosts_and_balance(meshes, serial, parallel):
    cases = zip(meshes["straight"], serial["straight"], parallel["straight"], strict=True)
    for mesh, (expected, _, _), (figures, regions, imbalance) in cases:
        coarse = domain_of(**mesh)
        assert figures["count"] > coarse.global_cells + 5
        assert figures == pytest.approx(expected, rel=1e-10)
        assert regions == pytest.approx(sizes(coarse), rel=1e-10)
        assert imbalance <= 1.3
    _, plate, _ = parallel["straight"][1]
    assert plate == pytest.approx({"cells": 2, "steel": 1, "copper": 1, "facets": 6, "inlet": 1, "outlet": 1})


def test_children_fill_their_curved_parents_alike(serial, parallel):
    for found in (serial, parallel):
        for mesh, expected in zip(found["curved"], serial["curved"], strict=True):
            assert mesh["digest"] == expected["digest"]
            assert mesh["interior"] == pytest.approx(expected["interior"], rel=1e-9)
            assert mesh["groups"] == pytest.approx(np.ones(len(mesh["groups"])), rel=1e-9)
            assert mesh["new cells"] >= 3
            assert mesh["misfit"] < 1e-11
            assert mesh["imbalance"] <= 1.3


def test_faulty_meshes_get_the_same_messages(serial, parallel):
    records = serial["messages"]
    assert [verdict(record) for record in records[:4]] == ["crowded", "wall", "overlap", "sound"]
    assert len(records[-1]) == 1
    assert parallel["messages"] == records


@pytest.mark.filterwarnings("ignore::dcp.errors.DcpWarning")
def test_the_same_outlines_look_curved_in_any_units(tmp_path, serial, parallel):
    found = serial["outlines"]
    curved = [*ROUND, "fine 24-gon", "quadrilaterals"]
    assert [name for name, words in found.items() if words] == curved
    assert [name for name, words in verdicts(write_outlines(tmp_path, scale=1e-5)).items() if words] == curved
    assert parallel["outlines"] == found
    for name, what, radius in (
        ("small hole", "boundary", 0.05),
        ("inclusion", "interface", 0.6),
        ("ball", "boundary", 1),
    ):
        place = re.fullmatch(rf"the {what} .*near \((.*)\)", found[name])[1]
        assert np.linalg.norm(np.array(place.split(","), dtype=float)) == pytest.approx(radius, rel=0.05)
