"""The quadratic part of the cost in the state, and the sizes that it sets for round-off."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcp.linalg.operators import Operator
from dcp.linalg.packed import Packed
from dcp.parallel import Array, largest, total

_NEGLIGIBLE = 1e-11
"""A control that is this share of `Scales.control` is round-off beside the data."""
_LEAST_SCALE = 1e-3
"""The share of `Scales.state` below which `Scales.control` never falls. In a blank run the misfit's terms can all be
round-off. A negligible control then stands for 1e-14 of the state, whatever its offset."""


class Scales(NamedTuple):
    """The sizes against which an error is round-off, for when the optimal controls are 0 or tiny."""

    control: float
    """The norm of controls that cost as much as the terms of the state's misfit."""
    state: float
    """The norm in M of a uniform state that is as large as the state is anywhere."""

    @classmethod
    def of(cls, cost_terms: float, state: float) -> "Scales":
        """Return the scales of a cost and a state of given sizes.

        Args:
            cost_terms: The sum of the absolute values of the cost's terms.
            state: `Misfit.state_size` of the state.
        """
        return cls(math.sqrt(max(cost_terms, (_LEAST_SCALE * state) ** 2)), state)

    @property
    def negligible(self) -> float:
        """The norm of controls that are round-off beside the data."""
        return _NEGLIGIBLE * self.control


@dataclass(frozen=True)
class Misfit:
    """The cost ½ yᵀM y − dᵀy + constant of a state y."""

    M: Operator
    loads: Sequence[Packed]
    """The vector d, in the pieces of `M.apply_in_pieces`: in time, one for each node."""
    constant: float

    @property
    def d(self) -> Array:
        """The whole vector d, which must not be changed."""
        if len(self.loads) == 1:
            return self.loads[0].unpacked()
        return np.concatenate([load.unpacked() for load in self.loads])

    def with_load(self, d: Array) -> "Misfit":
        """Return the misfit with another vector d."""
        return replace(self, loads=[Packed(piece) for piece in self._pieces(d)])

    def _pieces(self, vector: Array) -> Array:
        """Return a view of a vector with a row for each piece."""
        return vector.reshape(len(self.loads), self.loads[0].size)

    def value(self, y: Array) -> float:
        """Return ½ yᵀM y − dᵀy + constant."""
        share = 0.0
        for piece, product, load in zip(self._pieces(y), self.M.apply_in_pieces(y), self.loads, strict=True):
            share += piece @ load.add_to(product / 2, -1.0)
        return self.constant + total(self.M.comm, share)

    def gradient_in_pieces(self, y: Array) -> Iterator[Array]:
        """Yield M y − d piece by piece."""
        for product, load in zip(self.M.apply_in_pieces(y), self.loads, strict=True):
            yield load.add_to(product, -1.0)

    def gradient(self, y: Array) -> Array:
        """Return M y − d, as a new array."""
        gradient = self.M.apply(y)
        for piece, load in zip(self._pieces(gradient), self.loads, strict=True):
            load.add_to(piece, -1.0)
        return gradient

    def change(self, old: Array, new: Array) -> float:
        """Return `value(new) - value(old)`, as the step times the mean of the gradients at its ends."""
        states = zip(self._pieces(old), self._pieces(new), strict=True)
        gradients = map(np.add, self.gradient_in_pieces(old), self.gradient_in_pieces(new))
        shares = ((end - start) @ both for (start, end), both in zip(states, gradients, strict=True))
        return total(self.M.comm, sum(shares)) / 2

    def squares(self, y: Array) -> float:
        """Return yᵀM y."""
        pairs = zip(self._pieces(y), self.M.apply_in_pieces(y), strict=True)
        return total(self.M.comm, sum(piece @ product for piece, product in pairs))

    def state_size(self, y: Array) -> float:
        """Return the norm in M of a uniform state that is as large as y is anywhere. Round-off grows with it."""
        height = largest(self.M.comm, [y.max(initial=0.0), -y.min(initial=0.0)])
        if height == 0:
            return 0.0
        return height * self._norm_of_one

    @cached_property
    def _norm_of_one(self) -> float:
        return math.sqrt(abs(self.squares(np.broadcast_to(1.0, self.M.size))))

    def scales(self, y: Array) -> Scales:
        """Return the scales at a state."""
        return Scales.of(abs(self.squares(y)) + abs(self.constant), self.state_size(y))
