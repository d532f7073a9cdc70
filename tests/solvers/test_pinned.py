"""Which solver runs, how many steps it takes, and the cost that it finds, on tiny problems of every kind.

The table is a record and no reference: it shows that a change which should leave the solvers alone has done so. The
counts are exact. A deliberate change of a solver updates the table, which `python tests/solvers/test_pinned.py` prints.
The problems share their formulas where they can, as each further formula has to be compiled.

A long Krylov iteration takes a few steps more or less with the processor's round-off. So try a further problem under
another BLAS kernel too, as with OPENBLAS_CORETYPE=Nehalem, and raise its α if the counts differ.
"""

import pytest

import dcp

SQUARE = {
    "mesh": {"shape": "rectangle", "n": 12},
    "control": {"kind": "distributed", "space": "discontinuous", "degree": 0},
    "cost": {"target": "sin(pi*x)*sin(pi*y) + where(x < 0.5, 0.5, 0)", "alpha": 1e-4},
    "method": {"name": "cg", "quadrature": 4},
}
CONTINUOUS = SQUARE | {"control": {"kind": "distributed"}}
DIRICHLET = SQUARE | {
    "state": {"convection": [1, 1]},
    "control": {"kind": "dirichlet"},
    "cost": SQUARE["cost"] | {"alpha": 1e-2},
    "method": {"name": "sipg", "quadrature": 4},
}
CONSTANTS = SQUARE | {
    "control": None,
    "controls": {
        "heater": {"kind": "distributed", "space": "constant", "upper": 15},
        "flux": {"kind": "neumann", "region": "left", "space": "constant"},
    },
}
FLUX = {
    "mesh": {"shape": "box", "n": 4},
    "boundary": {"top": {"robin": 5}, "rest": {"neumann": 0}},
    "control": {"kind": "neumann", "region": "bottom", "lower": 0, "upper": 2},
    "cost": {"target": "1 + x*y", "alpha": 1e-3},
    "method": {"name": "cg"},
}
INLET = FLUX | {
    "state": {"diffusion": 0.2, "convection": [1, 0.2, -0.1]},
    "boundary": {"right": {"neumann": 0}, "rest": {"dirichlet": 0}},
    "control": {"kind": "dirichlet", "region": "left", "lower": 0, "upper": 4},
}
FIELD = CONTINUOUS | {"mesh": {"shape": "rectangle", "n": 6}, "time": {"end": 1, "steps": 6}}
CURVE = FIELD | {"control": {"kind": "distributed", "space": "constant"}}
INITIAL = FIELD | {"control": {"kind": "initial"}, "time": {"end": 0.1, "steps": 6}}

BOX = {"control.lower": 0, "control.upper": 25}
MULTIGRID = {"solver.state_solver": "multigrid"}
CUBIC = {"state.nonlinearity": "100*state^3"}
CEILING = {"state.upper": 0.6}
FINAL = {"cost.target": None, "cost.final_target": SQUARE["cost"]["target"]}


def forced(algorithm):
    return {"solver.algorithm": algorithm}


