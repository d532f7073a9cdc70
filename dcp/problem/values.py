"""The kinds of value that a problem's keys take, and the pydantic validators that read them.

A `source` is a value as the user wrote it, in a problem file or in Python.
"""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, GetCoreSchemaHandler, PlainValidator, TypeAdapter, ValidationInfo

from dcp.errors import InputError, errors_located_at, suggestion
from dcp.problem.algebra import COORDINATES, NORMALS, STATE, TIME, UNKNOWN, Formula, Node, Number
from dcp.problem.expressions import Scope
from dcp.problem.file_options import NO_OPTIONS, OPTION_KEYS, FileOptions, read_file_options
from dcp.problem.petsc_options import read_petsc_options
from dcp.problem.text import resolve

if TYPE_CHECKING:
    from pydantic_core import CoreSchema

_PLACE_AND_TIME = (*COORDINATES, TIME)
_DATA_SUFFIXES = (".csv", ".xlsx", ".lvm", ".dat", ".vtu", ".pvtu")
_WHOLE_TOLERANCE = 1e-12
"""The relative round-off that is forgiven in an expression whose value must be a whole number."""


@dataclass(frozen=True)
class Context:
    """What reading a value needs from the rest of the problem: its names, and the folder that paths start from."""

    scope: Scope
    folder: Path


@dataclass(frozen=True)
class Auto:
    """A datum that is given as "auto", and is derived from the exact solution."""


@dataclass(frozen=True)
class ByRegion:
    """One datum for each region of cells; "rest" covers the cells that no other names."""

    pieces: tuple[tuple[str, "Datum"], ...]


@dataclass(frozen=True)
class DataFile:
    """A column of a table of points or of times, or an array of a VTU file."""

    path: Path
    name: str | None
    """The column's title or the array's name. None leaves the choice to the reader."""
    options: FileOptions = NO_OPTIONS
    are_samples: bool = False
    """Whether a log's readings count only at their own times, so that they need not cover the time span."""


@dataclass(frozen=True)
class PointGroup:
    """A group of points in the mesh's file."""

    name: str


@dataclass(frozen=True, eq=False)
class Given:
    """A UFL expression, a `Function` or a callable from the user's program."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Given) and other.value is self.value


type Datum = Node | Auto | ByRegion | DataFile | Given | tuple[Datum, ...]
"""A value that may vary in space and time. A tuple is a vector, a matrix of rows, or one number for each point."""
type Places = tuple[tuple[float, ...], ...] | DataFile | PointGroup
"""Some points: their coordinates, a file that lists them, or a group in the mesh's file."""


def formulas_in(datum: object) -> list[Formula]:
    """Return the formulas of a key's value, in all its regions and entries."""
    if isinstance(datum, ByRegion):
        return [formula for _, piece in datum.pieces for formula in formulas_in(piece)]
    if isinstance(datum, tuple):
        return [formula for entry in datum for formula in formulas_in(entry)]
    return [datum] if isinstance(datum, Formula) else []


def uses_the_state(datum: object) -> bool:
    """Tell whether a key's value is a datum that depends on the state, in any region or entry."""
    return any(STATE in formula.names for formula in formulas_in(datum))


def unknowns_in(datum: object) -> frozenset[str]:
    """Return the names of the controls that a key's value uses, in any region or entry."""
    return frozenset().union(*(formula.unknowns for formula in formulas_in(datum)))


class _Reader(PlainValidator):
    """A validator that alone decides a key's value, so that the key's type is only for readers and type checkers.

    Pydantic would build a serializer for each `Datum`. None is used, and they would double the schema's import time.
    """

    def __get_pydantic_core_schema__(self, source_type: object, handler: GetCoreSchemaHandler) -> "CoreSchema":
        return super().__get_pydantic_core_schema__(Any, handler)


