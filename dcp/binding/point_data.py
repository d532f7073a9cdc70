"""Data at points: where the points are, a datum's values there, and the point sources."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dcp.assembly.points import LocatedPoints
from dcp.binding.binder import Binder
from dcp.binding.clock import Clock
from dcp.binding.fitted_values import FittedValues
from dcp.binding.interpolated_data import COVERED, curves_in
from dcp.errors import InputError, errors_located_at, place, suggestion, warn
from dcp.measured.curves import Curves
from dcp.mesh.domain import Domain
from dcp.parallel import Array, collectively
from dcp.problem.algebra import COORDINATES, NORMALS, TIME, Formula, Number, to_numpy
from dcp.problem.specification import Specification
from dcp.problem.values import DataFile, Datum, Given, Places, PointGroup


class PointSources(NamedTuple):
    """The state equation's sources at points. Every rank has all of them."""

    located: LocatedPoints
    strength: Array
    """That of each point at the clock's time. It is changed in place as the clock moves and as unknowns change."""
    fitted: list[tuple[FittedValues, Array]]
    """Each strength that uses unknowns, with the mask of its points."""

    @property
    def given_strength(self) -> Array:
        """`strength`, with 0 where it uses unknowns."""
        return np.where(np.any([mask for _, mask in self.fitted], axis=0), 0.0, self.strength)


class PointValues(NamedTuple):
    """A datum at some points."""

    at: Callable[[float], Array]
    """Returns the value at each point, for a time."""
    moves: bool
    curves: Curves | None = None
    """The readings, if the datum is a log: a curve for each point, or one that all the points share."""


def values_at_points(datum: Datum, points: LocatedPoints, names: list[str] | None, clock: Clock) -> PointValues:
    """Return a datum at points: a file's curves over time, or any field's values there.

    Args:
        names: The points' names, by which a log's columns are matched with them.
    """
    count = len(points.points)
    if isinstance(datum, DataFile):
        curves = curves_in(datum, points.domain, clock.end, count, names)
        if curves is not None:
            return PointValues(lambda time: np.broadcast_to(curves.at(time), count), moves=True, curves=curves)
    at = partial(_evaluate, datum, points, clock.end is not None)
    if isinstance(datum, Formula) and TIME in datum.names:
        return PointValues(lambda _: at(clock.time_for(datum)), moves=True)
    return PointValues(at, moves=False)


def fitted_at_points(formula: Formula, points: LocatedPoints, binder: Binder) -> FittedValues:
    """Return a formula that uses unknowns, at points."""
    coordinates = _coordinates_for(formula, points.points, binder.domain)
    return FittedValues(formula, binder.unknowns, binder.clock, len(points.points), coordinates)


def _coordinates_for(datum: Number | Formula, points: Array, domain: Domain) -> dict[str, Array]:
    """Return the points' coordinates by their names. Refuse a formula that needs another, or the normal."""
    axes = COORDINATES[: domain.dimension]
    if isinstance(datum, Formula):
        missing = sorted(datum.names.intersection(COORDINATES + NORMALS).difference(axes))
        if missing:
            raise InputError(f'there is no "{missing[0]}" at a point of a {domain.dimension}D mesh.')
    return dict(zip(axes, points.T, strict=True))


def point_sources_of(spec: Specification, binder: Binder) -> PointSources | None:
    """Return the state's point sources on the binder's mesh. Each point of a group gets the whole strength."""
    tables = spec.settings.state.point_sources
    domain = binder.domain
    if not tables:
        return None
    with errors_located_at("state.point_sources"):
        groups = [read_places(table.at, domain)[0] for table in tables]
        strengths = [_strength_of(table.strength, binder) for table in tables]
        located = LocatedPoints(domain, np.concatenate(groups))
    counts = [len(group) for group in groups]
    owners = np.repeat(np.arange(len(counts)), counts)
    fitted = [(each, owners == i) for i, each in enumerate(strengths) if isinstance(each, FittedValues)]
    sources = PointSources(located, np.zeros(sum(counts)), fitted)

    def update() -> None:
        present = [each.values()[0] if isinstance(each, FittedValues) else each() for each in strengths]
        sources.strength[:] = np.repeat(present, counts)

    update()
    if fitted:
        binder.unknowns.on_change(update)
    if spec.settings.state.point_sources_move:
        binder.clock.on_change(update)
    return sources


