"""A rod with every kind of control, and its optimum from a dense space-time program that shares no code with dcp."""

import numpy as np
from scipy.optimize import lsq_linear

import dcp

END, CELLS = 0.6, 8
FIXED = {"capacity": "2 - x", "diffusion": "0.3 + 0.2*x", "convection": ["0.5"], "reaction": "0.4"}
MOVING = {
    "capacity": "2 - x + t",
    "diffusion": "0.3 + 0.2*x*(1 + 3*t)",
    "convection": ["0.5 - t"],
    "reaction": "0.4 + sin(3*t)",
}
CONTROLS = {
    "distributed": {"kind": "distributed", "gain": "1 + t"},
    "neumann": {"kind": "neumann", "region": "right", "gain": "1 + t", "robin": "1 + t", "offset": "t"},
    "dirichlet": {"kind": "dirichlet", "region": "left", "gain": "1 + t", "offset": "t"},
    "initial": {"kind": "initial", "gain": "2 + x", "offset": "x"},
    "curve": {"kind": "distributed", "space": "constant", "gain": "x + t"},
    "steady": {"kind": "distributed", "steady": True, "gain": "1 + t"},
}


def rod(controls, state=MOVING, steps=5, n=CELLS, **cost):
    """Return a problem with these controls. The ends that none of them takes have data that change with time."""
    taken = {table.get("region") for table in controls.values()}
    ends = {"left": {"dirichlet": "sin(2*t)"}, "right": {"neumann": "t", "robin": 1}}
    started = any(table["kind"] == "initial" for table in controls.values())
    return dcp.Problem(
        mesh={"shape": "interval", "n": n},
        time={"end": END, "steps": steps},
        state=state | {"source": "x*t"} | ({} if started else {"initial": "x*(1 - x)"}),
        boundary={name: table for name, table in ends.items() if name not in taken},
        controls=controls,
        cost={"target": "x + t", "final_target": "1 - x", "final_weight": 0.5, "alpha": 1e-2} | cost,
    )


def dense_optimum(steps, lower, upper, alpha=1e-2, breaks=()):
    """Return J and the flux curve for `rod` with MOVING, the control "neumann" and linear elements.

    The scheme is written as the two-stage Runge-Kutta method that it is, and the bounds go to SciPy. With breaks,
    `steps` is a list.
    """
    gamma, h = 1 - 0.5**0.5, 1 / CELLS
    lengths = np.repeat(np.diff([0, *breaks, END]) / steps, steps)
    points, weights = np.polynomial.legendre.leggauss(4)
    x, w = (np.arange(CELLS)[:, None] + (points + 1) / 2).ravel() * h, np.tile(weights, CELLS) * h / 2
    distance = x[:, None] - h * np.arange(CELLS + 1)
    hat, slope = np.maximum(1 - abs(distance) / h, 0), -np.sign(distance) * (abs(distance) < h) / h
    left, right = np.eye(CELLS + 1)[[0, -1]]

    def matrix(coefficient, test, trial):
        return test.T @ ((w * coefficient)[:, None] * trial)

    def stage(t, k, heat, u):
        """Solve E (Y − guess)/(γk) + A Y = load, where `heat` gives ∫ capacity guess v for a capacity."""
        A = matrix(0.3 + 0.2 * x * (1 + 3 * t), slope, slope) + matrix(0.5 - t, hat, slope)
        A += matrix(0.4 + np.sin(3 * t), hat, hat) + (1 + t) * np.outer(right, right)
        A += matrix(2 - x + t, hat, hat) / (gamma * k)
        load = hat.T @ (w * (x * t + (2 - x + t) * heat / (gamma * k))) + ((1 + t) * u + t) * right
        A[0], load[0] = left, np.sin(2 * t)
        return hat @ np.linalg.solve(A, load)

    def misfits(u):
        y, rows = x * (1 - x), []
        for k, stop, (first, second) in zip(lengths, np.cumsum(lengths), u.reshape(-1, 2), strict=True):
            times = stop - k * np.array([1 - gamma, gamma])
            one = stage(times[0], k, y, first)
            rate = (one - y) / (gamma * k)
            guess = y + (1 - 2 * gamma) * k * rate
            two = stage(times[1], k, guess, second)
            y = y + k * (rate + (two - guess) / (gamma * k)) / 2
            rows += [np.sqrt(w * k / 2) * (each - x - t) for each, t in zip((one, two), times, strict=True)]
        return np.concatenate([*rows, np.sqrt(0.5 * w) * (y - 1 + x), np.sqrt(alpha * lengths / 2).repeat(2) * u])

    at_zero = misfits(np.zeros(2 * len(lengths)))
    columns = np.column_stack([misfits(unit) - at_zero for unit in np.eye(2 * len(lengths))])
    best = lsq_linear(columns, -at_zero, (lower, upper), method="bvls", tol=1e-14)
    return best.cost, best.x
