"""The control's part of the cost, and the indicators of its optimality condition."""

from dcp.forms.equation import Equation, Expr, Form, Geometry, Measure
from ufl import And, Or, avg, conditional, div, dot, grad, inner, jump, max_value, min_value


def control_product(norm: str, u: Expr, w: Expr) -> Expr:
    """The integrand of the inner product that measures the control."""
    values = 0 if norm == "energy" else u * w
    return values if norm == "l2" else values + inner(grad(u), grad(w))


def shrunk(u: Expr, by: Expr) -> Expr:
    """sign(u) max(|u| − by, 0): what a price on |u| leaves of a control."""
    return max_value(u - by, 0) + min_value(u + by, 0)


def with_price(u: Expr, step: Expr, by: Expr | None) -> Expr:
    """The step with the slope of a price on |u|, where `by` = sparsity/α. At the kink, the slope that suits best."""
    return step if by is None else u - shrunk(u - step, by)


def projection_residual(u: Expr, step: Expr, lower: Expr | None, upper: Expr | None) -> Expr:
    """u − clip(u − step). With step = (j′ + Bz)/α it vanishes exactly where u is optimal."""
    if lower is not None:
        step = min_value(step, u - lower)
    return step if upper is None else max_value(step, u - upper)


def sharp_residual(step: Expr, active: Expr) -> Expr:
    """The step, away from the active points where it has the right sign: Li, Liu and Yin, Remark 4."""
    return conditional(Or(And(active < -0.5, step > 0), And(active > 0.5, step < 0)), 0, step)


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
    """Chowdhury, Gudi and Nandakumaran, sections 5 and 6, divided by α so that they stand for ‖∇(u − u_h)‖.

    `controlled` holds a mask that is 0 where a bound is active, the rest of the cost's derivative
    (−gain K∇z·n, without further terms), and the measure of the controlled boundary.
    """
    free, sensitivity, ds_control = controlled
    h, h_facet, n, d = geometry.h, geometry.h_facet, geometry.n, u - reference
    own = div(grad(d)) - (d if norm == "h1" else 0)

    def beyond_adjoint(f: Expr) -> Expr:
        """For a harmonic reference this residual is the adjoint's, which the paper counts once."""
        adjoint_residual = f - adjoint.operator(z)
        return max_value((own - adjoint_residual / alpha) ** 2 - adjoint_residual**2, 0)

    return {
        "residual": sum(h**2 * beyond_adjoint(f) * dx for f, dx, _ in adjoint.sources),
        "flux_jump": avg(h_facet) * jump(grad(u), n) ** 2 * geometry.dS,
        "boundary": free * h_facet * (dot(grad(d), n) + sensitivity / alpha) ** 2 * ds_control
        + h_facet * dot(grad(d), n) ** 2 * uncontrolled,
    }
