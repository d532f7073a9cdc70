"""A control problem: its tables as the user gave them, and as dcp understands them."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w
from pydantic import ValidationError

from dcp.errors import InputError, located, suggestion
from dcp.markup import as_html
from dcp.problem.expressions import Scope
from dcp.problem.overrides import changed
from dcp.problem.schema import METHOD_OPTIONS, Settings
from dcp.problem.validation import Document, explain, normalized, plain
from dcp.problem.values import Context, resolve

if TYPE_CHECKING:
    from dcp.forms.method import Method


class Problem:
    """An optimal control problem. It never changes; `replace` gives a changed copy.

    Args:
        mesh: A `dolfinx.mesh.Mesh`, or the [mesh] table as a dictionary.
        cell_tags: The `MeshTags` of that mesh's cells. Their values are regions, and `regions` can name them.
        facet_tags: The same for its facets.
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
        comm: Any = None,
        name: str = "problem",
        **tables: Any,
    ) -> None:
        own_mesh = mesh if hasattr(mesh, "topology") else None
        if own_mesh is None and (cell_tags is not None or facet_tags is not None):
            raise InputError("cell_tags and facet_tags need a dolfinx mesh as `mesh`.")
        document = tables if mesh is None else {"mesh": mesh if own_mesh is None else {}, **tables}
        self._define(document, name, Path.cwd(), comm, (own_mesh, cell_tags, facet_tags))

    @classmethod
    def _from_document(cls, document: Document, name: str, folder: Path, comm: Any, label: str) -> "Problem":
        problem = cls.__new__(cls)
        problem._define(document, name, folder, comm, (None, None, None), label)
        return problem

    def _define(
        self, document: Document, name: str, folder: Path, comm: Any, own: tuple[Any, ...], label: str | None = None
    ) -> None:
        self.name = name = str(name)
        self._label = label or name
        self._folder, self._comm, self._own = folder, comm, own
        self._trusted: Path | None = None
        with located(self._label):
            self._document = normalized(plain(document), Settings)
            self._settings = self._validated()
            self._method = self._method_class()

    def _validated(self) -> Settings:
        tables = [self._document.get(section, {}) for section in ("parameters", "definitions")]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError("parameters and definitions must be tables.")
        try:
            settings = Settings.model_validate(self._document, context=Context(Scope(*tables), self._folder))
        except ValidationError as error:
            raise InputError(explain(error)) from None
        if self._own[0] is None and settings.mesh.shape is None and settings.mesh.file is None:
            raise InputError('mesh: give a shape, such as shape = "rectangle", or a file.')
        return settings

    def _method_class(self) -> type["Method"]:
        from dcp.forms import methods

        known, table, norm = methods(), self._settings.method, self._settings.cost.norm
        able = [name for name, method in known.items() if norm in method.norms]
        name = table.name or able[0]
        if name not in known:
            hint = suggestion(name, known) or f" The methods are: {', '.join(known)}."
            raise InputError(f'method.name: unknown method "{name}".{hint}')
        if name not in able:
            raise InputError(
                f'cost.norm: {name} cannot offer the norm "{norm}", which needs a state and a control '
                f'that are continuous. Use the method {" or ".join(able)}, or norm = "l2".'
            )
        for option in sorted(table.model_fields_set.intersection(METHOD_OPTIONS).difference(known[name].options)):
            takers = " and ".join(other for other, method in known.items() if option in method.options)
            raise InputError(f"method.{option}: this is an option of {takers}, not of {name}.")
        return known[name]

    @property
    def title(self) -> str:
        return self._settings.title or self.name

    def replace(self, settings: Mapping[str, Any] | None = None, /, **options: Any) -> "Problem":
        """Return a copy with other settings.

        Args:
            settings: Values by dotted key, as in `{"cost.alpha": 1e-3}`; a key without a dot is a parameter.
                None removes a key.
            options: `method`, `degree`, `n`, `mesh` (a file, relative to the working directory), or parameters.
        """
        own = None if options.get("mesh") is not None else self._own
        with located(self._label):
            document = changed(self._document, settings or {}, options, self._method.name)
        problem = Problem.__new__(Problem)
        problem._define(document, self.name, self._folder, self._comm, own or (None, None, None), self._label)
        problem._trusted = self._trusted if own else Path(options["mesh"]).absolute()
        return problem

    def to_toml(self, folder: str | Path | None = None) -> str:
        """Return the problem as a file to be saved in `folder`. Objects of a Python program appear by name only."""
        document = portable(self._document, self._folder, Path(folder or Path.cwd()).absolute())
        document["method"] = {**document.get("method", {}), "name": self._method.name}
        return tomli_w.dumps(document)

    def __repr__(self) -> str:
        return f"<dcp.Problem {self.name}: {self._settings.control.kind} control, {self._method.name}>"

    def _repr_html_(self) -> str:
        rows = _by_dotted_key(tomllib.loads(self.to_toml()))
        return as_html([], [row for row in rows if row[0] != "title"], caption=self.title, align="left")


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
    names_file = keys == ("mesh", "tags") or keys[-1].lower() == "file"
    if names_file and keys[0] not in ("parameters", "definitions", "regions", "solver"):
        path = resolve(value, old)  # a link keeps its own name, as the suffix tells the format
        return os.path.relpath(Path(os.path.realpath(path.parent), path.name), os.path.realpath(new))
    return value if isinstance(value, str | int | float) else f"<{type(value).__name__}>"
