"""Putting a claimed exact solution into the optimality system."""

import math

import ufl
from ufl import conditional, div, dot, grad, inner

from dcp.binding.problem_data import derivative
from dcp.binding.layout import UNCONTROLLED
from dcp.discretize.formulation import Scheme
from dcp.forms.cost import projection_residual
from dcp.forms.equation import Equation, Expr, Form, Piece
from dcp.parallel import total

type Residual = tuple[Form, Form]  # its square, and the square of the size of its terms


def relative_residuals(scheme: Scheme) -> dict[str, float]:
    """Return the L2 norm of each equation's residual, relative to that of its terms."""
    data, rule = scheme.data, max(scheme.load_degree, 6)
    assert data.exact is not None
    y, z = data.exact.state, data.exact.adjoint
    residuals = _equation("state", y, data.state_equation(rule, rule, data.exact_control), scheme)
    residuals |= _equation("adjoint", z, data.adjoint_equation(rule, y, y), scheme)
    optimality, missed_integral = _optimality(scheme, rule)
    residuals |= optimality
    forms = {f"{name}{i}": form for name, pair in residuals.items() for i, form in enumerate(pair)}
    sums = {name: total(scheme.domain.comm, values) for name, values in scheme.assembler.by_cell(forms).items()}
    found = {name: math.sqrt(sums[f"{name}0"] / (sums[f"{name}1"] or 1.0)) for name in residuals}
    return found if missed_integral is None else found | {"integral constraint": missed_integral}


def _gradient_squared(v: Expr) -> Expr:
    return 0 if isinstance(v, ufl.classes.Zero) else inner(grad(v), grad(v))


def _squares(pieces: list[tuple[Expr, Expr, ufl.Measure]]) -> Residual:
    return sum(r**2 * measure for r, _, measure in pieces), sum(size * measure for _, size, measure in pieces)


def _equation(name: str, v: Expr, equation: Equation, scheme: Scheme) -> dict[str, Residual]:
    L, n, length = equation.operator, scheme.data.binder.n, scheme.data.binder.constant(scheme.domain.size)
    flux = L.flux(v)
    terms = _gradient_squared(flux) + L.transport(v) ** 2 + inner(flux, flux) / length**2

    def neumann(piece: Piece) -> tuple[Expr, Expr, ufl.Measure]:
        g, ds, robin = piece
        return dot(flux, n) + robin * v - g, g**2 + inner(flux, flux) + (L.least_diffusion * v / length) ** 2, ds

    pieces = {
        f"{name} equation": [(L(v) - f, terms + f**2, dx) for f, dx, _ in equation.sources],
        f"{name} on the Dirichlet boundary": [
            (v - g, g**2 + v**2 + length**2 * inner(grad(v), grad(v)), ds) for g, ds, _ in equation.dirichlet
        ],
        f"{name} on the Neumann boundary": list(map(neumann, equation.neumann)),
    }
    return {key: _squares(value) for key, value in pieces.items() if value}


def _optimality(scheme: Scheme, rule: int) -> tuple[dict[str, Residual], float | None]:
    data, table, assembler = scheme.data, scheme.settings.control, scheme.assembler
    assert data.exact is not None
    u, measure, norm = data.exact_control, scheme.parts.controlled(rule), scheme.control.norm
    d = u - data.reference
    pull = (data.gain * data.exact.sensitivity(data.kind) + derivative(data.control_term, u)) / data.alpha
    step, size = (d if norm == "l2" else dot(grad(d), data.binder.n)) + pull, u**2 + data.reference**2 + pull**2
    missed = None
    if table.min_integral is not None or table.max_integral is not None:
        free = 1.0
        for gap in ([] if data.lower is None else [u - data.lower]) + ([] if data.upper is None else [data.upper - u]):
            free *= conditional(gap > 1e-10 * abs(u), 1, 0)
        shift = -assembler.scalar(free * step * measure) / (assembler.scalar(free * measure) or 1.0)
        integral, scale = assembler.scalar(u * measure), assembler.scalar(abs(u) * measure) or 1.0
        low = -math.inf if table.min_integral is None else table.min_integral
        high = math.inf if table.max_integral is None else table.max_integral
        missed = max(low - integral, integral - high, 0) / scale
        if abs(integral - (high if shift > 0 else low)) <= 1e-3 * scale:
            step += data.binder.constant(shift)
    residuals = {"optimality": _squares([(projection_residual(u, step, data.lower, data.upper), size, measure)])}
    if norm != "l2":
        inside = (
            div(grad(d)) - (d if norm == "h1" else 0),
            _gradient_squared(grad(u)) + u**2,
            scheme.parts.dx(rule),
        )
        elsewhere = (dot(grad(d), data.binder.n), inner(grad(u), grad(u)), scheme.parts.ds(rule, UNCONTROLLED))
        residuals["the control's extension"] = _squares([inside, elsewhere])
    return residuals, missed