def _strength_of(datum: Datum, binder: Binder) -> Callable[[], float] | FittedValues:
    """Return what gives a point source's strength at the clock's time. Refuse one that is not finite at a node."""
    clock = binder.clock
    if isinstance(datum, Number):
        return lambda: datum.value
    if isinstance(datum, DataFile):
        curves = curves_in(datum, binder.domain, clock.end)
        if curves is None:
            raise InputError("a strength from a file must be a log without coordinates, in a problem with [time].")
        binder.curve(datum, curves, instant=False)
        present = binder.samples[id(datum)]
        return lambda: float(present)
    assert isinstance(datum, Formula)
    if datum.unknowns:
        return FittedValues(datum, binder.unknowns, clock, 1, {})
    assert clock.grid is not None
    times = clock.grid.times
    faulty = ~np.isfinite(to_numpy(datum, {TIME: times}))
    if faulty.any():
        raise InputError(f"a strength is not a finite number at t = {times[faulty][0]:.4g}.")
    return lambda: float(to_numpy(datum, {TIME: np.float64(clock.time_for(datum))}))


def read_places(
    source: Places, domain: Domain, timed: bool = False
) -> tuple[Array, Array | Curves | None, list[str] | None]:
    """Return the coordinates of some points, and their readings and their names if a file has those.

    Args:
        timed: Whether the problem is in time, so that a file may hold a curve for each point.
    """
    if isinstance(source, DataFile):
        from dcp.measured.sensors import read_sensors

        with collectively(domain.comm):
            sensors = read_sensors(source.path, source.name, domain.dimension, timed, source.options)
        return sensors
    if isinstance(source, PointGroup):
        return _points_of_group(source.name, domain), None, None
    for point in source:
        if len(point) != domain.dimension:
            example = f"[{', '.join(['0.5'] * domain.dimension)}]"
            raise InputError(
                f"the point {place(point)} does not fit this {domain.dimension}D mesh. Write each as in {example}, and "
                f"a list of them as in [{example}]."
            )
    return np.array(source), None, None


def _points_of_group(name: str, domain: Domain) -> Array:
    """Return the coordinates of a group of points in the mesh's file."""
    groups = domain.regions.points
    if name not in groups:
        hint = f"{suggestion(name, groups)} This mesh has: {', '.join(groups) or 'none'}."
        raise InputError(f'no group of points named "{name}".{hint}')
    if np.isnan(groups[name]).any():
        raise InputError(f'a point of "{name}" lies outside the mesh, off its plane or line.')
    return groups[name]


def _evaluate(datum: Datum, located_points: LocatedPoints, timed: bool, time: float) -> Array:
    """Return a datum's value at each point. Refuse values that are too few, too many or not finite."""
    points = located_points.points
    values = _raw_values(datum, points, located_points.domain, timed, time)
    if np.shape(values) not in ((), (len(points),)):
        raise InputError(f"expected one value for each of the {len(points)} points, not the shape {np.shape(values)}.")
    result = np.broadcast_to(np.asarray(values, dtype=float), len(points))
    finite = np.isfinite(result)
    if not finite.all():
        raise InputError(f"this is not a finite number at {place(points[finite.argmin()])}.")
    return result


def _raw_values(datum: Datum, points: Array, domain: Domain, timed: bool, time: float) -> ArrayLike:
    """Return what a datum gives at points, unchecked. That may be one value for all.

    Args:
        points: Their coordinates, a row each.
        timed: Whether the problem is in time.
        time: The value of t in a formula.
    """
    if isinstance(datum, tuple):
        if len(datum) != len(points):
            raise InputError(f"expected one value for each of the {len(points)} points, not {len(datum)}.")
        return [entry.value for entry in datum if isinstance(entry, Number)]
    if isinstance(datum, Number | Formula):
        return to_numpy(datum, _coordinates_for(datum, points, domain) | {TIME: np.float64(time)})
    if isinstance(datum, DataFile):
        from dcp.measured.measurements import read_measurements

        with collectively(domain.comm):
            measurements = read_measurements(datum.path, datum.name, domain.dimension, timed, datum.options)
            values, gaps = measurements.at(points)
        if gaps.max() > COVERED * domain.size:
            warn(f"the data in {datum.path.name} do not cover all points. The nearest value is used there.")
        return values
    if isinstance(datum, Given) and not isinstance(datum.value, ufl.core.expr.Expr):
        return datum.value(np.pad(points, ((0, 0), (0, 3 - domain.dimension))).T)
    raise InputError("at points this must be a number, a list, an expression, a file or a callable.")
