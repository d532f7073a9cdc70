"""A result's fields at given points."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcp.errors import InputError, place
from dcp.parallel import Array, Comm, anywhere, collectively, maxima, minima
from dcp.progress import announce
from dcp.results.contents import Summary, controls_of, grids_by_name, is_final, observation_kinds
from dcp.results.grid_search import GridSearch, Places
from dcp.results.moments import Moment, grid_at, moment_at
from dcp.results.storage.folder import Fields


def probe(summary: Summary, fields: Fields, points: ArrayLike, allow_outside: bool, time: Any) -> dict[str, Array]:
    """Return what `Result.probe` does."""
    several = isinstance(time, list | tuple | range) or np.ndim(time) > 0
    with collectively(fields.comm):
        if not (moments := [moment_at(fields.times, each) for each in (time if several else [time])]):
            raise InputError("time: the list is empty.")
    if anywhere(fields.comm, moments != fields.comm.bcast(moments)):
        raise InputError("time: it differs from rank to rank. Give every rank the same.")
    probes = _Probes(summary, fields, _checked(fields.comm, points, summary["dimension"]))
    if not allow_outside:
        probes.refuse_outside(moments[0])
    if not several:
        return probes.values(moments[0])
    rows = []
    for moment in moments:
        rows.append(probes.values(moment))
        announce("Probing", len(rows), len(moments))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Probes:
    """Points that are looked for once in each grid. Each rank evaluates its own share."""

    def __init__(self, summary: Summary, fields: Fields, points: Array) -> None:
        self.fields, self.points, self.level = fields, points, summary["levels"][-1]
        self.dimension = summary["dimension"]
        nodes = fields.grid("state").points[:, : self.dimension]
        self.lower = minima(fields.comm, nodes.min(axis=0, initial=np.inf))
        self.upper = maxima(fields.comm, nodes.max(axis=0, initial=-np.inf))
        self.extent = float(np.linalg.norm(self.upper - self.lower))
        self._found: dict[str, tuple[GridSearch, Places]] = {}

    def _evaluated(self, moment: Moment, name: str, *arrays: str) -> list[Array]:
        grid = grid_at(self.fields, name, moment)
        if name not in self._found:
            search = GridSearch(grid, self.dimension, self.extent, self.fields.comm)
            self._found[name] = search, search.holding(self.points)
        search, places = self._found[name]
        return [search.interpolated(grid.point_data[array], places, len(self.points)) for array in arrays]

    def refuse_outside(self, moment: Moment) -> None:
        if len(outside := self.points[np.isnan(self._evaluated(moment, "state", "state")[0])]):
            lower, upper = (np.where(np.abs(end) < 1e-14 * self.extent, 0, end) for end in (self.lower, self.upper))
            others = f" ({len(outside)} of the {len(self.points)} points do)" * (len(outside) > 1)
            raise InputError(
                f"the point {place(outside[0])} lies outside the mesh{others}. "
                f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
            )

    def values(self, moment: Moment) -> dict[str, Array]:
        """Return all fields at the points, by name."""
        evaluated = partial(self._evaluated, moment)
        y, target = evaluated("state", "state", "target")
        grids, kinds = grids_by_name(self.level), observation_kinds(self.level)
        ended = self.fields.times is not None and moment.of(self.fields.times) == self.fields.times[-1]
        for name in [name for name in kinds if is_final(self.level, name)]:
            del kinds[name]
            if ended:  # the final target fills the others' gaps
                target = np.where(np.isnan(target), evaluated(grids[f"observations.{name}"], "target")[0], target)
        for kind in ("boundary", "points"):  # where several meet, the first of the narrowest kind is shown
            for name in reversed([name for name in kinds if kinds[name] == kind]):
                (own,) = evaluated(grids[f"observations.{name}"], "target")
                target = np.where(np.isnan(own), target, own)
        values = {"state": y, "adjoint": evaluated("adjoint", "adjoint")[0], "target": target, "misfit": y - target}
        if "flux" in self.fields.grid_names():
            values["flux"] = evaluated("flux", "flux")[0].reshape(len(y), -1)[:, : self.dimension]
        for name in controls_of(self.level):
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
    if anywhere(comm, not np.array_equal(at, comm.bcast(at))):
        raise InputError("points: they differ from rank to rank. Give every rank the same points.")
    return at
