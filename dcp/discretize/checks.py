"""Tests that the data make a well-posed problem, and that the method is stable on it."""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import la
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcp.discretize.assemble import Assembler
from dcp.discretize.compile import compile_expression
from dcp.discretize.data import Data
from dcp.discretize.parts import Rule
from dcp.errors import InputError
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere, first, largest, total
from dcp.solvers.linalg import Mat, own, run

_CHUNK = 100_000


class Coefficients(NamedTuple):
    """The size of each coefficient in each owned cell, or in all at once if they are constant."""

    diffusion: Array
    speed: Array
    reaction: Array


def is_constant(expression: Any) -> bool:
    return not ufl.algorithms.extract_type(expression, (ufl.classes.GeometricQuantity, ufl.Coefficient))


def _place(point: Array) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"


def sample_coefficients(data: Data, degree: int) -> Coefficients:
    """Refuse coefficients that are not finite, and diffusion that is not symmetric and positive definite."""
    domain, L = data.parts.domain, data.operator
    K = L.diffusion if L.diffusion.ufl_shape else ufl.as_matrix([[L.diffusion]])
    minors = [
        ufl.det(ufl.as_matrix([[K[i, j] for j in range(n)] for i in range(n)])) for n in range(1, K.ufl_shape[0] + 1)
    ]
    sizes = [ufl.inner(K, K), ufl.inner(L.convection, L.convection), abs(L.reaction)]
    probe = ufl.as_vector([L.least_diffusion, *sizes, ufl.inner(K - K.T, K - K.T), *minors])
    constant = is_constant(probe)
    points = basix.make_quadrature(domain.cell_type, 1 if constant else degree)[0]
    expression = compile_expression(domain.comm, probe, points)
    cells = np.arange(min(domain.owned_cells, 1) if constant else domain.owned_cells, dtype=np.int32)
    low, high = np.empty((2, len(cells), probe.ufl_shape[0]))
    for start in range(0, len(cells), _CHUNK):
        values = expression.eval(domain.mesh, cells[start : start + _CHUNK])
        low[start : start + _CHUNK], high[start : start + _CHUNK] = values.min(axis=1), values.max(axis=1)
    for key, fault, message in (
        ("diffusion", ~np.isfinite(high[:, 1]), "is not a finite number"),
        ("convection", ~np.isfinite(high[:, 2]), "is not a finite number"),
        ("reaction", ~np.isfinite(high[:, 3]), "is not a finite number"),
        ("diffusion", high[:, 4] > 1e-20 * high[:, 1], "must be a symmetric matrix, and is not"),
        (
            "diffusion",
            np.any(low[:, 5:] <= 0, axis=1),
            f"must be positive{' definite' * (len(minors) > 1)}, and is not",
        ),
    ):
        if (point := first(domain.comm, domain.corners(cells[fault][:1]).mean(axis=1))) is not None:
            raise InputError(f"state.{key}: this {message}{'' if constant else ' near ' + _place(point)}.")
    return Coefficients(low[:, 0], np.sqrt(high[:, 2]), high[:, 3])


def peclet_number(domain: Domain, coefficients: Coefficients, degree: int) -> float:
    """Return the largest |β| h / (2 k ε)."""
    if not anywhere(domain.comm, coefficients.speed):
        return 0.0
    ratio = coefficients.speed / (2 * degree * coefficients.diffusion)
    return largest(domain.comm, ratio * domain.diameters[: domain.owned_cells])


def diffusion_jump(domain: Domain, coefficients: Coefficients) -> float:
    """Return the largest ratio of the diffusion in two cells that share a facet."""
    if not anywhere(domain.comm, len(coefficients.diffusion) > 1):
        return 1.0
    values = la.vector(domain.mesh.topology.index_map(domain.dimension))
    values.array[: domain.owned_cells] = coefficients.diffusion
    values.scatter_forward()
    ratios = values.array[domain.neighbours] / coefficients.diffusion[:, None]
    return largest(domain.comm, ratios[domain.neighbours >= 0])


