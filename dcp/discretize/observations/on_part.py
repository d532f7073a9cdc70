"""What the observations in cells and on a boundary have in common: a target and a weight as UFL."""

from collections.abc import Iterator
from typing import ClassVar

import ufl
from dolfinx import fem

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.assembly.quadrature import Rule
from dcp.binding.clock import Clock
from dcp.binding.data_ranges import DatumRange, pieces_of
from dcp.binding.observation import AtPoints, Observation, State, TargetLogs
from dcp.binding.problem_data import ProblemData
from dcp.binding.well_posedness import place_of_fault
from dcp.discretize.formulation import Formulation
from dcp.errors import InputError
from dcp.forms.equation import Expr
from dcp.parallel import Array, anywhere
from dcp.problem.intervals import Interval
from dcp.problem.specification import ObservationSpec


class ObservationOnPart(Observation):
    """An observation in cells or on a boundary. Its `target` is None while it is "auto" and not derived."""

    at_end: ClassVar[bool] = False
    """Whether the data are taken at the end time, wherever the clock stands."""

    def __init__(self, spec: ObservationSpec, part: Part | None, data: ProblemData) -> None:
        super().__init__(spec, part, data)
        assert part is not None
        self.part = part
        time = data.clock.end if self.at_end else None
        self.target: Expr = data.field(spec.key_of("target"), spec.table.target, part, time)
        self.weight: Expr = data.field(spec.key_of("weight"), spec.table.weight, part, time)

    def weight_density(self, data: ProblemData, assembler: Assembler) -> Expr:
        """Return the w for which ½ ∫ w (y − target)² over the part has this cost's derivatives by the target."""
        return self.weight

    def sensor_vectors(self, formulation: Formulation) -> Iterator[Array]:
        return iter(())

    @property
    def place(self) -> str:
        """Where the state is observed, as a result says it."""
        return "boundary" if self.part.on_boundary else "cells"

    def target_moves(self, clock: Clock) -> bool:
        return clock.moves(self.target)

    def weight_moves(self, clock: Clock) -> bool:
        return clock.moves(self.weight)

    def check_weight(self, assembler: Assembler, rule: Rule) -> None:
        key = self.spec.key_of("weight")
        if isinstance(self.weight, fem.Constant | ufl.classes.Zero):
            if float(self.weight) < 0:
                raise InputError(f"{key}: this must not be negative, and is {float(self.weight):g}.")
            return
        is_negative = ufl.conditional(self.weight < 0, 1, 0)
        where = place_of_fault(assembler, is_negative * self.part.measure(rule))
        if where is not None:
            raise InputError(f"{key}: this must not be negative, and is near {where}.")

    def target_range(self, data: ProblemData) -> Interval:
        return DatumRange(data.binder, data.stated[self.spec.key_of("target")]).now()

    def target_logs(self, data: ProblemData) -> TargetLogs:
        key = self.spec.key_of("target")
        curves = data.binder.curves
        logs = []
        if curves and key in data.stated:
            pieces = pieces_of(data.stated[key].datum, self.part)
            logs = [curves[id(piece)] for piece, _ in pieces if id(piece) in curves]
        return TargetLogs(key, logs, are_measurements=False)

    def adjoint_point_loads(self, formulation: Formulation, state: State) -> AtPoints:
        return []

    def touches_dirichlet(self, data: ProblemData) -> bool:
        """Tell whether some of the observed boundary has a Dirichlet value. The adjoint takes no load there."""
        return self.part.on_boundary and anywhere(data.domain.comm, self.part.mask & data.layout.dirichlet.mask)
