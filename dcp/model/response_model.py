"""The states that a few controls cause, on a small basis. Dense programs take their matrices from them."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dcp.interruption import poll
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, offsets, total, totals

if TYPE_CHECKING:
    from dcp.model.model import Model


class ResponseModel(ABC):
    """The map A⁻¹B, or a model of it, for controls with few unknowns. All methods are collective.

    At each node in time, a state is a combination of the same few `vectors`. Every rank has the whole of a vector of
    controls, with the unknowns of one rank after the other.
    """

    count: int
    """How many unknowns the controls have."""
    vectors: Array
    """The basis: a row for each of its states, with this rank's entries."""
    is_exact: bool
    """Whether the basis holds every state that the controls can cause."""

    @property
    @abstractmethod
    def hessian(self) -> Array:
        """The reduced Hessian. Only the first rank may ask for it."""

    @abstractmethod
    def state(self, u: Array) -> Array:
        """Return this rank's entries of the state that some controls cause by themselves."""

    @abstractmethod
    def rows(self, combinations: sparse.csr_array, coefficients: Array) -> Array:
        """Return the derivatives by the controls of some linear functions of the state, with a row for each.

        Args:
            combinations: For each function, its factor on each node in time.
            coefficients: For each function, its value in space for each of the `vectors`.
        """

    def learn(self, states: Array, adjoints: Array) -> bool:
        """Extend the basis by a true state and a true adjoint, as far as there is room. Tell whether it has changed."""
        return False


class StoredResponses(ResponseModel):
    """The exact states of a steady problem's constant controls, from one solve each. They are the basis."""

    is_exact = True

    def __init__(self, model: "Model", options: SolveOptions) -> None:
        comm = model.comm
        linearization = model.equation.linear_part
        self.count = int(total(comm, model.controls.size))
        options = options._replace(solves=self.count + options.solves)
        own = slice(*offsets(comm, model.controls.size)[comm.rank : comm.rank + 2])
        units = np.eye(self.count)[:, own]
        self.vectors = np.empty((self.count, model.equation.size))
        for state, unit in zip(self.vectors, units, strict=True):
            poll()
            state[:] = linearization.solve(linearization.control_load(unit), options)
        hessian = np.empty((self.count, self.count))
        for row, state, unit in zip(hessian, self.vectors, units, strict=True):
            load = model.misfit.M.apply(state)
            row[:] = 0
            if model.mixed is not None:
                load += model.mixed.by_state(unit)
                row[own] = model.mixed.by_controls(state, unit)
            row += self.vectors @ load
        self._hessian = totals(comm, hessian)

    @property
    def hessian(self) -> Array:
        return self._hessian

    def state(self, u: Array) -> Array:
        return u @ self.vectors

    def rows(self, combinations: sparse.csr_array, coefficients: Array) -> Array:
        return combinations.toarray() * coefficients
