"""The kinds of value that a problem's keys take, as pydantic types."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from dcp.errors import InputError, located, suggestion
from dcp.problem.algebra import COORDINATES, NORMALS, TIME, Node, Number
from dcp.problem.expressions import Scope

_PLACE_AND_TIME = (*COORDINATES, TIME)
_PETSC_VIEWER = re.compile(r"view|monitor|converged_r", re.IGNORECASE)
_PETSC_REFUSED = re.compile(r"python|dll|debugger|matlab|(?<![a-z])file|dump|save|write|tmpdir|ooc_prefix")


@dataclass(frozen=True)
class Context:
    """What reading a value needs from the rest of the problem."""

    scope: Scope
    folder: Path


@dataclass(frozen=True)
class Auto:
    """A datum that is derived from the exact solution."""


@dataclass(frozen=True)
class ByRegion:
    """One datum for each region of cells; "rest" covers the cells that no other names."""

    pieces: tuple[tuple[str, "Datum"], ...]


@dataclass(frozen=True)
class DataFile:
    """A column of a CSV file of points, or an array of a VTU file."""

    path: Path
    name: str | None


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
type Places = tuple[tuple[float, ...], ...] | DataFile | PointGroup


def _datum(source: Any, context: Context, variables: tuple[str, ...], rank: int) -> Datum:
    """Read a datum that has at most `rank` indices."""
    if isinstance(source, list):
        if not rank:
            raise InputError("expected one value here, not a list.")
        if not 1 <= len(source) <= 3:
            raise InputError(f"a list has one entry for each space dimension, not {len(source)}.")
        return tuple(_datum(entry, context, variables, rank - 1) for entry in source)
    if isinstance(source, Mapping):
        table = {str(key).lower(): value for key, value in source.items()}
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


def _by_region(source: Mapping[Any, Any], read: Callable[[Any], Datum]) -> ByRegion:
    pieces = []
    for region, piece in source.items():
        with located(str(region)):
            pieces.append((str(region), read(piece)))
    return ByRegion(tuple(pieces))


def _is_auto(source: Any) -> bool:
    return isinstance(source, str) and source.strip().lower() == "auto"


def _names_data_file(source: Any) -> bool:
    return isinstance(source, str) and source.lower().endswith((".csv", ".vtu", ".pvtu"))


def _data_file(table: Mapping[str, Any], context: Context) -> DataFile:
    keys = ("file", "column", "array")
    for key, value in table.items():
        if key not in keys:
            raise InputError(f'unknown key "{key}" beside "file".{suggestion(key, keys)}')
        if not isinstance(value, str | Path if key == "file" else str):
            raise InputError(f"{key} must be text in quotes.")
    if "column" in table and "array" in table:
        raise InputError("give either column or array.")
    return DataFile(resolve(table["file"], context.folder), table.get("column", table.get("array")))


def resolve(name: str | Path, folder: Path) -> Path:
    """Return the file that a problem in `folder` names, with either kind of slash."""
    if not str(name).strip() or re.search(r"[\x00-\x1f]", str(name)):
        raise InputError(f"{str(name)!r:.80} is not a file's name. Write a path with / in place of \\.")
    return folder / str(name).replace("\\", "/")


def field(*variables: str, rank: int = 0, auto: bool = False) -> PlainValidator:
    """Return the validator of a field that may use the coordinates, the time and `variables`."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return _datum(source, _context(info), _PLACE_AND_TIME + variables, rank)

    return PlainValidator(read)


def field_or_list(auto: bool = False) -> PlainValidator:
    """Return the validator of an observation's datum: a field, or a list with one number for each point."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if isinstance(source, list):
            return tuple(Number(_real(entry, info)) for entry in source)
        return Auto() if auto and _is_auto(source) else _datum(source, _context(info), _PLACE_AND_TIME + NORMALS, 0)

    return PlainValidator(read)


def bound(infinity: float) -> PlainValidator:
    """Return the validator of a bound, for which `infinity` means none."""

    def read(source: Any, info: ValidationInfo) -> Datum | None:
        if isinstance(source, float) and source == infinity:
            return None
        return _datum(source, _context(info), _PLACE_AND_TIME + NORMALS, 0)

    return PlainValidator(read)


def term(*variables: str, auto: bool = False) -> PlainValidator:
    """Return the validator of a cost term: an expression, or a function from the UFL variable to the integrand."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return Given(source) if callable(source) else _context(info).scope.parse(source, _PLACE_AND_TIME + variables)

    return PlainValidator(read)


