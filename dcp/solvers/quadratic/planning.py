"""Which algorithm and which state solver to try, and in which order.

What an algorithm can take is said beside it, in a function `suits_…`. This module says where each one pays.
"""

import math

from dcp.linalg.petsc_options import sets_outer_solver
from dcp.model.constraints import Constraints
from dcp.model.physics import Physics
from dcp.model.settings import FACTOR_UP_TO, MAX_PECLET, SolverSettings, kinds_in_order, solver_kinds
from dcp.solvers.optimum import Plan
from dcp.solvers.quadratic.dense import suits_dense
from dcp.solvers.quadratic.faces.block import suits_block
from dcp.solvers.quadratic.faces.coupled_cycle import suits_cycle
from dcp.solvers.quadratic.faces.direct import suits_direct
from dcp.solvers.quadratic.faces.face_solver import explicit_state
from dcp.solvers.quadratic.low_rank import suits_low_rank
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState, ExplicitState
from dcp.solvers.quadratic.surrogate.choice import suits_surrogate

_CYCLES_FROM = {1: math.inf, 2: 20_000, 3: 1_000}
"""Global unknowns, by dimension, from which the block solver takes multigrid. It needs single cycles, and a new matrix
each Newton step."""
_WHOLE_UP_TO = {1: math.inf, 2: 600_000, 3: 60_000}
"""With bounds on the state: the global unknowns, by dimension, up to which the whole optimality system is factored."""
_COUPLED_CYCLE_FROM = 5_000
"""With bounds on a discontinuous state in 3D: the global unknowns from which a cycle is faster than those factors."""
_SOLVES_OF_A_STEP = 25
"""About how many solves the block solver's matrix serves, which is made for one Newton step."""
_STIFF_FROM = 30.0
"""The reduced Hessian's condition number from which plain CG on it is no longer the fastest."""
_DENSE_UP_TO = 100
"""Constant controls. With more, their states take more memory and more solves than an iteration does."""
_MODEL_UP_TO = 10_000
"""The controls' unknowns up to which a model of the reduced Hessian is cheap, however small the state is."""
_SUBSPACE_FROM = 15_000
"""The global unknowns of a discontinuous state in 3D from which its continuous subspace pays. Below, its own factors
are cheap. With static condensation it takes twice as many, as each solve on the subspace then visits all cells."""
_LINEAR_GROUP = 4
"""The most unknowns that a state of degree 1 has on a tetrahedron or a facet."""
_SUBSPACE_CONTROLS = 0.05
"""The most unknowns of the controls, over the state's. The subspace keeps the state's own where the controls act."""


def plans(problem: QuadraticProblem, settings: SolverSettings, factored: bool) -> list[Plan]:
    """Return what to try, in order. The user's choices stay.

    Args:
        factored: Whether the state matrix is factored already.
    """
    if settings.algorithm != "auto":
        algorithms = [settings.algorithm]
    elif problem.has_penalties:
        algorithms = _algorithms_with_penalties(problem, settings)
    else:
        algorithms = _algorithms(problem, settings)
    return [
        Plan(algorithm, kind)
        for algorithm in algorithms
        for kind in _state_solvers(problem, settings, algorithm, factored)
    ]


def expected_solves(physics: Physics, constraints: Constraints, algorithm: str, problems_per_matrix: int) -> int:
    """Return roughly how many solves with the state matrix an algorithm takes for so many problems that share it.

    Args:
        algorithm: One of the values of solver.algorithm, but not "auto".
        problems_per_matrix: How many problems share the state matrix.
    """
    if algorithm == "dense":
        return constraints.comm.allreduce(len(constraints.lower)) + 3 * problems_per_matrix
    if algorithm == "surrogate":  # a dozen loose solves each way, which multigrid makes in the time of a few
        return 4 * problems_per_matrix
    steps = min(4 + 4 * physics.response_norm, 25)
    if constraints.any_inequality:
        steps *= 3
    if algorithm == "low-rank":  # its model serves the later problems too
        return int(2 * steps * math.sqrt(problems_per_matrix))
    return int(2 * steps * problems_per_matrix)


def cycles_serve(physics: Physics) -> bool:
    """Tell whether one cycle of multigrid is nearly a solve."""
    return physics.peclet <= MAX_PECLET


def _algorithms(problem: QuadraticProblem, settings: SolverSettings) -> list[str]:
    """Return the algorithms to try, in order, for a problem without penalties on the state."""
    physics = problem.physics
    stiff = physics.response_norm**2 > _STIFF_FROM
    algorithms = []
    if _dense_pays(problem):
        algorithms.append("dense")
    if _surrogate_pays(problem, stiff):
        algorithms.append("surrogate")
    if stiff and _low_rank_pays(problem):
        algorithms.append("low-rank")
    if _block_converges(problem):
        first_kind = kinds_in_order(settings.state_solver, multigrid_first=_cycles_pay(problem))[0]
        cheap_steps = cycles_serve(physics) and first_kind == "multigrid"
        if stiff or cheap_steps:
            algorithms.append("block")
    algorithms.append("reduced")
    if suits_direct(problem) and settings.state_solver == "auto":
        state = explicit_state(problem)
        if _unknowns(state) <= 10 * _CYCLES_FROM[state.linearization.A.dimension]:
            algorithms.append("direct")
    return algorithms


