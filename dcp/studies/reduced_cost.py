"""The cost as a function of the control alone, for other optimisers."""

import itertools
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dcp.assembly.assembler import owned_size
from dcp.discretize.bounds_in_time import ValueRows
from dcp.discretize.state_nodes import StateNodes
from dcp.errors import InputError
from dcp.parallel import Array, anywhere
from dcp.problem.model import Problem, spec_of
from dcp.studies.cost_evaluator import CostEvaluator
from dcp.studies.regularization import Regularization
from dcp.studies.series import solve, with_options


class ReducedCost:
    """J(u), with u the controls' unknowns that this rank owns, one control after the other. All is collective.

    The gradient is the array of partial derivatives, as SciPy and TAO expect. Use it in a `with` block, or call
    `close`, to free the matrices and factors. Bounds, on the controls or the state, are left to the optimiser.
    """

    def __init__(self, problem: Problem) -> None:
        problem = with_options(problem, {})
        if spec_of(problem).settings.cost.noise is not None:
            regularization = Regularization(problem)
            weight = regularization.weight_in(solve(problem).levels[-1])
            assert weight is not None
            problem = regularization.problem_with(weight)
        self._evaluator = CostEvaluator(problem)
        self._is_closed = False
        self._discretization = self._evaluator.discretization
        formulation = self._discretization.formulation
        model = self._evaluator.model
        constraints = model.controls.constraints
        self._comm = model.comm
        self._nodes = StateNodes(formulation, self._discretization.matrices.unknowns)

        self.size = model.controls.size
        """The number of unknowns that this rank owns."""
        self.start = model.controls.admissible(None)
        """Controls to begin with: each parameter and coefficient at its start, and all others as near 0 as allowed."""
        self.lower = constraints.lower.copy()
        self.upper = constraints.upper.copy()
        """The bounds at the control's nodes; infinite where there are none."""
        self.integrals = constraints.integrals.copy()
        """A control's integral is the sum over all ranks of `integrals @ u`, within its slice."""
        self.prices = np.zeros(self.size) if constraints.l1_weights is None else constraints.l1_weights.copy()
        """The L1 weights: a sparsity adds `prices @ abs(u)` to the value, and `prices * sign(u)` to the gradient."""
        self.state_upper = np.full(owned_size(formulation.state.scalar), np.inf)
        self.state_lower = -self.state_upper
        """The bounds on `state_values`; infinite where there are none."""
        if model.state_bounds is not None:
            self.state_lower = model.state_bounds.lower.copy()
            self.state_upper = model.state_bounds.upper.copy()
        for rows in model.row_groups:
            if isinstance(rows, ValueRows):  # those at the end
                self.state_lower = rows.by_instant(rows.lower)[-1].copy()
                self.state_upper = rows.by_instant(rows.upper)[-1].copy()
        self.times = formulation.nodes.copy_of_times()
        """With [time]: the nodes. A control that varies has its unknowns for one after the other, or for its knots."""
        pairs = zip(formulation.controls, formulation.schedule.knots, strict=True)
        self.knots = {control.name: knots.times.copy() for control, knots in pairs if knots}
        """The times of the knots, by the name of each control that has them."""
        ends = itertools.pairwise(itertools.accumulate(model.controls.metric.sizes, initial=0))
        self.slices = {control.name: slice(*pair) for control, pair in zip(formulation.controls, ends, strict=True)}
        """Where each control's unknowns are in u. A constant's one number is on rank 0."""

    def _checked(self, u: ArrayLike) -> Array:
        """Return a copy of the user's array or PETSc vector. Refuse one of the wrong size."""
        if self._is_closed:
            raise InputError("this reduced cost has been closed.")
        u = np.array(getattr(u, "array_r", u), dtype=float)
        if anywhere(self._comm, u.shape != (self.size,)):
            raise InputError(f"expected a control of shape ({self.size},), not {u.shape}.")
        return u

    def value(self, u: ArrayLike) -> float:
        """Return the cost of these controls."""
        return self._evaluator.value(self._checked(u))

    def gradient(self, u: ArrayLike) -> Array:
        """Return the cost's partial derivatives by the unknowns that this rank owns."""
        u = self._checked(u)
        return self._evaluator.smooth_gradient(u) + self.prices * np.sign(u)

    def hessian_action(self, u: ArrayLike, direction: ArrayLike) -> Array:
        """Return the product of the cost's Hessian at u with a direction.

        Args:
            u: The controls. Only a nonlinear equation or a further term of the cost makes the Hessian depend on them.
            direction: A change in the controls, of the shape of u.
        """
        return self._evaluator.hessian_action(self._checked(u), self._checked(direction))

    def state_values(self, u: ArrayLike) -> Array:
        """Return the state at the nodes that this rank owns; with [time], at the end."""
        return self._nodes.values(self._evaluator.final_state(self._checked(u))).copy()

    def state_gradient(self, u: ArrayLike, weights: ArrayLike) -> Array:
        """Return the gradient of the sum over all ranks of `weights @ state_values(u)`.

        Args:
            u: The controls.
            weights: One for each of this rank's `state_values`, such as the multipliers of the state's bounds.
        """
        weights = np.asarray(weights, dtype=float)
        if anywhere(self._comm, weights.shape != self.state_upper.shape):
            raise InputError(f"expected weights of shape {self.state_upper.shape}, not {weights.shape}.")
        return self._evaluator.final_state_gradient(self._checked(u), self._nodes.load(weights))

    def control(self, u: ArrayLike, name: str | None = None) -> fem.Function:
        """Return the control of this name, or else the first, as a `Function`; with [time], at its last time."""
        spaces = {control.name: control for control in self._discretization.formulation.controls}
        name = name or next(iter(spaces))
        if name not in spaces:
            raise InputError(f'there is no control "{name}". The problem has: {", ".join(spaces)}.')
        unknowns = self._checked(u)[self.slices[name]]
        return spaces[name].function(unknowns[len(unknowns) - spaces[name].size :], name)

    def state(self, u: ArrayLike) -> fem.Function:
        """Return the state as a `Function`; with [time], at the end."""
        functions = self._discretization.state_functions(self._evaluator.final_state(self._checked(u)))
        return functions[self._discretization.formulation.state.index]

    def close(self) -> None:
        """Free the matrices and factors."""
        self._is_closed = True
        self._evaluator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reduced_cost(problem: Problem, **options: Any) -> ReducedCost:
    """Return the cost as a function of the controls' unknowns alone, for use with another optimiser.

    The state is eliminated by solving its equation. Close the returned object after use, or use it in a `with` block.

    Args:
        problem: The problem, which is left unchanged.
        options: Changes to the problem, as for `Problem.replace`: `method`, `degree`, `n`, `mesh`, or parameters.
    """
    return ReducedCost(with_options(problem, options))