def nonlinear(*variables: str) -> PlainValidator:
    """Return the validator of a nonlinear term of the state equation: a `term`, or one for each region."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if isinstance(source, Mapping) and source and "file" not in source:
            return _by_region(source, lambda piece: read(piece, info))
        if isinstance(source, Mapping | list) or _is_auto(source):
            raise InputError('expected an expression in the state, such as "state^3".')
        return Given(source) if callable(source) else _context(info).scope.parse(source, _PLACE_AND_TIME + variables)

    return PlainValidator(read)


def _context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


def _real(source: Any, info: ValidationInfo) -> float:
    node = _context(info).scope.parse(source)
    assert isinstance(node, Number)
    return node.value


def _whole(source: Any, info: ValidationInfo) -> int:
    value = _real(source, info)
    if not math.isclose(value, round(value), rel_tol=1e-12):
        raise InputError(f"must be a whole number, not {value:g}.")
    return round(value)


def _listed(source: Any) -> list[Any]:
    return source if isinstance(source, list) else [source]


def _region_names(source: Any) -> tuple[str, ...]:
    names = _listed(source)
    if not names or any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise InputError("expected a region's name or number, or a list of them.")
    return tuple(map(str, names))


def _places(source: Any, info: ValidationInfo) -> Places:
    if isinstance(source, Mapping):
        table = {str(key).lower(): value for key, value in source.items()}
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


def _place(source: Any, info: ValidationInfo) -> Places:
    return PointGroup(source) if isinstance(source, str) else _places([source], info)


def _name(source: Any) -> str:
    """Names become keys of result.json and parts of files' names."""
    if not re.fullmatch(r"[\w-]{1,60}", str(source)):
        raise InputError("a name here is made of up to 60 letters, digits, underscores and hyphens.")
    return str(source)


def _region(source: Any, info: ValidationInfo) -> Node | tuple[str, ...]:
    return _context(info).scope.condition(source) if isinstance(source, str) else _region_names(source)


def _path(source: Any, info: ValidationInfo) -> Path:
    if not isinstance(source, str | Path):
        raise InputError("expected a file's name in quotes.")
    return resolve(source, _context(info).folder)


def _error_rule(source: Any, info: ValidationInfo) -> Any:
    named = isinstance(source, str) and source.strip().lower() == "edge-midpoints"
    return "edge-midpoints" if named else _whole(source, info)


def _petsc_options(source: Any) -> dict[str, bool | int | float | str]:
    """PETSc can load Python modules and libraries, and write files. A problem file must do neither."""
    if not isinstance(source, dict):
        raise InputError("expected a table.")
    for key, value in source.items():
        if not re.fullmatch(r"-?[A-Za-z]\w{0,200}", key, re.ASCII):
            raise InputError(f'"{key:.60}" is not the name of an option.')
        if not isinstance(value, int | float | str):
            raise InputError(f"{key}: expected a number, a word in quotes, true or false.")
        word = value.lower() if isinstance(value, str) else ""
        viewer = _PETSC_VIEWER.search(key) and word not in ("", "ascii")
        if viewer or _PETSC_REFUSED.search(f"{key.lower()} {word}") or not re.fullmatch(r"[\w.,+-]*", word):
            raise InputError(
                f"{key}: a problem file cannot make PETSc load code or use files. "
                "Set this option in the environment variable PETSC_OPTIONS."
            )
    switches = [key for key, value in source.items() if _PETSC_VIEWER.search(key) and isinstance(value, bool)]
    others = {key: value for key, value in source.items() if key not in switches}
    return others | {key: "" for key in switches if source[key]}  # given "true", PETSc prints nothing


Real = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_whole)]
File = Annotated[Path, PlainValidator(_path)]
RegionNames = Annotated[tuple[str, ...], PlainValidator(_region_names)]
Name = Annotated[str, PlainValidator(_name)]
Points = Annotated[Any, PlainValidator(_places)]
Point = Annotated[Any, PlainValidator(_place)]
Region = Annotated[Any, PlainValidator(_region)]
"""A condition, or the names and numbers of the groups to join."""
ErrorRule = Annotated[int | str, PlainValidator(_error_rule)]
PetscOptions = Annotated[dict[str, Any], PlainValidator(_petsc_options)]
one_or_many = BeforeValidator(_listed)
any_case = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
