"""Interpolating data that are no formula: callables, measured values, and UFL on another mesh."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import basix
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem

from dcp.assembly.compile_cache import Constant
from dcp.errors import InputError, warn
from dcp.forms.equation import Expr
from dcp.linalg.communicators import make_room
from dcp.measured.curves import Curves
from dcp.measured.lengths import scale_mismatch
from dcp.mesh.domain import Domain
from dcp.parallel import Array, collectively, largest
from dcp.problem.values import DataFile

if TYPE_CHECKING:
    from dcp.measured.measurements import Measurements

COVERED = 1e-6
"""A file's data cover a point that is no further from them than this share of the domain's size."""
_PADDING = 1e-8
"""A point that is within this share of the domain's size of another mesh's cell counts as lying in that cell."""


class Where(NamedTuple):
    """Where a datum is needed: in some cells and, if it is a boundary datum, on some of their facets."""

    cells: Array
    facets: Array | None = None

    def within(self, domain: Domain, cells: Array) -> "Where":
        """Return what lies in, or at, the cells of a mask."""
        if self.facets is None:
            return Where(self.cells & cells)
        return Where(self.cells & cells, self.facets & cells[domain.boundary_pairs[:, 0]])


def _inner_space(domain: Domain, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return discontinuous polynomials whose nodes lie within the cells."""
    make_room(domain.comm)
    if degree == 0:
        variant = basix.LagrangeVariant.unset
    elif domain.simplex and domain.dimension > 1:
        variant = basix.LagrangeVariant.gl_centroid
    else:
        variant = basix.LagrangeVariant.gl_warped
    return fem.functionspace(domain.mesh, element("DG", domain.cell_type, degree, variant, shape=shape or None))


def from_callable(values: Callable[[Array], Any], domain: Domain, degree: int) -> fem.Function:
    """Interpolate a Python function at points within the cells, so that a jump along facets stays sharp.

    Args:
        values: Takes points in the shape (3, n). It returns one number for all, or an array whose last axis has the
            length n.
        degree: That of the discontinuous polynomials.
    """
    scalar = _inner_space(domain, degree, ())
    points = scalar.tabulate_dof_coordinates().T
    with collectively(domain.comm):
        try:
            sampled = np.asarray(values(points), dtype=float)
        except Exception as error:
            raise InputError(f"the callable failed on points of shape {points.shape}: {error!r}.") from error
        if sampled.ndim and sampled.shape[-1] != points.shape[1]:
            raise InputError(f"the callable must return one value for each column of x, not the shape {sampled.shape}.")
    shape = sampled.shape[:-1]
    space = scalar
    if shape:
        space = _inner_space(domain, degree, shape)
    result = fem.Function(space)
    result.x.array[:] = np.moveaxis(np.broadcast_to(sampled, (*shape, points.shape[1])), -1, 0).ravel()
    return result


def curves_in(
    source: DataFile, domain: Domain, end: float | None, count: int = 1, names: list[str] | None = None
) -> Curves | None:
    """Return the curves of a file that has times and no coordinates; None for any other file.

    Args:
        end: The problem's end time. A steady problem has None, and no curves.
        count: The number of points that each take a curve, unless all share one.
        names: The names of those points, by which the file's columns are matched with them.
    """
    if end is None:
        return None
    from dcp.measured.loggers.logs import check_times, read_curves

    with collectively(domain.comm):
        curves = read_curves(source.path, source.name, domain.dimension, count, names, source.options)
        if curves is not None and not source.are_samples:
            check_times(curves, source.path, source.options, end)
    return curves


