"""Problems with an exact solution, in which every datum that may depend on the state does."""

import dcp

MATERIAL = {
    "diffusion": "1 + state^2/2 + x/4",
    "reaction": "0.5 + state/4",
    "nonlinearity": "state^3/5",
    "source": "auto",
}
FLUX = {"kind": "neumann", "region": "right", "gain": "1 + state^2/4", "robin": "1 + state/5", "offset": "auto"}
HEATER = {"kind": "distributed", "gain": "2 - state/3"}


def plate(method="sipg", n=4, **changes):
    """A steady problem with a heater and a controlled flux. The adjoint is 0 on the left and at the bottom."""
    tables = {
        "mesh": {"shape": "rectangle", "lower": [0.5, 0], "upper": [1.5, 1], "n": n},
        "state": MATERIAL | {"convection": ["1 + state", 0.5]},
        "boundary": {
            "top": {"neumann": "auto", "robin": "1 + state/7"},
            "left": {"dirichlet": "auto"},
            "bottom": {"dirichlet": "auto"},
        },
        "controls": {"heater": HEATER, "flux": FLUX},
        "cost": {"target": "auto", "boundary_term": "auto", "alpha": 0.5},
        "exact": {"state": "0.5 + sin(2*x + y)/2", "adjoint": "(x - 0.5)*sin(2*y)/4"},
        "method": {"name": method},
    }
    return dcp.Problem(**tables | changes)


def rod(method="sipg", n=4, steps=4, degree=1, **changes):
    """The same in time on an interval, with a capacity in the state and a control of the initial value."""
    tables = {
        "mesh": {"shape": "interval", "n": n},
        "time": {"end": 1, "steps": steps, "degree": degree},
        "state": MATERIAL | {"capacity": "2 + state^2 + t/2", "convection": "0.5 + state", "initial": "auto"},
        "boundary": {"left": {"dirichlet": "auto"}},
        "controls": {"heater": HEATER, "flux": FLUX, "start": {"kind": "initial", "gain": 2, "reference": "auto"}},
        "cost": {"target": "auto", "final_target": "auto", "boundary_term": "auto", "alpha": 2},
        "exact": {"state": "0.5 + sin(2*x + t)/2", "adjoint": "sin(2*x)*cos(t)/8"},
        "method": {"name": method},
    }
    return dcp.Problem(**tables | changes)
