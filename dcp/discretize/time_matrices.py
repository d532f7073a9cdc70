"""The matrices of a problem in time: those at each node, their solvers, and the reduced Hessian that they make."""

import numpy as np

from dcp.binding.coefficients import peclet_number, sample_coefficients
from dcp.binding.well_posedness import check_weights
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.discretize.observations.tracking import tracking_matrix
from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.matrices import Mat, by_action, identity, scale
from dcp.linalg.state_matrix import StateMatrix
from dcp.mesh.checks.limits import check_step_matrices
from dcp.parallel import largest
from dcp.solvers.quadratic.planning import MANY_SOLVES, SolverSettings, solvers_for
from dcp.time_stepping.curve_hessian import CurveHessian
from dcp.time_stepping.step_solvers import StepSolvers
from dcp.time_stepping.sweeps import Stage, Sweeps, Tally

_TREND = 3
"""If the coefficients change at so many nodes in a row, they are taken to change at every node."""
_SWEEPS = 30
"""About so many sweeps through the time steps does an optimisation take."""


class TimeMatrices:
    """The matrices at all nodes in time, and the sweeps on them. Close them after use.

    They depend on no alpha and no load.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.arena, self.system_arena = Arena(), Arena()
        """`system_arena` is for the matrices that depend on the alphas."""
        self.nodes: list[Matrices] = []
        """The matrices of each node in time. Neighbours whose matrices are equal share one object."""
        self.peclet = self.growth = 0.0
        """The largest of any node: the cell Péclet number, and the negative reaction over the capacity."""
        try:
            with self.arena.active():
                formulation.at_nodes_in_time("Assembling", lambda _: self.nodes.append(self._present(formulation)))
                self.sweeps = self._sweeps(formulation)
                comm, size = self.sweeps.comm, self.sweeps.schedule.size
                curves = all(control.constant for control in formulation.spec.controls)
                self.curves = CurveHessian(self.sweeps, len(formulation.controls)) if curves else None
                self.hessian = by_action(comm, size, self.curves or self.sweeps.hessian)
                self.identity = identity(comm, size)
                self.eliminated = StateMatrix(
                    comm=comm,
                    blocks=[[self.identity]],
                    cell_sizes=(),
                    group=1,
                    observed=0,
                    dimension=formulation.domain.dimension,
                    coarse_space=lambda: None,
                    is_identity=True,
                )
                """The A of a system whose state the sweeps have eliminated: y = u."""
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.system_arena.close()
        self.arena.close()

    def _present(self, formulation: Formulation) -> Matrices:
        """Check the coefficients of the present time, and return its matrices."""
        data, first = formulation.data, not self.nodes
        if first or data.moving.operator:
            coefficients = sample_coefficients(data, formulation.operator_degree)
            peclet = peclet_number(formulation.domain, coefficients, formulation.degree)
            rates = -coefficients.least_reaction / coefficients.capacity
            self.growth = max(self.growth, largest(formulation.domain.comm, rates))
            if peclet > self.peclet or first:
                self.coefficients, self.peclet = coefficients, peclet
        if first or data.moving.weights:
            check_weights(data, formulation.assembler, formulation.load_degree)
        if first:
            matrices = Matrices(formulation)
            in_arena(matrices.arena)
            return matrices
        last, arena = self.nodes[-1], in_arena(Arena())
        with arena.active():
            matrices = last.again(formulation)
        if _equal(_blocks_of(last), _blocks_of(matrices)):  # a coefficient that switches once needs two factorisations
            matrices.A = last.A
            if _equal(_others_of(last), _others_of(matrices)):
                arena.close()
                return last
        if len(self.nodes) == _TREND and len({id(each.A) for each in (*self.nodes, matrices)}) > _TREND:
            entries = sum(block.getInfo()["nz_used"] for block in _blocks_of(matrices))
            check_step_matrices(matrices.A.comm, formulation.time.count if formulation.time else 1, int(entries))
        return matrices

    def _sweeps(self, formulation: Formulation) -> Sweeps:
        assert formulation.schedule is not None
        first, stages, capacities = self.nodes[0], [], dict[int, Mat]()
        ones = np.ones(sum(first.A.sizes))
        for each in self.nodes:
            assert each.E is not None
            if id(each.E) not in capacities:  # a Dirichlet node's row says y = g; its column carries g′ to the others
                capacities[id(each.E)] = scale(in_arena(each.E.copy()), first.unknowns.adjoint_values(ones), ones)
            stages.append(Stage(each.A, capacities[id(each.E)], each.B, each.M))
        settings = SolverSettings(**dict(formulation.settings.solver))
        solves = _SWEEPS * len(stages) // len({id(stage.A) for stage in stages})
        solvers = StepSolvers(solvers_for(first.A, self.peclet, settings, solves), 0.0, solves >= MANY_SOLVES)
        final = first.unknowns.hessian(tracking_matrix(formulation, final=True))
        return Sweeps(formulation.domain.comm, formulation.schedule, stages, final, solvers, Tally())


def _blocks_of(matrices: Matrices) -> list[Mat]:
    return [block for row in matrices.A.blocks for block in row]


def _others_of(matrices: Matrices) -> list[Mat]:
    """Return all of one node's matrices but A."""
    assert matrices.E is not None
    return [matrices.B, matrices.M, matrices.E, *matrices.unknowns.kept()]


def _equal(some: list[Mat], others: list[Mat]) -> bool:
    return all(one is other or one.equal(other) for one, other in zip(some, others, strict=True))
