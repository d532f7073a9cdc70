"""The joint cost's terms: the weighted sums of the cases' own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcp.joint.layout import JointLayout, Place
from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Mat
from dcp.linalg.operators import BlockDiagonal, Operator, Sparse
from dcp.linalg.packed import Packed
from dcp.linalg.rows import block_diagonal, from_rows, to_rows
from dcp.linalg.sparse_parts import sparse_part
from dcp.model.curvature import CoupledTerm, Curvature, CurvaturePart, MixedTerm
from dcp.model.misfit import Misfit
from dcp.model.model import Term
from dcp.parallel import Array, Comm
from dcp.time_stepping.whole_matrices import whole_hessian


class ByCase(Operator):
    """An operator on the joint state that acts on each case's state by itself, times the case's weight.

    Args:
        blocks: The operator of each case, without its weight. None stands for 0. Cases may share one.
    """

    def __init__(self, layout: JointLayout, blocks: Sequence[Operator | None]) -> None:
        super().__init__(layout.comm, layout.state_size)
        self.layout = layout
        self.blocks = list(blocks)

    def apply_in_pieces(self, x: Array) -> Iterator[Array]:
        for place, block in zip(self.layout.places, self.blocks, strict=True):
            assert block is not None, "only a misfit is taken in pieces"
            for piece in block.apply_in_pieces(x[place.state]):
                yield place.weight * piece

    def apply(self, x: Array) -> Array:
        pairs = zip(self.layout.places, self.blocks, strict=True)
        return self.layout.weighted_states(0.0 if M is None else M.apply(x[place.state]) for place, M in pairs)

    def diagonal(self) -> Array:
        return self.layout.weighted_states(0.0 if block is None else block.diagonal() for block in self.blocks)

    def plus(self, other: Operator, factor: float = 1.0) -> Operator:
        if not isinstance(other, ByCase) or (factor != 1 and None in self.blocks):
            return super().plus(other, factor)
        pairs = zip(self.blocks, other.blocks, strict=True)
        sums = [own.plus(added, factor) if own and added else own or added for own, added in pairs]
        return ByCase(self.layout, sums)

    def whole(self) -> Mat:
        """Return the `whole_hessian` of each case in one matrix, in the active arena."""
        blocks = []
        for place, block in zip(self.layout.places, self.blocks, strict=True):
            assert block is not None
            blocks.append(place.weight * to_rows(whole_hessian(block)))
        return block_diagonal(self.comm, blocks)


def joint_misfit(layout: JointLayout, misfits: Sequence[Misfit]) -> Misfit:
    """Return the weighted sum of the cases' misfits."""
    weights = [place.weight for place in layout.places]
    loads = []
    for weight, misfit in zip(weights, misfits, strict=True):
        weighted = {load: load if weight == 1 else Packed(weight * load.unpacked()) for load in set(misfit.loads)}
        loads += [weighted[load] for load in misfit.loads]  # nodes go on sharing
    constant = sum(weight * misfit.constant for weight, misfit in zip(weights, misfits, strict=True))
    return Misfit(ByCase(layout, [misfit.M for misfit in misfits]), loads, constant)


def misfit_of_case(misfit: Misfit, number: int) -> Misfit:
    """Return one case's part of a joint misfit, without its weight and without a constant."""
    assert isinstance(misfit.M, ByCase)
    place = misfit.M.layout.places[number]
    M = misfit.M.blocks[number]
    assert M is not None
    return Misfit(M, [Packed(load.unpacked() / place.weight) for load in misfit.loads[place.nodes]], 0.0)


