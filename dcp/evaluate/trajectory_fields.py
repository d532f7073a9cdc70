"""What a result's fields need to know of all frames together."""

from dolfinx import fem

from dcp.discretize.maps.reconstruction import recover_control
from dcp.discretize.solution import Solution
from dcp.discretize.trajectory import Trajectory
from dcp.errors import InputError
from dcp.evaluate.errors.exact_errors import compile_squared_errors
from dcp.evaluate.grids import control_grids
from dcp.parallel import Array


def changes_with_time(solution: Solution, grid_name: str) -> bool:
    """Tell whether a result's grid of this name differs from frame to frame."""
    formulation = solution.formulation
    if formulation.time is None or grid_name == "mesh":
        return False
    control = control_grids(solution).get(grid_name)
    if control is not None:
        return control.space.data.spec.varies
    final = formulation.data.final
    return final is None or grid_name != f"observations.{final.spec.name}"


def recovered_control(trajectory: Trajectory, last: Solution) -> fem.Function | None:
    """Return the first control's Zienkiewicz-Zhu recovery, or None if it has none.

    It takes a steady problem, a method that reconstructs, and a cellwise constant control in a region thick enough.

    Args:
        last: The solution in the trajectory's last frame.
    """
    formulation = trajectory.formulation
    control = last.controls[0]
    data = control.space.data
    cellwise = control.space.degree == 0 and not data.part.on_boundary and not data.spec.constant
    if not (formulation.method.reconstructed and cellwise and trajectory.frame_count == 1):
        return None
    try:
        return recover_control(formulation.domain.comm, control.function)
    except InputError:
        return None


def squared_errors_at_all_nodes(
    trajectory: Trajectory, last: Solution, recovered: fem.Function | None
) -> dict[str, Array]:
    """Return each error's square on each owned cell. In time it is integrated, and the state's at the end is added.

    Args:
        last: The solution in the last frame, which is not changed.
        recovered: The first control's recovery, if a steady solution has one.
    """
    formulation = trajectory.formulation
    if formulation.time is None:
        return compile_squared_errors(last, recovered)()
    if formulation.data.exact is None:
        return {}
    solution = trajectory.solution(-1)
    squared_errors = compile_squared_errors(solution)
    final = squared_errors()["state_l2"]
    integrals: dict[str, Array] = {}

    def add(node: int) -> None:
        trajectory.at_node(node, solution)
        for name, squares in squared_errors().items():
            integrals[name] = integrals.get(name, 0.0) + formulation.nodes.weights[node] * squares

    formulation.at_nodes_in_time("Measuring", add)
    return {**integrals, "final_state_l2": final}
