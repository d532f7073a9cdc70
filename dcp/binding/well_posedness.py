"""Finding the cause when data are not finite, or leave the state undetermined."""

import numpy as np
import ufl
from dolfinx import la
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcp.assembly.assembler import Assembler
from dcp.binding.coefficients import Coefficients, is_constant
from dcp.binding.problem_data import Data
from dcp.binding.layout import Rule
from dcp.errors import InputError, place
from dcp.parallel import anywhere, first


def blame_not_finite(data: Data, assembler: Assembler, rules: list[Rule]) -> InputError:
    """Return the error for an assembled value that is not finite, naming the datum at fault."""
    for key, (value, measure) in data.given.items():
        for rule in () if is_constant(value) else rules:
            size = ufl.inner(value, value)
            faults = assembler.by_cell({key: ufl.conditional(size < 1e308, 0, 1) * measure(rule)})[key]
            if (point := first(assembler.comm, assembler.domain.midpoints[np.flatnonzero(faults)])) is not None:
                return InputError(f"{key}: this is not a finite number near {place(point)}.")
    if data.exact is not None:
        return InputError('exact: the "auto" data that follow from it are not finite. Is it twice differentiable?')
    return InputError("the data overflow, or a derivative of control_reference is not finite.")


def check_anchored(data: Data, assembler: Assembler, coefficients: Coefficients) -> None:
    """Refuse a connected part of the mesh on which the state is determined only up to a constant."""
    domain, parts = assembler.domain, data.parts
    if not anywhere(domain.comm, ~parts.dirichlet) or not anywhere(domain.comm, coefficients.reaction == 0):
        return
    anchored = la.vector(domain.mesh.topology.index_map(domain.dimension))
    anchored.array[: domain.owned_cells] = coefficients.reaction
    anchored.array[domain.boundary_pairs[parts.dirichlet, 0]] = 1
    robin = sum(abs(side.robin) * parts.ds(2, side.number) for side in data.sides if side.robin is not None)
    anchored.array[: domain.owned_cells] += assembler.by_cell({"robin": robin})["robin"]
    cells, facets = np.nonzero(domain.neighbours >= 0)
    links = sparse.coo_array(
        (np.ones(len(cells)), (cells, domain.neighbours[cells, facets])), (domain.local_cells,) * 2
    )
    component = connected_components(links, directed=False)[1] if domain.local_cells else np.empty(0, dtype=int)
    while True:
        anchored.scatter_forward()
        reached = np.isin(component, component[anchored.array != 0])
        if not anywhere(domain.comm, (reached & (anchored.array == 0))[: domain.owned_cells]):
            break
        anchored.array[:] = reached
    if (
        point := first(domain.comm, domain.corners(np.flatnonzero(~reached[: domain.owned_cells])[:1]).mean(axis=1))
    ) is not None:
        part = (
            f"a detached part of the mesh, around {place(point)}, has" if anywhere(domain.comm, reached) else "it has"
        )
        raise InputError(
            f"the state equation is singular: {part} only Neumann conditions and no reaction, so the state is "
            "fixed only up to a constant. Add a reaction, a robin coefficient or a Dirichlet part."
        )
