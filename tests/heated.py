"""One small problem with a control of every sort, for the tests of simulate and probe."""

import dcp

SENSORS = [[0.0, 0.5], [-0.3, 0.8]]


def heated(method="sipg", **options):
    return dcp.Problem(
        parameters={"power": 3},
        definitions={"ramp": "power*(1 + x)"},
        mesh={"shape": "rectangle", "lower": [-1, 0], "upper": [1, 1], "n": [4, 2]},
        regions={"west": "x < 0", "east": "x > 0"},
        boundary={"left": {"dirichlet": 0}, "rest": {"neumann": 0}},
        controls={
            "field": {"kind": "distributed", "region": "west", "degree": 2, "upper": 4},
            "wall": {"kind": "neumann", "region": "top"},
            "heater": {"kind": "distributed", "region": "east", "space": "constant", "lower": -9},
            "fine": {"kind": "distributed", "region": "east", "refine": 1},
            "sampled": {"kind": "distributed", "space": "quadrature", "lower": -0.5, "upper": 0.5},
        },
        observations={
            "inside": {"region": "east", "target": "1 + x*y"},
            "sensors": {"points": SENSORS, "target": [2, 1]},
        },
        cost={"alpha": 0.01},
        method={"name": method},
        solver={"tolerance": 1e-11},
    ).replace(**options)


def rod(method, **settings):
    """−y″ = u on (0, 1), with y(0) = 0 and y′(1) = end. Degree 2 holds the state of constant controls exactly."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        boundary={"left": {"dirichlet": 0}},
        controls={"source": {"kind": "distributed"}, "end": {"kind": "neumann", "region": "right"}},
        cost={"target": 0, "alpha": 0.5},
        method={"name": method, "degree": 2},
    )
    return problem.replace({key.replace("__", "."): value for key, value in settings.items()})
