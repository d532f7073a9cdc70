"""The kinds of value that a problem's keys take, as pydantic types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from dcp.errors import InputError, located, suggestion
from dcp.problem.algebra import COORDINATES, NORMALS, Node, Number
from dcp.problem.expressions import Scope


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


@dataclass(frozen=True, eq=False)
class Given:
    """A UFL expression, a `Function` or a callable from the user's program."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Given) and other.value is self.value


type Datum = Node | Auto | ByRegion | DataFile | Given | tuple[Datum, ...]


def _datum(source: Any, context: Context, variables: tuple[str, ...], rank: int) -> Datum:
    """Read a datum that has at most `rank` indices."""
    if isinstance(source, np.ndarray):
        source = source.tolist()
    if isinstance(source, list | tuple):
        if not rank:
            raise InputError("expected one value here, not a list.")
        return tuple(_datum(entry, context, variables, rank - 1) for entry in source)
    if isinstance(source, Mapping):
        table = {str(key).lower(): value for key, value in source.items()}
        if "file" in table:
            return _data_file(table, context)
        if not source:
            raise InputError("this table is empty.")
        pieces = []
        for region, piece in source.items():
            with located(str(region)):
                pieces.append((str(region), _datum(piece, context, variables, rank)))
        return ByRegion(tuple(pieces))
    if callable(source):  # as every UFL expression is
        return Given(source)
    if _is_auto(source):
        raise InputError('this key cannot be "auto".')
    return context.scope.parse(source, variables)


def _is_auto(source: Any) -> bool:
    return isinstance(source, str) and source.strip().lower() == "auto"


def _data_file(table: Mapping[str, Any], context: Context) -> DataFile:
    keys = ("file", "column", "array")
    for key, value in table.items():
        if key not in keys:
            raise InputError(f'unknown key "{key}" beside "file".{suggestion(key, keys)}')
        if not isinstance(value, str | Path):
            raise InputError(f"{key} must be text in quotes.")
    return DataFile(resolve(table["file"], context.folder), table.get("column", table.get("array")))


def resolve(name: str | Path, folder: Path) -> Path:
    """Return the file that a problem in `folder` names, with either kind of slash."""
    return folder / str(name).replace("\\", "/")


def field(*variables: str, rank: int = 0, auto: bool = False) -> PlainValidator:
    """Return the validator of a field that may use the coordinates and `variables`."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return _datum(source, _context(info), COORDINATES + variables, rank)

    return PlainValidator(read)


def bound(infinity: float) -> PlainValidator:
    """Return the validator of a bound, for which `infinity` means none."""

    def read(source: Any, info: ValidationInfo) -> Datum | None:
        if isinstance(source, float) and source == infinity:
            return None
        return _datum(source, _context(info), COORDINATES + NORMALS, 0)

    return PlainValidator(read)


def term(*variables: str, auto: bool = False) -> PlainValidator:
    """Return the validator of a cost term: an expression, or a function from the UFL variable to the integrand."""

    def read(source: Any, info: ValidationInfo) -> Datum:
        if auto and _is_auto(source):
            return Auto()
        return Given(source) if callable(source) else _context(info).scope.parse(source, COORDINATES + variables)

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
    return list(source) if isinstance(source, list | tuple | np.ndarray) else [source]


def _region_names(source: Any) -> tuple[str, ...]:
    names = _listed(source)
    if not names or any(isinstance(name, bool) or not isinstance(name, str | int | np.integer) for name in names):
        raise InputError("expected a region's name or number, or a list of them.")
    return tuple(map(str, names))


def _region(source: Any, info: ValidationInfo) -> Node | tuple[str, ...]:
    return _context(info).scope.condition(source) if isinstance(source, str) else _region_names(source)


def _path(source: Any, info: ValidationInfo) -> Path:
    if not isinstance(source, str | Path):
        raise InputError("expected a file's name in quotes.")
    return resolve(source, _context(info).folder)


def _error_rule(source: Any, info: ValidationInfo) -> Any:
    return source if source == "edge-midpoints" else _whole(source, info)


Real = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_whole)]
File = Annotated[Path, PlainValidator(_path)]
RegionNames = Annotated[tuple[str, ...], PlainValidator(_region_names)]
Region = Annotated[Any, PlainValidator(_region)]
"""A condition, or the names and numbers of the groups to join."""
ErrorRule = Annotated[int | str, PlainValidator(_error_rule)]
one_or_many = BeforeValidator(_listed)
any_case = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
