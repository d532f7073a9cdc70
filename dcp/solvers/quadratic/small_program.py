"""A small dense quadratic program, with a box, prices on the absolute values, and some further inequalities."""

import numpy as np
from scipy.optimize import lsq_linear, nnls

from dcp.errors import SolverError
from dcp.parallel import Array


class Contradiction(Exception):
    """No point of the box meets the inequalities. Their sum with these `shares` shows it."""

    def __init__(self, shares: Array) -> None:
        super().__init__()
        self.shares = shares


class SmallProgram:
    """The Hessian is at least diag(`least`). SciPy's least-squares solvers do the work, on its square root."""

    def __init__(self, hessian: Array, least: Array, prices: Array, lower: Array, upper: Array) -> None:
        self.prices, self.lower, self.upper, self.free = prices, lower, upper, lower < upper
        free = self.free
        self.units = np.sqrt(np.maximum(np.diag(hessian), least))[free]
        # A Cholesky factor may not exist in floating point, where the observations cannot tell the controls apart.
        values, self.vectors = np.linalg.eigh(hessian[np.ix_(free, free)] / np.outer(self.units, self.units))
        floor = np.min(least[free] / self.units**2, initial=1)
        self.roots = np.sqrt(np.where(values > 1e-3 * floor + 1e-14, values, np.maximum(-values, floor)))

    def minimize(self, u: Array, gradient: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
        """Return the minimiser with rows @ x ≤ limits, and their multipliers. The smooth part has this gradient at u.

        Each control keeps its sign, so that its price is linear, until it stays at 0 and the gradient would take it on.
        """
        kinked, signs = (self.prices > 0) & (self.lower < 0) & (self.upper > 0), np.where(self.lower < 0, -1, 1)
        if kinked.any():
            x, _ = self._within(u, gradient + self.prices * signs * ~kinked, self.lower, self.upper, rows, limits)
            signs = np.where(kinked & (x >= 0), 1, signs)
        for _ in range(100 + 20 * len(u)):
            lower, upper = np.where(kinked & (signs > 0), 0, self.lower), np.where(kinked & (signs < 0), 0, self.upper)
            x, forces = self._within(u, gradient + self.prices * signs, lower, upper, rows, limits)
            slope, step = gradient + forces @ rows, (x - u)[self.free] * self.units
            slope[self.free] += self.units * (self.vectors @ (self.roots**2 * (step @ self.vectors)))
            if not (turning := kinked & (x == 0) & (signs * slope > (1 + 1e-10) * self.prices)).any():
                return x, forces
            signs = np.where(turning, -signs, signs)
        raise _failure()

    def _within(
        self, u: Array, gradient: Array, lower: Array, upper: Array, rows: Array, limits: Array
    ) -> tuple[Array, Array]:
        """Minimise the smooth part within a box and the inequalities."""
        free, units, x = self.free, self.units, u.copy()
        load = -(gradient[free] / units) @ self.vectors / self.roots
        ends = np.array([lower - u, upper - u])[:, free] * units
        if len(rows):
            step, active, forces = self._least_distance(load, ends, rows[:, free] / units, limits - rows @ u)
        elif free.any():
            size = np.linalg.norm(load) or 1.0  # SciPy's stopping tests are absolute
            factor = self.roots[:, None] * self.vectors.T
            found = lsq_linear(factor, load / size, tuple(ends / size), "bvls", 1e-15, max_iter=100 + 20 * len(u))
            if found.status <= 0:
                raise _failure()
            step, active, forces = found.x * size, found.active_mask, np.empty(0)
        else:
            return x, np.empty(0)
        x[free] = np.select([active < 0, active > 0], [lower[free], upper[free]], u[free] + step / units)
        return np.clip(x, lower, upper), forces

    def _least_distance(self, load: Array, ends: Array, rows: Array, limits: Array) -> tuple[Array, Array, Array]:
        """Return the step, where it ends at the box, and the rows' multipliers: Lawson and Hanson's problem LDP.

        It finds which inequalities are active. The step is then solved for from those, which is more accurate.
        """
        size, inverse = len(load), self.vectors / self.roots
        normals, bounds = np.vstack([rows, -np.eye(size), np.eye(size)]), np.concatenate([limits, -ends[0], ends[1]])
        used = np.flatnonzero(np.isfinite(bounds))
        lengths = np.linalg.norm(normals[used] @ inverse, axis=1)
        lengths[lengths == 0] = 1e-100
        directions = normals[used] @ inverse / lengths[:, None]
        excess = directions @ load - bounds[used] / lengths
        shares, left = np.zeros(len(bounds)), 1.0
        if excess.max() > 0:
            columns = np.vstack([-directions.T, np.maximum(excess / excess.max(), -1e12)])
            norms = np.linalg.norm(columns, axis=0) + 1e-300
            found, left = nnls(columns / norms, np.eye(size + 1)[-1], maxiter=100 * len(used))
            shares[used] = found / norms / lengths
        if left < 1e-9:
            raise Contradiction(shares[: len(rows)])
        held, (at_lower, at_upper) = shares[: len(rows)] > 0, (shares[len(rows) :] > 0).reshape(2, size)
        step, loose = np.select([at_lower, at_upper], list(ends), 0.0), ~(at_lower | at_upper)
        factor, scales = self.roots[:, None] * self.vectors.T, np.linalg.norm(rows[held], axis=1)
        hessian, sides = factor.T @ factor, rows[held] / scales[:, None]
        whole = np.block(
            [[hessian[np.ix_(loose, loose)], sides[:, loose].T], [sides[:, loose], np.zeros((len(sides),) * 2)]]
        )
        right = np.concatenate([(factor.T @ load - hessian @ step)[loose], limits[held] / scales - sides @ step])
        forces = np.zeros(len(rows))
        try:
            step[loose], forces[held] = np.split(np.linalg.solve(whole, right), [loose.sum()])
        except np.linalg.LinAlgError:
            raise _failure() from None
        forces[held] = np.maximum(forces[held], 0) / scales
        return step, at_upper.astype(int) - at_lower, forces


def _failure() -> SolverError:
    return SolverError("the dense problem of the constant controls did not converge.")
