"""A result's fields at given points."""

import numpy as np
from numpy.typing import ArrayLike

from dcp.errors import InputError, place
from dcp.parallel import Array, Comm, collectively
from dcp.results.contents import Summary, controls_of, grids_by_name, observation_kinds
from dcp.results.folder import Fields
from dcp.results.grid_search import GridSearch


def probe(summary: Summary, fields: Fields, points: ArrayLike, allow_outside: bool) -> dict[str, Array]:
    """Return what `Result.probe` does. Each rank evaluates its own share of each grid."""
    comm, dimension, level = fields.comm, summary["dimension"], summary["levels"][-1]
    at, state = _checked(comm, points, dimension), fields.grid("state")
    nodes = state.points[:, :dimension]
    lower = np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    extent = float(np.linalg.norm(upper - lower))

    def evaluated(grid: str, *arrays: str) -> list[Array]:
        own = state if grid == "state" else fields.grid(grid)
        search = GridSearch(own, dimension, extent, comm)
        places = search.holding(at)
        return [search.values(array, places, len(at)) for array in arrays]

    y, target = evaluated("state", "state", "target")
    if not allow_outside and len(outside := at[np.isnan(y)]):
        lower, upper = (np.where(np.abs(end) < 1e-14 * extent, 0, end) for end in (lower, upper))
        others = f" ({len(outside)} of the {len(at)} points do)" * (len(outside) > 1)
        raise InputError(
            f"the point {place(outside[0])} lies outside the mesh{others}. "
            f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
        )
    grids, kinds = grids_by_name(level), observation_kinds(level)
    for kind in ("boundary", "points"):  # where several meet, the first of the narrowest kind is shown
        for name in reversed([name for name in kinds if kinds[name] == kind]):
            (own,) = evaluated(grids[f"observations.{name}"], "target")
            target = np.where(np.isnan(own), target, own)
    values = {"state": y, "adjoint": evaluated("adjoint", "adjoint")[0], "target": target, "misfit": y - target}
    if "flux" in fields.grid_names():
        values["flux"] = evaluated("flux", "flux")[0].reshape(len(at), -1)[:, :dimension]
    for name in controls_of(level):
        key = f"controls.{name}"
        values[name if name == "control" else key] = evaluated(grids[key], "control")[0]
    return values


def _checked(comm: Comm, points: ArrayLike, dimension: int) -> Array:
    """Return the points, one a row. A flat list is one point, or in 1D several."""
    with collectively(comm):
        wanted = f"expected one or more points with {dimension} coordinate{'s' * (dimension > 1)} each"
        try:
            at = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"points: {wanted}, as in {[[0.5] * dimension]}.") from None
        if at.ndim < 2:
            at = at.reshape(-1, 1) if dimension == 1 else at.reshape(1, -1)
        if at.ndim != 2 or at.shape[1] != dimension or not len(at):
            raise InputError(f"points: {wanted}, not an array of shape {np.shape(points)}.")
        if len(faulty := at[~np.isfinite(at).all(axis=1)]):
            raise InputError(f"points: the coordinates of {place(faulty[0])} are not finite.")
    if not all(np.array_equal(at, other) for other in comm.allgather(at)):
        raise InputError("points: they differ from rank to rank. Give every rank the same points.")
    return at