def from_file(source: DataFile, domain: Domain, degree: int, where: Where, timed: bool) -> fem.Function:
    """Interpolate a file's values at the mesh's nodes, or its cell values at the cells' midpoints.

    Args:
        degree: That of the Lagrange elements, unless the file has a value for each cell.
        where: Where the datum is needed. A warning is given if the file does not cover that.
        timed: Whether the problem is in time.
    """
    from dcp.measured.measurements import read_measurements

    with collectively(domain.comm):
        data = read_measurements(source.path, source.name, domain.dimension, timed, source.options)
    make_room(domain.comm)
    scalar = ("DG", 0) if data.by_cell else ("Lagrange", degree)
    space = fem.functionspace(domain.mesh, scalar)
    points = space.tabulate_dof_coordinates()[:, : domain.dimension]
    with collectively(domain.comm):
        values, distances = data.at(points)
    if where.facets is None or data.by_cell:
        needed = space.dofmap.list[where.cells]
    else:
        needed = fem.locate_dofs_topological(space, domain.dimension - 1, np.unique(domain.boundary[where.facets]))
    _warn_of_poor_cover(source.path.name, data, domain, largest(domain.comm, distances[needed]))
    if values.ndim > 1:
        space = fem.functionspace(domain.mesh, (*scalar, values.shape[1:]))
    result = fem.Function(space)
    result.x.array[:] = values.ravel()
    return result


def _warn_of_poor_cover(name: str, data: "Measurements", domain: Domain, gap: float) -> None:
    """Warn of a file's data that do not cover the domain, or that seem to be in another unit of length.

    Args:
        name: The file's name.
        gap: The largest distance from the data to a node that needs them.
    """
    mismatch = scale_mismatch(data.sides, np.ptp(domain.extent, axis=0), data.unit)
    if gap > COVERED * domain.size:
        hint = f" They {mismatch}" if mismatch else ""
        warn(
            f"the data in {name} do not cover the domain: it reaches up to {gap:.3g} beyond them. "
            f"The nearest value is used there.{hint}"
        )
    elif mismatch and np.linalg.norm(data.sides) > domain.size:  # small data may be meant for a small region
        warn(f"the data in {name} {mismatch}")


def rebased(expression: Expr, domain: Domain) -> Expr:
    """Return the user's UFL on this domain, which may be a refinement of the mesh that it was written for."""
    if ufl.algorithms.extract_arguments(expression):
        raise InputError("a datum cannot hold a trial or test function.")
    here = domain.mesh.ufl_domain()
    changes = {}
    for terminal in sorted(ufl.algorithms.extract_type(expression, ufl.classes.Terminal), key=_order):
        if all(other is here for other in ufl.domain.extract_domains(terminal)):
            continue
        if isinstance(terminal, fem.Function):
            changes[terminal] = _moved(terminal, domain)
        elif isinstance(terminal, fem.Constant):
            changes[terminal] = Constant(domain.mesh, terminal.value)
        elif isinstance(terminal, ufl.classes.GeometricQuantity):
            changes[terminal] = type(terminal)(here)
        else:
            raise InputError(f"{terminal} has no value. Use a dolfinx.fem.Function or Constant.")
        if changes[terminal].ufl_shape != terminal.ufl_shape:
            raise InputError("this expression belongs to a mesh of another dimension.")
    if not changes:
        return expression
    return ufl.replace(expression, changes)


def _order(terminal: Expr) -> tuple[str, int]:
    """Return a key that sorts UFL's terminals alike on every rank, as moving a function is collective."""
    number = terminal.count() if hasattr(terminal, "count") else 0
    return type(terminal).__name__, number


def _moved(source: fem.Function, domain: Domain) -> fem.Function:
    """Interpolate another mesh's function within this domain's cells. That is exact if the meshes are nested."""
    result = fem.Function(_inner_space(domain, source.ufl_element().embedded_superdegree, source.ufl_shape))
    cells = np.arange(domain.local_cells, dtype=np.int32)
    owners = fem.create_interpolation_data(result.function_space, source.function_space, cells, _PADDING * domain.size)
    if domain.comm.allreduce(int(np.sum(np.asarray(owners.src_owner) < 0))):
        raise InputError("this Function lives on another mesh, which does not cover the problem's.")
    result.interpolate_nonmatching(source, cells, owners)
    result.x.scatter_forward()
    return result
