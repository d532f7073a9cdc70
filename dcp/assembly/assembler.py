"""Forms into numbers, vectors and matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, la
from scipy import sparse

from dcp.assembly.compile_cache import compile_form
from dcp.forms.equation import Form
from dcp.mesh.distribute import global_numbers
from dcp.mesh.domain import Domain
from dcp.parallel import Array
from dcp.linalg.matrices import Mat, Rows, from_rows, index_type


def owned_size(space: Any) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def function(space: Any, owned: Array, name: str = "f") -> Any:
    """Return the function with these owned values."""
    result = fem.Function(space, name=name)
    assign(result, owned)
    return result


def assign(target: Any, owned: Array) -> None:
    target.x.array[: len(owned)] = owned
    target.x.scatter_forward()


def vanishes(form: Form) -> bool:
    return not isinstance(form, ufl.Form) or all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())


class Assembler:
    """Assembles forms over one domain. `entity_maps` lead to the submeshes that their functions may live on."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.comm = domain, domain.comm
        self.entity_maps: list[Any] = []

    def compile(self, form: Form) -> Any:
        return compile_form(self.comm, form, self.entity_maps) if isinstance(form, ufl.Form) else form

    def scalar(self, form: Form) -> float:
        if not isinstance(form, fem.Form) and vanishes(form):
            return 0.0
        return self.comm.allreduce(float(fem.assemble_scalar(self.compile(form))))

    def vector(self, form: Form, space: Any) -> Array:
        """Return the owned entries."""
        if not isinstance(form, fem.Form) and vanishes(form):
            return np.zeros(owned_size(space))
        vector = fem.assemble_vector(self.compile(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: owned_size(space)]

    def rows(self, form: Form, test_space: Any, trial_space: Any) -> Rows:
        """Return the owned rows, without their zeros."""
        shape = (owned_size(test_space), trial_space.dofmap.index_map.size_global)
        if not isinstance(form, fem.Form) and vanishes(form):
            return sparse.csr_array(shape)
        matrix = fem.assemble_matrix(self.compile(form))
        matrix.scatter_reverse()
        index = index_type(self.comm, *shape, matrix.indptr[shape[0]])
        starts = matrix.indptr[: shape[0] + 1].astype(index)
        columns = matrix.indices[: starts[-1]]
        if self.comm.size > 1:
            columns = global_numbers(matrix.index_map(1)).astype(index)[columns]
        rows = sparse.csr_array((matrix.data[: starts[-1]].copy(), columns.copy(), starts), shape=shape)
        rows.eliminate_zeros()
        return rows

    def matrix(self, form: Form, test_space: Any, trial_space: Any) -> Mat:
        return from_rows(self.comm, self.rows(form, test_space, trial_space), owned_size(trial_space))

    def by_cell(self, functionals: Mapping[str, Form]) -> dict[str, Array]:
        """Return each functional's share on each owned cell. An interior facet gives half to either side."""
        domain = self.domain
        space = fem.functionspace(domain.mesh, element("DG", domain.cell_type, 0, shape=(len(functionals),)))
        marks, integrals = ufl.TestFunction(space), []
        for i, functional in enumerate(functionals.values()):
            for integral in () if vanishes(functional) else functional.integrals():
                mark = ufl.avg(marks[i]) if integral.integral_type() == "interior_facet" else marks[i]
                integrals.append(integral.reconstruct(integral.integrand() * mark))
        shares = self.vector(ufl.Form(integrals), space).reshape(-1, len(functionals))
        return dict(zip(functionals, shares[space.dofmap.list[: domain.owned_cells, 0]].T, strict=True))

    def nodal(self, expression: Any, space: Any, at_nodes: Any) -> Array:
        """Return an expression's values at the owned nodes that the measure `at_nodes` reaches, and NaN elsewhere.

        That measure's quadrature points are the nodes, so a load vector holds the values, each times a weight.
        """
        weights = self.node_weights(space, at_nodes)
        if isinstance(expression, fem.Constant | ufl.classes.Zero):
            return np.where(weights > 0, float(expression), np.nan)
        values = self.vector(expression * ufl.TestFunction(space) * at_nodes, space)
        return np.divide(values, weights, out=np.full(len(values), np.nan), where=weights > 0)

    def node_weights(self, space: Any, at_nodes: Any) -> Array:
        return self.vector(ufl.TestFunction(space) * at_nodes, space)


def drop_round_off(rows: Rows, noise: float) -> Rows:
    """Remove entries below `noise` times their row's largest. Factorisations pay for every stored entry."""
    counts = np.diff(rows.indptr)
    if rows.nnz:
        sizes = np.abs(rows.data)
        largest = np.maximum.reduceat(sizes, rows.indptr[:-1][counts > 0])
        rows.data[sizes < np.repeat(noise * largest, counts[counts > 0])] = 0
        rows.eliminate_zeros()
    return rows


def joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
