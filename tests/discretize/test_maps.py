"""A chain of maps against dense algebra: ldg's flux is eliminated, and its scalar then reconstructed from patches."""

import numpy as np
import pytest
from scipy import linalg, sparse

from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.flux_elimination import FluxElimination
from dcp.discretize.maps.reconstruction import Reconstruction
from dcp.discretize.maps.unknown_map import Chain, Identity
from dcp.mesh.build import build_domain
from manufactured import manufactured

pytestmark = pytest.mark.quick


class MixedSystem:
    """The blocks [[Q, G], [−Gᵀ, C]] of ldg on a small mesh, a chain for them, and the reconstruction's matrix R."""

    def __init__(self):
        problem = manufactured("ldg", "dirichlet", cost__boundary_term=None)
        formulation = Formulation(problem, build_domain(problem))
        domain = formulation.domain
        flux, scalar = formulation.state.spaces
        forms = formulation.operator
        self.Q = formulation.assembler.entries(forms[0][0], flux, flux)
        self.G = formulation.assembler.entries(forms[0][1], flux, scalar)
        self.C = formulation.assembler.entries(forms[1][1], scalar, scalar)
        self.flux_size = self.Q.shape[0]
        reconstruction = Reconstruction(domain, scalar)
        self.chain = Chain(FluxElimination(domain.comm, self.flux_size), reconstruction)
        self.R = np.column_stack([reconstruction.prolong(unit) for unit in np.eye(domain.owned_cells)])

    def blocks(self, factor):
        """Return the system with Q times a factor, as another diffusion would give it."""
        return [[factor * self.Q, self.G], [-self.G.T, self.C]]


@pytest.fixture(scope="module")
def system():
    return MixedSystem()


def assert_close(found, expected):
    assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()


def test_a_chain_prolongs_by_the_product(system):
    random = np.random.default_rng(0)
    P = np.vstack([np.zeros((system.flux_size, system.R.shape[1])), system.R])
    y = random.normal(size=P.shape[1])
    d = random.normal(size=P.shape[0])
    diagonal = [system.Q.tocsr(), system.C.tocsr()]
    (projected,) = system.chain.project(diagonal)
    assert system.chain.eliminated_blocks == 1
    assert_close(system.chain.prolong(y), P @ y)
    assert_close(system.chain.restrict(d), P.T @ d)
    assert_close(system.chain.interpolate(P @ y), y)
    assert_close(projected.toarray(), P.T @ sparse.block_diag(diagonal).toarray() @ P)


def test_one_chain_solves_with_several_matrices(system):
    """Both matrices are reduced before either is used, so a map that kept anything of the last would fail."""
    random = np.random.default_rng(0)
    chain = Chain(system.chain, Identity())
    basis = linalg.block_diag(np.eye(system.flux_size), system.R)  # all fluxes, and the reconstructed scalars
    f = random.normal(size=len(basis))
    d = chain.prolong(random.normal(size=system.R.shape[1]))
    columns = [[sparse.csr_array(part[:, None])] for part in np.split(f, [system.flux_size])]
    reductions = {factor: chain.reduce(system.blocks(factor)) for factor in (1.0, 3.0)}
    for factor, (((reduced,),), reduction) in reductions.items():
        galerkin = basis.T @ sparse.block_array(system.blocks(factor)).toarray() @ basis
        y = np.linalg.solve(reduced.toarray(), reduction.reduce_load(f))
        z = np.linalg.solve(reduced.toarray().T, chain.restrict(d))
        ((column,),) = reduction.reduce_columns(columns)
        assert_close(reduction.recover_state(y, f), basis @ np.linalg.solve(galerkin, basis.T @ f))
        assert_close(reduction.recover_adjoint(z), basis @ np.linalg.solve(galerkin.T, basis.T @ d))
        assert_close(column.toarray().ravel(), reduction.reduce_load(f))