def unit_response(data: Data, coefficients: Coefficients) -> float:
    """Return about the largest ‖y‖/‖u‖ for a gain of 1, as it would be on the mesh's bounding box."""
    domain, comm = data.parts.domain, data.parts.domain.comm
    sides = domain.extent[1] - domain.extent[0]
    depth = float(1 / np.sum(2 / sides))  # volume over surface
    if data.kind == "dirichlet":
        return depth**0.5 if data.settings.cost.norm == "l2" else float(np.prod(sides)) ** (1 / domain.dimension)
    count = total(comm, len(coefficients.diffusion))
    diffusion, speed, reaction = (total(comm, values) / count for values in coefficients)
    held = max(total(comm, data.parts.dirichlet) / total(comm, len(domain.boundary)), 0.01)
    wave = np.pi * np.linalg.norm(1 / sides)
    decay = float(diffusion * (held * wave) ** 2 + speed * wave * held / 2 + reaction)
    return 1 / decay if data.kind == "distributed" else 1 / (decay * depth**0.5)


def blame_not_finite(data: Data, assembler: Assembler, rules: list[Rule]) -> InputError:
    """Return the error for an assembled value that is not finite, naming the datum at fault."""
    for key, (value, measure) in data.given.items():
        for rule in () if is_constant(value) else rules:
            size = ufl.inner(value, value)
            faults = assembler.by_cell({key: ufl.conditional(size < 1e308, 0, 1) * measure(rule)})[key]
            if (point := first(assembler.comm, assembler.domain.midpoints[np.flatnonzero(faults)])) is not None:
                return InputError(f"{key}: this is not a finite number near {_place(point)}.")
    if data.exact is not None:
        return InputError('exact: the "auto" data that follow from it are not finite. Is it twice differentiable?')
    return InputError("the data overflow, or a derivative of control_reference is not finite.")


def check_anchored(data: Data, assembler: Assembler, coefficients: Coefficients) -> None:
    """Refuse a connected part of the mesh on which the state is determined only up to a constant."""
    domain, parts = assembler.domain, data.parts
    if not anywhere(domain.comm, ~parts.dirichlet) or not anywhere(domain.comm, coefficients.reaction == 0):
        return
    anchored = la.vector(domain.mesh.topology.index_map(domain.dimension))
    anchored.array[: domain.owned_cells] = coefficients.reaction
    anchored.array[domain.boundary_pairs[parts.dirichlet, 0]] = 1
    robin = sum(abs(side.robin) * parts.ds(2, side.number) for side in data.sides if side.robin is not None)
    anchored.array[: domain.owned_cells] += assembler.by_cell({"robin": robin})["robin"]
    cells, facets = np.nonzero(domain.neighbours >= 0)
    links = sparse.coo_array(
        (np.ones(len(cells)), (cells, domain.neighbours[cells, facets])), (domain.local_cells,) * 2
    )
    component = connected_components(links, directed=False)[1] if domain.local_cells else np.empty(0, dtype=int)
    while True:
        anchored.scatter_forward()
        reached = np.isin(component, component[anchored.array != 0])
        if not anywhere(domain.comm, (reached & (anchored.array == 0))[: domain.owned_cells]):
            break
        anchored.array[:] = reached
    if (
        point := first(domain.comm, domain.corners(np.flatnonzero(~reached[: domain.owned_cells])[:1]).mean(axis=1))
    ) is not None:
        part = (
            f"a detached part of the mesh, around {_place(point)}, has" if anywhere(domain.comm, reached) else "it has"
        )
        raise InputError(
            f"the state equation is singular: {part} only Neumann conditions and no reaction, so the state is "
            "fixed only up to a constant. Add a reaction, a robin coefficient or a Dirichlet part."
        )


def sufficient_penalty(domain: Domain, degree: int) -> float:
    """Return a γ above which σ = γκ/h_E is coercive by the trace inequality; infinity if none is known."""
    if not domain.affine:
        return np.inf
    d, corners = domain.dimension, domain.corners(slice(domain.owned_cells))
    if d == 2:  # Σ|E|²/|K|
        edges = corners - np.roll(corners, 1, axis=1)
        area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
        shape = np.einsum("cij,cij->c", edges, edges) / area
    else:
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        heights = np.linalg.norm(gradients, axis=1).sum(axis=1) + np.linalg.norm(gradients.sum(axis=2), axis=1)
        shape = (
            d * heights * (domain.diameters[: domain.owned_cells] if d > 1 else largest(domain.comm, domain.diameters))
        )
    return degree * (degree + d - 1) / d * largest(domain.comm, shape)


def is_indefinite(matrix: Mat) -> bool:
    """Search a symmetric matrix for a direction of negative curvature. A penalty's are rough: CG meets them early."""
    ksp = own(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-8, max_it=150)
    run(ksp, matrix, np.random.default_rng(0).uniform(-1, 1, matrix.getLocalSize()[0]))
    reasons = PETSc.KSP.ConvergedReason
    return ksp.getConvergedReason() in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC)
