"""A distributed control on a finer mesh than the state's."""

import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.assembler import Assembler, function, owned_size
from dcp.binding.auto_data import derive_auto_data
from dcp.binding.layout import Layout
from dcp.binding.problem_data import ProblemData
from dcp.errors import InputError
from dcp.forms.equation import Expr, Measure
from dcp.linalg.arena import in_arena, scratch
from dcp.linalg.matrices import Mat, block_inverse, times
from dcp.linalg.rows import Rows, dense_rows, from_rows, to_rows
from dcp.mesh.cell_maps import CellMaps
from dcp.mesh.distribute import global_numbers
from dcp.mesh.inverse_maps import InverseMaps
from dcp.mesh.refinement.refine import refine_regularly
from dcp.parallel import Array, fetch_rows


class ControlMesh:
    """The finer mesh of the control with this `number`, with the problem's data on it.

    The state's polynomials are polynomials on the fine cells too, so all integrals there are exact.
    """

    def __init__(self, data: ProblemData, assembler: Assembler, number: int) -> None:
        self.coarse, domain, control = assembler, assembler.domain, data.controls[number]
        if not domain.simplex:
            raise InputError(f"{control.spec.key}.refine: this needs intervals, triangles or tetrahedra.")
        fine, parents = refine_regularly(domain, control.spec.table.refine)
        cells = fetch_rows(domain.comm, 1 * control.part.mask[: domain.owned_cells], parents) > 0
        self.parents = parents[: fine.owned_cells] - domain.mesh.topology.index_map(domain.dimension).local_range[0]
        """The coarse cell of each owned fine cell. Both are on the same rank."""
        self.assembler = Assembler(fine, assembler.cylindrical, assembler.keeps_forms)
        self.data = ProblemData(Layout(data.spec, fine, {control.spec.name: cells}), data.clock)
        derive_auto_data(self.data, self.assembler)
        self.degree = data.spec.settings.method.degree
        self.space = fem.functionspace(fine.mesh, ("DG", self.degree))
        inverse, steps = InverseMaps(CellMaps.of(domain.mesh, slice(None))), 2**control.spec.table.refine
        corners = fine.corners(slice(fine.owned_cells)).swapaxes(0, 1)
        self._frames = np.round(steps * np.stack([inverse.at(self.parents, x)[0] for x in corners], axis=1)) / steps
        """Each owned fine cell's vertices in its parent's reference cell."""

    def inclusion(self, coarse_space: fem.FunctionSpace) -> Mat:
        """Return the map from a coarse space's coefficients to those of `space`."""
        domain, dofs = self.coarse.domain, self.space.dofmap.list[: len(self.parents)]
        reference = self._frames[:, :1] + self.space.element.interpolation_points @ (
            self._frames[:, 1:] - self._frames[:, :1]
        )
        values = coarse_space.element.basix_element.tabulate(0, reference.reshape(-1, domain.dimension))[0, :, :, 0]
        numbering = coarse_space.dofmap.index_map
        columns = global_numbers(numbering)[coarse_space.dofmap.list[self.parents]]
        order = np.argsort(dofs.ravel())
        rows = dense_rows(values[order], columns[order // dofs.shape[1]], numbering.size_global)
        return from_rows(domain.comm, rows, owned_size(coarse_space))

    def coupling(
        self, integrand: Expr, measure: Measure, control_space: fem.FunctionSpace, coarse_space: fem.FunctionSpace
    ) -> Rows:
        """Return the matrix of a source that is linear in the control, against the coarse space."""
        form = integrand * ufl.TestFunction(self.space) * measure
        with scratch():
            fine = self.assembler.matrix(form, self.space, control_space)
            return to_rows(in_arena(self.inclusion(coarse_space).transposeMatMult(fine)))

    def refined(self, coarse: fem.Function) -> fem.Function:
        """Return a function of the coarse mesh on the fine one."""
        values = coarse.x.array[: owned_size(coarse.function_space)]
        return function(self.space, times(self.inclusion(coarse.function_space), values))

    def projected(self, value: Expr, measure: Measure) -> fem.Function:
        """Return the L2 projection onto the coarse cells' polynomials."""
        space = fem.functionspace(self.coarse.domain.mesh, ("DG", self.degree))
        load = self.assembler.vector(value * ufl.TestFunction(self.space) * measure, self.space)
        mass = self.coarse.matrix(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx, space, space)
        inverse = block_inverse(mass, space.element.space_dimension)
        return function(space, times(inverse, times(self.inclusion(space), load, transpose=True)))

    def summed(self, values: Array) -> Array:
        """Add up the owned fine cells' values in their parents."""
        return np.bincount(self.parents, values, minlength=self.coarse.domain.owned_cells)