def _datum(source: object, context: Context, variables: tuple[str, ...], rank: int) -> Datum:
    """Return the datum that a value describes.

    Args:
        source: The value as the user wrote it.
        context: The problem's names and folder.
        variables: The variables that an expression may use.
        rank: 0 for a scalar, 1 if the datum may be a vector, and 2 if it may be a matrix.
    """
    if isinstance(source, list):
        if not rank:
            raise InputError("expected one value here, not a list.")
        if not 1 <= len(source) <= 3:
            raise InputError(f"a list has one entry for each space dimension, not {len(source)}.")
        return tuple(_datum(entry, context, variables, rank - 1) for entry in source)
    if isinstance(source, Mapping):
        table = _with_lower_case_keys(source)
        if "file" in table:
            return _data_file(table, context)
        if not source:
            raise InputError("this table is empty.")
        return _by_region(source, lambda piece: _datum(piece, context, variables, rank))
    if callable(source):  # as every UFL expression is
        return Given(source)
    if _is_auto(source):
        raise InputError('this key cannot be "auto".')
    if _names_data_file(source):
        raise InputError(f'data from a file are given as {{ file = "{source:.200}" }}.')
    return context.scope.parse(source, variables)


def _by_region(source: Mapping[str, object], read: Callable[[object], Datum]) -> ByRegion:
    """Return the datum of a table that has a value for each region.

    Args:
        source: The values as the user wrote them, by the regions' names.
        read: Returns the datum of one such value.
    """
    pieces = []
    for region, piece in source.items():
        with errors_located_at(str(region)):
            pieces.append((str(region), read(piece)))
    return ByRegion(tuple(pieces))


def _with_lower_case_keys(table: Mapping[str, object]) -> dict[str, object]:
    return {str(key).lower(): value for key, value in table.items()}


def _is_auto(source: object) -> bool:
    return isinstance(source, str) and source.strip().lower() == "auto"


def _names_data_file(source: object) -> bool:
    return isinstance(source, str) and source.lower().endswith(_DATA_SUFFIXES)


def _data_file(table: Mapping[str, Any], context: Context) -> DataFile:
    """Return the datum of a table such as { file = "data.csv", column = "T" }, whose keys are in lower case."""
    keys = ("file", "column", "array", *OPTION_KEYS)
    for key in table:
        if key not in keys:
            raise InputError(f'unknown key "{key}" beside "file".{suggestion(key, keys)}')
    if not isinstance(table["file"], str | Path):
        raise InputError("file must be text in quotes.")
    for key in ("column", "array"):
        if not isinstance(table.get(key, ""), str):
            raise InputError(f"{key} must be text in quotes.")
    if "column" in table and "array" in table:
        raise InputError("give either column or array.")
    path = resolve(table["file"], context.folder)
    name = table.get("column", table.get("array"))
    return DataFile(path, name, read_file_options(table))


