"""Matrices of dense blocks, and the maps that use them, against DOLFINx's assembly and dense algebra."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from dcp.forms.hdg import HDG
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, create_unit_cube
from mpi4py import MPI
from scipy import linalg, sparse

import dcp
from dcp.assembly.assembler import Assembler, function, owned_size
from dcp.assembly.measures import CellBoundaries, Part
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.patch_fit import pseudo_inverses
from dcp.discretize.penalty_check import default_is_proven
from dcp.discretize.state_space import StateSpace
from dcp.linalg.cell_patches import CellPatches
from dcp.linalg.dense_blocks import (
    add_product,
    block_times,
    blockwise,
    compact_inverses,
    diagonal_inverses,
    without_empty_blocks,
)
from dcp.mesh.build import build_domain
from dcp.mesh.domain import Domain, Regions
from dcp.studies.cost_evaluator import CostEvaluator
from manufactured import manufactured
from support import on_ranks

COMM = MPI.COMM_WORLD
ranks = pytest.mark.parametrize("ranks", [1, 2, 3])


def gap(found, expected):
    """Return the largest difference on any rank, relative to the largest entry."""
    difference, size = (COMM.allreduce(np.abs(a).max(initial=0), MPI.MAX) for a in (found - expected, expected))
    return float(difference / size)


def assembled_by_dolfinx(assembler, form):
    (compiled,) = assembler.compile(form)
    matrix = fem.assemble_matrix(compiled)
    matrix.scatter_reverse()
    return matrix.to_dense()[: matrix.index_map(0).size_local]


def assembly_gaps():
    gaps = []
    shapes = [{"n": 3}, {"n": 1}, {"dimension": 3, "n": 2}, {"dimension": 1}]
    bricks = create_unit_cube(COMM, 3, 2, 2, CellType.hexahedron, ghost_mode=GhostMode.shared_facet)
    domains = [build_domain(manufactured("hdg", "distributed", **shape)) for shape in shapes]
    for domain in (*domains, Domain(COMM, bricks, None, Regions())):
        assembler, mesh = Assembler(domain), domain.mesh
        flux, scalar, trace = StateSpace(HDG.blocks(mesh.ufl_cell(), 1), assembler).spaces
        west = Part(domain, mask=domain.midpoints[:, 0] < 0.5)
        region = fem.functionspace(assembler.mesh_of(west)[0], ("DG", 0))
        c = function(scalar, np.random.default_rng(COMM.rank).uniform(1, 2, owned_size(scalar)))
        y, r, n = ufl.TrialFunction(scalar), ufl.TestFunction(flux), ufl.FacetNormal(mesh)
        around = CellBoundaries(Part(domain, True, np.zeros(len(domain.boundary), bool))).measure(3)
        inner = (c("+") * y("+") - 3 * c("-") ** 2 * y("-")) * ufl.dot(2 * r("+") + r("-"), n("+")) * ufl.dS
        for form in (
            c * y * ufl.div(r) * ufl.dx + inner + y * ufl.dot(r, n) * Part(domain, True).measure(2),
            c * y * ufl.TestFunction(trace) * around,
            c * ufl.TrialFunction(region) * r[0] * west.measure(2),
        ):
            blocks = assembler.entries(form, *(each.ufl_function_space() for each in form.arguments()))
            assert blocks.format == "bsr"
            gaps.append(gap(blocks.toarray(), assembled_by_dolfinx(assembler, form)))
    return gaps


@ranks
def test_blocks_are_what_dolfinx_assembles(ranks):
    assert max(on_ranks(ranks, assembly_gaps)) < 1e-13


def algebra_gaps():
    """Every rank draws the whole matrices, and keeps its rows. Of three ranks, the second has none."""
    random, cells, m, a, b = np.random.default_rng(0), 12, 4, 3, 2
    first, last = {1: [0, 12], 2: [0, 5, 12], 3: [0, 7, 7, 12]}[COMM.size][COMM.rank : COMM.rank + 2]

    def drawn(height, width):
        pattern = np.kron(random.random((cells, cells)) < 0.25, np.ones((height, width)))
        return pattern * random.normal(size=pattern.shape)

    def own(whole, size):
        return whole[first * size : last * size]

    def blocks(whole, *block):
        return sparse.csr_array(own(whole, block[0])).tobsr(block)

    base, left, right, square, loads = drawn(a, b), drawn(m, a), drawn(m, b), drawn(m, m), drawn(m, 1)
    middle, x, w = random.normal(size=(cells, m, m)), random.normal(size=cells * a), random.normal(size=cells)
    total = add_product(COMM, blocks(base, a, b), blocks(left, m, a), own(middle, 1), blocks(right, m, b))
    patches = np.array([random.permutation(cells)[:5] for _ in range(cells)])
    patches[::2, -1] = -1
    weights, whole_R = random.normal(size=(cells, 5, m)) * (patches >= 0)[:, :, None], np.zeros((cells, m, cells))
    np.add.at(whole_R, (np.arange(cells)[:, None], slice(None), patches), weights)
    R, whole_R = CellPatches(COMM, own(weights, 1), own(patches, 1)), whole_R.reshape(-1, cells)
    return [
        gap(total.toarray(), own(base + left.T @ linalg.block_diag(*middle) @ right, a)),
        gap(block_times(COMM, blocks(left, m, a), own(x, a)), own(left @ x, m)),
        gap(R.times(own(w, 1)), own(whole_R @ w, m)),
        gap(R.transposed_times(sparse.csr_array(own(loads, m))).toarray(), own(whole_R.T @ loads, 1)),
        gap(R.projected(blocks(square, m, m)).toarray(), own(whole_R.T @ square @ whole_R, 1)),
    ]


@ranks
@pytest.mark.quick
def test_products_are_the_dense_ones(ranks):
    assert max(on_ranks(ranks, algebra_gaps)) < 1e-13


def test_only_blocks_of_round_off_are_dropped():
    sizes = np.array([[1, 1e-15, 1e-9], [0, 1e-30, 1e-31], [1e-20, 0, 1]])
    kept = without_empty_blocks(sparse.bsr_array(np.kron(sizes, np.ones((2, 3))), blocksize=(2, 3)))
    assert kept.toarray()[::2, ::3].tolist() == [[1, 0, 1e-9], [0, 1e-30, 1e-31], [0, 0, 1]]


@pytest.mark.parametrize("change", [0, 1e-10, 1])
def test_blocks_are_inverted_whether_or_not_they_are_multiples(change):
    random = np.random.default_rng(0)
    blocks = random.uniform(1, 1e6, (20_000, 1, 1)) * (random.normal(size=(3, 3)) + 5 * np.eye(3))
    blocks[-1, 2, 1] *= 1 + change
    matrix = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
    assert np.abs(diagonal_inverses(COMM, matrix) @ blocks - np.eye(3)).max() < 1e-14
    blocks[-1] = 0
    with pytest.raises(dcp.SolverError, match="singular"):
        diagonal_inverses(COMM, matrix)


@pytest.mark.parametrize(("beside", "axes"), [(1e-16, 2), (1e-10, 3)])
def test_only_diagonal_blocks_have_their_inverses_kept_as_diagonals(beside, axes):
    blocks = np.random.default_rng(0).uniform(1, 1e6, (20_000, 3, 1)) * np.eye(3)
    blocks[-1] = [[1, 0, beside], [0, 2, 0], [0, 0, 3]]
    matrix = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
    inverses = compact_inverses(COMM, matrix)
    assert inverses.ndim == axes
    assert np.abs(blockwise(inverses, blocks) - np.eye(3)).max() < 1e-14
    blocks[0, 1, 1] = 0
    with pytest.raises(dcp.SolverError, match="singular"):
        compact_inverses(COMM, matrix)


def test_pseudo_inverses_of_every_condition():
    random, conditions = np.random.default_rng(0), np.array([1, 30, 2e3, 9e4, 1.1e5, 1e12, np.inf])
    left, right = (np.linalg.qr(random.normal(size=(len(conditions), rows, 4)))[0] for rows in (9, 4))
    matrices = left * (1 / conditions[:, None, None]) ** np.linspace(0, 1, 4) @ right
    maps, regular = pseudo_inverses(np.concatenate([matrices, 0 * matrices[:1]]), 1e5)
    assert regular.tolist() == [True] * 4 + [False] * 4
    for found, matrix, condition in zip(maps[:4], matrices, conditions, strict=False):
        assert gap(found, np.linalg.pinv(matrix)) < 1e-14 * condition


@pytest.mark.parametrize("method", ["ldg", "hdg"])
@pytest.mark.quick
def test_the_recovered_fluxes_solve_the_whole_system(method):
    """A Dirichlet control and Dirichlet data both load the flux's equation."""
    with closing(CostEvaluator(manufactured(method, "dirichlet", cost__boundary_term=None))) as cost:
        discretization, u = cost.discretization, np.linspace(1, 2, cost.model.controls.size)
        formulation, (matrices,), at = discretization.formulation, discretization.matrices.nodes, cost.point(u)
        y = matrices.state_coefficients(at.y, u, discretization.loads.eliminated[0].unpacked())
        z = matrices.reduction.recover_adjoint(at.z)
        pull = matrices.unknowns.prolong(cost.model.state_gradient(at.y))
    state, assembler, (control,) = formulation.state, formulation.assembler, formulation.controls
    forms = formulation.method.operator(state.trial, state.test)
    for row, form in zip(forms[1:], forms[0][1:], strict=True):
        row[0] = -ufl.adjoint(form)
    A = np.block([[assembled_by_dolfinx(assembler, form) for form in row] for row in forms])
    datum, measure = control.data.gain * control.function(u), control.acting_measure(formulation.coupling_degrees[0])
    forcing = state.vector([datum * weight * measure for weight in formulation.method.dirichlet_weight(state.test)])
    assert gap(y, np.linalg.solve(A, formulation.load() + forcing)) < 1e-11
    assert gap(z, np.linalg.solve(A.T, pull)) < 1e-11


@pytest.mark.parametrize(
    ("degree", "settings", "proven"),
    [
        (1, {}, True),
        (2, {"mesh.diagonal": "crossed"}, True),
        (1, {"mesh.upper": [1, 0.1]}, True),
        (1, {"mesh.shape": "box", "mesh.n": 2}, False),
        (1, {"state.diffusion": [[1, 0.9], [0.9, 1]]}, False),
        (1, {"state.diffusion": "1 + x"}, False),
    ],
)
@pytest.mark.quick
def test_a_proven_penalty_makes_the_form_definite_on_all_polynomials(degree, settings, proven):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 3},
        control={"kind": "distributed"},
        cost={"target": 1, "alpha": 1},
        method={"name": "rda", "degree": degree},
    ).replace(settings)
    formulation = Formulation(problem, build_domain(problem))
    assert default_is_proven(formulation) == proven
    if proven:
        form = formulation.method.penalized_diffusion(*formulation.state.trial, *formulation.state.test)
        assert np.linalg.eigvalsh(assembled_by_dolfinx(formulation.assembler, form))[0] > 0
