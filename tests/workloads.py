"""The benchmarks' problems, on small meshes."""

import dcp

TARGET = "sin(pi*x)*sin(pi*y) + where(x < 0.5, 0.5, 0)"


def _problem(method, control, alpha, n, settings, **tables):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        control=control,
        cost={"target": TARGET, "alpha": alpha},
        method={"name": method, "quadrature": 4},
        solver={"tolerance": 1e-6},
        **tables,
    )
    return problem.replace({key.replace("__", "."): value for key, value in settings.items()})


def distributed(alpha, n=16, method="cg", **settings):
    return _problem(method, {"kind": "distributed", "space": "discontinuous", "degree": 0}, alpha, n, settings)


def box(alpha, n=16, method="cg", **settings):
    return distributed(alpha, n, method, **({"control__lower": 0, "control__upper": 25} | settings))


def dirichlet(alpha, n=16, method="sipg", **settings):
    return _problem(method, {"kind": "dirichlet"}, alpha, n, settings, state={"convection": [1, 1]})
