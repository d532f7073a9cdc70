"""A preconditioner for the reduced Hessian of a Dirichlet control, on any mesh.

The Hessian behaves like α + ½ gain² L^(−1/2), with L a Laplacian on the boundary. Its inverse is a function of L
that a few terms w λ/(λ + σ) with w ≥ 0 approximate, and each of those is one sparse solve on the boundary.
"""

import numpy as np
from scipy.optimize import nnls

from dcp.parallel import Array, largest
from dcp.solvers.constraints import Face
from dcp.solvers.factorization import Factorization
from dcp.solvers.linalg import Apply, diagonal, dot, stack, times, to_rows
from dcp.solvers.metric import mass_inverse
from dcp.solvers.system import Quadratic, System

_POLE_RATIO = 12.0


def pays(system: System) -> bool:
    """Tell whether the state's part of the Hessian is large enough beside α for the preconditioner to help."""
    strength = largest(system.comm, system.physics.gain**2) * system.physics.size
    return system.physics.boundary_laplacian is not None and strength > 20 * system.alpha


class BoundaryPreconditioner:
    def __init__(self, system: System, cost: Quadratic) -> None:
        assert system.physics.boundary_laplacian is not None
        comm, self.N, weights = system.comm, system.metric.N, system.metric.weights
        self.L = system.physics.boundary_laplacian()
        volume = dot(comm, weights, np.ones_like(weights))
        gain = dot(comm, weights, system.physics.gain**2) / volume
        alpha = dot(comm, diagonal(cost.H), np.ones_like(weights)) / volume
        low, high = 8 / system.physics.size**2, 2 * largest(comm, diagonal(self.L) / weights)
        high = min(high, max(100 * low, (5 * gain / alpha) ** 2))  # beyond this the Hessian is α
        spectrum = np.geomspace(low, high, 100)
        inverse = 1 / (alpha + gain / (2 * np.sqrt(spectrum)))
        poles = np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_POLE_RATIO)))
        factors, _ = nnls(spectrum[:, None] / (spectrum[:, None] + poles) / inverse[:, None], np.ones(len(spectrum)))
        self.factors, poles = factors[factors > 0], poles[factors > 0]
        L, N, sizes = to_rows(self.L), to_rows(self.N), [len(weights)] * len(poles)
        shifted = [[L + pole * N if i == j else None for j in range(len(poles))] for i, pole in enumerate(poles)]
        # One matrix for all the terms: these solves are so small that each call's latency is their cost.
        self.terms = Factorization(stack(comm, shifted, sizes, sizes), 2, "boundary preconditioner", "boundary_")
        self.mass_inverse = mass_inverse(system)

    def __call__(self, r: Array) -> Array:
        terms = self.terms.solve(np.tile(r, len(self.factors))).reshape(len(self.factors), len(r))
        return self.mass_inverse(times(self.L, self.factors @ terms))

    def on(self, face: Face) -> Apply:
        return face.restricted(self)
