"""What a dense program takes from all ranks: the few unknowns of the controls, and the few rows that matter."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dcp.linalg.rows import to_rows
from dcp.model.constraints import Constraints, Projection
from dcp.model.controls import Controls
from dcp.model.inequalities import Inequalities, RowGroup
from dcp.model.response_model import ResponseModel
from dcp.parallel import Array, offsets, total, totals


class WholeControls:
    """The controls' unknowns of all ranks in one vector, one control after the other. The methods are collective."""

    def __init__(self, controls: Controls) -> None:
        self.comm = controls.metric.comm
        own_sizes = np.array(controls.metric.sizes)
        self.sizes = tuple(totals(self.comm, own_sizes).tolist())
        """How many unknowns each control has."""
        numbers = np.concatenate(self.comm.allgather(np.repeat(np.arange(len(own_sizes)), own_sizes)))
        self.order = np.argsort(numbers, kind="stable")
        """For each entry of a whole vector, its place among those of one rank after the other."""
        self._own = slice(*offsets(self.comm, controls.size)[self.comm.rank : self.comm.rank + 2])
        self.constraints = self._whole_constraints(controls.constraints, own_sizes)
        """The constraints on a whole vector, for one rank by itself."""

    def _whole_constraints(self, own: Constraints, own_sizes: Array) -> Constraints:
        owners = np.repeat(np.arange(len(own_sizes)), own_sizes)
        starts = np.cumsum([0, *self.sizes])
        bounds = []
        for bound in own.integral_bounds:
            number = int(np.concatenate(self.comm.allgather(owners[bound.entries]))[0])
            bounds.append(bound._replace(entries=slice(starts[number], starts[number + 1])))
        return replace(
            own,
            comm=PETSc.COMM_SELF.tompi4py(),
            lower=self.whole(own.lower),
            upper=self.whole(own.upper),
            integrals=self.whole(own.integrals),
            integral_bounds=tuple(bounds),
            l1_weights=None if own.l1_weights is None else self.whole(own.l1_weights),
        )

    def whole(self, own: Array) -> Array:
        """Return the whole vector, from this rank's entries."""
        return np.concatenate(self.comm.allgather(np.asarray(own)))[self.order]

    def by_rank(self, whole: Array) -> Array:
        """Return a whole vector with the entries of one rank after the other."""
        return whole[np.argsort(self.order)]

    def own(self, whole: Array) -> Array:
        """Return this rank's entries of a whole vector."""
        return self.by_rank(whole)[self._own]

    def whole_guess(self, own: Projection) -> Projection:
        """Return the whole controls with their active set, from this rank's."""
        signs = own.signs if isinstance(own.signs, int) else self.whole(own.signs)
        return Projection(self.whole(own.u), self.whole(own.active), own.multipliers, signs)

    def own_guess(self, whole: Projection) -> Projection:
        """Return this rank's controls with their active set, from the whole."""
        signs = whole.signs if isinstance(whole.signs, int) else self.own(whole.signs)
        return Projection(self.own(whole.u), self.own(whole.active), whole.multipliers, signs)


class TakenRows:
    """The rows that a dense program has. Each rank knows which are its own, and all have their matrix."""

    def __init__(self, rows: Inequalities, responses: ResponseModel) -> None:
        self.rows = rows
        self.comm = rows.comm
        self.responses = responses
        self.own = np.empty(0, dtype=np.int64)
        """The numbers of this rank's rows."""
        self._places = np.empty(0, dtype=np.int64)
        """Where they are among the program's."""
        self.G = np.empty((0, responses.count))
        """The rows' derivatives by the unknowns of one rank after the other."""

    def add(self, numbers: Array) -> None:
        """Take these of this rank's rows too, whose numbers rise. This is collective."""
        for group, own in zip(self.rows.groups, self.rows.slices, strict=True):
            in_group = numbers[(numbers >= own.start) & (numbers < own.stop)]
            starts = offsets(self.comm, len(in_group))
            if not starts[-1]:
                continue
            self.own = np.concatenate([self.own, in_group])
            places = len(self.G) + starts[self.comm.rank] + np.arange(len(in_group))
            self._places = np.concatenate([self._places, places])
            self.G = np.vstack([self.G, self._matrix(group, in_group - own.start)])

    def _matrix(self, group: RowGroup, numbers: Array) -> Array:
        """Return the derivative by the controls of all ranks' chosen rows of a group."""
        comm = self.comm
        matrix = np.zeros((int(total(comm, len(numbers))), self.responses.count))
        if group.controls is not None:
            matrix += np.vstack(comm.allgather(to_rows(group.controls)[numbers].toarray()))
        if group.state is not None:
            matrix += self.responses.derivatives(group, numbers)
        return matrix

    def gathered(self, vector: Array) -> Array:
        """Return a distributed vector's entries for the program's rows, on every rank."""
        entries = np.zeros(len(self.G))
        entries[self._places] = vector[self.own]
        return totals(self.comm, entries)

    def scattered(self, entries: Array) -> Array:
        """Return the distributed vector that has these entries at the program's rows, and else 0."""
        vector = np.zeros(self.rows.size)
        vector[self.own] = entries[self._places]
        return vector
