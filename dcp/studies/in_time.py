"""The steps of a level that differ where the problem is in time."""

import numpy as np

from dcp.discretize.solution import HeldControls
from dcp.discretize.time_discretization import TimeDiscretization
from dcp.discretize.trajectory import Trajectory
from dcp.errors import SolverError, warn
from dcp.evaluate.figures.over_time import findings_over_time
from dcp.levels import Level, TimeFigures
from dcp.parallel import Array
from dcp.progress import phase
from dcp.solvers.quadratic.optimizer import Optimum
from dcp.solvers.quadratic.planning import Plan
from dcp.solvers.system import Iterate, IterationCounts
from dcp.solvers.verification import Residuals, optimality_residual
from dcp.studies.level_figures import recorded


def as_optimum(discretization: TimeDiscretization, u: Array) -> Optimum:
    """Return given controls in the shape of an optimum."""
    held, none = discretization.constraints.reached_by(u), np.empty(0)
    return Optimum(
        Iterate(u, none, none), held, Plan("none", ""), [], IterationCounts(), 0, Residuals(0.0, 0.0, np.nan)
    )


def controls_only(optimum: Optimum) -> Optimum:
    """Return an optimum without the vectors that a trajectory does not need, to make room for that."""
    u, none = optimum.iterate.u, np.empty(0)
    return optimum._replace(iterate=Iterate(u, none, none), constraints=optimum.constraints._replace(u=u))


@phase("checking")
def followed(discretization: TimeDiscretization, optimum: Optimum) -> tuple[Optimum, Trajectory]:
    """Sweep for an optimum's state and adjoint. Return it with the true residuals of those, and with their solver."""
    held = HeldControls.of(optimum.iterate.u, optimum.constraints, discretization.constraints, discretization.fixed)
    trajectory, solvers = Trajectory(discretization, held), discretization.sweeps.solvers
    tolerance = discretization.formulation.settings.solver.tolerance
    residuals = Residuals(**trajectory.residuals, optimality=0.0)
    if np.isnan(optimum.residuals.optimality):  # the controls are given
        shown = residuals._replace(optimality=np.nan)
    else:
        at = Iterate(held.u, held.u, trajectory.pull)
        shown = residuals = residuals._replace(optimality=optimality_residual(discretization.system, at))
    if not residuals.usable(tolerance):
        raise SolverError(f"the solve reported success, but {residuals}. Check any PETSc options, or raise alpha.")
    if not residuals.meet(tolerance) and optimum.residuals.meet(tolerance):
        warn(f"the solve falls short of solver.tolerance: {residuals}.")
    plan = Plan(optimum.plan.algorithm, solvers.name)
    return optimum._replace(residuals=shown, plan=plan, nonzeros=solvers.nonzeros), trajectory


@phase("measuring")
def level_in_time(discretization: TimeDiscretization, optimum: Optimum, trajectory: Trajectory) -> Level:
    """Return the figures of a solution, but for its times and its errors."""
    grid, sweeps = trajectory.grid, discretization.sweeps
    taken = sweeps.tally.sweeps
    found, history = findings_over_time(discretization, trajectory)
    level = recorded(discretization.formulation, optimum, found, grid.count * sweeps.stages[0].A.sizes[-1])
    level["iterations"]["sweeps"], sweeps.tally.sweeps = taken, 0
    level["time"], level["history"] = TimeFigures(end=grid.end, steps=grid.steps, degree=grid.degree), history
    return level
