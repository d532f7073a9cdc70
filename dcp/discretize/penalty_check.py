"""The test that an interior penalty is large enough for the method to be stable."""

import numpy as np
import ufl
from petsc4py import PETSc

from dcp.assembly.assembler import vanishes
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.unknown_map import UnknownMap
from dcp.errors import warn
from dcp.linalg.arena import in_arena, scratch
from dcp.linalg.krylov import run
from dcp.linalg.matrices import Mat, add, comm_of, diagonal
from dcp.linalg.rows import diagonal_rows, from_rows
from dcp.linalg.state_matrix import StateMatrix
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere, largest

_MARGIN = 1e-10
"""A curvature counts as negative below minus this share of the diagonal. Round-off stays far below that."""


def check_penalty(formulation: Formulation, unknowns: UnknownMap, A: StateMatrix) -> None:
    """Warn if the penalty leaves the diffusion's form indefinite. SIPG's default is proven not to."""
    penalty, state, method = formulation.settings.method.penalty, formulation.state, formulation.method
    if penalty is None and (not method.reconstructed or _default_is_proven(formulation)):
        return
    form = method.penalized_diffusion(state.trial[state.index], state.test[state.index])
    if vanishes(form):
        return
    safe = _sufficient_penalty(formulation.domain, formulation.settings.method.degree)
    if method.choices.greatest_resistance is not None:
        safe = np.inf
    if penalty is not None and penalty > safe:
        return
    with scratch():
        is_whole_operator = _terms(form) == _terms(formulation.operator[0][0])
        if _is_indefinite(A.blocks[0][0] if is_whole_operator else unknowns.hessian(state.diagonal_blocks([form]))):
            cure = "Leave it out to get a default that follows the cells' shape" if penalty else "Set a larger one"
            warn(
                f"method.penalty: the penalty is too small for this mesh: the method is not stable, and its result may "
                f"be wrong. {cure}{f'; {np.ceil(safe + 0.01):g} is certain to do' * bool(np.isfinite(safe))}."
            )


def _terms(form: ufl.Form) -> list[ufl.Integral]:
    return [each for each in form.integrals() if not isinstance(each.integrand(), ufl.classes.Zero)]


def _default_is_proven(formulation: Formulation) -> bool:
    """Tell whether the trace inequality shows the default penalty to be enough on every cell.

    It does where the factor is at least the trace constant times the largest eigenvalue of Σ θ n nᵀ over the cell's
    facets, with θ = 1 on a Dirichlet facet and else 1/2. With a tensor diffusion, only the bound Σ θ is known for that.
    """
    domain, method, k = formulation.domain, formulation.method, formulation.degree
    if not domain.affine or formulation.spec.cylindrical or method.choices.greatest_resistance is not None:
        return False
    d, shares = domain.dimension, np.full((domain.owned_cells, domain.dimension + 1), 0.5)
    shares[tuple(domain.boundary_pairs[formulation.weak_dirichlet.mask].T)] = 1
    allowed = (1 + 1e-12) * method.penalty_factor * d / (k * (k + d - 1))
    doubtful = np.flatnonzero(shares.sum(axis=1) > allowed)
    if method.L.diffusion.ufl_shape or d == 1:
        return not anywhere(domain.comm, len(doubtful))
    normals = _barycentric_gradients(domain.corners(doubtful))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    sums = np.einsum("ce,cei,cej->cij", shares[doubtful], normals, normals)
    return largest(domain.comm, np.linalg.eigvalsh(sums)) <= allowed


def _barycentric_gradients(corners: Array) -> Array:
    """Return the gradients of simplices' barycentric coordinates, in the shape (cell, vertex, coordinate).

    Each is normal to the facet that has the vertex's number.
    """
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _sufficient_penalty(domain: Domain, degree: int) -> float:
    """Return a γ above which σ = γκ/h_E is coercive by the trace inequality; infinity if none is known."""
    if not domain.affine:
        return np.inf
    d, corners = domain.dimension, domain.corners(slice(domain.owned_cells))
    if d == 2:  # Σ|E|²/|K|
        edges = corners - np.roll(corners, 1, axis=1)
        area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
        shape = np.einsum("cij,cij->c", edges, edges) / area
    else:
        inverse_heights = np.linalg.norm(_barycentric_gradients(corners), axis=2).sum(axis=1)
        diameters = domain.diameters[: domain.owned_cells] if d > 1 else largest(domain.comm, domain.diameters)
        shape = d * inverse_heights * diameters
    return degree * (degree + d - 1) / d * largest(domain.comm, shape)


def _is_indefinite(matrix: Mat) -> bool:
    """Tell whether CG meets a direction of negative curvature in a symmetric matrix.

    The directions that too small a penalty leaves are rough, so CG meets them early. Without a Dirichlet boundary the
    constants have the curvature 0, whose sign round-off would decide. So the diagonal is raised a little.
    """
    sizes = np.abs(diagonal(matrix))
    raised = add(matrix, from_rows(comm_of(matrix), diagonal_rows(comm_of(matrix), sizes), len(sizes)), _MARGIN)
    ksp = in_arena(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(raised)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-8, max_it=150)
    run(ksp, raised, np.sqrt(sizes) * np.random.default_rng(0).uniform(-1, 1, len(sizes)))
    reasons = PETSc.KSP.ConvergedReason
    return ksp.getConvergedReason() in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC)
