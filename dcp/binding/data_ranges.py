"""Bounds on the values of a datum, found without compiling a form."""

from collections.abc import Iterator

import numpy as np

from dcp.assembly.measures import Part
from dcp.binding.binder import Binder
from dcp.binding.data_records import Stated
from dcp.parallel import largest, smallest
from dcp.problem.algebra import COORDINATES, NORMALS, STATE, TIME, Formula, Number
from dcp.problem.intervals import UNBOUNDED, Interval, enclosure
from dcp.problem.values import ByRegion, Datum

_BOXES = 4096
"""A formula is enclosed on about so many small boxes, which is tighter than on their union."""


def pieces_of(datum: Datum, part: Part) -> Iterator[tuple[Datum, Part]]:
    """Yield a datum's scalar pieces, each with the part where it counts: a list's entries, and each region's own."""
    if part.empty:
        return
    if isinstance(datum, tuple):
        for entry in datum:
            yield from pieces_of(entry, part)
    elif isinstance(datum, ByRegion):
        domain = part.domain
        masks = {name: domain.cells([name]) for name, _ in datum.pieces if name != "rest"}
        masks["rest"] = ~np.any([np.zeros(domain.local_cells, dtype=bool), *masks.values()], axis=0)
        for name, piece in datum.pieces:
            mask = masks[name]
            if part.on_boundary:  # a facet belongs to the region of its cell
                mask = mask[domain.boundary_pairs[:, 0]]
            yield from pieces_of(piece, part.where(mask))
    else:
        yield datum, part


def box_of(part: Part) -> dict[str, Interval]:
    """Return the range of each coordinate on a part, and on a boundary that of the normal's components too."""
    domain = part.domain
    if part.on_boundary:
        columns = dict(zip(COORDINATES, domain.boundary_corners[part.mask].T, strict=False))
        columns |= dict(zip(NORMALS, domain.boundary_normals[part.mask].T, strict=False))
    elif part.whole:
        columns = dict(zip(COORDINATES, domain.extent.T, strict=False))
    else:
        columns = dict(zip(COORDINATES, domain.corners(np.flatnonzero(part.mask)).T, strict=False))
    return {
        name: Interval(np.float64(smallest(domain.comm, values)), np.float64(largest(domain.comm, values)))
        for name, values in columns.items()
    }


class DatumRange:
    """Bounds on one datum, which hold all over its part. They may be too wide. Making and using one is collective.

    A UFL expression from the user's program counts as unbounded.

    Args:
        states: The values of the state for which the bounds must hold, if the datum depends on it.
    """

    def __init__(self, binder: Binder, stated: Stated, states: Interval = UNBOUNDED) -> None:
        self._states = Interval(*np.array(states))
        self.binder = binder
        self.time = stated.time
        self._pieces: list[tuple[Datum, dict[str, Interval]]] = []
        for piece, part in pieces_of(stated.datum, stated.part):
            boxes = {}
            if isinstance(piece, Formula):
                boxes = _small_boxes(piece, part)
            self._pieces.append((piece, boxes))

    def now(self) -> Interval:
        """Return the bounds at the clock's time, or at the datum's own. They hold no number if the part is empty."""
        if self.time is None:
            return self._present()
        with self.binder.clock.at(self.time):
            return self._present()

    def _present(self) -> Interval:
        ranges = [self._range_of(piece, boxes) for piece, boxes in self._pieces]
        low = min((float(np.min(each.low)) for each in ranges), default=np.inf)
        high = max((float(np.max(each.high)) for each in ranges), default=-np.inf)
        return Interval(low, high)

    def _range_of(self, piece: Datum, boxes: dict[str, Interval]) -> Interval:
        if isinstance(piece, Number):
            return Interval(piece.value, piece.value)
        if isinstance(piece, Formula):
            time = np.float64(self.binder.clock.time_for(piece))
            if piece.unknowns:
                boxes = boxes | self.binder.unknowns.ranges()
            return enclosure(piece, boxes | {TIME: Interval(time, time), STATE: self._states})
        values = self.binder.samples.get(id(piece))
        if values is None:
            return UNBOUNDED
        comm = self.binder.domain.comm
        return Interval(smallest(comm, values), largest(comm, values))


def _small_boxes(formula: Formula, part: Part) -> dict[str, Interval]:
    """Return a part's bounding box, cut along the axes that a formula uses. The boxes' arrays broadcast."""
    boxes = box_of(part)
    axes = [name for name in COORDINATES if name in formula.names]
    for i, name in enumerate(axes):
        edges = np.linspace(*boxes[name], 1 + round(_BOXES ** (1 / max(len(axes), 2))))
        edges = edges.reshape(-1, *[1] * i)
        boxes[name] = Interval(edges[:-1], edges[1:])
    return boxes
