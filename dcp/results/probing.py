"""A result's fields at given points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcp.errors import InputError, place
from dcp.parallel import Array, Comm, anywhere, collectively, maxima, minima
from dcp.progress import report_pass
from dcp.results.contents import Summary, controls_of, grids_by_name, is_final, kind_of, pointwise_observations
from dcp.results.fields import Fields
from dcp.results.grid_search import GridSearch, Places
from dcp.results.moments import Moment, grid_at, moment_at

_ROUND_OFF = 1e-14
"""In a message, a coordinate below this share of the mesh's size is written as 0."""


def probe(summary: Summary, fields: Fields, points: ArrayLike, allow_outside: bool, time: Any) -> dict[str, Array]:
    """Return a result's fields at points, by name. This is collective.

    Args:
        points: The coordinates, with a row for each point. They must be the same on all ranks.
        allow_outside: Give NaN at a point outside the mesh, which is otherwise refused.
        time: One time, or None for the end. With a list of times, each array has a row for each.
    """
    several_times = isinstance(time, list | tuple | range) or np.ndim(time) > 0
    times = time if several_times else [time]
    with collectively(fields.comm):
        moments = [moment_at(fields.times, each) for each in times]
        if not moments:
            raise InputError("time: the list is empty.")
    if anywhere(fields.comm, moments != fields.comm.bcast(moments)):
        raise InputError("time: it differs from rank to rank. Give every rank the same.")
    probes = _Probes(summary, fields, _checked_points(fields.comm, points, summary["dimension"]))
    if not allow_outside:
        probes.refuse_outside(moments[0])
    if not several_times:
        return probes.values(moments[0])
    rows = []
    for moment in moments:
        rows.append(probes.values(moment))
        report_pass("Probing", len(rows), len(moments))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Probes:
    """Points that are looked for once in each grid. Each rank evaluates its own share, so all calls are collective."""

    def __init__(self, summary: Summary, fields: Fields, points: Array) -> None:
        self.fields = fields
        self.points = points
        self.level = summary["levels"][-1]
        self._summary = summary
        self.dimension = summary["dimension"]
        nodes = fields.grid("state").points[:, : self.dimension]
        self.lower = minima(fields.comm, nodes.min(axis=0, initial=np.inf))
        self.upper = maxima(fields.comm, nodes.max(axis=0, initial=-np.inf))
        self.extent = float(np.linalg.norm(self.upper - self.lower))
        self._found: dict[str, tuple[GridSearch, Places]] = {}
        """Where the points lie in each grid that has been searched."""

    def _evaluate(self, moment: Moment, name: str, *arrays: str) -> list[Array]:
        """Return some arrays of a grid at the points. They are NaN at points outside that grid.

        Args:
            name: The grid's name.
            arrays: The names of its point arrays to evaluate.
        """
        grid = grid_at(self.fields, name, moment)
        if name not in self._found:
            search = GridSearch(grid, self.dimension, self.extent, self.fields.comm)
            self._found[name] = (search, search.holding(self.points))
        search, places = self._found[name]
        return [search.interpolated(grid.point_data[array], places, len(self.points)) for array in arrays]

    def refuse_outside(self, moment: Moment) -> None:
        """Raise an InputError if a point lies outside the mesh."""
        (state,) = self._evaluate(moment, "state", "state")
        outside = self.points[np.isnan(state)]
        if not len(outside):
            return
        lower = np.where(np.abs(self.lower) < _ROUND_OFF * self.extent, 0, self.lower)
        upper = np.where(np.abs(self.upper) < _ROUND_OFF * self.extent, 0, self.upper)
        others = ""
        if len(outside) > 1:
            others = f" ({len(outside)} of the {len(self.points)} points do)"
        raise InputError(
            f"the point {place(outside[0])} lies outside the mesh{others}. "
            f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
        )

    def values(self, moment: Moment) -> dict[str, Array]:
        """Return all fields at the points, by name."""
        state, target_in_cells = self._evaluate(moment, "state", "state", "target")
        target = self._target(moment, target_in_cells)
        (adjoint,) = self._evaluate(moment, "adjoint", "adjoint")
        values = {"state": state, "adjoint": adjoint, "target": target, "misfit": state - target}
        if "flux" in self.fields.grid_names():
            (flux,) = self._evaluate(moment, "flux", "flux")
            values["flux"] = flux.reshape(len(state), -1)[:, : self.dimension]
        grids = grids_by_name(self.level)
        for name in controls_of(self.level):
            (control,) = self._evaluate(moment, grids[f"controls.{name}"], "control")
            if kind_of(self._summary, name) == "parameter":  # its grid is one cell, and it holds in all
                control = np.where(np.isnan(state), np.nan, controls_of(self.level)[name]["value"])
            key = name if name == "control" else f"controls.{name}"
            values[key] = control
        return values

    def _target(self, moment: Moment, target_in_cells: Array) -> Array:
        """Return one target at each point, from all pointwise observations.

        Where several meet, a sensor goes before a boundary and a boundary before cells, and within a kind the first
        observation wins. At the end time, the final target fills the gaps.
        """
        target = target_in_cells
        times = self.fields.times
        at_end = times is not None and moment.value_in(times) == times[-1]
        kinds = pointwise_observations(self.level)
        finals = [name for name in kinds if is_final(self.level, name)]
        if at_end:
            for name in finals:
                (final,) = self._evaluate(moment, f"observations.{name}", "target")
                target = np.where(np.isnan(target), final, target)
        for kind in ("boundary", "points"):
            for name in reversed(kinds):
                if kinds[name] == kind and name not in finals:
                    (narrower,) = self._evaluate(moment, f"observations.{name}", "target")
                    target = np.where(np.isnan(narrower), target, narrower)
        return target


def _checked_points(comm: Comm, points: ArrayLike, dimension: int) -> Array:
    """Return the points, one a row. A flat list is one point, or in 1D several."""
    with collectively(comm):
        coordinates = "coordinates" if dimension > 1 else "coordinate"
        wanted = f"expected one or more points with {dimension} {coordinates} each"
        try:
            rows = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"points: {wanted}, as in {[[0.5] * dimension]}.") from None
        if rows.ndim < 2:
            shape = (-1, 1) if dimension == 1 else (1, -1)
            rows = rows.reshape(shape)
        if rows.ndim != 2 or rows.shape[1] != dimension or not len(rows):
            raise InputError(f"points: {wanted}, not an array of shape {np.shape(points)}.")
        faulty = rows[~np.isfinite(rows).all(axis=1)]
        if len(faulty):
            raise InputError(f"points: the coordinates of {place(faulty[0])} are not finite.")
    if anywhere(comm, not np.array_equal(rows, comm.bcast(rows))):
        raise InputError("points: they differ from rank to rank. Give every rank the same points.")
    return rows
