"""Assembling a bilinear form between discontinuous spaces straight into dense blocks.

DOLFINx finds a matrix's pattern unknown by unknown, and searches it for every entry. Here the pattern is that of the
cells. The form's kernels run as those of a linear form, whose dofmap says where each row of their tensors belongs.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import ufl
from basix.ufl import quadrature_element
from dolfinx import cpp, fem  # type: ignore[attr-defined]
from dolfinx.mesh import CellType, EntityMap
from mpi4py import MPI

from dcp.errors import InputError
from dcp.linalg.dense_blocks import Blocks, BlockSum, Places
from dcp.mesh.distribute import global_numbers
from dcp.parallel import Array, Comm, anywhere
from dcp.shortcuts import Shortcut

IN_BLOCKS = Shortcut("assemble in dense blocks")
_NUMBERS_PER_ENTITY = {fem.IntegralType.cell: 1, fem.IntegralType.exterior_facet: 2, fem.IntegralType.interior_facet: 4}
"""How many numbers name an entity: its cell, then its facet there, then the same for the other side."""


class _Batch(NamedTuple):
    """Some entities of one integral, of which no two have the same first cell."""

    form: fem.Form
    kind: fem.IntegralType
    kernel: int
    """The address of the C function that tabulates the integral's tensor."""
    entities: Array
    """A row of `_NUMBERS_PER_ENTITY` for each entity."""
    coefficients: Array
    """As DOLFINx packs them: a row for each side of each entity."""


def has_blocks(space: fem.FunctionSpace) -> bool:
    """Tell whether each unknown belongs to one cell of the space's mesh."""
    layout = space.dofmap.dof_layout
    return len(layout.entity_dofs(space.mesh.topology.dim, 0)) == layout.num_dofs


def assemble_blocks(
    comm: Comm, terms: list[fem.Form], spaces: tuple[fem.FunctionSpace, ...], maps: Mapping[ufl.Mesh, EntityMap]
) -> Blocks:
    """Return the owned rows of a sum of bilinear forms between discontinuous spaces. This is collective.

    Args:
        spaces: The test space and the trial space. Both must satisfy `has_blocks`.
        maps: From each submesh to the mesh that the forms are integrated over.

    Raises:
        ShortcutClosed: If this DOLFINx does not have the inner parts that are used here.
    """
    test, trial = spaces
    with IN_BLOCKS.tried(comm):
        batches = [batch for term in terms for batch in _batches(term)]
        numbers = [_block_numbers(space, maps.get(space.mesh.ufl_domain()), terms[0]) for space in spaces]
    test_numbers, trial_numbers = numbers
    places: list[Places] = []
    for batch in batches:
        rows = test_numbers[_supports(batch, test)]
        columns = trial_numbers[_supports(batch, trial)]
        places.append((rows[:, :, None], columns[:, None]))
    shape = test.dofmap.index_map.size_local, trial.dofmap.index_map.size_global
    total = BlockSum(comm, places, shape, (test.dofmap.list.shape[1], trial.dofmap.list.shape[1]))
    if anywhere(comm, total.data.size > np.iinfo(np.int32).max):
        raise InputError("a matrix has more entries on one rank than DOLFINx's indices can number. Start more ranks.")
    with IN_BLOCKS.tried(comm):
        for batch, batch_places in zip(batches, places, strict=True):
            add_tensors(batch, total.slots(batch_places), total.data)
    return total.finished()


