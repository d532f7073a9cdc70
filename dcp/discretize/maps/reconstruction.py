"""From one value a cell to polynomials: the reconstructed state, and the recovered control."""

import math
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dcp.assembly.assembler import Assembler, function, owned_size
from dcp.discretize.maps.patch_fit import PatchFit
from dcp.discretize.maps.unknown_map import Assembled, UnknownMap
from dcp.discretize.state_space import StateSpace
from dcp.linalg.cell_patches import CellPatches
from dcp.linalg.dense_blocks import Blocks
from dcp.linalg.matrices import Mat
from dcp.linalg.rows import Rows, from_rows, stack
from dcp.mesh.domain import Domain
from dcp.mesh.regions import Regions
from dcp.parallel import Array, Comm, fetch_rows


class Reconstruction(UnknownMap):
    """The state is R w, where R fits a polynomial on each cell's patch: Li, Liu and Yin, section 2."""

    def __init__(self, state: StateSpace) -> None:
        super().__init__(state)
        domain = state.assembler.domain
        space = state.scalar
        d = domain.dimension
        degree = space.ufl_element().degree
        owned = domain.owned_cells
        own_cells = np.arange(*domain.mesh.topology.index_map(d).local_range)[:, None]
        polynomial_dimension = math.comb(degree + d, d)
        least_cells = math.ceil((d + 1) / 2 * polynomial_dimension)
        dofs = space.dofmap.list[:owned]
        fit = PatchFit(domain, own_cells, domain.midpoints[:owned], degree, least_cells)
        weights, columns = fit.evaluation(space.tabulate_dof_coordinates()[dofs, :d])
        order = np.argsort(dofs[:, 0])
        self.space = space
        self.R = CellPatches(domain.comm, weights.swapaxes(1, 2)[order], columns[order])

    def operator(self, assembled: Assembled) -> list[list[Mat]]:
        """Return Rᵀ A R."""
        return [[self.hessian(assembled[0])]]

    def coupling(self, blocks: Sequence[Sequence[Rows | None]], widths: Sequence[int]) -> Mat:
        """Return Rᵀ B."""
        row = [None if B is None else self.R.transposed_times(B) for B in blocks[0]]
        return stack(self.comm, [row], [self.R.cells], widths)

    def gradient(self, d: Array) -> Array:
        """Return Rᵀ d."""
        return self.R.transposed_times(sparse.csr_array(d[:, None])).toarray().ravel()

    def hessian(self, blocks: Sequence[Rows | Blocks]) -> Mat:
        """Return Rᵀ H R, where H is the only block."""
        return from_rows(self.comm, self.R.projected(blocks[0]), self.R.cells)

    def jacobian(self, blocks: Sequence[Rows]) -> list[Mat]:
        return [self.hessian(blocks)]

    def expand(self, y: Array) -> Array:
        """Return R y."""
        return self.R.times(y)

    def unknowns_of(self, coefficients: Array) -> Array:
        """Return the values at the cells' midpoints."""
        element = self.space.element.basix_element
        midpoint = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
        basis = element.tabulate(0, midpoint)[0, 0, :, 0]
        return coefficients[self.space.dofmap.list[: self.R.cells]] @ basis


def recover_control(comm: Comm, control: fem.Function) -> fem.Function:
    """Return the Zienkiewicz-Zhu recovery of a piecewise constant: at each vertex, the area-weighted linear fit."""
    cellwise = control.function_space
    domain = Domain(comm, cellwise.mesh, None, Regions())
    assembler = Assembler(domain)
    linear = fem.functionspace(domain.mesh, ("Lagrange", 1))
    dx = ufl.dx(domain.mesh, degree=2)
    # A vertex's row of this mass matrix has an entry for each cell around it, whichever rank owns that.
    around = assembler.rows(ufl.TrialFunction(cellwise) * ufl.TestFunction(linear) * dx, linear, cellwise)
    counts = np.diff(around.indptr)
    seeds = np.full((len(counts), counts.max(initial=1)), -1)
    seeds[np.arange(seeds.shape[1]) < counts[:, None]] = around.indices
    vertices = linear.tabulate_dof_coordinates()[: owned_size(linear), : domain.dimension]
    areas = assembler.vector(ufl.TestFunction(cellwise) * dx, cellwise)
    fit = PatchFit(domain, seeds, vertices, degree=1, least=domain.dimension + 1, weights=areas)
    weights, cells = fit.evaluation(vertices[:, None])
    values = fetch_rows(comm, control.x.array[: domain.owned_cells], np.maximum(cells, 0))
    return function(linear, np.sum(weights[:, 0] * values, axis=1), "recovered_control")
