"""A small dense quadratic program, with a box, an L1 term, and some further inequalities."""

import numpy as np
import scipy

from dcp.errors import SolverError
from dcp.parallel import Array

_CONTRADICTORY = 1e-9
"""A least-distance problem has no feasible point if the residual of its dual is 0. Below this, it counts as 0."""


class Contradiction(Exception):
    """No point of the box meets the inequalities. Their sum with these `shares` shows it."""

    def __init__(self, shares: Array) -> None:
        super().__init__()
        self.shares = shares


class SmallProgram:
    """Minimises a quadratic plus Σ l1_weights |x| in a box, by SciPy's least squares on the Hessian's square root.

    Args:
        least: The diagonal of a matrix that is below the Hessian. It replaces eigenvalues that round-off has spoilt.
    """

    def __init__(self, hessian: Array, least: Array, l1_weights: Array, lower: Array, upper: Array) -> None:
        self.l1_weights = l1_weights
        self.lower = lower
        self.upper = upper
        self.free = free = lower < upper
        self.units = np.sqrt(np.maximum(np.diag(hessian), least))[free]
        """Steps are multiplied by these, which gives the Hessian ones on its diagonal."""
        # A Cholesky factor may not exist in floating point, where the observations cannot tell the controls apart.
        values, self.vectors = np.linalg.eigh(hessian[np.ix_(free, free)] / np.outer(self.units, self.units))
        floor = np.min(least[free] / self.units**2, initial=1)
        self.roots = np.sqrt(np.where(values > 1e-3 * floor + 1e-14, values, np.maximum(-values, floor)))
        self.factor = self.roots[:, None] * self.vectors.T
        """The scaled Hessian is factorᵀ factor."""
        self.max_steps = 100 + 20 * len(lower)

    def minimize(self, u: Array, gradient: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
        """Return the minimiser with rows @ x ≤ limits, and the rows' multipliers, or raise `Contradiction`.

        Each control keeps its sign, so that the L1 term is linear, until it is at 0 and the gradient points on.

        Args:
            u: The point about which the quadratic is expanded.
            gradient: The quadratic's gradient at u, without the L1 term.
            rows: One for each further inequality. There may be none.
        """
        l1_weights = self.l1_weights
        kinked = (l1_weights > 0) & (self.lower < 0) & (self.upper > 0)
        signs = np.where(self.lower < 0, -1, 1)
        if kinked.any():
            x, _ = self._within(u, gradient + l1_weights * signs * ~kinked, self.lower, self.upper, rows, limits)
            signs = np.where(kinked & (x >= 0), 1, signs)
        for _ in range(self.max_steps):
            lower = np.where(kinked & (signs > 0), 0, self.lower)
            upper = np.where(kinked & (signs < 0), 0, self.upper)
            x, multipliers = self._within(u, gradient + l1_weights * signs, lower, upper, rows, limits)
            step = (x - u)[self.free] * self.units
            slope = gradient + multipliers @ rows
            slope[self.free] += self.units * (self.vectors @ (self.roots**2 * (step @ self.vectors)))
            turning = kinked & (x == 0) & (signs * slope > (1 + 1e-10) * l1_weights)
            if not turning.any():
                return x, multipliers
            signs = np.where(turning, -signs, signs)
        raise _not_converged()

    def _within(
        self, u: Array, gradient: Array, lower: Array, upper: Array, rows: Array, limits: Array
    ) -> tuple[Array, Array]:
        """Return the quadratic's minimiser within a box and rows @ x ≤ limits, and the rows' multipliers."""
        free = self.free
        units = self.units
        x = u.copy()
        load = -(gradient[free] / units) @ self.vectors / self.roots
        ends = np.array([lower - u, upper - u])[:, free] * units
        multipliers = np.empty(0)
        if len(rows):
            step, active, multipliers = self._least_distance(load, ends, rows[:, free] / units, limits - rows @ u)
        elif free.any():
            step, active = self._bounded_least_squares(load, ends)
        else:
            return x, multipliers
        x[free] = np.select([active < 0, active > 0], [lower[free], upper[free]], u[free] + step / units)
        return np.clip(x, lower, upper), multipliers

    def _bounded_least_squares(self, load: Array, ends: Array) -> tuple[Array, Array]:
        """Return the step between `ends` that minimises |factor step − load|, and the sides (∓1) that it reaches.

        Args:
            ends: Two rows: the least and the greatest scaled step of each free control.
        """
        size = np.linalg.norm(load) or 1.0  # SciPy's stopping tests are absolute
        found = scipy.optimize.lsq_linear(
            self.factor, load / size, tuple(ends / size), "bvls", 1e-15, max_iter=self.max_steps
        )
        if found.status <= 0:
            raise _not_converged()
        return found.x * size, found.active_mask

    def _least_distance(self, load: Array, ends: Array, rows: Array, limits: Array) -> tuple[Array, Array, Array]:
        """Minimise |factor step − load| between `ends`, and with rows @ step ≤ limits.

        The step is solved for from the active inequalities, which is more accurate than taking it from their search.

        Args:
            ends: Two rows: the least and the greatest scaled step of each free control.

        Returns:
            The step, the sides (∓1) of the box that it reaches, and the rows' multipliers.
        """
        active = self._active_inequalities(load, ends, rows, limits)
        held = active[: len(rows)]
        at_lower, at_upper = active[len(rows) :].reshape(2, len(load))
        loose = ~(at_lower | at_upper)
        step = np.select([at_lower, at_upper], list(ends), 0.0)

        hessian = self.factor.T @ self.factor
        scales = np.linalg.norm(rows[held], axis=1)
        normals = rows[held] / scales[:, None]
        zeros = np.zeros((len(normals), len(normals)))
        kkt_matrix = np.block([[hessian[np.ix_(loose, loose)], normals[:, loose].T], [normals[:, loose], zeros]])
        descent = self.factor.T @ load - hessian @ step
        kkt_load = np.concatenate([descent[loose], limits[held] / scales - normals @ step])
        try:
            solution = np.linalg.solve(kkt_matrix, kkt_load)
        except np.linalg.LinAlgError:
            raise _not_converged() from None
        step[loose], scaled_multipliers = np.split(solution, [loose.sum()])
        multipliers = np.zeros(len(rows))
        multipliers[held] = np.maximum(scaled_multipliers, 0) / scales
        return step, at_upper.astype(int) - at_lower, multipliers

    def _active_inequalities(self, load: Array, ends: Array, rows: Array, limits: Array) -> Array:
        """Return the mask of the active rows, lower ends and upper ends, by Lawson and Hanson's problem LDP.

        Args:
            load: The right side of the least-squares problem with `factor`.
            ends: Two rows: the least and the greatest scaled step of each free control.
            rows: With `limits`, the inequalities rows @ step ≤ limits.
        """
        size = len(load)
        inverse = self.vectors / self.roots
        normals = np.vstack([rows, -np.eye(size), np.eye(size)])
        bounds = np.concatenate([limits, -ends[0], ends[1]])
        used = np.flatnonzero(np.isfinite(bounds))
        lengths = np.linalg.norm(normals[used] @ inverse, axis=1)
        lengths[lengths == 0] = 1e-100
        directions = normals[used] @ inverse / lengths[:, None]
        excess = directions @ load - bounds[used] / lengths
        shares = np.zeros(len(bounds))
        if excess.max() > 0:
            columns = np.vstack([-directions.T, np.maximum(excess / excess.max(), -1e12)])
            norms = np.linalg.norm(columns, axis=0) + 1e-300
            found, residual = scipy.optimize.nnls(columns / norms, np.eye(size + 1)[-1], maxiter=100 * len(used))
            shares[used] = found / norms / lengths
            if residual < _CONTRADICTORY:
                raise Contradiction(shares[: len(rows)])
        return shares > 0


def _not_converged() -> SolverError:
    return SolverError("the dense problem of the constant controls did not converge.")
