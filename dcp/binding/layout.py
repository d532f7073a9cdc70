"""Where things are on one mesh: each control, each observation and each boundary condition."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dcp.assembly.measures import Part
from dcp.binding.control_kinds import KINDS
from dcp.errors import InputError, located, suggestion
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere, total
from dcp.problem.algebra import ZERO
from dcp.problem.schema import BoundaryTable
from dcp.problem.specification import ControlSpec, ObservationSpec, Specification

_DEFAULT = BoundaryTable.model_construct(dirichlet=ZERO)
_APART = "Give each kind an observation of its own."


class Condition(NamedTuple):
    """A boundary condition without a control."""

    name: str
    table: BoundaryTable
    part: Part

    @property
    def by_default(self) -> bool:
        """Whether it is the y = 0 that a boundary gets where the problem gives it no condition."""
        return self.table is _DEFAULT


class Layout:
    """The parts of the domain that a problem names. The conditions and the controls cover the boundary, less the axis.

    Args:
        control_cells: Masks that replace the regions of distributed controls, by the control's name.
    """

    def __init__(self, spec: Specification, domain: Domain, control_cells: Mapping[str, Array] | None = None) -> None:
        self.spec, self.domain, self.cells = spec, domain, Part(domain)
        self.axis = self._axis()
        """In cylindrical coordinates, the mask of the facets at the radius 0. They are no boundary of the body."""
        self.boundary = Part(domain, True, ~self.axis)
        self.named_sides: dict[str, Array] = {}
        """The masks of the boundary's conditions and controls, by their regions' names."""
        self.conditions = [self._condition(name) for name in spec.settings.boundary if name != "rest"]
        self.controls = self._controls(control_cells or {})
        self._refuse_overlaps()
        self._cover_the_rest()
        self.observations = list(map(self._observation, spec.observations))
        """Each observation's part, or None if it is at points."""
        with located("cost.region"):
            self.cost_region = self._observed(spec.settings.cost.region, None, prefer_cells=True)
        with located("state.bounded_region"):
            self.bounded_region = self._observed(
                spec.settings.state.bounded_region, None, prefer_cells=True, cure="Name only one kind."
            )
        self.fixed = self.union([each.part for each in self.conditions if each.table.dirichlet is not None])
        """The facets with a given Dirichlet value."""
        values = [
            part for each, part in zip(spec.controls, self.controls, strict=True) if KINDS[each.table.kind].is_value
        ]
        self.dirichlet = self.union([self.fixed, *values])
        """Those with a Dirichlet value, given or controlled."""

    def union(self, parts: list[Part]) -> Part:
        """Return the union of parts of the boundary."""
        return Part(self.domain, True, np.any([np.zeros_like(self.axis), *(part.mask for part in parts)], axis=0))

    def sides_in(self, mask: Array) -> list[str]:
        """Return the names of the mesh's own boundaries that lie wholly within these facets."""
        comm, regions = self.domain.comm, self.domain.regions
        own = {name: self.domain.members(name, True) for name in self.domain.names(True) if name not in regions.defined}
        return [name for name, part in own.items() if anywhere(comm, part) and not anywhere(comm, part & ~mask)]

    def _axis(self) -> Array:
        """Return the mask of the facets on the axis. Refuse a mesh that does not suit cylindrical coordinates."""
        domain = self.domain
        if not self.spec.cylindrical:
            return np.zeros(len(domain.boundary), dtype=bool)
        if domain.dimension == 3:
            raise InputError('mesh.coordinates: "cylindrical" needs a 1D or 2D mesh, whose x is the radius.')
        if (least := domain.extent[0, 0]) < -1e-10 * domain.size:
            raise InputError(
                f"mesh.coordinates: x is the radius, which cannot be negative, and the mesh reaches x = {least:.4g}. "
                "Mesh only the half with x ≥ 0."
            )
        return np.all(domain.boundary_corners[:, :, 0] <= 1e-10 * domain.size, axis=1)

    def _off_the_axis(self, mask: Array, may_be_empty: bool = False) -> Part:
        """Return the part of these boundary facets that has an area."""
        part = Part(self.domain, True, mask & ~self.axis)
        if part.empty and not may_be_empty:
            raise InputError("this lies on the axis, which has no area. The axis needs no condition.")
        return part

    def _named_side(self, name: str) -> Array:
        """Return the mask of a named boundary, and note that it is taken."""
        self.named_sides[name] = self.domain.facets([name])
        return self.named_sides[name]

    def _condition(self, name: str) -> Condition:
        table = self.spec.settings.boundary[name]
        insulated = table.dirichlet is table.nonlinearity is None and table.neumann == table.robin == ZERO
        with located(f"boundary.{name}"):
            return Condition(name, table, self._off_the_axis(self._named_side(name), may_be_empty=insulated))

    def _unnamed(self) -> Array:
        """Return the mask of the boundary facets that nothing has taken so far."""
        return ~np.any([self.axis, *self.named_sides.values()], axis=0)

    def _controls(self, control_cells: Mapping[str, Array]) -> list[Part]:
        """Return each control's part. A region "rest" is what no other table names, so it is found last."""
        masks = []
        for control in self.spec.controls:
            with located(f"{control.key}.region"):
                masks.append(control_cells[control.name] if control.name in control_cells else self._named(control))
        rest, parts = self._unnamed(), []
        for control, mask in zip(self.spec.controls, masks, strict=True):
            if not KINDS[control.table.kind].on_boundary:
                parts.append(Part(self.domain, False, mask))
                continue
            if control.table.region is None or "rest" in control.table.region:
                self.named_sides["rest"] = rest
                mask = mask | rest
            with located(f"{control.key}.region"):
                if not anywhere(self.domain.comm, mask):
                    raise InputError('the region "rest" is empty: the other tables cover the whole boundary.')
                parts.append(self._off_the_axis(mask))
        return parts

    def _named(self, control: ControlSpec) -> Array:
        """Return the mask of the cells or facets that a control's region names, without "rest"."""
        region = control.table.region
        if not KINDS[control.table.kind].on_boundary:
            return self.cells.mask if region is None else self.domain.cells(region)
        sides = [self._named_side(name) for name in region or () if name != "rest"]
        return np.any([np.full(len(self.axis), region is None), *sides], axis=0)

    def _refuse_overlaps(self) -> None:
        """Refuse a facet with two conditions or controls. Only constant controls of one kind may share one."""
        owners: list[tuple[str, Part, ControlSpec | None]] = [
            (f"boundary.{c.name}", c.part, None) for c in self.conditions
        ]
        for control, part in zip(self.spec.controls, self.controls, strict=True):
            if part.on_boundary:
                owners.append(("the control" if control.key == "control" else control.key, part, control))
        if not anywhere(self.domain.comm, np.sum([part.mask for _, part, _ in owners], axis=0) > 1):
            return
        for (key, part, one), (other_key, other_part, other) in itertools.combinations(owners, 2):
            if one and other and one.constant and other.constant and one.table.kind == other.table.kind:
                continue
            if count := int(total(self.domain.comm, part.mask & other_part.mask)):
                cure = " Controls may share one only if both are constant and of one kind." * bool(one and other)
                if whole := next((each for each in (other, one) if each and each.table.region is None), None):
                    cure += f' The control takes the whole boundary unless {whole.key}.region is set; it may be "rest".'
                raise InputError(
                    f"{key} and {other_key} overlap on {count} facet{'s' * (count > 1)}, but a facet takes one "
                    f"condition.{cure}"
                )

    def _cover_the_rest(self) -> None:
        """Give the remaining boundary the condition of [boundary.rest], or else y = 0."""
        tables, rest = self.spec.settings.boundary, Part(self.domain, True, self._unnamed())
        if rest.empty:
            if "rest" in tables and "rest" in self.named_sides:
                raise InputError("boundary.rest: a control takes all of the remaining boundary. Name control.region.")
            return
        self.named_sides["rest"] = rest.mask
        self.conditions.append(Condition("rest", tables.get("rest", _DEFAULT), rest))

    def _observation(self, observation: ObservationSpec) -> Part | None:
        table = observation.table
        if table.points is not None:
            return None
        with located(f"{observation.key}.region"):
            return self._observed(table.region, table.kind, prefer_cells=observation.key == "cost")

    def _observed(
        self, region: tuple[str, ...] | None, kind: str | None, prefer_cells: bool, cure: str = _APART
    ) -> Part:
        """Return the cells or the boundary that is observed. Without a `kind`, the region's names tell which."""
        kinds = {kind} if kind else {self._kind_of(name, prefer_cells) for name in region or ()}
        if len(kinds) > 1:
            raise InputError(f"these are cells and boundaries together. {cure}")
        if kinds != {"boundary"}:
            return self.cells if region is None else Part(self.domain, False, self.domain.cells(region))
        return self._off_the_axis(~self.axis if region is None else self.domain.facets(region))

    def _kind_of(self, name: str, prefer_cells: bool) -> str:
        """Return "cells" or "boundary". A condition in [regions] that may select either selects cells."""
        kinds, faults, definition = [], [], self.domain.regions.defined.get(name)
        for kind, of_facets in (("cells", False), ("boundary", True)):
            try:
                self.domain.members(name, of_facets)
                kinds.append(kind)
            except InputError as fault:
                faults.append(fault)
        if len(kinds) > 1 and not prefer_cells and isinstance(definition, tuple | None):
            raise InputError(f'both cells and a boundary have the name "{name}". Add kind = "cells" or "boundary".')
        if kinds:
            return kinds[0]
        if definition is not None:
            raise faults[0]
        known = list(dict.fromkeys(self.domain.names(False) + self.domain.names(True)))
        hint = f' That is a group of points: write points = "{name}".' if name in self.domain.regions.points else ""
        raise InputError(
            f'no region named "{name}".{hint or suggestion(name, known)} This mesh has: {", ".join(known) or "none"}.'
        )
