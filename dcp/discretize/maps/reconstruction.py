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
from dcp.discretize.maps.unknown_map import BlockColumns, BlockMatrix, BlockRow, Reduction
from dcp.linalg.cell_patches import CellPatches
from dcp.linalg.rows import Rows
from dcp.mesh.domain import Domain
from dcp.mesh.regions import Regions
from dcp.parallel import Array, Comm, fetch_rows


class Reconstruction:
    """The `UnknownMap` x = R y, where R fits a polynomial on each cell's patch: Li, Liu and Yin, section 2.

    It takes a single block. Its reduction is the Galerkin projection, which depends on no matrix, so the map is its own
    `Reduction`.

    Args:
        space: The discontinuous space of the polynomials.
    """

    eliminated_blocks = 0

    def __init__(self, domain: Domain, space: fem.FunctionSpace) -> None:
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
        self._space = space
        self._R = CellPatches(domain.comm, weights.swapaxes(1, 2)[order], columns[order])

    def prolong(self, y: Array) -> Array:
        return self._R.times(y)

    def restrict(self, d: Array) -> Array:
        return self._R.transposed_times(sparse.csr_array(d[:, None])).toarray().ravel()

    def interpolate(self, x: Array) -> Array:
        """Return the polynomials' values at the cells' midpoints."""
        element = self._space.element.basix_element
        midpoint = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
        basis = element.tabulate(0, midpoint)[0, 0, :, 0]
        return x[self._space.dofmap.list[: self._R.cells]] @ basis

    def project(self, diagonal: Sequence[Rows]) -> Sequence[Rows]:
        (H,) = diagonal
        return [self._R.projected(H)]

    def reduce(self, A: BlockMatrix, flux_row: BlockRow | None = None) -> tuple[BlockMatrix, Reduction]:
        ((block,),) = A
        return [[self._R.projected(block)]], self

    def reduce_hessian(self, H: BlockMatrix, mixed: BlockColumns, J: BlockColumns) -> tuple[BlockMatrix, BlockColumns]:
        ((block,),) = H
        return [self.project([block])], self.reduce_columns(mixed)

    def solve_eliminated(self, columns: BlockColumns) -> BlockColumns:
        return []

    def reduce_load(self, f: Array) -> Array:
        return self.restrict(f)

    def reduce_columns(self, B: BlockColumns) -> BlockColumns:
        (row,) = B
        return [[None if block is None else self._R.transposed_times(block) for block in row]]

    def recover_state(self, y: Array, f: Array) -> Array:
        return self.prolong(y)

    def recover_adjoint(self, z: Array) -> Array:
        return self.prolong(z)


def recover_control(comm: Comm, control: fem.Function) -> fem.Function:
    """Return the Zienkiewicz-Zhu recovery of a piecewise constant: at each vertex, the area-weighted linear fit.

    Args:
        control: A function with one value a cell.
    """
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
