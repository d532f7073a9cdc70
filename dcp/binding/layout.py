"""The parts of the domain and of its boundary that a problem names, and the measures over them."""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from basix.ufl import element

from dcp.errors import InputError, located, warn
from dcp.forms.equation import Nowhere
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere
from dcp.problem.algebra import ZERO
from dcp.problem.schema import BoundaryTable, Settings

# Subdomain numbers go by role, so that problems of one kind share their compiled forms.
CONTROL, UNCONTROLLED, OBSERVED, UNOBSERVED, WEAK, CELL_BOUNDARIES, _CONDITIONS = 1, 2, 3, 4, 5, 6, 10

type Rule = int | dict[str, Any]  # a degree, or UFL's metadata


class Condition(NamedTuple):
    """A boundary condition without a control."""

    key: str
    table: BoundaryTable
    number: int


class Parts:
    """Masks are as in `Domain`. A mask of cells is None where it would hold all."""

    def __init__(self, settings: Settings, domain: Domain, control_cells: Array | None = None) -> None:
        self.domain = domain
        self.distributed = settings.control.kind == "distributed"
        self.cell_masks: dict[int, Array | None] = {}
        self.facet_masks: dict[int, Array] = {}
        self._cells: list[tuple[int, Array]] = []
        self._facets: list[tuple[int, Array]] = []
        region = settings.control.region
        with located("control.region"):
            if self.distributed and region and control_cells is None:
                control_cells = domain.cells(region)
            self._split_cells(CONTROL, UNCONTROLLED, control_cells)
        with located("cost.region"):
            self._split_cells(
                OBSERVED, UNOBSERVED, domain.cells(settings.cost.region) if settings.cost.region else None
            )
        self.conditions = self._split_boundary(settings)
        dirichlet = [c.number for c in self.conditions if c.table.dirichlet is not None]
        self.fixed = self.union(dirichlet)
        """The facets with a given Dirichlet value."""
        self.dirichlet = self.union(dirichlet + [CONTROL] * (settings.control.kind == "dirichlet"))
        self._warn_of_forgotten_sides(settings)

    def sides_in(self, mask: Array) -> list[str]:
        """Return the names of the mesh's own boundaries that lie wholly within these facets."""
        comm, regions = self.domain.comm, self.domain.regions
        own = {name: self.domain.members(name, True) for name in self.domain.names(True) if name not in regions.defined}
        return [name for name, part in own.items() if anywhere(comm, part) and not anywhere(comm, part & ~mask)]

    def _warn_of_forgotten_sides(self, settings: Settings) -> None:
        """Who gives only fluxes expects the other sides to be insulated, as in most programs."""
        tables = settings.boundary
        if not tables or "rest" in tables or any(table.dirichlet is not None for table in tables.values()):
            return
        for condition in self.conditions:
            if condition.key == "boundary.rest":
                names = ", ".join(self.sides_in(self.facet_masks[condition.number]))
                warn(
                    f"the boundary that has no condition{f' ({names})' * bool(names)} is held at y = 0 by default. To "
                    "insulate it, add [boundary.rest] with neumann = 0. If y = 0 is meant, give it dirichlet = 0."
                )

    def union(self, numbers: list[int]) -> Array:
        masks = [self.facet_masks[number] for number in numbers]
        return np.any([np.zeros(len(self.domain.boundary), dtype=bool), *masks], axis=0)

    def _split_cells(self, inside: int, outside: int, mask: Array | None) -> None:
        self.cell_masks[inside] = mask if mask is not None and anywhere(self.domain.comm, ~mask) else None
        if (mask := self.cell_masks[inside]) is not None:
            self.cell_masks[outside] = ~mask
            for number, members in ((inside, mask), (outside, ~mask)):
                self._cells.append((number, np.flatnonzero(members[: self.domain.owned_cells]).astype(np.int32)))

    def _split_boundary(self, settings: Settings) -> list[Condition]:
        domain, region = self.domain, settings.control.region
        owners: dict[str, Array] = {}
        for name in settings.boundary:
            if name != "rest":
                with located(f"boundary.{name}"):
                    owners[f"boundary.{name}"] = domain.facets([name])
        rest = ~np.any([np.zeros(len(domain.boundary), dtype=bool), *owners.values()], axis=0)
        if not self.distributed:
            with located("control.region"):
                named = domain.facets(name for name in region or () if name != "rest")
                owners["the control"] = np.ones_like(rest) if region is None else named | (rest & ("rest" in region))
                if not anywhere(domain.comm, owners["the control"]):
                    raise InputError('the region "rest" is empty: the [boundary] tables cover the whole boundary.')
            rest &= ~owners["the control"]
            self.add_facets(CONTROL, owners["the control"])
            self.add_facets(UNCONTROLLED, ~owners["the control"])
        self._refuse_overlaps(owners, whole_boundary=not self.distributed and region is None)
        if anywhere(domain.comm, rest):
            owners["boundary.rest"] = rest
        elif "rest" in settings.boundary and not self.distributed and (region is None or "rest" in region):
            raise InputError("boundary.rest: the control takes all of the remaining boundary. Name control.region.")
        conditions = []
        for number, key in enumerate((key for key in owners if key != "the control"), _CONDITIONS):
            self.add_facets(number, owners[key])
            table = settings.boundary.get(key.removeprefix("boundary."), BoundaryTable.model_construct(dirichlet=ZERO))
            conditions.append(Condition(key, table, number))
        return conditions

    def _refuse_overlaps(self, owners: dict[str, Array], whole_boundary: bool) -> None:
        if not anywhere(self.domain.comm, np.sum(list(owners.values()), axis=0) > 1):
            return
        for i, (key, mask) in enumerate(owners.items()):
            for other in list(owners)[i + 1 :]:
                if count := self.domain.comm.allreduce(int(np.sum(mask & owners[other]))):
                    cure = ' The control takes the whole boundary unless control.region is set; it may be "rest".'
                    raise InputError(
                        f"{key} and {other} overlap on {count} facet{'s' * (count > 1)}, but a facet takes one "
                        f"condition.{cure * (whole_boundary and other == 'the control')}"
                    )

    def add_facets(self, number: int, mask: Array) -> None:
        self.facet_masks[number] = mask
        self._facets.append((number, self.domain.boundary_pairs[mask].ravel()))

    def add_cell_boundaries(self) -> None:
        """Add all facets of all owned cells, but for those on the Dirichlet boundary."""
        keep = np.ones((self.domain.owned_cells, self.domain.cell_facets.shape[1]), dtype=bool)
        keep[tuple(self.domain.boundary_pairs[self.dirichlet].T)] = False
        self._facets.append((CELL_BOUNDARIES, np.argwhere(keep).astype(np.int32).ravel()))

    def dx(self, rule: Rule, number: int | None = None) -> Any:
        if number is not None and number not in self.cell_masks:
            return Nowhere()
        whole = number is None or self.cell_masks[number] is None
        return self._measure("dx", rule, "everywhere" if whole else number, self._cells)

    def ds(self, rule: Rule, number: int) -> Any:
        """Always by number: over an unnumbered ds, a function on a submesh silently gives a wrong matrix."""
        known = any(number == other for other, _ in self._facets)
        return self._measure("ds", rule, number, self._facets) if known else Nowhere()

    def dS(self, rule: Rule) -> Any:
        return self._measure("dS", rule, "everywhere", None)

    def controlled(self, rule: Rule) -> Any:
        """Return the measure of the region where the control acts."""
        return self.dx(rule, CONTROL) if self.distributed else self.ds(rule, CONTROL)

    def _measure(self, name: str, rule: Rule, number: Any, entities: Any) -> Any:
        metadata = {"quadrature_degree": rule} if isinstance(rule, int) else rule
        return ufl.Measure(name, self.domain.mesh, number, metadata, entities)


def custom_rule(points: Array, weights: Array) -> Rule:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def node_rule(cell: basix.CellType, degree: int, variant: basix.LagrangeVariant = basix.LagrangeVariant.unset) -> Rule:
    """Return the rule whose points are a Lagrange element's nodes."""
    if cell == basix.CellType.point:
        return 1
    points = element("DG", cell, degree, variant).basix_element.points
    return custom_rule(points, np.ones(len(points)))


def positive_degree(cell: basix.CellType, degree: int) -> int:
    """Return the least degree from this one on whose rule has no negative weight."""
    while cell != basix.CellType.point and basix.make_quadrature(cell, degree)[1].min() <= 0:
        degree += 1
    return degree


def facet_type(domain: Domain) -> basix.CellType:
    return basix.cell.subentity_types(domain.cell_type)[domain.dimension - 1][0]