def _algorithms_with_penalties(problem: QuadraticProblem, settings: SolverSettings) -> list[str]:
    """Return the algorithms to try, in order, for a problem whose M has or will get large penalties."""
    algorithms = []
    if _dense_pays(problem):
        algorithms.append("dense")
    if _block_converges(problem) and problem.physics.observed_at_controls:
        algorithms.append("block")
    if suits_direct(problem) and settings.state_solver != "multigrid":
        state = explicit_state(problem)
        if _unknowns(state) <= _WHOLE_UP_TO[state.linearization.A.dimension]:
            return [*algorithms, "direct"]
    return [*algorithms, "reduced"]


def _state_solvers(problem: QuadraticProblem, settings: SolverSettings, algorithm: str, factored: bool) -> list[str]:
    """Return the kinds of state solver to try with an algorithm, in order.

    Args:
        factored: Whether the state matrix is factored already.
    """
    state = problem.state
    physics = problem.physics
    if isinstance(state, EliminatedState):
        return [state.solver_name]
    if algorithm == "direct":
        return ["factorization"]
    if algorithm == "block":
        if problem.has_penalties:
            return kinds_in_order(settings.state_solver, multigrid_first=_cycles_pay_with_penalties(problem))
        if cycles_serve(physics):
            return kinds_in_order(settings.state_solver, multigrid_first=_cycles_pay(problem))
        solves = _SOLVES_OF_A_STEP
    elif factored:
        return kinds_in_order(settings.state_solver, multigrid_first=False)
    else:
        solves = expected_solves(physics, problem.constraints, algorithm, settings.problems_per_matrix)
    return solver_kinds(state.linearization.A, physics.peclet, settings.state_solver, solves)


def _unknowns(state: ExplicitState) -> int:
    """Return the global number of the state's unknowns that are left after static condensation."""
    A = state.linearization.A
    return A.comm.allreduce(A.sizes[-1])


def _dense_pays(problem: QuadraticProblem) -> bool:
    return suits_dense(problem) and problem.comm.allreduce(problem.controls.size) <= _DENSE_UP_TO


def _surrogate_pays(problem: QuadraticProblem, stiff: bool) -> bool:
    """Tell whether a surrogate is likely to be faster than the problem's own Hessian.

    Args:
        stiff: Whether the reduced Hessian is ill-conditioned.
    """
    if sets_outer_solver():
        return False
    state = problem.state
    physics = problem.physics
    if isinstance(state, EliminatedState):
        lacks_preconditioner = stiff and physics.closed_loop is None
        pays = physics.curves or problem.constraints.any_inequality or lacks_preconditioner
    else:
        unknowns = _unknowns(state)
        A = state.linearization.A
        least = 2 * _SUBSPACE_FROM if A.cell_sizes else _SUBSPACE_FROM
        is_large = A.dimension == 3 and unknowns >= least
        is_local = problem.comm.allreduce(problem.controls.size) <= _SUBSPACE_CONTROLS * unknowns
        pays = stiff and is_large and is_local and _subspace_fits(state) and not physics.observed_at_controls
    return pays and not _dense_pays(problem) and suits_surrogate(problem)


def _subspace_fits(state: ExplicitState) -> bool:
    """Tell whether the continuous functions of a discontinuous state in 3D are few enough to be factored.

    The linear ones on tetrahedra are about a twentieth of the unknowns. Above degree 1 they may be quadratic, and those
    are up to a seventh.
    """
    unknowns_per_function = 20 if state.linearization.A.group <= _LINEAR_GROUP else 7
    return _unknowns(state) <= unknowns_per_function * FACTOR_UP_TO[3]


def _low_rank_pays(problem: QuadraticProblem) -> bool:
    """Tell whether to keep the products with the reduced Hessian: if they are short, and no preconditioner serves."""
    physics = problem.physics
    smoothing = physics.smoothing
    smooths = smoothing is not None and (smoothing.order == 1 or not problem.constraints.any_inequality)
    if smooths or physics.observed_at_controls or sets_outer_solver() or not suits_low_rank(problem):
        return False
    limit: float = _MODEL_UP_TO
    if isinstance(problem.state, ExplicitState):
        limit = max(limit, problem.comm.allreduce(len(problem.state.f)) / 10)
    return problem.comm.allreduce(problem.controls.size) <= limit


def _block_converges(problem: QuadraticProblem) -> bool:
    """Tell whether the block solver can take a problem, and its preconditioner is likely to be a good one."""
    return suits_block(problem) and problem.physics.distributed and not problem.physics.may_resonate


def _cycles_pay(problem: QuadraticProblem) -> bool:
    """Tell whether the block solver is faster with cycles of multigrid than with factors."""
    state = explicit_state(problem)
    return cycles_serve(problem.physics) and _unknowns(state) > _CYCLES_FROM[state.linearization.A.dimension]


def _cycles_pay_with_penalties(problem: QuadraticProblem) -> bool:
    """Tell whether the block solver is faster with cycles than with the factors of the whole optimality system."""
    state = explicit_state(problem)
    A = state.linearization.A
    if suits_cycle(A):
        return A.dimension == 3 and cycles_serve(problem.physics) and _unknowns(state) > _COUPLED_CYCLE_FROM
    continuous = A.group == 1 and state.bounds is not None and state.bounds.nodes.are_unknowns
    if not continuous:  # PRESB takes penalties only in a continuous state
        return False
    limit = _WHOLE_UP_TO[A.dimension]
    if A.dimension == 3:
        limit /= 10
    return _cycles_pay(problem) and _unknowns(state) > limit
