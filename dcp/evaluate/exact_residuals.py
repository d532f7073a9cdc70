"""Putting a claimed exact solution into the optimality system."""

import math

import ufl
from ufl import conditional, div, dot, grad, inner

from dcp.binding.equations import ControlValue, adjoint_equation, state_equation
from dcp.binding.problem_data import ControlData, derivative
from dcp.discretize.formulation import Formulation
from dcp.forms.cost import projection_residual, with_price
from dcp.forms.equation import Equation, Expr, Form, Measure, Piece
from dcp.parallel import total

type Residual = tuple[Form, Form]  # its square, and the square of the size of its terms


def relative_residuals(formulation: Formulation) -> dict[str, float]:
    """Return the L2 norm of each equation's residual, relative to that of its terms. Loads at points are not tested."""
    data, rule, integrals = formulation.data, max(formulation.load_degree, 6), dict[str, float]()
    assert data.exact is not None
    y, z, controls = data.exact.state, data.exact.adjoint, [ControlValue(each.exact) for each in data.controls]
    residuals = _equation("state", y, state_equation(data, rule, controls, data.nonlinear_loads(y, y)), formulation)
    residuals |= _equation(
        "adjoint", z, adjoint_equation(data, rule, y, y, data.nonlinear_loads(y, y, z, z)), formulation
    )
    if data.lower is not None or data.upper is not None:
        excess = projection_residual(y, ufl.zero(), data.lower, data.upper)
        residuals["the state's bounds"] = _squares([(excess, y**2, formulation.layout.bounded_region.measure(rule))])
    for control in data.controls:
        suffix = f" of {control.spec.name}" * (len(data.controls) > 1)
        optimality, missed_integral = _optimality(formulation, control, rule)
        residuals |= {name + suffix: residual for name, residual in optimality.items()}
        integrals |= {} if missed_integral is None else {f"integral constraint{suffix}": missed_integral}
    forms = {f"{name}{i}": form for name, pair in residuals.items() for i, form in enumerate(pair)}
    shares = formulation.assembler.by_cell(forms)
    sums = {name: total(formulation.domain.comm, values) for name, values in shares.items()}
    return {name: math.sqrt(sums[f"{name}0"] / (sums[f"{name}1"] or 1.0)) for name in residuals} | integrals


def _gradient_squared(v: Expr) -> Expr:
    return 0 if isinstance(v, ufl.classes.Zero) else inner(grad(v), grad(v))


def _squares(pieces: list[tuple[Expr, Expr, Measure]]) -> Residual:
    return sum(r**2 * measure for r, _, measure in pieces), sum(size * measure for _, size, measure in pieces)


def _equation(name: str, v: Expr, equation: Equation, formulation: Formulation) -> dict[str, Residual]:
    L, n, length = (
        equation.operator,
        formulation.data.binder.n,
        formulation.data.binder.constant(formulation.domain.size),
    )
    flux = L.flux(v)
    terms = _gradient_squared(flux) + L.transport(v) ** 2 + inner(flux, flux) / length**2

    def neumann(piece: Piece) -> tuple[Expr, Expr, Measure]:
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


def _optimality(formulation: Formulation, data: ControlData, rule: int) -> tuple[dict[str, Residual], float | None]:
    """Return one control's residuals, and by what share its integral misses its bounds, if it has any."""
    exact, binder, assembler, table = (
        formulation.data.exact,
        formulation.data.binder,
        formulation.assembler,
        data.spec.table,
    )
    assert exact is not None
    u, measure, norm = data.exact, data.part.measure(rule), data.spec.norm
    d = u - data.reference
    pull = (data.gain * data.kind.sensitivity(exact) + derivative(data.term, u)) / data.alpha
    if table.smoothness:
        along = grad(u) - dot(grad(u), binder.n) * binder.n if data.part.on_boundary else grad(u)
        across = dot(binder.n, grad(along) * binder.n) if data.part.on_boundary else 0
        pull -= binder.constant(table.smoothness) / data.alpha * (div(along) - across)
    step, size = (d if norm == "l2" else dot(grad(d), binder.n)) + pull, u**2 + data.reference**2 + pull**2
    if data.spec.constant:
        step = binder.constant(assembler.scalar(step * measure) / assembler.scalar(1 * measure))
    missed = None
    if table.min_integral is not None or table.max_integral is not None:
        free = 1.0
        sloped = step if data.threshold is None else step + data.threshold * ufl.sign(u)
        free *= 1 if data.threshold is None else abs(ufl.sign(u))
        for gap in ([] if data.lower is None else [u - data.lower]) + ([] if data.upper is None else [data.upper - u]):
            free *= conditional(gap > 1e-10 * abs(u), 1, 0)
        shift = -assembler.scalar(free * sloped * measure) / (assembler.scalar(free * measure) or 1.0)
        integral, scale = assembler.scalar(u * measure), assembler.scalar(abs(u) * measure) or 1.0
        low = -math.inf if table.min_integral is None else table.min_integral
        high = math.inf if table.max_integral is None else table.max_integral
        missed = max(low - integral, integral - high, 0) / scale
        if abs(integral - (high if shift > 0 else low)) <= 1e-3 * scale:
            step += binder.constant(shift)
    residuals = {
        "optimality": _squares(
            [(projection_residual(u, with_price(u, step, data.threshold), data.lower, data.upper), size, measure)]
        )
    }
    if norm != "l2":
        inside = (
            div(grad(d)) - (d if norm == "h1" else 0),
            _gradient_squared(grad(u)) + u**2,
            formulation.layout.cells.measure(rule),
        )
        elsewhere = (
            dot(grad(d), binder.n),
            inner(grad(u), grad(u)),
            formulation.layout.boundary.where(~data.part.mask).measure(rule),
        )
        residuals["the control's extension"] = _squares([inside, elsewhere])
    return residuals, missed
