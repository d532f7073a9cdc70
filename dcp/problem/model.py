"""A control problem: its tables as the user gave them, and as dcp understands them."""

import copy
import dataclasses
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import tomli_w
from pydantic import ValidationError

from dcp.errors import InputError, located
from dcp.markup import as_html
from dcp.problem.expressions import Scope, SizeOf, stand_in_sizes
from dcp.problem.method_choice import is_outdated, method_class, schema_for, without_own_options
from dcp.problem.overrides import changed
from dcp.problem.settings import Settings
from dcp.problem.specification import OwnMesh, Specification, controls_of, observations_of
from dcp.problem.validation import Document, explain, normalized, plain
from dcp.problem.values import Context, resolve

if TYPE_CHECKING:
    from dcp.parallel import Comm


class Problem:
    """An optimal control problem. It never changes; `replace` gives a changed copy.

    Args:
        mesh: A `dolfinx.mesh.Mesh`, or the [mesh] table as a dictionary.
        cell_tags: The `MeshTags` of that mesh's cells. Their values are regions, and `regions` can name them.
        facet_tags: The same for its facets.
        coordinates: "cylindrical" if that mesh's x is a radius.
        comm: The communicator to solve on. The default is the mesh's, or else `MPI.COMM_WORLD`.
        name: Names the result folder.
        tables: The other tables of a problem file, as dictionaries. A field may also be a UFL expression,
            a `Function`, or a callable of the points `x`, an array of shape (3, n).
    """

    def __init__(
        self,
        mesh: Any = None,
        *,
        cell_tags: Any = None,
        facet_tags: Any = None,
        coordinates: str | None = None,
        comm: "Comm | None" = None,
        name: str = "problem",
        **tables: Any,
    ) -> None:
        own = OwnMesh(mesh, cell_tags, facet_tags) if hasattr(mesh, "topology") else None
        if own is None and (cell_tags is not None or facet_tags is not None):
            raise InputError("cell_tags and facet_tags need a dolfinx mesh as `mesh`.")
        if own is not None:  # its coordinates are the one thing that a DOLFINx mesh does not tell
            mesh = {"coordinates": coordinates} if coordinates else {}
        elif coordinates is not None:
            raise InputError("coordinates: this is for a dolfinx mesh. Otherwise it is a key of the mesh's table.")
        document = tables if mesh is None else {"mesh": mesh, **tables}
        self._define(document, name, Path.cwd(), str(name), comm, own)

    def _define(
        self,
        document: Document,
        name: str,
        folder: Path,
        label: str,
        comm: "Comm | None",
        own_mesh: OwnMesh | None = None,
        trusted_file: Path | None = None,
        source: Path | None = None,
    ) -> Self:
        """Validate a document whose files lie in `folder`, and become its problem.

        Messages call it `label`. `source` is the file that the document was read from, if there is one.
        """
        self._source = source
        self.name, self._folder = str(name), folder
        with located(label):
            document = normalized(plain(document), Settings)
            self._document = normalized(document, schema := schema_for(document))
            scope = self._scope()
            settings = self._validated(schema, scope)
            self._uses_sizes = scope.uses_sizes
            if self._uses_sizes:
                _refuse_early_sizes(settings, self._validated(schema, self._scope(stand_in_sizes(2))))
            if own_mesh is None and settings.mesh.shape is None and settings.mesh.file is None:
                raise InputError('mesh: give a shape, such as shape = "rectangle", or a file.')
            self._spec = Specification(
                label=label,
                settings=settings,
                method=method_class(settings),
                controls=controls_of(settings),
                observations=observations_of(settings),
                comm=comm,
                own_mesh=own_mesh,
                trusted_file=trusted_file,
            )
        return self

    def _scope(self, size_of: SizeOf | None = None) -> Scope:
        tables = [self._document.get(section, {}) for section in ("parameters", "definitions")]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError("parameters and definitions must be tables.")
        return Scope(tables[0], tables[1], "time" in self._document, size_of)

    def _validated(self, schema: type[Settings], scope: Scope) -> Settings:
        try:
            return schema.model_validate(self._document, context=Context(scope, self._folder))
        except ValidationError as error:
            raise InputError(explain(error)) from None

    @property
    def title(self) -> str:
        return self._spec.settings.title or self.name

    def replace(self, settings: Mapping[str, Any] | None = None, /, **options: Any) -> "Problem":
        """Return a copy with other settings.

        Args:
            settings: Values by dotted key, as in `{"cost.alpha": 1e-3}`; a key without a dot is a parameter.
                None removes a key.
            options: `method`, `degree`, `n`, `mesh` (a file, relative to the working directory), or parameters.
        """
        spec, other_mesh = self._spec, options.get("mesh") is not None
        with located(spec.label):
            document = without_own_options(self._document, options.get("method"))
            document = changed(document, settings or {}, options, spec.method.name)
        own, trusted = (None, Path(options["mesh"]).absolute()) if other_mesh else (spec.own_mesh, spec.trusted_file)
        copied = Problem.__new__(Problem)
        return copied._define(document, self.name, self._folder, spec.label, spec.comm, own, trusted, self._source)

    def to_toml(self, folder: str | Path | None = None) -> str:
        """Return the problem as a file to be saved in `folder`. Objects of a Python program appear by name only."""
        document = portable(self._document, self._folder, Path(folder or Path.cwd()).absolute())
        document["method"] = {**document.get("method", {}), "name": self._spec.method.name}
        return tomli_w.dumps(document)

    def __repr__(self) -> str:
        kinds = [control.table.kind for control in self._spec.controls]
        controls = f"{kinds[0]} control" if len(kinds) == 1 else f"{len(kinds)} controls"
        return f"<dcp.Problem {self.name}: {controls}, {self._spec.method.name}>"

    def _repr_html_(self) -> str:
        rows = _by_dotted_key(tomllib.loads(self.to_toml()))
        return as_html([], [row for row in rows if row[0] != "title"], caption=self.title, align="left")


