"""A result's controls, live or stored, as another solve reads them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dcp.levels import TimeFigures
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.contents import controls_of, grids_by_name, kind_of, knots_of
from dcp.results.datasets import merged_grid
from dcp.results.fields import Fields
from dcp.results.knots import between_knots
from dcp.results.moments import Moment, control_table_at, grid_at, moment_at
from dcp.results.time_steps import step_edges

if TYPE_CHECKING:
    from dcp.results.result import Result

_SAME_TIME = 1e-12
"""Two times are the same within this share of the end time."""


@dataclass(frozen=True)
class SolvedControl:
    """One control of a result. `grid` and `nodes` are collective, and give every rank the whole control.

    Of a control that `varies` in time, both give the values at the end. `at` returns the control at any other time.
    """

    kind: str
    dimension: int
    """The dimension of the result's mesh."""
    value: float | None
    """The value of a constant control; of a curve, only once `at` has chosen a time."""
    fields: Fields
    grid_name: str
    varies: bool = False
    span: TimeFigures | None = None
    """The time steps of the result; None if that is steady."""
    curve: Sequence[float] | None = None
    """The value at each of the `times`, if the control is constant in space and varies in time."""
    times: Array = field(default_factory=lambda: np.empty(0))
    """The times of all frames that were computed, and of a curve's knots. Stored `fields` may have fewer."""
    has_knots: bool = False
    time: float | None = None
    """The time that `at` has chosen."""

    @property
    def end(self) -> float | None:
        """The end time of the result; None if that is steady."""
        return None if self.span is None else self.span["end"]

    def at(self, t: float) -> "SolvedControl":
        """Return the control at a time from 0 to `end`: linear between the frames. This does not communicate."""
        if not self.varies:
            return self
        moment = moment_at(self.times, t)
        value = None if self.curve is None else float(moment.value_in(self.curve))
        return replace(self, value=value, varies=False, curve=None, time=t)

    def lasts_until(self, end: float) -> bool:
        """Tell whether the control is known from 0 to the time `end`. One that does not vary lasts for ever."""
        if not self.varies or self.end is None:
            return True
        return end <= self.end * (1 + _SAME_TIME)

    def is_finer_than(self, edges: Array, per_step: int) -> bool:
        """Tell whether the control's nodes in time lie closer together than those of some other steps, anywhere.

        Args:
            edges: The times at which the other steps begin, and their end.
            per_step: How many nodes each of them has.
        """
        if not self.varies or self.span is None:
            return False
        own_edges = step_edges(self.span)
        own_lengths = np.diff(own_edges)
        middles = own_edges[:-1] + own_lengths / 2
        shared = middles < edges[-1]
        own_spacings = own_lengths[shared] / (self.span["degree"] + 1)
        spacings = np.diff(edges)[np.searchsorted(edges, middles[shared]) - 1] / per_step
        return bool(np.any(own_spacings < spacings - _SAME_TIME * edges[-1]))

    @property
    def moment(self) -> Moment:
        """Where the chosen `time` lies among the frames of `fields`."""
        return moment_at(self.fields.times, self.time)

    def grid(self) -> Grid:
        """Return the control's whole grid, on every rank."""
        share = grid_at(self.fields, self.grid_name, self.moment)
        return merged_grid(self.fields.comm.allgather(share))

    def nodes(self) -> tuple[Array, Array]:
        """Return the control's nodes and its values there. Those of a discontinuous control come cell after cell.

        The grid of a control on quadrature points is only a fit to these values.
        """
        table = control_table_at(self.fields, self.grid_name, self.moment)
        columns = [table[key] for key in ("x", "y", "z", "control") if key in table]
        rows = np.concatenate(self.fields.comm.allgather(np.column_stack(columns)))
        return rows[:, :-1], rows[:, -1]


def controls_in(result: "Result") -> dict[str, SolvedControl]:
    """Return the controls of a result's last level by their names."""
    summary = result.summary
    level = result.levels[-1]
    histories = {}
    times = []
    if "history" in level:
        histories = level["history"]["controls"]
        times = level["history"]["t"]
    controls = {
        name: SolvedControl(
            kind=kind_of(summary, name),
            dimension=summary["dimension"],
            value=figures.get("value"),
            fields=result._fields,
            grid_name=grids_by_name(level)[f"controls.{name}"],
            varies=name in histories,
            span=level.get("time"),
            curve=histories.get(name, {}).get("value"),
            times=np.array(times),
        )
        for name, figures in controls_of(level).items()
    }
    for name, knots in knots_of(level).items():
        controls[name] = replace(controls[name], has_knots=True)
        if "value" in knots:
            all_times = np.union1d(times, knots["t"])
            controls[name] = replace(controls[name], times=all_times, curve=between_knots(knots, all_times).tolist())
    return controls
