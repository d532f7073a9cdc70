"""The cases' inequality rows as rows of the joint model. A joint multiplier is the case's own times its weight."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from dcp.joint.layout import JointLayout
from dcp.linalg.arena import in_arena
from dcp.linalg.rows import Rows, from_rows, to_rows
from dcp.model.inequalities import RowGroup, StateRows
from dcp.model.peaks import Peak
from dcp.model.state_bounds import Infeasible
from dcp.parallel import Array, offsets


def joint_rows(layout: JointLayout, number: int, name: str | None, group: RowGroup) -> RowGroup:
    """Return the rows of the case with this number and name, in the joint vectors. They go with the active arena."""
    place = layout.places[number]
    state = None
    if group.state is not None:
        into_joint = sparse.eye_array(group.state.combinations.shape[1], layout.node_count, k=place.nodes.start)
        state = StateRows(group.state.nodes, sparse.csr_array(group.state.combinations @ into_joint))
    controls = None
    if group.controls is not None:
        controls = in_arena(group.controls.matMult(layout.selection(place)))
    refusal = group.refusal if name is None else partial(_refusal_in_case, name, group)
    return replace(group, state=state, controls=controls, refusal=refusal)


def _refusal_in_case(name: str, group: RowGroup, multipliers: Array) -> Infeasible:
    return Infeasible(f"cases.{name}: {group.refusal(multipliers)}")


def with_slack(layout: JointLayout, rows: RowGroup, peak: Peak, slack: int) -> RowGroup:
    """Return a peak's joint rows with their bounds widened by the slack that has this number."""
    starts = offsets(layout.comm, layout.size)
    column = layout.comm.bcast(layout.slacks[slack].start)  # the first rank has it
    bounded = np.flatnonzero(np.isfinite(rows.lower) | np.isfinite(rows.upper))
    entries = (np.full(len(bounded), -float(peak.side)), (bounded, np.full(len(bounded), column)))
    matrix: Rows = sparse.csr_array(entries, shape=(len(rows.lower), starts[-1]))
    if rows.controls is not None:
        matrix = matrix + to_rows(rows.controls)
    return replace(rows, controls=from_rows(layout.comm, matrix, layout.size), slack_weight=peak.weight)


def case_of(layout: JointLayout, state: StateRows) -> tuple[int, StateRows]:
    """Return the number of the case whose state some joint rows read, and their map from that state alone."""
    node = state.combinations.indices[0]
    number = next(i for i, place in enumerate(layout.places) if node < place.nodes.stop)
    return number, StateRows(state.nodes, sparse.csr_array(state.combinations[:, layout.places[number].nodes]))