@dataclass(frozen=True)
class JointMixed(MixedTerm):
    """The weighted sum of the cases' mixed terms. None stands for a case without one."""

    layout: JointLayout
    terms: Sequence[MixedTerm | None]

    def _present(self) -> Iterator[tuple[Place, MixedTerm]]:
        return ((place, term) for place, term in zip(self.layout.places, self.terms, strict=True) if term is not None)

    def by_state(self, u: Array) -> Array:
        load = np.zeros(self.layout.state_size)
        for place, term in self._present():
            load[place.state] = place.weight * term.by_state(u[place.controls])
        return load

    def by_controls(self, y: Array, u: Array) -> Array:
        gradient = np.zeros(len(u))
        for place, term in self._present():
            gradient[place.controls] += place.weight * term.by_controls(y[place.state], u[place.controls])
        return gradient

    def value(self, comm: Comm, y: Array, u: Array) -> float:
        return sum(at.weight * term.value(comm, y[at.state], u[at.controls]) for at, term in self._present())

    def change(self, comm: Comm, old: tuple[Array, Array], new: tuple[Array, Array]) -> float:
        change = 0.0
        for place, term in self._present():
            ends = [(y[place.state], u[place.controls]) for y, u in (old, new)]
            change += place.weight * term.change(comm, *ends)
        return change

    def curvature(self, y: Array, u: Array, exact: bool) -> MixedTerm | None:
        pairs = zip(self.layout.places, self.terms, strict=True)
        terms = [term and term.curvature(y[place.state], u[place.controls], exact) for place, term in pairs]
        return joint_mixed(self.layout, terms)


def joint_mixed(layout: JointLayout, terms: Sequence[MixedTerm | None]) -> JointMixed | None:
    """Return the weighted sum of the cases' mixed terms; None if no case has one."""
    return JointMixed(layout, terms) if any(term is not None for term in terms) else None


def joint_curvature(layout: JointLayout, curvatures: Sequence[Curvature | None]) -> Curvature:
    """Return the weighted sum of the cases' curvatures. None stands for 0."""
    M = ByCase(layout, [None if each is None else each.M for each in curvatures])
    mixed = joint_mixed(layout, [None if each is None else each.mixed for each in curvatures])
    return Curvature(M, mixed, is_mass=all(each is None or each.is_mass for each in curvatures))


def _only[T](layout: JointLayout, number: int, entry: T) -> list[T | None]:
    """Return a list with an entry for one case, and None for the others."""
    return [entry if other == number else None for other in range(len(layout.places))]


@dataclass(frozen=True)
class StateTermOfCase:
    """A case's further term in its state, as a `Term` of the joint one."""

    layout: JointLayout
    number: int
    term: Term[Operator]

    def value(self, x: Array) -> float:
        place = self.layout.places[self.number]
        return place.weight * self.term.value(x[place.state])

    def gradient(self, x: Array) -> Array:
        place = self.layout.places[self.number]
        gradient = np.zeros(len(x))
        gradient[place.state] = place.weight * self.term.gradient(x[place.state])
        return gradient

    def hessian(self, x: Array) -> Operator:
        hessian = self.term.hessian(x[self.layout.places[self.number].state])
        return ByCase(self.layout, _only(self.layout, self.number, hessian))


@dataclass(frozen=True)
class SharedControlTerm:
    """The first case's further term in its controls, which all cases share, as a `Term` of the joint controls."""

    layout: JointLayout
    term: Term[BlockDiagonal]

    def value(self, x: Array) -> float:
        return self.term.value(x[self.layout.places[0].controls])

    def gradient(self, x: Array) -> Array:
        controls = self.layout.places[0].controls
        gradient = np.zeros(len(x))
        gradient[controls] = self.term.gradient(x[controls])
        return gradient

    def hessian(self, x: Array) -> BlockDiagonal:
        place = self.layout.places[0]
        own = from_rows(self.layout.comm, sparse_part(self.term.hessian(x[place.controls])), len(place.controls))
        return Sparse(in_arena(own.ptap(self.layout.selection(place))))


@dataclass(frozen=True)
class CoupledTermOfCase:
    """A case's term in its state and its controls, as a `CoupledTerm` of the joint ones."""

    layout: JointLayout
    number: int
    term: CoupledTerm

    def _own(self, y: Array, u: Array) -> tuple[Array, Array]:
        place = self.layout.places[self.number]
        return y[place.state], u[place.controls]

    def value(self, y: Array, u: Array) -> float:
        return self.layout.places[self.number].weight * self.term.value(*self._own(y, u))

    def gradients(self, y: Array, u: Array) -> tuple[Array, Array]:
        place = self.layout.places[self.number]
        by_state = np.zeros(len(y))
        by_controls = np.zeros(len(u))
        by_state[place.state], by_controls[place.controls] = self.term.gradients(*self._own(y, u))
        return place.weight * by_state, place.weight * by_controls

    def curvature(self, y: Array, u: Array, part: CurvaturePart) -> Curvature:
        own = self.term.curvature(*self._own(y, u), part)
        return joint_curvature(self.layout, _only(self.layout, self.number, own))