def field_validator_for(*variables: str, rank: int = 0, auto: bool = False) -> PlainValidator:
    """Return the validator of a field: a number, an expression, a file, a callable, or one of these for each region.

    Args:
        variables: What an expression may use beside the coordinates and the time.
        rank: 0 for a scalar, 1 if the field may be a vector, and 2 if it may be a matrix.
        auto: Whether the word "auto" is allowed, which derives the field from the exact solution.
    """

    def read(source: object, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return _datum(source, _context(info), _PLACE_AND_TIME + variables, rank)

    return _Reader(read)


def curve_validator() -> PlainValidator:
    """Return the validator of a datum without a place: a number, a file's curve, or an expression."""

    def read(source: object, info: ValidationInfo) -> Datum:
        is_file = isinstance(source, Mapping) and "file" in _with_lower_case_keys(source)
        if not is_file and (isinstance(source, Mapping) or callable(source)):
            raise InputError('expected a number, an expression in t, or a log such as { file = "power.csv" }.')
        return _datum(source, _context(info), (TIME, UNKNOWN), rank=0)

    return _Reader(read)


def field_or_list(*variables: str, auto: bool = False) -> PlainValidator:
    """Return the validator of an observation's datum: a field, or a list with one number for each point.

    Args:
        variables: What an expression may use beside the coordinates, the normal and the time.
        auto: Whether the word "auto" is allowed, which derives the field from the exact solution.
    """

    def read(source: object, info: ValidationInfo) -> Datum:
        if isinstance(source, list):
            return tuple(Number(_real(entry, info)) for entry in source)
        if auto and _is_auto(source):
            return Auto()
        return _datum(source, _context(info), _PLACE_AND_TIME + NORMALS + variables, rank=0)

    return _Reader(read)


def bound_validator(infinity: float) -> PlainValidator:
    """Return the validator of a lower or an upper bound. The value `infinity`, -inf or inf, means no bound."""

    def read(source: object, info: ValidationInfo) -> Datum | None:
        if isinstance(source, float) and source == infinity:
            return None
        return _datum(source, _context(info), _PLACE_AND_TIME + NORMALS, rank=0)

    return _Reader(read)


def term_validator(*variables: str, auto: bool = False) -> PlainValidator:
    """Return the validator of a cost term: an expression, or a function from the UFL variable to the integrand.

    Args:
        variables: What an expression may use beside the coordinates and the time, such as "state".
        auto: Whether the word "auto" is allowed, which derives the term from the exact solution.
    """

    def read(source: object, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return _expression(source, info, variables)

    return _Reader(read)


def nonlinear_validator(*variables: str) -> PlainValidator:
    """Return the validator of a nonlinear term of the state equation: a `term_validator`, or one for each region.

    Args:
        variables: What an expression may use beside the coordinates and the time, such as "state".
    """

    def read(source: object, info: ValidationInfo) -> Datum:
        if isinstance(source, Mapping) and source and "file" not in source:
            return _by_region(source, lambda piece: read(piece, info))
        if isinstance(source, Mapping | list) or _is_auto(source):
            raise InputError('expected an expression in the state, such as "state^3".')
        return _expression(source, info, variables)

    return _Reader(read)


def _expression(source: object, info: ValidationInfo, variables: tuple[str, ...]) -> Node | Given:
    """Return the tree of an expression that may also use `variables`, or a callable as it is."""
    if callable(source):
        return Given(source)
    return _context(info).scope.parse(source, _PLACE_AND_TIME + variables)


def _context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


def _real(source: object, info: ValidationInfo) -> float:
    """Return the value of a number, or of an expression in the parameters."""
    node = _context(info).scope.parse(source)
    assert isinstance(node, Number)
    return node.value


def _whole(source: object, info: ValidationInfo) -> int:
    """Return the value of a number or of an expression in the parameters, which must be a whole number."""
    value = _real(source, info)
    if not math.isclose(value, round(value), rel_tol=_WHOLE_TOLERANCE):
        raise InputError(f"must be a whole number, not {value:g}.")
    return round(value)


def _listed(source: object) -> list[object]:
    """Return a list as it is, and any other value as a list of one."""
    return source if isinstance(source, list) else [source]


def _region_names(source: object) -> tuple[str, ...]:
    names = _listed(source)
    if not names or any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise InputError("expected a region's name or number, or a list of them.")
    return tuple(map(str, names))


def _places(source: object, info: ValidationInfo) -> Places:
    """Return the points that a list of coordinates, a file or the name of a group gives."""
    if isinstance(source, Mapping):
        table = _with_lower_case_keys(source)
        if "file" not in table:
            raise InputError('points from a file are given as { file = "sensors.csv", column = "T" }.')
        return _data_file(table, _context(info))
    if _names_data_file(source):
        raise InputError(f'points from a file are given as {{ file = "{source:.200}" }}.')
    if not isinstance(source, list):
        return PointGroup(_region_names(source)[0])
    if not source:
        raise InputError("this list is empty. Give at least one point, as in [[0.2, 0.5]].")
    return tuple(tuple(_real(entry, info) for entry in _listed(point)) for point in source)


def _place(source: object, info: ValidationInfo) -> Places:
    """Return the one point that a list of coordinates gives, or the group of points that a text names."""
    if isinstance(source, str):
        return PointGroup(source)
    return _places([source], info)


def _name(source: object) -> str:
    """Return a name that is fit to be a key of result.json, and a part of a file's name."""
    if not re.fullmatch(r"[\w-]{1,60}", str(source)):
        raise InputError("a name here is made of up to 60 letters, digits, underscores and hyphens.")
    return str(source)


def _region(source: object, info: ValidationInfo) -> Node | tuple[str, ...]:
    """Return a region's definition: a condition on the coordinates if it is a text, and else the groups to join."""
    if isinstance(source, str):
        return _context(info).scope.condition(source)
    return _region_names(source)


def _path(source: object, info: ValidationInfo) -> Path:
    if not isinstance(source, str | Path):
        raise InputError("expected a file's name in quotes.")
    return resolve(source, _context(info).folder)


def _error_rule(source: object, info: ValidationInfo) -> int | str:
    """Return the quadrature rule for errors: a degree, or "edge-midpoints"."""
    if isinstance(source, str) and _lower_case(source) == "edge-midpoints":
        return "edge-midpoints"
    return _whole(source, info)


def _noise(source: object, info: ValidationInfo) -> float | str:
    """Return the size of the data's noise: a positive number, or "sigma" for that of each reading."""
    if isinstance(source, str) and _lower_case(source) == "sigma" and not _context(info).scope.has("sigma"):
        return "sigma"
    value = _real(source, info)
    if not value > 0:
        raise InputError(f"must be greater than 0, not {source!r:.60}.")
    return value


def _lower_case(source: object) -> object:
    """Return a text in lower case and without surrounding spaces, and any other value as it is."""
    if isinstance(source, str):
        return source.strip().lower()
    return source


def _alpha(value: float) -> float:
    """Return the weight of a control's cost. Refuse a negative one."""
    if value < 0:
        raise InputError(f"must be greater than 0, not {value:g}. For a constant it may be 0 too.")
    return value


def _knots(source: object, info: ValidationInfo) -> int | tuple[float, ...]:
    """Return a control's knots: their rising times from a list, or else their number."""
    if not isinstance(source, list | tuple):
        count = TypeAdapter[int](Whole).validate_python(source, context=info.context)
        if count < 2:
            raise InputError(f"a line needs at least 2 knots, not {count}. Give their number, or a list of times.")
        return count
    times = TypeAdapter(tuple[Real, ...]).validate_python(source, context=info.context)
    if len(times) < 2:
        raise InputError("a line needs at least 2 knots. For a control that does not change, set steady = true.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise InputError(f"the times must rise, but {later:.15g} follows {earlier:.15g}.")
    return times


Real = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_whole)]
File = Annotated[Path, PlainValidator(_path)]
RegionNames = Annotated[tuple[str, ...], PlainValidator(_region_names)]
Name = Annotated[str, PlainValidator(_name)]
Points = Annotated[Places | None, _Reader(_places)]
Point = Annotated[Places, _Reader(_place)]
Region = Annotated[Node | tuple[str, ...], _Reader(_region)]
"""A condition, or the names and numbers of the groups to join."""
ErrorRule = Annotated[int | str, PlainValidator(_error_rule)]
Alpha = Annotated[Real, AfterValidator(_alpha)]
Knots = Annotated[int | tuple[float, ...] | None, PlainValidator(_knots)]
Noise = Annotated[float | str, PlainValidator(_noise)]
PetscOptions = Annotated[dict[str, bool | int | float | str], PlainValidator(read_petsc_options)]
one_or_many = BeforeValidator(_listed)
any_case = BeforeValidator(_lower_case)
