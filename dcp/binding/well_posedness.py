"""Finding the cause when data are not finite, weigh negatively, or leave the state undetermined."""

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcp.assembly.assembler import Assembler
from dcp.assembly.quadrature import Rule
from dcp.binding.coefficients import Coefficients, is_constant
from dcp.binding.problem_data import ProblemData
from dcp.errors import InputError, place
from dcp.parallel import anywhere, first


def blame_not_finite(data: ProblemData, assembler: Assembler, rules: list[Rule]) -> InputError:
    """Return the error for an assembled value that is not finite, naming the datum at fault."""
    for key, (value, part) in data.given.items():
        for rule in () if is_constant(value) and not data.clock.moves(value) else rules:
            size = ufl.inner(value, value)
            faults = assembler.by_cell({key: ufl.conditional(size < 1e308, 0, 1) * part.measure(rule)})[key]
            if (point := first(assembler.comm, assembler.domain.midpoints[np.flatnonzero(faults)])) is not None:
                return InputError(f"{key}: this is not a finite number near {place(point)}.")
    if data.exact is not None:
        return InputError('exact: the "auto" data that follow from it are not finite. Is it twice differentiable?')
    return InputError("the data overflow, or a derivative of control_reference is not finite.")


def check_weights(data: ProblemData, assembler: Assembler, rule: Rule) -> None:
    """Refuse an observation whose weight is negative somewhere: the cost would then have no minimum."""
    for observation in filter(None, [*data.observations, data.final]):
        weight, key = observation.weight, observation.spec.key_of("weight")
        if isinstance(weight, fem.Constant | ufl.classes.Zero):
            if float(weight) < 0:
                raise InputError(f"{key}: this must not be negative, and is {float(weight):g}.")
            continue
        faults = assembler.by_cell({key: ufl.conditional(weight < 0, 1, 0) * observation.part.measure(rule)})[key]
        if (point := first(assembler.comm, assembler.domain.midpoints[np.flatnonzero(faults)])) is not None:
            raise InputError(f"{key}: this must not be negative, and is near {place(point)}.")


def check_anchored(data: ProblemData, assembler: Assembler, coefficients: Coefficients) -> None:
    """Refuse a connected part of the mesh on which the state is determined only up to a constant."""
    domain, dirichlet = assembler.domain, data.layout.dirichlet
    nonlinear = [term.part for term in data.nonlinear_terms]
    in_cells = not all(part.on_boundary for part in nonlinear)
    if dirichlet.whole or in_cells or not anywhere(domain.comm, coefficients.reaction == 0):
        return
    anchored = la.vector(domain.mesh.topology.index_map(domain.dimension))
    anchored.array[: domain.owned_cells] = coefficients.reaction
    anchored.array[domain.boundary_pairs[data.layout.union([dirichlet, *nonlinear]).mask, 0]] = 1
    robin = sum(abs(robin) * part.measure(2) for part, robin in data.neumann_parts)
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
