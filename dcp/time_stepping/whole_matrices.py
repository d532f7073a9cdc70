"""A problem in time as matrices over space and time. Only a small problem can afford them."""

from dcp.linalg.arena import in_arena, temporary_arena
from dcp.linalg.matrices import Mat
from dcp.linalg.operators import Operator
from dcp.linalg.rows import Rows, from_own_columns, stack, to_rows
from dcp.linalg.sparse_parts import sparse_part
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.sweeps import Sweeps


class _Blocks:
    """A matrix with a block for each pair of nodes in time."""

    def __init__(self, count: int) -> None:
        self.rows: list[list[Rows | None]] = [[None] * count for _ in range(count)]

    def add(self, row: int, column: int, block: Rows) -> None:
        known = self.rows[row][column]
        self.rows[row][column] = block if known is None else known + block


def whole_equation(sweeps: Sweeps) -> tuple[Mat, Mat]:
    """Return A and B for the whole trajectory, with each node's weight. They belong to the active arena."""
    grid = sweeps.grid
    comm = sweeps.stages[0].A.comm
    A = _Blocks(grid.count)
    B = _Blocks(grid.count)
    for node, (stage, weight) in enumerate(zip(sweeps.stages, grid.weights, strict=True)):
        with temporary_arena():
            A.add(node, node, weight * to_rows(stage.A.joined()))
        for coupling in stage.couplings:
            rows = to_rows(coupling.matrix)
            for earlier, factor in coupling.factors:
                A.add(node, earlier, -weight * factor * rows)
        B.add(node, node, weight * to_rows(stage.B))
    sizes = [sweeps.size] * grid.count
    by_nodes = stack(comm, B.rows, sizes, [sweeps.stages[0].B.getLocalSize()[1]] * grid.count)
    to_nodes = from_own_columns(comm, sweeps.schedule.to_nodes())
    return stack(comm, A.rows, sizes, sizes), in_arena(by_nodes.matMult(to_nodes))


def whole_hessian(M: Operator) -> Mat:
    """Return an operator on the state without its terms of low rank and samples, as one matrix in the active arena."""
    if not isinstance(M, TrajectoryOperator):
        return stack(M.comm, [[sparse_part(M)]], [M.size], [M.size])
    grid = M.grid
    blocks = _Blocks(grid.count)
    for node, (at_node, weight) in enumerate(zip(M.at_nodes, grid.weights, strict=True)):
        blocks.add(node, node, weight * sparse_part(at_node))
    if M.final is not None:
        final = sparse_part(M.final)
        last_step = grid.nodes_of(grid.steps - 1)
        for row in last_step:
            for column in last_step:
                blocks.add(row, column, grid.final_share(row) * grid.final_share(column) * final)
    sizes = [M.at_nodes[0].size] * grid.count
    return stack(M.comm, blocks.rows, sizes, sizes)
