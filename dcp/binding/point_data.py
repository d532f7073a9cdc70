"""Data at points: sensors with their readings, and point sources."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dcp.assembly.points import LocatedPoints
from dcp.binding.clock import Clock
from dcp.binding.interpolated_data import curves_in
from dcp.errors import InputError, located, place, suggestion, warn
from dcp.measured.curves import Curves
from dcp.measured.limits import check_sensors
from dcp.mesh.domain import Domain
from dcp.parallel import Array, collectively
from dcp.problem.algebra import COORDINATES, NORMALS, TIME, Formula, Number, to_numpy
from dcp.problem.specification import ObservationSpec, Specification
from dcp.problem.values import Auto, DataFile, Datum, Given, Places, PointGroup


@dataclass
class Sensors:
    """An observation at points. Every rank has all of them. The target and the weight follow the clock."""

    spec: ObservationSpec
    located: LocatedPoints
    target: Array
    weight: Array
    names: list[str] | None
    target_moves: bool = False
    weight_moves: bool = False
    curves: Curves | None = None
    """The target's readings, if it comes from a log: a curve for each point, or one that all the points share."""


class PointSources(NamedTuple):
    """The state equation's sources at points. Every rank has all of them."""

    located: LocatedPoints
    strength: Array


class _Values(NamedTuple):
    """A datum at the points, as a function of the time."""

    at: Callable[[float], Array]
    moves: bool
    curves: Curves | None = None


def sensors_of(observation: ObservationSpec, spec: Specification, domain: Domain, clock: Clock) -> Sensors:
    """Return an observation's points on this mesh, with a target and a weight for each."""
    key, table, exact = observation.key, observation.table, spec.settings.exact
    with located(f"{key}.points"):
        points, readings, names = _places(table.points, domain, clock.end is not None)
        check_sensors(len(points), 1 if clock.grid is None else clock.grid.count)
        found = LocatedPoints(domain, points, names)
    with located(f"{key}.target"):
        if table.target is not None and isinstance(table.points, DataFile) and table.points.name is not None:
            raise InputError("the readings are in the file's column already. Give one of the two.")
        if table.target is not None:
            datum = exact.state if exact and isinstance(table.target, Auto) else table.target
            target = _over_time(datum, found, names, clock)
        elif readings is None:
            raise InputError("this is required, as the file has no column of readings.")
        elif isinstance(readings, Curves):
            from dcp.measured.loggers.logs import check_times

            assert clock.end is not None
            check_times(readings, table.points.path, table.points.options, clock.end)
            target = _Values(readings.at, moves=True, curves=readings)
        else:
            target = _Values(lambda _: np.asarray(readings), moves=False)
    with located(f"{key}.weight"):
        weight = _over_time(table.weight, found, names, clock)

    def targets() -> Array:
        with located(f"{key}.target"):
            return target.at(clock.time)

    def weights() -> Array:
        with located(f"{key}.weight"):
            values = weight.at(clock.time)
            if (values < 0).any():
                where = place(points[values.argmin()])
                raise InputError(f"this must not be negative, and is {values.min():g} at {where}.")
        return values

    sensors = Sensors(observation, found, targets(), weights(), names, target.moves, weight.moves, target.curves)
    if sensors.target_moves:
        clock.on_change(lambda: setattr(sensors, "target", targets()))
    if sensors.weight_moves:
        clock.on_change(lambda: setattr(sensors, "weight", weights()))
    return sensors


def _over_time(datum: Datum, found: LocatedPoints, names: list[str] | None, clock: Clock) -> _Values:
    """Return a datum at the points: a file's curves over time, or any field's values there."""
    count = len(found.points)
    if isinstance(datum, DataFile) and (curves := curves_in(datum, found.domain, clock.end, count, names)):
        return _Values(lambda time: np.broadcast_to(curves.at(time), count), moves=True, curves=curves)
    at = partial(_at_points, datum, found, clock.end is not None)
    if isinstance(datum, Formula) and TIME in datum.names:
        return _Values(lambda _: at(clock.time_for(datum)), moves=True)
    return _Values(at, moves=False)


def point_sources_of(spec: Specification, domain: Domain) -> PointSources | None:
    """Return the state's point sources on this mesh. Each point of a group gets the whole strength."""
    if not (tables := spec.settings.state.point_sources):
        return None
    with located("state.point_sources"):
        groups = [_places(table.at, domain)[0] for table in tables]
        strength = np.repeat([table.strength for table in tables], list(map(len, groups)))
        return PointSources(LocatedPoints(domain, np.concatenate(groups)), strength)


def _places(
    source: Places, domain: Domain, timed: bool = False
) -> tuple[Array, Array | Curves | None, list[str] | None]:
    """Return the coordinates, and the readings and the names if a file has them."""
    if isinstance(source, DataFile):
        from dcp.measured.sensors import read_sensors

        with collectively(domain.comm):
            sensors = read_sensors(source.path, source.name, domain.dimension, timed, source.options)
        return sensors
    if isinstance(source, PointGroup):
        groups = domain.regions.points
        if source.name not in groups:
            hint = f"{suggestion(source.name, groups)} This mesh has: {', '.join(groups) or 'none'}."
            raise InputError(f'no group of points named "{source.name}".{hint}')
        if np.isnan(groups[source.name]).any():
            raise InputError(f'a point of "{source.name}" lies outside the mesh, off its plane or line.')
        return groups[source.name], None, None
    for point in source:
        if len(point) != domain.dimension:
            example = f"[{', '.join(['0.5'] * domain.dimension)}]"
            raise InputError(
                f"the point {place(point)} does not fit this {domain.dimension}D mesh. Write each as in {example}, and "
                f"a list of them as in [{example}]."
            )
    return np.array(source), None, None


def _at_points(datum: Datum, found: LocatedPoints, timed: bool, time: float) -> Array:
    """Return a datum's value at each point."""
    points, domain = found.points, found.domain
    axes = COORDINATES[: domain.dimension]
    values: ArrayLike
    match datum:
        case tuple():
            if len(datum) != len(points):
                raise InputError(f"expected one value for each of the {len(points)} points, not {len(datum)}.")
            values = [entry.value for entry in datum if isinstance(entry, Number)]
        case Formula() if missing := sorted(datum.names.intersection(COORDINATES + NORMALS).difference(axes)):
            raise InputError(f'there is no "{missing[0]}" at a point of a {domain.dimension}D mesh.')
        case Number() | Formula():
            values = to_numpy(datum, dict(zip(axes, points.T, strict=True)) | {TIME: np.float64(time)})
        case DataFile():
            from dcp.measured.measurements import read_measurements

            with collectively(domain.comm):
                values, gaps = read_measurements(datum.path, datum.name, domain.dimension, timed, datum.options).at(
                    points
                )
            if gaps.max() > 1e-6 * domain.size:
                warn(f"the data in {datum.path.name} do not cover all points. The nearest value is used there.")
        case Given(value=value) if not isinstance(value, ufl.core.expr.Expr):
            values = value(np.pad(points, ((0, 0), (0, 3 - domain.dimension))).T)
        case _:
            raise InputError("at points this must be a number, a list, an expression, a file or a callable.")
    if np.shape(values) not in ((), (len(points),)):
        raise InputError(f"expected one value for each of the {len(points)} points, not the shape {np.shape(values)}.")
    result = np.broadcast_to(np.asarray(values, dtype=float), len(points))
    if not (finite := np.isfinite(result)).all():
        raise InputError(f"this is not a finite number at {place(points[finite.argmin()])}.")
    return result
