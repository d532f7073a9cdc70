"""Small fits in SI units, whose readings follow from formulas."""

import numpy as np

import dcp

FIN_POINTS = np.array([0.005, 0.02, 0.04, 0.06, 0.08, 0.1])
ROOM = 295.0


def fin_temperatures(k, loss, x=FIN_POINTS):
    """A fin of 0.1 m that takes 5e4 W/m² at its foot, and loses `loss` W/(m³ K) to the room."""
    m = np.sqrt(loss / k)
    return ROOM + 5e4 * np.cosh(m * (0.1 - x)) / (k * m * np.sinh(m * 0.1))


def fin_covariance(k, loss, sigma):
    """(JᵀJ)⁻¹ of the formula, by complex steps."""
    J = np.array([fin_temperatures(k + 1e-20j, loss).imag, fin_temperatures(k, loss + 1e-20j).imag]).T * 1e20
    J /= np.reshape(sigma, (-1, 1))
    return np.linalg.inv(J.T @ J)


def fin(readings=None, method="sipg", dimension=1, **changes):
    """The fit of that fin's two numbers. Without readings, they are exact for k = 150 and loss = 2e4."""
    readings = fin_temperatures(150, 2e4) if readings is None else readings
    across = [0.01] * (dimension - 1)
    tables = {
        "parameters": {"k": 20, "loss": 1e5},
        "mesh": {
            "shape": ("interval", "rectangle", "box")[dimension - 1],
            "upper": [0.1, *across],
            "n": [16, *[1] * len(across)],
        },
        "state": {"diffusion": "k", "reaction": "loss", "source": f"loss*{ROOM}"},
        "boundary": {"left": {"neumann": 5e4}, "rest": {"neumann": 0}},
        "controls": {"k": {"kind": "parameter", "lower": 0.1}, "loss": {"kind": "parameter", "lower": 1}},
        "observations": {
            "probes": {
                "points": [[x, *np.multiply(across, 0.4)] for x in FIN_POINTS],
                "target": list(readings),
                "sigma": 0.1,
            }
        },
        "method": {"name": method, "degree": 2},
    }
    return dcp.Problem(**tables | changes)


def cooling(times, rate=0.02):
    """A body at 400 K that cools evenly to the room, at this rate in 1/s."""
    return ROOM + 105 * np.exp(-rate * np.asarray(times))


def write_log(path, times, *columns):
    titles = ",".join(f"s{i}" for i in range(len(columns)))
    np.savetxt(path, np.column_stack([times, *columns]), delimiter=",", header=f"t,{titles}", comments="")
    return {"file": str(path)}


def cooling_body(log, method="sipg", **changes):
    """The fit of that body's `loss`, which is its rate times its capacity of 2e6."""
    tables = {
        "mesh": {"shape": "interval", "upper": 0.01, "n": 3},
        "time": {"end": 100, "steps": 20},
        "state": {"diffusion": 40, "capacity": 2e6, "reaction": "loss", "source": f"loss*{ROOM}", "initial": 400},
        "boundary": {"rest": {"neumann": 0}},
        "controls": {"loss": {"kind": "parameter", "start": 1e4, "lower": 0}},
        "observations": {"probe": {"points": [[0.004]], "target": log, "sigma": 0.5}},
        "method": {"name": method},
    }
    return dcp.Problem(**tables | changes)


def values(result, key="value"):
    return {name: figures[key] for name, figures in result.levels[-1]["controls"].items() if key in figures}