def spec_of(problem: Problem) -> Specification:
    """Return the problem as the rest of dcp reads it. This is no part of the public interface."""
    if is_outdated((old := problem._spec).method):  # as after a notebook's cell has run again
        problem._define(
            problem._document,
            problem.name,
            problem._folder,
            old.label,
            old.comm,
            old.own_mesh,
            old.trusted_file,
            problem._source,
        )
    return problem._spec


def with_sizes(problem: Problem, size_of: SizeOf) -> Problem:
    """Return the problem on one mesh: with that mesh's sizes of regions in the place of size(REGION).

    Until then, its specification holds stand-ins for all numbers that depend on those.
    """
    spec = spec_of(problem)
    if not problem._uses_sizes:
        return problem
    settings = problem._validated(type(spec.settings), problem._scope(size_of))
    _refuse_early_sizes(spec.settings, settings)
    controls, observations = controls_of(settings), observations_of(settings)
    derived = with_spec(
        problem, dataclasses.replace(spec, settings=settings, controls=controls, observations=observations)
    )
    derived._uses_sizes = False
    return derived


def _refuse_early_sizes(one: Settings, other: Settings) -> None:
    """Refuse size(REGION) in what is needed before there is a mesh. The settings are those for two sets of sizes."""

    def early(settings: Settings) -> dict[str, Any]:
        tables = {key: getattr(settings, key) for key in ("mesh", "regions", "time", "method", "solver", "adapt")}
        for key, _, table in settings.control_tables():
            tables |= {f"{key}.degree": table.degree, f"{key}.refine": table.refine}
        return tables

    others = early(other)
    for key, value in early(one).items():
        if value != others[key]:
            raise InputError(f"{key}: size(REGION) cannot be used here, as this is needed before there is a mesh.")


def with_spec(problem: Problem, spec: Specification) -> Problem:
    """Return an auxiliary problem that dcp has derived. It is not validated, and only `spec_of` sees the change."""
    derived = copy.copy(problem)
    derived._spec = spec
    return derived


def from_document(
    document: Document, name: str, source: Path, label: str, comm: "Comm | None", trusted_file: Path | None
) -> Problem:
    """Return the problem that was read from the file `source`."""
    problem = Problem.__new__(Problem)
    return problem._define(document, name, source.parent, label, comm, trusted_file=trusted_file, source=source)


def files_of(problem: Problem) -> list[Path]:
    """Return a problem's own file, if it has one, and the mesh and data files that it names."""
    named = list(named_files(problem._document, problem._folder))
    return named if problem._source is None else [problem._source, *named]


def named_files(value: Any, folder: Path, keys: tuple[str, ...] = ()) -> Iterator[Path]:
    """Yield the files that are named in `value`, which lies under `keys` in a document in `folder`."""
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from named_files(entry, folder, (*keys, key))
    elif isinstance(value, list):
        for entry in value:
            yield from named_files(entry, folder, keys)
    elif isinstance(value, str | Path) and names_file(keys):
        yield resolve(value, folder)


def names_file(keys: tuple[str, ...]) -> bool:
    """Tell whether the value under these keys of a document is a file's name."""
    if keys[0] in ("parameters", "definitions", "regions", "solver", "labels"):
        return False
    if keys[:-1] == ("exact", "controls"):  # the last key is a control's name
        return False
    return keys == ("mesh", "tags") or keys[-1].lower() == "file"


def _by_dotted_key(table: Document, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _by_dotted_key(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", str(value)


def portable(value: Any, old: Path, new: Path, keys: tuple[str, ...] = ()) -> Any:
    """Return `value`, which lies under `keys`, in TOML's types and with files named relative to `new`."""
    if isinstance(value, dict):
        return {key: portable(entry, old, new, (*keys, key)) for key, entry in value.items() if entry is not None}
    if isinstance(value, list):
        return [portable(entry, old, new, keys) for entry in value]
    if names_file(keys):
        path = resolve(value, old)  # a link keeps its own name, as the suffix tells the format
        return os.path.relpath(Path(os.path.realpath(path.parent), path.name), os.path.realpath(new))
    return value if isinstance(value, str | int | float) else f"<{type(value).__name__}>"
