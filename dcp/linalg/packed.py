"""Vectors that are stored without their zeros."""

import numpy as np

from dcp.parallel import Array

_PAYS_BELOW = 1 / 3
"""The share of nonzero entries below which their values and places take clearly less room than the whole vector."""


class Packed:
    """A vector that drops its zeros if they are many, as in the load of a boundary value or of sensors.

    It may share memory with the vector that it is made from, so neither must be changed.
    """

    def __init__(self, vector: Array) -> None:
        nonzero = np.flatnonzero(vector)
        self.size = len(vector)
        self.places: Array | slice = slice(None)
        if len(nonzero) < _PAYS_BELOW * self.size:
            self.places = nonzero
        self.values = vector[self.places]

    def unpacked(self) -> Array:
        """Return the whole vector, which must not be changed."""
        if isinstance(self.places, slice):
            return self.values
        vector = np.zeros(self.size)
        vector[self.places] = self.values
        return vector

    def add_to(self, vector: Array, factor: float = 1.0) -> Array:
        """Add a multiple of this vector to another.

        Args:
            vector: A whole vector of the same size. It is changed in place, and returned.
        """
        vector[self.places] += factor * self.values
        return vector
