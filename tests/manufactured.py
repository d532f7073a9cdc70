"""Smooth manufactured problems with every coefficient in play, for each kind of control in 1D, 2D and 3D."""

import dcp

METHODS = ("cg", "sipg", "ldg", "hdg", "rda")
KINDS = ("distributed", "neumann", "dirichlet")

_STATES = {
    1: {"diffusion": "1 + x^2", "convection": ["1 + x/2"], "reaction": "1 + x"},
    2: {"diffusion": [["1 + x^2", 0.3], [0.3, "2 - y"]], "convection": ["1 + x/2", "y/2"], "reaction": "1 + x*y"},
    3: {"diffusion": [[1.5, 0.2, 0], [0.2, 1, 0.1], [0, 0.1, 2]], "convection": [1, 0.5, -0.3], "reaction": 1},
}
_EXACT = {
    1: {"state": "exp(x)*cos(2*x)", "adjoint": "sin(pi*x)/10", "control": "cos(x)"},
    2: {"state": "exp(x)*cos(2*y)", "adjoint": "sin(pi*x)*(1 + y^2)/10", "control": "cos(x + 2*y)"},
    3: {"state": "exp(x + z/2)*cos(y)", "adjoint": "x*(1 - x)*(1 + y*z)/4", "control": "cos(x + 2*y - z)"},
}


def manufactured(method, kind, dimension=2, degree=1, n=4, bounded=False, **settings):
    """The control acts on a part only. With `bounded`, it is a ramp between its bounds, in 2D.

    The ramp's kinks are at 1/3 and 2/3, so they keep their place within the cells when h is halved twice.
    `settings` are further changes, with __ for the dot.
    """
    boundary = {"left": {"dirichlet": "auto"}, "right": {"dirichlet": "auto"}, "rest": {"neumann": "auto", "robin": 2}}
    control = {"kind": kind, "region": {"distributed": "west", "neumann": "top", "dirichlet": "left"}[kind], "gain": 2}
    exact, cost = dict(_EXACT[dimension]), {"control_reference": "auto", "boundary_term": "auto"}
    if kind != "distributed":
        control["offset"] = "auto"
    if kind == "dirichlet":
        del boundary["left"]
    if dimension == 1 and kind == "neumann":
        control["region"], exact["adjoint"] = "right", "sin(2*x)/10"
        del boundary["right"]
    elif dimension == 1:
        del cost["boundary_term"]
    if bounded:
        del exact["control"]
        control |= {"lower": -1.5, "upper": 1.0}
        pull = "2*pi*(1 + y^2)" if kind == "dirichlet" else "2*sin(pi*x)*(1 + y^2)"  # gain·z/alpha, or its flux
        cost["control_reference"] = f"{pull} + 3.5 - 7.5*{'x' if kind == 'neumann' else 'y'}"
    problem = dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "n": n},
        regions={"west": "x < 0.5"},
        state=_STATES[dimension] | {"source": "auto"},
        boundary=boundary,
        control=control,
        cost=cost | {"target": "auto", "alpha": 0.1},
        exact=exact,
        method={"name": method, "degree": degree},
        solver={"tolerance": 1e-10},
    )
    return problem.replace({key.replace("__", "."): value for key, value in settings.items()})
