"""Random small problems in time with bounds on the state and on the rates, whose optimality dense algebra confirms.

dcp solves each in odd units and with an offset. Its twin without either gives the dense matrices, by the frames that a
user sees. For a longer search, set DCP_RANDOM_PROBLEMS to the number of problems.
"""

import os

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

import dcp
from dcp.discretize.trajectory import Trajectory
from dcp.model.settings import SolveOptions
from dcp.solvers.inequalities import by_products, optimizer
from drawn_in_time import SHAPES, draw, draw_coupled, problem_in
from optimality import unknowns

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
EXACTLY = SolveOptions("factorization", 1e-14, 100)


class Dense:
    """A problem's cost, and its state in the frames within the bounded region, as dense functions of the controls."""

    def __init__(self, problem):
        with dcp.reduced_cost(problem) as cost:
            self.lower, self.upper, self.prices, self.slices = cost.lower, cost.upper, cost.prices, cost.slices
            self.integrals = cost.integrals
            zero, *units = np.vstack([np.zeros(cost.size), np.eye(cost.size)])
            self.gradient = cost.gradient(zero)
            self.hessian = np.array([cost.hessian_action(zero, unit) for unit in units])
            self.discretization = cost._discretization
            self.schedule = self.discretization.formulation.schedule
            self.bounded = np.isfinite(cost.state_upper)
            self.at_rest = self.frames(zero)
            self.responses = np.stack([self.frames(unit) - self.at_rest for unit in units], axis=-1)

    def frames(self, u):
        model = self.discretization.model
        active = model.controls.constraints.reached_by(u)
        trajectory = Trajectory(self.discretization, model.evaluate(u, EXACTLY), active)
        self.times = trajectory.times
        index = self.discretization.formulation.state.index
        return np.array([trajectory.solution(i).state[index].x.array[self.bounded] for i in range(len(self.times))])

    def rows(self, key):
        """Return the matrix and the constant of the values that a key bounds."""
        size = len(self.lower)
        if key == "state.max_rate":
            lengths = np.diff(self.times)[:, None]
            rates = np.diff(self.responses, axis=0) / lengths[..., None]
            return rates.reshape(-1, size), (np.diff(self.at_rest, axis=0) / lengths).ravel()
        if key.startswith("state"):
            return self.responses.reshape(-1, size), self.at_rest.ravel()
        times = self.schedule.times[0]
        copies = np.eye(size)[self.slices["u0"]].reshape(len(times), -1, size)
        rates = (np.diff(copies, axis=0) / np.diff(times)[:, None, None]).reshape(-1, size)
        return rates[abs(rates) @ (self.lower == self.upper) == 0], 0.0

    def error(self, u, inequalities):
        """Return how far controls within rows @ u ≤ limits may be from the optimum, in the Hessian's norm."""
        size = len(u)
        near = 1e-7 * (abs(u).max() + 1e-3)
        normals = [np.eye(size)[u >= self.upper - near], -np.eye(size)[u <= self.lower + near]]
        for rows, limits in inequalities:
            scale = np.ptp(rows @ u - limits) + abs(limits).max()
            assert (rows @ u - limits).max() <= 1e-8 * scale
            normals.append(rows[rows @ u - limits >= -1e-7 * scale])
        at_kink = (self.prices > 0) & (abs(u) <= near)
        normals = np.vstack([*normals, np.eye(size)[at_kink]])
        count = len(normals) - at_kink.sum()
        root = cholesky((self.hessian + self.hessian.T) / 2)
        gradient = self.gradient + self.hessian @ u + self.prices * np.sign(u) * ~at_kink
        load = solve_triangular(root, gradient, trans="T")
        columns = solve_triangular(root, normals.T, trans="T")
        lengths = np.linalg.norm(columns, axis=0) + 1e-300
        ends = np.array(
            [np.r_[np.zeros(count), -self.prices[at_kink]], np.r_[np.full(count, np.inf), self.prices[at_kink]]]
        )
        if len(normals):
            load = lsq_linear(columns / lengths, -load, ends * lengths, "bvls", tol=1e-15, max_iter=10_000).fun
        return np.linalg.norm(load) / (np.linalg.norm(root @ u) + 1e-3 * np.linalg.norm(root))


