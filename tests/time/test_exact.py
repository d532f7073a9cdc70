"""Exact solutions in time: the "auto" data that follow from one, and `check`'s verdict on it."""

import pytest

import dcp
from support import on_ranks

AUTO = "auto"
CONTROLS = {
    "distributed": ({"kind": "distributed", "gain": "1 + t"}, {}),
    "neumann": ({"kind": "neumann", "region": "right", "gain": "1 + t", "robin": "1 + t", "offset": AUTO}, {}),
    "dirichlet": ({"kind": "dirichlet", "region": "left", "gain": "1 + t", "reference": AUTO}, {}),
    "initial": ({"kind": "initial", "region": "half", "gain": "2 + x", "offset": AUTO}, {}),
    "curve": ({"kind": "distributed", "space": "constant", "gain": "x + t"}, {}),
    "steady": ({"kind": "distributed", "steady": True, "gain": "1 + t", "reference": AUTO}, {"control": "cos(x)"}),
}


def manufactured(name, capacity="2 - x + t*x"):
    control, exact = CONTROLS[name]
    ends = {"left": {"dirichlet": AUTO}, "right": {"neumann": AUTO, "robin": "1 + t"}}
    return dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        regions={"half": "x < 0.5"},
        time={"end": 0.6, "steps": 8},
        state={"capacity": capacity, "diffusion": "1 + x*t", "convection": 0.5, "source": AUTO, "initial": AUTO},
        boundary={side: table for side, table in ends.items() if side != control.get("region")},
        control=control,
        cost={"target": AUTO, "final_target": AUTO, "final_weight": 2, "boundary_term": AUTO, "alpha": 0.5},
        exact={"state": "(1 + x^2)*cos(2*t)", "adjoint": "sin(pi*x/2)*(1.5 + sin(2*t))"} | exact,
        method={"name": "cg"},
    )


@pytest.mark.parametrize("name", CONTROLS)
def test_auto_data_converge_with_the_second_order(name):
    rates = dcp.study(manufactured(name), 2).levels[-1]["rates"]
    for key in ("state_l2", "adjoint_l2", "control_l2", "final_state_l2"):
        assert rates[key] == pytest.approx(2, abs=0.15), key


def test_a_capacity_from_a_file_is_differentiated(tmp_path):
    (tmp_path / "capacity.csv").write_text("t,c\n0,1\n1,4\n")
    errors = dcp.solve(manufactured("distributed", {"file": tmp_path / "capacity.csv"})).errors
    assert errors == pytest.approx(dcp.solve(manufactured("distributed", "1 + 3*t")).errors, rel=1e-6)


def by_hand(**parameters):
    """Every datum is worked out on paper. Each parameter is right as it stands, and enters one equation."""
    right = {"source": 2, "start": 1, "offset": 4, "target": 2, "final": 1.5, "floor": 0.75, "extra": 0.5, "lift": 0.5}
    right |= {"heat": 1, "power": 1, "shape": 1, "seed": 1}
    exact = {"field": "(t - 4)*s + 0.5", "curve": "(t - 4)/2", "steady": "max(-3*s, -1.5)", "first": "0.5 - 4*s"}
    return dcp.Problem(
        parameters=right | parameters,
        definitions={"s": "sin(pi*x)"} | {f"u_{name}": u for name, u in exact.items()},
        mesh={"shape": "interval", "n": 4},
        regions={"half": "x < 0.5"},
        time={"end": 2, "steps": 3},
        state={
            "capacity": "1 + t",
            "diffusion": "1/pi^2",
            "source": "source*(1 + t)*s - u_field - s*u_curve - u_steady",
            "initial": "start*s",
        },
        controls={
            "field": {"kind": "distributed", "alpha": "heat", "min_integral": "2*extra - 12/pi"},
            "curve": {"kind": "distributed", "alpha": "power", "space": "constant", "gain": "s"},
            "steady": {"kind": "distributed", "alpha": "shape", "steady": True, "lower": "floor*t - 3"},
            "first": {
                "kind": "initial",
                "alpha": "seed",
                "region": "half",
                "offset": "(1 + offset)*s - 0.5",
                "min_integral": "lift/2 - 4/pi",
            },
        },
        cost={"target": "(target - 2)*s*t", "final_target": "(final - 1.5)*s", "final_weight": 2},
        exact={"state": "(1 + t)*s", "adjoint": "(4 - t)*s", "controls": {name: f"u_{name}" for name in exact}},
        method={"name": "cg"},
    )


def failures(**parameters):
    return [each["name"] for each in dcp.check(by_hand(**parameters))["checks"] if not each["passed"]]


@pytest.mark.parametrize(
    ("parameters", "names"),
    [
        ({}, []),
        ({"source": 2.001}, ["state equation"]),
        ({"target": 2.001}, ["adjoint equation"]),
        ({"start": 1.001}, ["initial value"]),
        ({"offset": 4.001}, ["initial value"]),
        ({"final": 1.501}, ["adjoint at the end"]),
        ({"heat": 1.001}, ["optimality of field"]),
        ({"power": 1.001}, ["optimality of curve"]),
        ({"shape": 1.001}, ["optimality of steady"]),
        ({"floor": 0.751}, ["optimality of steady"]),
        ({"seed": 1.001}, ["optimality of first"]),
        ({"extra": 0.4}, ["optimality of field"]),
        ({"extra": 0.6}, ["optimality of field", "integral constraint of field"]),
        ({"lift": 0.6}, ["optimality of first", "integral constraint of first"]),
    ],
    ids=str,
)
def test_check_names_the_equation_that_fails(parameters, names):
    assert failures(**parameters) == [f"exact: {name}" for name in names]


def test_check_on_two_ranks():
    assert on_ranks(2, failures) == []
