"""Problems with several controls and observations."""

import dcp


def changed(problem, settings):
    """Apply settings that have __ for the dot."""
    return problem.replace({key.replace("__", "."): value for key, value in settings.items()})


def workshop(method="sipg", dimension=2, n=6, **settings):
    """A steel part of 10 cm in SI units, with every kind of control, observation and source at once."""
    L, along = 0.1, "xyz"[dimension - 1]
    far, near = [("right", "left"), ("top", "bottom"), ("front", "back")][dimension - 1]

    def at(*shares):
        return [L * share for share in shares[:dimension]]

    controls = {
        "coil": {
            "kind": "distributed",
            "region": "inner",
            "alpha": 1e-11,
            "lower": 0,
            "max_integral": 2e5 * L**dimension,
        },
        "rod": {"kind": "distributed", "space": "constant", "gain": "1e4*(1 + 10*x)", "alpha": 1e-3, "upper": 500},
        "lamp": {"kind": "neumann", "region": far, "robin": 20, "offset": 6000, "alpha": 1e-8, "smoothness": 1e-11},
        "bath": {"kind": "dirichlet", "region": near, "space": "constant", "reference": 300, "lower": 280},
    }
    controls["lamp"]["min_integral"] = 1e3 * L ** (dimension - 1)
    problem = dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "upper": L, "n": n},
        regions={"inner": "x < 0.05", "upper": f"{along} > 0.05"},
        state={
            "diffusion": 40,
            "convection": [300, 500, -200][:dimension],
            "point_sources": [{"at": at(0.5, 0.5, 0.5), "strength": 2e3 * L ** (dimension - 1)}],
        },
        boundary={"rest": {"robin": 50, "neumann": "50*295"}} if dimension > 1 else {},
        controls=controls,
        observations={
            "bulk": {"region": "upper", "target": "350 + 100*x", "weight": "1 + 10*x"},
            "face": {"region": far, "target": 370, "weight": 0.05},
            "probes": {
                "points": [at(0.33, 0.21, 0.4), at(1 / 3, 2 / 3, 0.5), at(1, 0.8, 0.1)],
                "target": [330, 345, 360],
                "weight": [L**dimension * share for share in (0.1, 0.2, 0.3)],
            },
        },
        cost={"alpha": 1e-2},
        method={"name": method},
        solver={"tolerance": 1e-10},
    )
    return changed(problem, settings)


def smooth_with_several(method="sipg", n=8, **settings):
    """A manufactured problem with overlapping controls and observations, whose data are all "auto"."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        regions={"west": "x < 0.5", "south": "y < 0.5"},
        state={"diffusion": "1 + x^2", "convection": [0.5, "1 + x"], "reaction": 1, "source": "auto"},
        boundary={"bottom": {"dirichlet": "auto"}, "rest": {"neumann": "auto", "robin": 2}},
        controls={
            "field": {"kind": "distributed", "region": "west", "gain": 2, "alpha": 0.1},
            "number": {"kind": "distributed", "region": "south", "space": "constant", "gain": "1 + x", "alpha": 0.01},
            "flux": {"kind": "neumann", "region": "top", "offset": "auto", "reference": "x^2", "alpha": 0.2},
        },
        observations={
            "part": {"region": "south", "target": "x*y", "weight": 3},
            "all": {"target": "auto", "weight": "2 + y"},
            "edge": {"region": "right", "target": "auto", "weight": 0.5},
        },
        cost={"boundary_term": "auto"},
        exact={"state": "exp(x^2)*cos(2*y)", "adjoint": "y*(2 + x^2 - y)/10"},
        method={"name": method},
        solver={"tolerance": 1e-10},
    )
    return changed(problem, settings)
