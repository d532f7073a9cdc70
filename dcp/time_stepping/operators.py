"""Operators on a whole trajectory, which act node by node."""

from collections.abc import Iterator, Sequence

import numpy as np

from dcp.linalg.operators import Operator, Sum
from dcp.parallel import Array
from dcp.time_stepping.samples import Samples
from dcp.time_stepping.time_grid import Nodes, TimeGrid


class TrajectoryOperator(Operator):
    """The Hessian of ½ ∫ yᵀM(t) y dt + ½ y(end)ᵀ M_final y(end). It holds no matrix over space and time.

    Args:
        at_nodes: M at each node. Nodes may share one.
        final: M_final, if the state at the end is observed.
        samples: Readings at times of their own, whose misfit's Hessian is added.
    """

    def __init__(
        self,
        grid: TimeGrid,
        at_nodes: Sequence[Operator],
        final: Operator | None = None,
        samples: Samples | None = None,
    ) -> None:
        super().__init__(at_nodes[0].comm, grid.count * at_nodes[0].size)
        self.grid = grid
        self.at_nodes = list(at_nodes)
        self.final = final
        self.samples = samples

    def load_at(self, states: Array, node: int) -> Array:
        """Return one node's share of the product with a trajectory, without its weight in time.

        Args:
            states: The trajectory, with a row for each node.
        """
        load = self.at_nodes[node].apply(states[node])
        share = self.grid.final_share(node)
        if share and self.final is not None:
            load += share / self.grid.weights[node] * self.final.apply(self.grid.final(states))
        if self.samples is not None:
            load += self.samples.product(states, node) / self.grid.weights[node]
        return load

    def apply_in_pieces(self, x: Array) -> Iterator[Array]:
        states = self.grid.rows(x)
        for node, weight in enumerate(self.grid.weights):
            yield weight * self.load_at(states, node)

    def apply(self, x: Array) -> Array:
        product = np.empty(self.size)
        for row, piece in zip(self.grid.rows(product), self.apply_in_pieces(x), strict=True):
            row[:] = piece
        return product

    def diagonal(self) -> Array:
        pieces = [weight * M.diagonal() for weight, M in zip(self.grid.weights, self.at_nodes, strict=True)]
        if self.final is not None:
            for node in self.grid.nodes_of(self.grid.steps - 1):
                pieces[node] += self.grid.final_share(node) ** 2 * self.final.diagonal()
        if self.samples is not None:
            pieces = [piece + self.samples.diagonal(node) for node, piece in enumerate(pieces)]
        return np.concatenate(pieces)

    def plus(self, other: Operator, factor: float = 1.0) -> Operator:
        if not isinstance(other, TrajectoryOperator) or other.final is not None or other.samples is not None:
            return super().plus(other, factor)
        pairs = list(zip(self.at_nodes, other.at_nodes, strict=True))
        sums = {(own, added): Sum([(1.0, own), (factor, added)]) for own, added in pairs}  # nodes go on sharing
        return TrajectoryOperator(self.grid, [sums[pair] for pair in pairs], self.final, self.samples)


def over_all_nodes(
    grid: Nodes, at_nodes: Sequence[Operator], final: Operator | None = None, samples: Samples | None = None
) -> Operator:
    """Return the operator on the state at all nodes.

    Args:
        at_nodes: The operator at each node. A steady problem has only one, which is returned.
        final: The operator on the state at the end, in time.
        samples: Readings at times of their own.
    """
    if isinstance(grid, TimeGrid):
        return TrajectoryOperator(grid, at_nodes, final, samples)
    (only,) = at_nodes
    return only