PROBLEMS = {
    "distributed": (SQUARE, {}),
    "distributed, large alpha": (SQUARE, {"cost.alpha": 1e-2}),
    "distributed, tiny alpha": (SQUARE, {"cost.alpha": 1e-8}),
    "distributed, multigrid": (SQUARE, MULTIGRID | {"mesh.n": 32}),
    "distributed, block": (SQUARE, forced("block")),
    "distributed, reduced": (SQUARE, forced("reduced")),
    "box": (SQUARE, BOX),
    "box, tiny alpha": (SQUARE, BOX | {"cost.alpha": 1e-8}),
    "box, direct": (SQUARE, BOX | forced("direct")),
    "box, reduced": (SQUARE, BOX | forced("reduced")),
    "box, block": (SQUARE, BOX | forced("block")),
    "box, low-rank": (SQUARE, BOX | forced("low-rank")),
    "box, reduced by multigrid": (SQUARE, BOX | forced("reduced") | MULTIGRID),
    "box, block by multigrid": (SQUARE, BOX | forced("block") | MULTIGRID),
    "box, projected-gradient": (SQUARE, BOX | forced("projected-gradient") | {"cost.alpha": 1e-3}),
    "box, fixed-point": (SQUARE, BOX | forced("fixed-point") | {"cost.alpha": 1e-2, "control.upper": 4}),
    "dirichlet": (DIRICHLET, {}),
    "dirichlet, block": (DIRICHLET, forced("block")),
    "flux": (FLUX, {}),
    "flux, multigrid": (FLUX, MULTIGRID),
    "inlet": (INLET, {}),
    "constants": (CONSTANTS, {}),
    "constants, state bound": (CONSTANTS, CEILING),
    "energy norm": (DIRICHLET, {"method": {"name": "cg", "quadrature": 4}, "cost.norm": "energy"}),
    "sparsity": (CONTINUOUS, BOX | {"cost.sparsity": 2e-3}),
    "integral bound": (SQUARE, BOX | {"control.max_integral": 10}),
    "state bound": (CONTINUOUS, CEILING),
    "semilinear": (CONTINUOUS, CUBIC),
    "semilinear, box": (CONTINUOUS, CUBIC | BOX),
    "semilinear, state bound": (CONTINUOUS, CUBIC | {"state.upper": 0.1, "cost.alpha": 1e-2}),
    "curve": (CURVE, {}),
    "curve, box": (CURVE, BOX),
    "field": (FIELD, {"cost.alpha": 1e-2}),
    "field, feedback": (FIELD, {"cost.alpha": 1e-6}),
    "field, box": (FIELD, BOX),
    "final target": (FIELD, FINAL | {"cost.alpha": 1e-3}),
    "steady constant": (CURVE, {"control.steady": True}),
    "initial control": (INITIAL, {"cost.alpha": 1e-3}),
}
"""By name, a problem's tables and the settings that replace some of their keys."""

SWEPT_ALPHAS = [1e-2, 1e-3, 1e-4]

