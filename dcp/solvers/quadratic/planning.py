"""Which algorithm and which state solver to try, and in which order."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dcp.linalg.few_ranks import worth_factoring
from dcp.linalg.petsc_options import sets_outer_solver, wants_iteration
from dcp.linalg.state_matrix import StateMatrix
from dcp.solvers.quadratic.dense import suits_dense
from dcp.solvers.quadratic.low_rank import suits_model
from dcp.solvers.system import System

MANY_SOLVES = 24
"""From so many solves on, a factorisation that is slower to make and faster to use pays."""
_FACTOR_UP_TO = {2: 2_000_000, 3: 250_000}
"""Global unknowns, by dimension, above which no number of solves repays a factorisation's time and memory."""
_REPAID_IN_2D, _REPAID_IN_3D = 2_500, 6_000
"""Those up to which a factorisation is faster than multigrid for one solve."""
_CYCLES_FROM = {1: math.inf, 2: 20_000, 3: 1_000}
"""Those from which the block solver takes multigrid. It needs single cycles, and a new matrix each Newton step."""
_MAX_PECLET = 2.0
"""The cell Péclet number up to which one cycle of multigrid is a good preconditioner."""
_STIFF_FROM = 30.0
"""The reduced Hessian's condition number from which plain CG on it is no longer the fastest."""
_WHOLE_UP_TO = {1: math.inf, 2: 600_000, 3: 60_000}
"""With bounds on the state: the unknowns up to which the whole system is factored."""
_DENSE_UP_TO = 100
"""Constant controls. With more, their states take more memory and more solves than an iteration does."""
_MODEL_UP_TO = 10_000
"""The controls' unknowns up to which a model of the reduced Hessian is cheap, however small the state is."""


@dataclass(frozen=True)
class SolverSettings:
    """The user's [solver] table, and what is known of the solves to come."""

    algorithm: str = "auto"
    state_solver: str = "auto"
    tolerance: float = 1e-8
    max_iterations: int = 5000
    petsc: dict[str, Any] = field(default_factory=dict)
    rounds: int = 1
    """How many systems with this state matrix are still to be solved, as far as is known."""


class Plan(NamedTuple):
    """One way to solve: an algorithm, and the state solver that it uses."""

    algorithm: str
    state_solver: str


def expected_solves(system: System, algorithm: str, rounds: int) -> int:
    """Return roughly how many solves with the state matrix an algorithm takes."""
    if algorithm == "dense":
        return system.comm.allreduce(len(system.r)) + 3 * rounds
    steps = min(4 + 4 * system.physics.response, 25) * (3 if system.constraints.any_inequality else 1)
    return int(2 * steps * (math.sqrt(rounds) if algorithm == "low-rank" else rounds))


def state_solvers(system: System, settings: SolverSettings, solves: int) -> list[str]:
    """Return the state solvers to try, in order, for so many solves."""
    if system.sweeps is not None:
        return [system.sweeps.solvers.name]
    return solvers_for(system.A, system.physics.peclet, settings, solves)


def solvers_for(A: StateMatrix, peclet: float, settings: SolverSettings, solves: int) -> list[str]:
    """Return the same for one matrix.

    A factorisation costs N^(3/2) in 2D and N² in 3D, and then solves faster than multigrid. The constants are measured.
    """
    limit = math.inf
    if A.dimension == 3:  # multigrid gains less where its coarse space is no smaller than the state's
        limit = min(_REPAID_IN_3D * (2 if A.group == 1 else 1) * solves**0.6, _FACTOR_UP_TO[3])
    elif A.dimension == 2 and peclet <= _MAX_PECLET:
        limit = min(_REPAID_IN_2D * solves**3, _FACTOR_UP_TO[2])
    return _in_order(settings, not worth_factoring(A.comm.allreduce(A.sizes[-1]), limit, A.comm.size))


def state_accuracy(tolerance: float, response: float) -> float:
    """Return how accurate a state must be. Its error grows by up to the response on its way into the control."""
    return max(tolerance / max(1000, 100 * response), 1e-14)


def cycles_serve(system: System) -> bool:
    """Tell whether one cycle of multigrid is nearly a solve."""
    return system.physics.peclet <= _MAX_PECLET


def plans(system: System, settings: SolverSettings, factored: bool) -> list[Plan]:
    """Return what to try, in order, where the state matrix may be `factored` already. The user's choices stay."""
    physics, unknowns, dimension = system.physics, _unknowns(system), system.A.dimension
    cycles = cycles_serve(system) and unknowns > _CYCLES_FROM[dimension]

    def with_state_solvers(algorithm: str) -> list[Plan]:
        if system.sweeps is not None:
            solvers = [system.sweeps.solvers.name]
        elif algorithm == "direct":
            solvers = ["factorization"]
        elif algorithm == "block" and system.sprung:  # PRESB takes springs only in a continuous state
            continuous = system.A.group == 1 and system.state_bounds and system.state_bounds.nodes.are_unknowns
            solvers = _in_order(
                settings,
                bool(continuous) and cycles and unknowns > _WHOLE_UP_TO[dimension] / (10 if dimension == 3 else 1),
            )
        elif algorithm == "block":  # each matrix serves one Newton step
            solvers = _in_order(settings, cycles) if cycles_serve(system) else state_solvers(system, settings, 25)
        elif factored:
            solvers = _in_order(settings, False)
        else:
            solvers = state_solvers(system, settings, expected_solves(system, algorithm, settings.rounds))
        return [Plan(algorithm, solver) for solver in solvers]

    if settings.algorithm != "auto":
        return with_state_solvers(settings.algorithm)
    stiff = physics.response**2 > _STIFF_FROM
    cheap_steps = cycles_serve(system) and _in_order(settings, cycles)[0] == "multigrid"
    suitable = {
        "dense": suits_dense(system) and system.comm.allreduce(len(system.r)) <= _DENSE_UP_TO,
        "low-rank": stiff and _model_pays(system),
        "block": physics.distributed and not physics.may_resonate and (stiff or cheap_steps),
        "reduced": True,
        "direct": unknowns <= _CYCLES_FROM[dimension] * 10 and settings.state_solver == "auto" and not system.sweeps,
    }
    if system.sprung:
        whole = unknowns <= _WHOLE_UP_TO[dimension] and settings.state_solver != "multigrid"
        block = physics.distributed and physics.observed_at_controls and not physics.may_resonate
        suitable = {"dense": suitable["dense"], "block": block, "direct": whole, "reduced": not whole}
    return [plan for algorithm, suits in suitable.items() if suits for plan in with_state_solvers(algorithm)]


def _unknowns(system: System) -> int:
    return system.comm.allreduce(system.A.sizes[-1])


def _in_order(settings: SolverSettings, multigrid_first: bool) -> list[str]:
    if wants_iteration():
        return ["multigrid"]
    if settings.state_solver != "auto":
        return [settings.state_solver]
    return ["multigrid"] * multigrid_first + ["factorization"]


def _model_pays(system: System) -> bool:
    """Tell whether to keep the products with the reduced Hessian: if they are short, and no preconditioner serves."""
    physics, (controls, states) = system.physics, (system.comm.allreduce(len(each)) for each in (system.r, system.f))
    smooths = physics.smoothing is not None and (physics.smoothing.order == 1 or not system.constraints.any_inequality)
    preconditioned = smooths or physics.observed_at_controls or sets_outer_solver()
    return suits_model(system) and not preconditioned and controls <= max(_MODEL_UP_TO, states / 10)
