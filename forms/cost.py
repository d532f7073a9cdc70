"""The control's part of the cost, and the indicators of its optimality condition."""

from dcp.forms.equation import Equation, Expr, Form, Geometry, Measure
from ufl import And, Or, avg, conditional, div, dot, grad, inner, jump, max_value, min_value


def control_product(norm: str, u: Expr, w: Expr) -> Expr:
    """Return the integrand of the inner product that measures the control.

    Args:
        norm: "l2" for u w, "energy" for ∇u·∇w, and "h1" for their sum.
    """
    if norm == "l2":
        return u * w
    if norm == "energy":
        return inner(grad(u), grad(w))
    return u * w + inner(grad(u), grad(w))


def shrunk(u: Expr, by: Expr) -> Expr:
    """Return sign(u) max(|u| − by, 0): soft thresholding, which is the proximal map of an L1 term.

    Args:
        by: The threshold, which is the L1 weight over α.
    """
    return max_value(u - by, 0) + min_value(u + by, 0)


def with_l1_term(u: Expr, step: Expr, by: Expr | None) -> Expr:
    """Return the gradient step with a subgradient of the L1 term added: at u = 0, the one that leaves least of it.

    Args:
        step: The smooth part of the cost's gradient, over α.
        by: The L1 weight over α, or None if the cost has no L1 term.
    """
    if by is None:
        return step
    return u - shrunk(u - step, by)


def projection_residual(u: Expr, step: Expr, lower: Expr | None, upper: Expr | None) -> Expr:
    """Return u − clip(u − step, lower, upper), which vanishes exactly where the control u is optimal.

    Args:
        step: The cost's gradient over α.
        lower: The lower bound, or None if there is none.
        upper: The upper bound, or None if there is none.
    """
    if lower is not None:
        step = min_value(step, u - lower)
    if upper is not None:
        step = max_value(step, u - upper)
    return step


def sharp_residual(step: Expr, active: Expr) -> Expr:
    """Return the step, but 0 at the active points where it has the right sign: Li, Liu and Yin, Remark 4.

    Args:
        step: The cost's gradient over α.
        active: −1 where the lower bound is active, 1 where the upper one is, and 0 elsewhere.
    """
    held_by_lower = And(active < -0.5, step > 0)
    held_by_upper = And(active > 0.5, step < 0)
    return conditional(Or(held_by_lower, held_by_upper), 0, step)


def energy_indicators(
    norm: str,
    alpha: Expr,
    u: Expr,
    reference: Expr,
    z: Expr,
    adjoint: Equation,
    controlled: tuple[Expr, Expr, Measure],
    uncontrolled: Measure,
    geometry: Geometry,
) -> dict[str, Form]:
    """Return the squared indicators of a Dirichlet control that is measured by its extension into the domain.

    They are those of Chowdhury, Gudi and Nandakumaran, sections 5 and 6, divided by α so that they stand for
    ‖∇(u − u_h)‖.

    Args:
        norm: "energy" or "h1".
        reference: The cost measures u − reference.
        z: The discrete adjoint.
        adjoint: The equation that z solves.
        controlled: A mask that is 0 where a bound is active, the rest of the cost's derivative (−gain K∇z·n, without
            further terms), and the measure of the controlled boundary.
        uncontrolled: The part of the boundary where the extension has a natural condition.
    """
    free, sensitivity, ds_control = controlled
    h = geometry.h
    h_facet = geometry.h_facet
    n = geometry.n
    deviation = u - reference
    control_residual = div(grad(deviation))
    if norm == "h1":
        control_residual = control_residual - deviation

    def beyond_adjoint(f: Expr | float) -> Expr:
        """Return the squared residual, less the adjoint's.

        For a harmonic reference the two are the same, and the paper counts that once.
        """
        adjoint_residual = f - adjoint.operator(z)
        return max_value((control_residual - adjoint_residual / alpha) ** 2 - adjoint_residual**2, 0)

    normal_derivative = dot(grad(deviation), n)
    on_controlled = free * h_facet * (normal_derivative + sensitivity / alpha) ** 2 * ds_control
    on_uncontrolled = h_facet * normal_derivative**2 * uncontrolled
    return {
        "residual": sum(h**2 * beyond_adjoint(f) * dx for f, dx, _ in adjoint.sources),
        "flux_jump": avg(h_facet) * jump(grad(u), n) ** 2 * geometry.dS,
        "boundary": on_controlled + on_uncontrolled,
    }
