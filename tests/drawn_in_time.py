"""Small problems in time, drawn at random, in any units."""

import itertools

import numpy as np

import dcp

FIELD = {"kind": "distributed"}
FLUX = {"kind": "neumann", "region": "left"}
WALL = {"kind": "dirichlet", "region": "left"}
CURVE = {"kind": "distributed", "space": "constant", "region": "half"}
SHAPES = [
    ("cg", 1, [FIELD]),
    ("sipg", 1, [FIELD, FLUX]),
    ("cg", 2, [WALL]),
    ("ldg", 1, [CURVE, FLUX | {"space": "constant"}]),
    ("hdg", 2, [FLUX, CURVE | {"steady": True}]),
    ("rda", 1, [CURVE, WALL | {"space": "constant"}, {"kind": "initial", "space": "constant"}]),
]
"""The method, the dimension and the controls. Each compiles its own forms, which all else reaches as constants."""


def draw(seed):
    random = np.random.default_rng([seed, 2])
    method, dimension, controls = SHAPES[seed % len(SHAPES)]
    low = random.uniform(-1, 0.5)
    case = {
        "method": method,
        "dimension": dimension,
        "controls": controls,
        "n": int(random.integers(*[(6, 12), (3, 6)][dimension - 1])),
        "time": {"steps": int(random.integers(1, 5)), "degree": int(random.integers(2))},
        "span": 10 ** random.uniform(-2, 1),
        "contrast": 10 ** random.uniform(-2, 3),
        "growth": random.uniform(0, 4) if random.random() < 0.3 else None,
        "speed": 10 ** random.uniform(-2, 0 if method == "cg" else 1.5),
        "alpha": 10 ** random.uniform(-8, -1),
        "bounds": [(None, None), (low, None), (low, low + random.uniform(0.2, 3))][random.integers(3)],
        "targets": [["target"], ["final_target"], ["target", "final_target"]][random.integers(3)],
        "units": 10 ** random.uniform([-4, -3, -3, -1, -2], [2, 3, 6, 3, 4]),
    }
    case["breaks"] = []
    if seed // len(SHAPES) % 5 == 2:  # each shape in turn; the breaks are shares of the time span
        case["breaks"] = np.sort(10 ** random.uniform(-3, -0.1, random.integers(1, 3))).tolist()
        case["time"]["steps"] = random.integers(1, 3, len(case["breaks"]) + 1).tolist()
    return case


def draw_coupled(seed):
    """Return a case with more steps, whose controls that vary get knots, a smoothness in time, or both."""
    case = draw(seed)
    random = np.random.default_rng([seed, 3])
    case["time"]["steps"] = (np.array(case["time"]["steps"]) + random.integers(1, 4)).tolist()
    counts = np.atleast_1d(case["time"]["steps"])
    spans = itertools.pairwise([0, *case["breaks"], 1])
    ends = np.concatenate([np.linspace(*span, count + 1)[1:] for span, count in zip(spans, counts, strict=True)])
    case["in_time"] = {}
    for number, table in enumerate(case["controls"]):
        if table["kind"] != "initial" and not table.get("steady"):
            has_knots, is_smooth = [(True, False), (False, True), (True, True)][random.integers(3)]
            knots = np.sort(random.choice(ends, random.integers(2, len(ends) + 1), replace=False))
            knots *= random.uniform(0.97, 1)
            case["in_time"][number] = (knots if has_knots else None, is_smooth * 10 ** random.uniform(-4, 3))
    return case


def problem_in(units, offset, case):
    """Return the problem in units of length L, diffusion D, control U, state T and time S, and the unit of its cost."""
    (L, D, U, T, S), d = units, case["dimension"]
    lower, upper = (None if bound is None else U * bound for bound in case["bounds"])
    data = {"distributed": 20 * D * T / L**2, "neumann": 3 * D * T / L, "dirichlet": T, "initial": T}
    controls = {}
    for number, table in enumerate(case["controls"]):
        kind = table["kind"]
        on_boundary = kind in ("neumann", "dirichlet")
        alpha = case["alpha"] * T**2 / U**2 * (L if on_boundary else 1) * (S if kind == "initial" else 1)
        settings = {"gain": data[kind] / U, "lower": lower, "upper": upper, "alpha": alpha}
        if kind in ("dirichlet", "initial"):
            settings["offset"] = offset
        if number in case.get("in_time", ()):
            knots, smoothness = case["in_time"][number]
            settings["knots"] = None if knots is None else (S * case["span"] * knots).tolist()
            settings["time_smoothness"] = smoothness * alpha * (S * case["span"]) ** 2
        controls[f"u{number}"] = table | settings
    growth = "" if case["growth"] is None else "*(1 + growth*t/end)"
    has_initial_control = any(table["kind"] == "initial" for table in case["controls"])
    end = S * case["span"]
    cost = dict.fromkeys(case["targets"], "T0 + T*sin(4*x/L)")
    if "final_target" in cost:
        cost["final_weight"] = S
    problem = dcp.Problem(
        parameters={"L": L, "D": D, "T": T, "T0": offset, "end": end, "contrast": case["contrast"]}
        | ({"growth": case["growth"]} if growth else {}),
        regions={"half": "x < 0.49*L"},
        mesh={"shape": ("interval", "rectangle")[d - 1], "n": case["n"], "upper": L},
        time=case["time"] | {"end": end, "breaks": [share * end for share in case["breaks"]]},
        state={
            "capacity": D * S / L**2,
            "diffusion": f"D*where(x < 0.7*L, 1, contrast){growth}",
            "convection": [case["speed"] * D / L * share for share in (1, 0.4)[:d]],
            "initial": None if has_initial_control else offset,
        },
        boundary={"rest": {"dirichlet": offset + T / 4}},
        controls=controls,
        cost=cost,
        method={"name": case["method"]},
    )
    return problem, T**2 * L**d * S