def drawn_bounds(random, dense, free_optimum):
    """Return some keys with values between those of admissible controls and of the optimum without such bounds."""
    admissible = np.clip(0, dense.lower, dense.upper)
    bounds = {}
    for key in ("state.upper", "state.lower", "state.max_rate", "controls.u0.max_rate"):
        rows, constant = dense.rows(key)
        if not len(rows) or random.random() < 0.4:
            continue
        extreme = {"state.upper": np.max, "state.lower": np.min}.get(key, lambda rates: abs(rates).max())
        safe, wanted = (extreme(np.append(rows @ u + constant, 0)) for u in (admissible, free_optimum))
        side = -1 if key == "state.lower" else 1
        bounds[key] = safe + side * max(side * (wanted - safe) * random.uniform(0.05, 0.9), 1e-3 * abs(safe) + 1e-4)
    return bounds


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", 2 * len(SHAPES)))))
def test_auto_finds_the_optimum(seed):
    check_optimum(seed)


@pytest.mark.parametrize("seed", range(4, 16))
def test_the_solvers_for_large_problems_find_the_optimum(seed, monkeypatch):
    """The seeds 5, 10 and 13 have penalties so large that round-off spoils their first preconditioner."""
    monkeypatch.setattr(optimizer, "response_model", lambda *_: None)
    monkeypatch.setattr(by_products, "_CHEAP_FACTORS", 0)
    check_optimum(seed)


def check_optimum(seed):
    random = np.random.default_rng([seed, 3])
    case = draw_coupled(seed) if seed // len(SHAPES) % 2 else draw(seed)
    case["n"] = min(case["n"], (8, 3)[case["dimension"] - 1])
    L, _, U, T, S = case["units"]
    sparsity = 10 ** random.uniform(-4, -2) if seed % 5 == 1 and case["controls"][0]["kind"] == "distributed" else 0

    def problem(units, offset):
        length, _, control, state, _ = units
        changes = {"regions.inner": f"x < {0.8 * length}", "state.bounded_region": "inner", "state.upper": 1e6 * state}
        changes["boundary.rest.dirichlet"] = offset
        if sparsity:
            changes["controls.u0.sparsity"] = sparsity * state**2 / control
        return problem_in(units, offset, case)[0].replace(changes)

    twin = problem(np.ones(5), 0.0)
    dense = Dense(twin)
    bounds = drawn_bounds(random, dense, unknowns(dcp.solve(twin)))
    in_units = {"state.max_rate": T / S, "controls.u0.max_rate": U / S}
    changes = {key: in_units[key] * value if key in in_units else T * (3 + value) for key, value in bounds.items()}
    inequalities = []
    for key, value in bounds.items():
        rows, constant = dense.rows(key)
        if key != "state.lower":
            inequalities.append((rows, value - constant + np.zeros(len(rows))))
        if key != "state.upper":
            inequalities.append((-rows, constant + (-value if key == "state.lower" else value) + np.zeros(len(rows))))
    if seed % 7 == 3:
        integrals = np.zeros(len(dense.lower))
        integrals[dense.slices["u0"]] = dense.integrals[dense.slices["u0"]]
        most = integrals @ np.clip(0, dense.lower, dense.upper) + 0.01 * integrals.sum()
        on_boundary = case["controls"][0]["kind"] != "distributed"
        changes["controls.u0.max_integral"] = most * U * S * L ** (case["dimension"] - on_boundary)
        inequalities.append((integrals[None], np.array([most])))

    changes["solver.algorithm"] = ("auto", "reduced")[random.integers(2)]
    result = dcp.solve(problem(case["units"], 3 * T).replace(changes))
    assert not result.levels[-1]["solver"]["abandoned"]
    assert not any("solver.tolerance" in message or "by up to" in message for message in result.warnings)
    assert dense.error(unknowns(result) / U, inequalities) < 1e-6
