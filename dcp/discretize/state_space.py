"""A method's unknowns on a mesh."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from dcp.assembly.assembler import Assembler, Compiled, assign, concatenate, owned_size
from dcp.assembly.block_assembly import has_blocks
from dcp.assembly.cut_space import cut_space
from dcp.assembly.interpolation import interpolation
from dcp.assembly.points import LocatedPoints, owned_columns
from dcp.forms.equation import Expr, Form, Piece
from dcp.forms.method import Block, Weights
from dcp.linalg.matrices import Mat
from dcp.linalg.rows import Rows, from_rows
from dcp.mesh.domain import Domain
from dcp.parallel import Array


class StateSpace:
    """One function space for each of the method's blocks. A vector is their owned values, one after the other.

    Args:
        cuts: The mask of the faces across which even a continuous function may jump; None if no rank has any.

    Attributes:
        sizes: The number of each block's coefficients that this rank owns.
        trial: Each block's trial function.
        test: Each block's test function.
        index: The number of the block that is the state itself.
        scalar: The space of that block.
    """

    def __init__(self, blocks: list[Block], assembler: Assembler, cuts: Array | None = None) -> None:
        self._cuts = cuts
        self.blocks = blocks
        self.assembler = assembler
        domain = assembler.domain
        self.spaces: list[fem.FunctionSpace] = []
        self._entity_maps: dict[int, EntityMap] = {}
        for block in blocks:
            mesh = domain.mesh
            if block.on_facets:
                mesh, entity_map = create_submesh(mesh, domain.dimension - 1, _all_facets(domain))[:2]
                assembler.add_submesh(mesh, entity_map)
                self._entity_maps[len(self.spaces)] = entity_map
            self.spaces.append(self._space(mesh, block.element))
        self.sizes = [owned_size(space) for space in self.spaces]
        self.trial = [ufl.TrialFunction(space) for space in self.spaces]
        self.test = [ufl.TestFunction(space) for space in self.spaces]
        self.index = [block.name for block in blocks].index("state")
        self.scalar = self.spaces[self.index]

    def _space(self, mesh: Mesh, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
        """Return the space of an element. One that is continuous in the cells is cut at the contacts."""
        space = fem.functionspace(mesh, element)
        domain = self.assembler.domain
        if self._cuts is None or mesh is not domain.mesh or has_blocks(space):
            return space
        return cut_space(domain, space, self._cuts)

    def functions(self) -> list[fem.Function]:
        """Return a new function for each block."""
        return [fem.Function(space, name=block.name) for space, block in zip(self.spaces, self.blocks, strict=True)]

    @cached_property
    def zeros(self) -> list[fem.Function]:
        """The state 0. Nothing may change it."""
        return self.functions()

    def split(self, vector: Array) -> list[Array]:
        """Return a view of each block's share of a vector."""
        return [vector[start:end] for start, end in pairwise(accumulate(self.sizes, initial=0))]

    def assign(self, functions: list[fem.Function], vector: Array) -> list[fem.Function]:
        """Give the blocks' functions the values of a vector, and return them.

        Args:
            functions: One for each block. They are overwritten, their ghost values too, so this is collective.
            vector: This rank's coefficients of all blocks.
        """
        for target, values in zip(functions, self.split(vector), strict=True):
            assign(target, values)
        return functions

    def vector(self, forms: Sequence[Form | Compiled]) -> Array:
        """Assemble a vector of this rank's coefficients of all blocks.

        Args:
            forms: A linear form for each block, in its test function, or 0.
        """
        return concatenate([self.assembler.vector(form, space) for form, space in zip(forms, self.spaces, strict=True)])

    def loads(self, pieces: list[tuple[Piece, Weights]]) -> list[Form]:
        """Return a linear form for each block: the sum of the data's integrals against their weights.

        Args:
            pieces: Each datum with its weights, one for each block, as `Method.source_weight` and its like give them.
        """
        forms = []
        for i in range(len(self.blocks)):
            terms = [(piece.value * weights[i], piece.measure) for piece, weights in pieces]
            forms.append(sum(integrand * measure for integrand, measure in terms if not _is_zero(integrand)))
        return forms

    def point_load(self, points: LocatedPoints, strengths: Array) -> Array:
        """Return the vector whose product with a state is the weighted sum of its values at points.

        Args:
            strengths: The weight of each point, alike on all ranks.
        """
        load = owned_columns(points.evaluation(self.scalar), self.scalar).T @ strengths
        parts = [np.zeros(size) for size in self.sizes]
        parts[self.index] = load
        return concatenate(parts)

    def point_source(self, points: LocatedPoints, strengths: Array, boundary_block: int, inert: Array) -> Array:
        """Return the load of point sources. One on a facet is a flux through it, and loads a trace if there is one.

        Args:
            strengths: That of each source, alike on all ranks.
            boundary_block: The block that a Neumann value loads.
            inert: The mask of the boundary facets whose trace takes no load: where it is given, and on the axis.
        """
        if boundary_block not in self._entity_maps:
            return self.point_load(points, strengths)
        space = self.spaces[boundary_block]
        entity_map = self._entity_maps[boundary_block]
        cells_of_facets = entity_map.sub_topology_to_topology(_all_facets(points.domain), inverse=True)
        evaluation = points.on_facets(space, cells_of_facets, inert)
        on_a_facet = np.diff(evaluation.indptr) > 0
        load = self.point_load(points, np.where(on_a_facet, 0, strengths))
        self.split(load)[boundary_block] += owned_columns(evaluation, space).T @ strengths
        return load

    def diagonal_blocks(self, forms: Sequence[Form | Compiled]) -> list[Rows]:
        """Assemble this rank's rows of each block of a block diagonal matrix.

        Args:
            forms: A bilinear form for each block, in its trial and test functions, or 0.
        """
        return [self.assembler.rows(form, space, space) for form, space in zip(forms, self.spaces, strict=True)]

    def from_continuous(self, degree: int, by_cell: bool) -> Mat | None:
        """Return multigrid's prolongation: the interpolation of continuous functions into the last block.

        Return None if that block holds just those functions.

        Args:
            degree: That of the continuous functions.
            by_cell: Whether to map to one value a cell instead, as a reconstruction's unknowns are.
        """
        space = self.spaces[-1]
        if by_cell:
            space = fem.functionspace(self.scalar.mesh, ("DG", 0))
        if self.assembler.domain.dimension == 1 and self.blocks[-1].on_facets:
            return None
        continuous = basix.ufl.element("Lagrange", space.mesh.basix_cell(), degree)
        if continuous == space.ufl_element():
            return None
        coarse = self._space(space.mesh, continuous)
        comm = self.assembler.comm
        return from_rows(comm, interpolation(comm, coarse, space), owned_size(coarse))

    def vertices(self, block: int) -> Array:
        """Return the domain's vertices of each cell of a block's mesh, one cell a row.

        Args:
            block: The block's number. The cells of a block on facets are the domain's facets.
        """
        domain = self.assembler.domain
        on_facets = self.blocks[block].on_facets
        dimension = domain.dimension - 1 if on_facets else domain.dimension
        count = len(basix.topology(domain.cell_type)[dimension][0])
        vertices = domain.connectivity(dimension, 0).array.reshape(-1, count)
        if not on_facets:
            return vertices
        cells = np.arange(len(vertices), dtype=np.int32)
        return vertices[self._entity_maps[block].sub_topology_to_topology(cells, inverse=False)]


def as_vector_field(flux: fem.Function) -> fem.Function:
    """Return a flux as a vector-valued Lagrange function, which, unlike a mixed one, DOLFINx can evaluate and write."""
    mixed = flux.function_space
    (dimension,) = flux.ufl_shape
    component = mixed.ufl_element().sub_elements[0]
    space = fem.functionspace(mixed.mesh, ("DG", component.degree, (dimension,)))
    basis = component.tabulate(0, space.element.interpolation_points)[0]
    coefficients = flux.x.array[mixed.dofmap.list].reshape(-1, component.dim)
    result = fem.Function(space, name=flux.name)
    values = (coefficients @ basis.T).reshape(-1, dimension, component.dim)
    result.x.array.reshape(-1, dimension)[space.dofmap.list] = values.transpose(0, 2, 1)
    return result


def _all_facets(domain: Domain) -> Array:
    """Return the numbers of the owned and ghost facets."""
    return np.arange(domain.cell_facets.max(initial=-1) + 1, dtype=np.int32)


def _is_zero(value: Expr | float) -> bool:
    return isinstance(ufl.as_ufl(value), ufl.classes.Zero)