# Each row: algorithm, state solver, (Newton steps, Krylov steps, gradient steps, sweeps through time), cost.
PINNED = {
    "distributed": ("reduced", "factorization", (1, 13, 0, 0), 0.032265109228),
    "distributed, large alpha": ("reduced", "factorization", (1, 5, 0, 0), 0.239275669844),
    "distributed, tiny alpha": ("block", "factorization", (1, 30, 0, 0), 0.00745082391032),
    "distributed, multigrid": ("block", "multigrid", (1, 14, 0, 0), 0.0310938648765),
    "distributed, block": ("block", "factorization", (1, 11, 0, 0), 0.032265109228),
    "distributed, reduced": ("reduced", "factorization", (1, 13, 0, 0), 0.032265109228),
    "box": ("reduced", "factorization", (5, 24, 0, 0), 0.0328301706276),
    "box, tiny alpha": ("block", "factorization", (25, 305, 0, 0), 0.0168639502563),
    "box, direct": ("direct", "factorization", (5, 0, 0, 0), 0.0328301706276),
    "box, reduced": ("reduced", "factorization", (5, 24, 0, 0), 0.0328301706276),
    "box, block": ("block", "factorization", (5, 20, 0, 0), 0.0328301706276),
    "box, low-rank": ("low-rank", "factorization", (5, 12, 0, 0), 0.0328301706276),
    "box, reduced by multigrid": ("reduced", "multigrid", (5, 24, 0, 0), 0.0328301706276),
    "box, block by multigrid": ("block", "multigrid", (5, 20, 0, 0), 0.0328301706276),
    "box, projected-gradient": ("projected-gradient", "factorization", (0, 0, 20, 0), 0.107225675687),
    "box, fixed-point": ("fixed-point", "factorization", (0, 0, 10, 0), 0.240157373799),
    "dirichlet": ("reduced", "factorization", (1, 19, 0, 0), 0.0456839787952),
    "dirichlet, block": ("block", "factorization", (1, 33, 0, 0), 0.0456839787952),
    "flux": ("low-rank", "factorization", (5, 12, 0, 0), 0.198872786759),
    "flux, multigrid": ("low-rank", "multigrid", (5, 12, 0, 0), 0.198872786759),
    "inlet": ("reduced", "factorization", (2, 8, 0, 0), 0.502176916292),
    "constants": ("dense", "factorization", (2, 0, 0, 0), 0.0288238339402),
    "constants, state bound": ("dense", "factorization", (2, 0, 0, 0), 0.0910523824687),
    "energy norm": ("reduced", "factorization", (1, 16, 0, 0), 0.0437227288275),
    "sparsity": ("reduced", "factorization", (5, 24, 0, 0), 0.0562576062866),
    "integral bound": ("reduced", "factorization", (7, 29, 0, 0), 0.0369464333358),
    "state bound": ("block", "factorization", (10, 9, 0, 0), 0.0820281288412),
    "semilinear": ("reduced", "factorization", (7, 26, 0, 0), 0.09580799794),
    "semilinear, box": ("reduced", "factorization", (15, 45, 0, 0), 0.101366222475),
    "semilinear, state bound": ("block", "factorization", (14, 23, 0, 0), 0.257476917856),
    "curve": ("surrogate", "factorization", (1, 1, 0, 5), 0.0567707192504),
    "curve, box": ("surrogate", "factorization", (1, 1, 0, 5), 0.0573042044275),
    "field": ("reduced", "factorization", (1, 6, 0, 17), 0.245953489386),
    "field, feedback": ("reduced", "factorization", (1, 11, 0, 27), 0.0153979391689),
    "field, box": ("surrogate", "factorization", (6, 6, 0, 15), 0.0414237553409),
    "final target": ("surrogate", "factorization", (1, 7, 0, 17), 0.0318935083426),
    "steady constant": ("dense", "factorization", (2, 0, 0, 7), 0.060519129335),
    "initial control": ("low-rank", "factorization", (1, 17, 0, 37), 0.0105767092986),
    "sweep, 0.01": ("reduced", "factorization", (2, 5, 0, 0), 0.239275669844),
    "sweep, 0.001": ("reduced", "factorization", (2, 9, 0, 0), 0.107225675687),
    "sweep, 0.0001": ("reduced", "factorization", (5, 24, 0, 0), 0.0328301706276),
    "simulate distributed": ("none", "factorization", (0, 0, 0, 0), 0.0882518193777),
    "simulate curve": ("none", "factorization", (0, 0, 0, 2), 0.103189465677),
}

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::dcp.DcpWarning")]


def problem_named(name):
    tables, settings = PROBLEMS[name]
    return dcp.Problem(**tables).replace(settings)


def row_of(level):
    counts = tuple(level["iterations"].get(key, 0) for key in ("newton", "krylov", "gradient", "sweeps"))
    return level["solver"]["algorithm"], level["solver"]["state_solver"], counts, level["cost"]


def solved(name):
    return {name: row_of(dcp.solve(problem_named(name)).levels[-1])}


def swept():
    levels = dcp.sweep(problem_named("box"), {"cost.alpha": SWEPT_ALPHAS}).levels
    return {f"sweep, {alpha:g}": row_of(level) for alpha, level in zip(SWEPT_ALPHAS, levels, strict=True)}


def simulated():
    results = {name: dcp.simulate(problem_named(name), {"control": 10}) for name in ("distributed", "curve")}
    return {f"simulate {name}": row_of(result.levels[-1]) for name, result in results.items()}


def assert_pinned(rows):
    for name, (*path, cost) in rows.items():
        *pinned_path, pinned_cost = PINNED[name]
        assert path == pinned_path, name
        assert cost == pytest.approx(pinned_cost, rel=1e-9, abs=0), name


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solve(name):
    assert_pinned(solved(name))


def test_a_sweep():
    assert_pinned(swept())


def test_simulations():
    assert_pinned(simulated())


def print_table():
    for rows in (*map(solved, PROBLEMS), swept(), simulated()):
        for name, (algorithm, state_solver, counts, cost) in rows.items():
            print(f'    "{name}": ({algorithm!r}, {state_solver!r}, {counts}, {cost:.12g}),'.replace("'", '"'))


if __name__ == "__main__":
    print_table()
