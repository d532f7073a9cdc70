"""The Hessian of a cost that couples the controls' copies in time: a sum of Kronecker products T ⊗ X.

X is a matrix in space, which is stored once. T is tridiagonal: the matrix of the quadratic form

    Σ masses uⱼ² + Σ links (uⱼ₊₁ − uⱼ)²,    links = rates − overlaps.

The masses and the overlaps make ∫ u² dt, and the rates ∫ (∂u/∂t)² dt, each with its factor. T is applied by those
differences, as the rates may be many orders of magnitude above the masses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcp.linalg.band import Band, Stretch
from dcp.linalg.matrices import Mat, add, diagonal, scaled
from dcp.linalg.operators import BlockDiagonal
from dcp.linalg.rows import to_rows
from dcp.parallel import Array


@dataclass(frozen=True)
class SpatialMatrix:
    """A symmetric matrix X on one copy of a control."""

    matrix: Mat
    on_all_copies: BlockDiagonal
    """The operator I ⊗ X."""
    is_mass: bool
    """Whether X holds no gradients, so that its diagonal is a good preconditioner."""


@dataclass(frozen=True)
class Kronecker:
    """The product T ⊗ X, on one control's stretch of the vector."""

    stretch: Stretch
    masses: Array
    """One for each copy."""
    overlaps: Array
    """One for each copy but the last."""
    rates: Array
    """One for each copy but the last."""
    space: SpatialMatrix

    @property
    def links(self) -> Array:
        """The negatives of the entries beside T's diagonal."""
        return self.rates - self.overlaps

    @property
    def diagonal_in_time(self) -> Array:
        """The diagonal of T."""
        return self.masses + np.append(self.links, 0.0) + np.append(0.0, self.links)

    def dense_in_time(self) -> Array:
        """Return T."""
        return np.diag(self.diagonal_in_time) - np.diag(self.links, 1) - np.diag(self.links, -1)

    def add_product(self, x: Array, product: Array) -> None:
        """Add the product with a whole vector to another whole vector."""
        copies = self.stretch.rows(x)
        mixed = self.masses[:, None] * copies
        flows = np.diff(copies, axis=0)
        flows *= self.links[:, None]
        mixed[1:] += flows
        mixed[:-1] -= flows
        del flows  # it may be as large as a trajectory
        product[self.stretch.entries] += self.space.on_all_copies.apply(mixed.ravel())

    def band_square(self, x: Array) -> float:
        """Return this rank's share of xᵀ (T ⊗ D) x for a whole vector x, where D is the diagonal of X."""
        weights = diagonal(self.space.matrix)
        copies = self.stretch.rows(x)
        return float(self.masses @ (copies**2 @ weights) + self.links @ (np.diff(copies, axis=0) ** 2 @ weights))


class CoupledInTime(BlockDiagonal):
    """A sum of Kronecker products, and of one sparse matrix over space and time, which is its only block.

    Args:
        terms: At least one for each control.
        rest: The sparse matrix. It holds the curvature of barriers and of further terms, and has no entries at first.
    """

    def __init__(self, terms: Sequence[Kronecker], rest: Mat) -> None:
        super().__init__([rest])
        self.terms = list(terms)
        self.rest = rest

    def by_control(self) -> list[list[Kronecker]]:
        """Return the terms of each control. They are those that share one `Stretch` object."""
        groups: dict[int, list[Kronecker]] = {}
        for term in self.terms:
            groups.setdefault(id(term.stretch), []).append(term)
        return list(groups.values())

    def apply(self, x: Array) -> Array:
        product = super().apply(x)
        for term in self.terms:
            term.add_product(x, product)
        return product

    def diagonal(self) -> Array:
        entries = diagonal(self.rest)
        for term in self.terms:
            term.stretch.rows(entries)[:] += np.outer(term.diagonal_in_time, diagonal(term.space.matrix))
        return entries

    def band(self) -> Band:
        """Return the entries that couple an unknown with itself, at the same time and at the neighbouring ones."""
        first, last = self.rest.getOwnershipRange()
        own = to_rows(self.rest)[:, first:last]
        beside = []
        for terms in self.by_control():
            stretch = terms[0].stretch
            entries = -sum(np.outer(term.links, diagonal(term.space.matrix)) for term in terms)
            assert isinstance(entries, np.ndarray)
            if own.nnz and entries.size:
                block = own[stretch.entries, stretch.entries]
                entries += block.diagonal(entries.shape[1]).reshape(entries.shape)
            beside.append((stretch, entries))
        return Band(self.diagonal(), beside)

    def band_square(self, x: Array) -> float:
        """Return this rank's share of a vector's squared norm in the terms' band and the sparse matrix's diagonal."""
        return float(diagonal(self.rest) @ x**2) + sum(term.band_square(x) for term in self.terms)

    def scaled(self, factor: float) -> "CoupledInTime":
        terms = [replace(term, rates=factor * term.rates) for term in self.terms]
        return CoupledInTime(terms, self.rest).scaled_without_rates(factor)

    def scaled_without_rates(self, factor: float) -> "CoupledInTime":
        """Return the operator with all but the rates multiplied by a factor, in the active arena."""
        terms = [replace(term, masses=factor * term.masses, overlaps=factor * term.overlaps) for term in self.terms]
        return CoupledInTime(terms, scaled(self.rest, factor))

    def plus_blocks(self, other: BlockDiagonal, factor: float = 1.0) -> "CoupledInTime":
        """Return self + factor other, in the active arena.

        Args:
            other: One assembled matrix, which may couple any unknowns.
        """
        matrix = other.assembled()
        assert matrix is not None
        return CoupledInTime(self.terms, add(self.rest, matrix, factor))
