"""The test that an interior penalty is large enough for the method to be stable."""

import numpy as np
from petsc4py import PETSc

from dcp.assembly.assembler import vanishes
from dcp.discretize.formulation import Formulation
from dcp.discretize.unknown_map import UnknownMap
from dcp.errors import warn
from dcp.linalg.arena import own, scratch
from dcp.linalg.krylov import run
from dcp.linalg.matrices import Mat
from dcp.mesh.domain import Domain
from dcp.parallel import largest


def check_penalty(formulation: Formulation, unknowns: UnknownMap) -> None:
    """Warn if the penalty leaves the diffusion's form indefinite. SIPG's default is proven not to."""
    penalty, state = formulation.settings.method.penalty, formulation.state
    if penalty is None and not formulation.method.reconstructed:
        return
    form = formulation.method.penalized_diffusion(state.trial[state.index], state.test[state.index])
    if vanishes(form):
        return
    safe = _sufficient_penalty(formulation.domain, formulation.settings.method.degree)
    if formulation.method.choices.greatest_resistance is not None:
        safe = np.inf
    if penalty is not None and penalty > safe:
        return
    with scratch():
        if _is_indefinite(unknowns.hessian(state.diagonal_blocks([form]))):
            cure = "Leave it out to get a default that follows the cells' shape" if penalty else "Set a larger one"
            warn(
                f"method.penalty: the penalty is too small for this mesh: the method is not stable, and its result may "
                f"be wrong. {cure}{f'; {np.ceil(safe + 0.01):g} is certain to do' * bool(np.isfinite(safe))}."
            )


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
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        heights = np.linalg.norm(gradients, axis=1).sum(axis=1) + np.linalg.norm(gradients.sum(axis=2), axis=1)
        shape = (
            d * heights * (domain.diameters[: domain.owned_cells] if d > 1 else largest(domain.comm, domain.diameters))
        )
    return degree * (degree + d - 1) / d * largest(domain.comm, shape)


def _is_indefinite(matrix: Mat) -> bool:
    """Search a symmetric matrix for a direction of negative curvature. A penalty's are rough: CG meets them early."""
    ksp = own(PETSc.KSP().create(matrix.getComm()))
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-8, max_it=150)
    run(ksp, matrix, np.random.default_rng(0).uniform(-1, 1, matrix.getLocalSize()[0]))
    reasons = PETSc.KSP.ConvergedReason
    return ksp.getConvergedReason() in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC)
