"""The observations' part of the cost, ½ yᵀM y − dᵀy + constant, in the coefficients of the method's functions.

M is `tracking_matrix` plus the low-rank terms of `tracking_vectors`. In a problem in time, each function gives the part
of the present time, or with `final` that of the final target.
"""

from collections.abc import Mapping

from scipy import sparse

from dcp.assembly.points import owned_columns
from dcp.discretize.formulation import Formulation
from dcp.forms.equation import Form
from dcp.linalg.rows import Rows
from dcp.parallel import Array


def tracking_matrix(formulation: Formulation, final: bool = False) -> list[Rows]:
    """Return the diagonal blocks of M's sparse part.

    Args:
        final: Whether to take the final target, and not the observations at the clock's time.
    """
    state = formulation.state
    hessians = [each.hessian(formulation) for each in formulation.data.observed(final)]
    forms = [term for hessian in hessians for term in hessian.forms]
    blocks = state.diagonal_blocks(_sums_by_block(forms, len(state.blocks)))
    for hessian in hessians:
        for points, weights in hessian.points:
            values = points.evaluation(state.scalar)
            blocks[state.index] += owned_columns(values, state.scalar).T @ (sparse.diags_array(weights) @ values)
    formulation.require_finite(*(rows.data for rows in blocks))
    return blocks


def tracking_vectors(formulation: Formulation, final: bool = False) -> list[tuple[float, Array]]:
    """Return the pairs (w, v) of M's low-rank part, Σ w v vᵀ. Each v holds this rank's entries, as d does.

    There are as many pairs at all times and on all ranks. Only the numbers w may change with time.

    Args:
        final: Whether to take the final target, and not the observations at the clock's time.
    """
    pairs = [pair for each in formulation.data.observed(final) for pair in each.hessian(formulation).vectors]
    if pairs:
        formulation.require_finite(*(weight for weight, _ in pairs))
    return pairs


def target_squares(formulation: Formulation, final: bool = False) -> dict[str, float]:
    """Return each observation's weighted squared misfit of the state 0, by its name.

    Args:
        final: Whether to take the final target, and not the observations at the clock's time.
    """
    return {each.spec.name: each.target_squares(formulation) for each in formulation.data.observed(final)}


def tracking_load(formulation: Formulation, squares: Mapping[str, float], final: bool = False) -> tuple[Array, float]:
    """Return the load d and the constant of the misfit ½ yᵀM y − dᵀy + constant.

    Args:
        squares: The `target_squares` of the same observations.
        final: Whether to take the final target, and not the observations at the clock's time.
    """
    state = formulation.state
    loads = [each.load(formulation) for each in formulation.data.observed(final)]
    forms = [term for load in loads for term in load.forms]
    assembler = formulation.assembler
    key = ("tracking load", *(form for _, form in forms))
    compiled = assembler.recall(key, lambda: list(map(assembler.compile, _sums_by_block(forms, len(state.blocks)))))
    d = state.vector(compiled)
    for load in loads:
        for vector in load.vectors:
            d += vector
    return d, sum(squares.values(), 0.0) / 2


def _sums_by_block(forms: list[tuple[int, Form]], count: int) -> list[Form]:
    """Return the sum of each block's forms, which is 0 for a block that has none.

    Args:
        forms: Each after the number of its block.
        count: The number of blocks.
    """
    return [sum(form for block, form in forms if block == i) for i in range(count)]