def _batches(form: fem.Form) -> Iterator[_Batch]:
    """Yield the entities of each of the form's integrals, grouped by their facet's number in the first cell."""
    code = form.ufcx_form
    ffi = form.module.ffi  # type: ignore[union-attr]
    packed = fem.pack_coefficients(form)
    for kind, count in _NUMBERS_PER_ENTITY.items():
        for i in range(form.num_integrals(kind, 0)):
            integral = code.form_integrals[code.form_integral_offsets[kind.value] + i]
            kernel = int(ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            entities = form._cpp_object.domains(kind, i).reshape(-1, count)
            values = packed[kind, i]  # type: ignore[call-overload]
            if kind == fem.IntegralType.cell:
                facets = np.zeros(len(entities), int)
            else:
                facets = entities[:, 1]
            for facet in np.flatnonzero(np.bincount(facets)):
                chosen = np.flatnonzero(facets == facet)
                coefficients = values
                if values.size:
                    coefficients = values.reshape(len(entities), -1)[chosen].reshape(-1, values.shape[1])
                yield _Batch(form, kind, kernel, entities[chosen], coefficients)


def _block_numbers(space: fem.FunctionSpace, to_parent: EntityMap | None, form: fem.Form) -> Array:
    """Return the global number of the space's block on each cell, or each facet, of the forms' mesh.

    Args:
        to_parent: From the space's submesh to the forms' mesh; None if the space is on no submesh.
        form: Any of the forms. Only its mesh is used.
    """
    dofs = space.dofmap.list
    numbers = global_numbers(space.dofmap.index_map)[dofs[:, 0]] // dofs.shape[1]
    if to_parent is None or form.mesh is space.mesh._cpp_object:
        return numbers
    parents = to_parent.sub_topology_to_topology(np.arange(len(dofs), dtype=np.int32), inverse=False)
    table = np.full(parents.max(initial=-1) + 1, -1)
    table[parents] = numbers
    return table


def _supports(batch: _Batch, space: fem.FunctionSpace) -> Array:
    """Return the cell, or the facet, on which the space's functions live, for each side of each entity."""
    cells = batch.entities[:, ::2]
    topology = batch.form.mesh.topology
    if space.mesh.topology.dim == topology.dim:
        return cells
    facets = topology.connectivity(topology.dim, topology.dim - 1)
    return facets.array[facets.offsets[cells] + batch.entities[:, 1::2]]


def add_tensors(batch: _Batch, slots: Array, data: Array) -> None:
    """Run a batch's kernel, and add its tensors to a matrix's blocks.

    On an inner facet the first cell takes the whole tensor, and DOLFINx adds zeros for the second.

    Args:
        slots: The blocks that the tensors go to, in the shape (entity, test side, trial side).
        data: All the matrix's blocks.
    """
    space = _space_of_entries(batch, slots, data.shape)
    linear = cpp.fem.Form_float64(
        [space],
        {batch.kind: [(0, batch.kernel, batch.entities.ravel(), np.empty(0, np.int8))]},
        [],
        [],
        batch.form._cpp_object.needs_facet_permutations,
        [],
        batch.form.mesh,
    )
    constants = fem.pack_constants(batch.form)
    coefficients = {(batch.kind, 0): batch.coefficients}
    fem.assemble_vector(data.reshape(-1), fem.Form(linear), constants, coefficients)  # type: ignore[arg-type, call-arg]


def _space_of_entries(batch: _Batch, slots: Array, shape: tuple[int, ...]) -> "cpp.fem.FunctionSpace_float64":
    """Return a function space whose coefficients are the entries of a matrix's blocks.

    Each row of a block is one of its nodes, and a cell's nodes are the rows that its tensor adds to.

    Args:
        slots: The blocks that the tensors go to, in the shape (entity, test side, trial side).
        shape: The number of the matrix's blocks, and the height and width of one.
    """
    mesh = batch.form.mesh
    count, height, width = shape
    cells = mesh.topology.index_map(mesh.topology.dim)
    rows = height * slots.astype(np.int32)[:, :, None] + np.arange(height, dtype=np.int32)[:, None]
    nodes = np.zeros((cells.size_local + cells.num_ghosts, rows[0].size), np.int32)
    nodes[batch.entities[:, 0]] = rows.reshape(len(rows), -1)

    element, layout = _element_of_entries(mesh.topology.cell_type, nodes.shape[1], width)
    index_map = cpp.common.IndexMap(MPI.COMM_SELF, count * height)
    dofmap = cpp.fem.DofMap(layout, index_map, width, cpp.graph.AdjacencyList_int32(nodes), width)
    return cpp.fem.FunctionSpace_float64(mesh, element, dofmap)


@functools.cache
def _element_of_entries(
    cell_type: CellType, nodes: int, width: int
) -> tuple["cpp.fem.FiniteElement_float64", "cpp.fem.ElementDofLayout"]:
    """Return an element with so many nodes in a cell and `width` coefficients at each, and its layout."""
    points = np.zeros((nodes, cpp.mesh.cell_dim(cell_type)))  # only their number matters
    described = quadrature_element(cell_type.name, (width,), points=points, weights=np.ones(nodes))
    element = fem.finiteelement(cell_type, described, np.float64)._cpp_object
    return element, cpp.fem.create_element_dof_layout(element, [])
