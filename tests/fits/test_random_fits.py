"""Seeded fits in random units: any kind of unknown in any datum, beside other controls, bounds and rates."""

import tempfile
from pathlib import Path

import numpy as np
import pytest

import dcp
from manufactured import METHODS
from optimality import gain_left
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def random_fit(seed, folder):
    """Each unknown is a multiple of its own unit, and its datum has the usual size where that multiple is 1."""
    generator = np.random.default_rng(seed)

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    def perhaps(share, table):
        return table if generator.uniform() < share else {}

    L, k, T, c = (10 ** generator.uniform(-2, 2, 4)).tolist()
    base = T * pick(0, 30, -2)
    in_time = pick(True, False)
    end = 0.3 * c * L**2 / k
    duration = end if in_time else 1
    dimension = pick(1, 1, 2, 2, 3)
    s = f"((state - {base})/{T})"
    places = ["diffusion", "source", "reaction", "robin", "convection", *["capacity"] * in_time]
    factors = dict.fromkeys(places, "1")
    controls = {}
    for name, place in zip("ab", generator.permutation(places)[: pick(1, 2)], strict=False):
        unit = 10 ** generator.uniform(-6, 6)
        factors[place] = pick(f"({name}/{unit})", f"exp({name}/{unit} - 1)")
        control = {"kind": pick("parameter", "coefficient", "coefficient"), "lower": unit / 4, "reference": unit}
        control |= perhaps(0.5, {"upper": unit * pick(1.3, 5)})
        control["alpha"] = 10 ** generator.uniform(-1, 1) / unit**2
        if control["kind"] == "coefficient":
            control |= {"region": "right"} if place == "robin" else {}
            control |= pick({"space": "constant"}, {"space": "continuous", "degree": 1}, {"degree": 0})
            control["alpha"] /= duration * L ** (dimension - (place == "robin"))
            if control.get("space") == "continuous" and (dimension > 1 or place != "robin"):
                control |= perhaps(0.6, {"smoothness": control["alpha"] * L**2 / 10})
            if in_time and (place == "capacity" or generator.uniform() < 0.3):
                control["steady"] = True
            elif in_time:
                control |= pick(
                    {}, {"knots": 3}, {"time_smoothness": control["alpha"] * end**2 / 10}, {"max_rate": unit / end / 3}
                )
        controls[name] = control
    heater = {"kind": "neumann", "region": "left", "lower": 0, "space": "constant"}
    controls |= perhaps(0.4, {"heater": heater | {"alpha": (L / k / T) ** 2 / duration / L ** (dimension - 1)}})
    state = {
        "diffusion": f"{k}*{factors['diffusion']}*{pick(1, f'(1 + {s}^2/2)')}",
        "reaction": f"{k / L**2}*{factors['reaction']}",
        "source": f"{k / L**2}*({base}*{factors['reaction']} + {2 * T}*{factors['source']})",
        "convection": [f"{k / L}*{factors['convection']}", 0, 0][:dimension],
    }
    has_ceiling = generator.uniform() < 0.25
    points = generator.uniform(0.05, 0.95, (4, dimension)) * L
    target = list(base + T * generator.uniform(0.5, 0.9, 4))
    tables = {}
    if in_time:
        state |= {"capacity": f"{c}*{factors['capacity']}*{pick(1, f'(1 + {s}/2)')}", "initial": base}
        tables["time"] = {"end": end, "steps": 3, "degree": pick(0, 1, 1)}
        shares = np.sort(generator.uniform(0.05, 1, 5))
        rows = np.column_stack([end * shares, base + T * np.outer(shares, generator.uniform(0.3, 0.6, 4))])
        np.savetxt(folder / "log.csv", rows, delimiter=",", header="t,p,q,r,s", comments="")
        target = {"file": str(folder / "log.csv")}
    problem = dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "upper": L, "n": (10, 4, 2)[dimension - 1]},
        state=state,
        boundary={"right": {"robin": f"{2 * k / L}*{factors['robin']}", "ambient": base}, "rest": {"neumann": 0}},
        controls=controls,
        observations={"probes": {"points": points, "target": target, "sigma": T / 20}},
        method={"name": pick(*METHODS), "degree": 1 if dimension == 3 else pick(1, 2)},
        fit={"uncertainty": pick(True, False)},
        **tables,
    )
    if has_ceiling:  # the start just meets it
        return problem.replace({"state.upper": dcp.simulate(problem).levels[-1]["state"]["max"] + T / 100})
    return problem


@pytest.mark.parametrize("seed", range(16))
def test_the_optimality_conditions_hold(seed, tmp_path):
    problem = random_fit(seed, tmp_path)
    assert gain_left(problem, dcp.solve(problem)) < 1e-5


def cost_on_these_ranks(seed):
    with tempfile.TemporaryDirectory() as folder:
        return dcp.solve(random_fit(seed, Path(folder))).cost


@pytest.mark.parametrize("seed", range(16, 24))
def test_all_ranks_agree(seed):
    assert on_ranks(2 + seed % 2, cost_on_these_ranks, seed) == pytest.approx(cost_on_these_ranks(seed), rel=1e-6)
