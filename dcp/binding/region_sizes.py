"""The measures of a mesh's regions, as `size(REGION)` gives them in an expression."""

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.binding.layout import Layout
from dcp.errors import InputError, errors_located_at
from dcp.problem.specification import Specification

_RULE = 6
"""The degree of the quadrature rule on curved cells. It is exact for the volume of a quadratic cell."""


class RegionSizes:
    """A function from a region's name to its measure on the assembler's mesh. Calling it is collective."""

    def __init__(self, spec: Specification, assembler: Assembler) -> None:
        self.spec = spec
        self.assembler = assembler
        self._known: dict[str, float] = {}

    def __call__(self, name: str) -> float:
        if name not in self._known:
            with errors_located_at(f"size({name})"):
                part = self._part(name)
            rule = 1 if self.assembler.domain.affine else _RULE
            self._known[name] = self.assembler.scalar(1 * part.measure(rule))
        return self._known[name]

    def _part(self, name: str) -> Part:
        """Return the boundary of this name if the problem uses it as one, and else the cells if there are any."""
        domain = self.assembler.domain
        if name == "rest":
            rest = Layout(self.spec, domain).named_sides.get("rest")
            if rest is None:
                raise InputError("the other tables cover the whole boundary, so there is no rest.")
            return Part(domain, on_boundary=True, mask=rest)
        in_cells, on_boundary = self._uses(name)
        if in_cells and on_boundary:
            raise InputError("the problem uses this name for cells and for a boundary. Give each a name of its own.")
        if not on_boundary:
            try:
                return Part(domain, mask=domain.cells([name]))
            except InputError as no_cells:
                try:
                    domain.facets([name])
                except InputError:
                    raise no_cells from None
        return Part(domain, on_boundary=True, mask=domain.facets([name]))

    def _uses(self, name: str) -> tuple[bool, bool]:
        """Tell whether a control, a condition or an observation takes the name as cells, and whether as a boundary."""
        controls = [each.table for each in self.spec.controls if name in (each.table.region or ())]
        controls = [table for table in controls if not table.is_unknown]  # a coefficient takes either
        kinds = [each.table.kind for each in self.spec.observations if name in (each.table.region or ())]
        in_cells = not all(table.on_boundary for table in controls) or "cells" in kinds
        on_boundary = any(table.on_boundary for table in controls) or "boundary" in kinds
        return in_cells, on_boundary or name in self.spec.settings.boundary
