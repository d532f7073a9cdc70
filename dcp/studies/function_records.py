"""DOLFINx functions as plain arrays, from which they can be made again. Each rank keeps its own share."""

import hashlib
import pickle
import weakref
from collections.abc import Mapping
from typing import NamedTuple, Self, cast

import numpy as np
import ufl
from dolfinx import cpp, fem, graph  # type: ignore[attr-defined]
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, create_geometry

from dcp.assembly.cut_space import CutSpace
from dcp.forms.method import discontinuous
from dcp.linalg.communicators import make_room
from dcp.mesh.distribute import global_numbers
from dcp.parallel import Array, Comm, anywhere

_meshes: weakref.WeakValueDictionary[object, Mesh] = weakref.WeakValueDictionary()
"""The meshes that were made again and are still in use, so that results on equal meshes share one."""
_latest: weakref.WeakValueDictionary[object, fem.Function] = weakref.WeakValueDictionary()
"""For each mesh and element, the function that was made last. A copy of it needs no new communicator."""


class _Numbering(NamedTuple):
    """The contents of a DOLFINx index map: the number of owned entities, and the ghosts with their owners' ranks."""

    owned: int
    ghosts: Array
    owners: Array

    @classmethod
    def of(cls, index_map: IndexMap) -> Self:
        return cls(index_map.size_local, np.array(index_map.ghosts), np.array(index_map.owners))

    def index_map(self, comm: Comm) -> IndexMap:
        return IndexMap(comm, self.owned, self.ghosts, self.owners, 1)


class _MeshRecord:
    """A mesh or a submesh, with the same cells on the same ranks in the same order. Making one is collective."""

    def __init__(self, comm: Comm, mesh: Mesh) -> None:
        topology = mesh.topology
        geometry = mesh.geometry
        self.comm = comm
        self.original = weakref.ref(mesh)
        self.cell_type = topology.cell_type
        self.coordinate_element = cast(ufl.Mesh, mesh.ufl_domain()).ufl_coordinate_element()
        self.vertices = _Numbering.of(topology.index_map(0))
        self.cells = _Numbering.of(topology.index_map(topology.dim))
        self.nodes = _Numbering.of(geometry.index_map())
        corners = cpp.mesh.cell_num_vertices(self.cell_type)
        self.cell_vertices = np.array(topology.connectivity(topology.dim, 0).array).reshape(-1, corners)
        self.cell_nodes = np.array(geometry.dofmaps[0])
        self.points = np.array(geometry.x[:, : geometry.dim])
        try:
            self.input_cells = np.array(topology.original_cell_index)
        except RuntimeError:  # a submesh has none
            self.input_cells = global_numbers(topology.index_map(topology.dim))
        self.input_nodes = np.array(geometry.input_global_indices)
        numberings = [self.vertices, self.cells, self.nodes]
        arrays = [self.cell_vertices, self.cell_nodes, self.points, self.input_cells, self.input_nodes]
        own_digest = hashlib.sha256(pickle.dumps([numberings, arrays])).digest()
        digest = hashlib.sha256(b"".join(comm.allgather(own_digest))).digest()
        self.key = (comm.py2f(), self.coordinate_element, digest)
        """Equal for equal meshes on the same ranks."""

    def mesh(self) -> Mesh:
        """Return the mesh itself or an equal one, if all ranks still have it, or else a new one."""
        for mesh in (self.original(), _meshes.get(self.key)):
            if not anywhere(self.comm, mesh is None):
                assert mesh is not None
                return mesh
        make_room(self.comm)
        mesh = self._rebuilt()
        _meshes[self.key] = mesh
        return mesh

    def _rebuilt(self) -> Mesh:
        """Make a DOLFINx mesh from the arrays, without partitioning or renumbering. This is collective."""
        connectivity = graph.adjacencylist(self.cell_vertices)._cpp_object
        vertices = self.vertices.index_map(self.comm)
        cells = self.cells.index_map(self.comm)
        topology = cpp.mesh.Topology(self.cell_type, vertices, cells, connectivity, self.input_cells)
        shape = fem.coordinate_element(self.coordinate_element.basix_element)  # type: ignore[call-arg]
        geometry = create_geometry(
            self.nodes.index_map(self.comm), self.cell_nodes, shape, self.points, self.input_nodes
        )
        return Mesh(cpp.mesh.Mesh_float64(self.comm, topology, geometry._cpp_object), ufl.Mesh(self.coordinate_element))


class _FunctionRecord(NamedTuple):
    """A function's values cell by cell, which do not depend on how a space numbers its unknowns."""

    name: str
    mesh: _MeshRecord
    element: ufl.AbstractFiniteElement
    values: Array

    def function(self, mesh: Mesh) -> fem.Function:
        """Return the function on a mesh that equals its own. This is collective."""
        key = (id(mesh), self.element)
        latest = _latest.get(key)
        if anywhere(self.mesh.comm, latest is None):
            make_room(self.mesh.comm)
            function = fem.Function(fem.functionspace(mesh, self.element))
        else:
            assert latest is not None
            function = latest.copy()
        function.name = self.name
        _by_unknown(function)[function.function_space.dofmap.list] = self.values
        function.x.scatter_forward()
        _latest[key] = function
        return function


def _by_unknown(function: fem.Function) -> Array:
    """Return a view of a function's coefficients, with a row for each number in its space's dofmap."""
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)


class FunctionRecords:
    """Some functions by name, held without any DOLFINx object. Making the records is collective.

    Args:
        comm: A communicator of the functions' ranks that outlives their meshes.
        functions: The functions to record. Those that are None are left out.
    """

    def __init__(self, comm: Comm, functions: Mapping[str, fem.Function | None]) -> None:
        meshes: dict[int, _MeshRecord] = {}
        self._records: dict[str, _FunctionRecord] = {}
        for key, function in functions.items():
            if function is None:
                continue
            space = function.function_space
            if id(space.mesh) not in meshes:
                meshes[id(space.mesh)] = _MeshRecord(comm, space.mesh)
            values = _by_unknown(function)[space.dofmap.list]
            element = space.ufl_element()
            if isinstance(space, CutSpace):  # the discontinuous functions hold it, with the same nodes in a cell
                element = discontinuous(space.mesh.ufl_cell(), element.degree)
            self._records[key] = _FunctionRecord(function.name, meshes[id(space.mesh)], element, values)

    def __contains__(self, key: str) -> bool:
        return key in self._records

    def functions(self) -> dict[str, fem.Function | None]:
        """Make the functions again. Those that shared a mesh share one again. This is collective."""
        meshes: dict[_MeshRecord, Mesh] = {}
        functions: dict[str, fem.Function | None] = {}
        for key, record in self._records.items():
            if record.mesh not in meshes:
                meshes[record.mesh] = record.mesh.mesh()
            functions[key] = record.function(meshes[record.mesh])
        return functions
