"""The joint linearisation: each case's own equation, times its weight. Equal matrices share their factors."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np

from dcp.joint.costs import ByCase
from dcp.joint.layout import JointLayout
from dcp.joint.responses import JointResponses
from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Mat
from dcp.linalg.operators import Operator
from dcp.linalg.rows import block_diagonal, stack, to_rows
from dcp.model.equation import Linearization
from dcp.model.reduced_hessian import ReducedHessian
from dcp.model.response_model import ResponseModel
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, Comm, anywhere


def _without_repeats(
    comm: Comm, keys: Sequence[Hashable], inputs: Sequence[Array], work: Callable[[int], Array]
) -> Iterator[Array]:
    """Yield each case's result of some linear work. It is not done for 0, nor again for the same operator and input.

    Args:
        keys: For each case, what tells its operator from the others.
        inputs: For each case, a vector as long as its result.
        work: Takes the case's number.
    """
    last: dict[Hashable, tuple[Array, Array]] = {}
    for number, (key, x) in enumerate(zip(keys, inputs, strict=True)):
        if not anywhere(comm, x):
            yield np.zeros(len(x))
            continue
        if key not in last or anywhere(comm, last[key][0] != x):
            last[key] = (x, work(number))
        yield last[key][1]


class JointLinearization(Linearization):
    """A δy = B δu for all cases. With the weights in it, each case's part of an adjoint is that case's own adjoint."""

    def __init__(self, layout: JointLayout, cases: Sequence[Linearization]) -> None:
        self.comm = layout.comm
        self.layout = layout
        self.cases = list(cases)
        self.exact_gradient = all(case.exact_gradient for case in cases)
        self.in_time = cases[0].in_time
        self._last_hessian: JointHessian | None = None

    @property
    def solver_name(self) -> str:  # type: ignore[override]
        return self.cases[0].solver_name

    @property
    def nonzeros(self) -> int:  # type: ignore[override]
        return self.cases[0].nonzeros

    @cached_property
    def _keys(self) -> list[Hashable]:
        """What tells each case's matrices from the others'."""
        return [case.identity for case in self.cases]

    def _for_case(self, number: int, options: SolveOptions) -> SolveOptions:
        """Return the options for a case's solves, whose factors serve all cases that share them."""
        return options._replace(solves=options.solves * self._keys.count(self._keys[number]))

    def apply(self, y: Array, transpose: bool = False) -> Array:
        pairs = zip(self.layout.places, self.cases, strict=True)
        return self.layout.weighted_states(case.apply(y[place.state], transpose) for place, case in pairs)

    def control_load(self, u: Array) -> Array:
        pairs = zip(self.layout.places, self.cases, strict=True)
        return self.layout.weighted_states(case.control_load(u[place.controls]) for place, case in pairs)

    def control_gradient(self, z: Array, exact: bool = False) -> Array:
        pairs = zip(self.layout.places, self.cases, strict=True)
        return self.layout.weighted_controls(case.control_gradient(z[place.state], exact) for place, case in pairs)

    def solve(self, load: Array, options: SolveOptions, transpose: bool = False, overwrite: bool = False) -> Array:
        places = self.layout.places
        loads = [load[place.state] / place.weight for place in places]

        def solve_case(number: int) -> Array:
            return self.cases[number].solve(loads[number], self._for_case(number, options), transpose)

        return np.concatenate(list(_without_repeats(self.comm, self._keys, loads, solve_case)))

    def reduced_hessian(self, M: Operator, options: SolveOptions) -> "JointHessian":
        """Return the weighted sum of the cases' reduced Hessians. For the same M and options it is the same object."""
        assert isinstance(M, ByCase)
        last = self._last_hessian
        if last is None or last.source != (M, options):
            hessians = []
            for number, (case, block) in enumerate(zip(self.cases, M.blocks, strict=True)):
                assert block is not None
                hessians.append(case.reduced_hessian(block, self._for_case(number, options)))
            keys = [(key, id(block)) for key, block in zip(self._keys, M.blocks, strict=True)]
            last = JointHessian(self.layout, hessians, keys, source=(M, options))
        self._last_hessian = last
        return last

    def fall_back(self, options: SolveOptions) -> bool:
        distinct = dict(zip(self._keys, self.cases, strict=True))
        return any([case.fall_back(options) for case in distinct.values()])  # noqa: C419

    def assembled(self) -> tuple[Mat, Mat]:
        layout = self.layout
        by_state = []
        by_controls = []
        for place, case in zip(layout.places, self.cases, strict=True):
            A, B = case.assembled()
            by_state.append(place.weight * to_rows(A))
            by_controls.append([place.weight * to_rows(in_arena(B.matMult(layout.selection(place))))])
        heights = [rows.shape[0] for rows in by_state]
        return block_diagonal(self.comm, by_state), stack(self.comm, by_controls, heights, [layout.size])

    def response_model(self, M: Operator, options: SolveOptions) -> ResponseModel | None:
        assert isinstance(M, ByCase)
        models = []
        for case, block in zip(self.cases, M.blocks, strict=True):
            assert block is not None
            model = case.response_model(block, options)
            if model is None:
                return None
            models.append(model)
        return JointResponses(self.layout, models)

    def take_counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for case in self.cases:
            counts.update(case.take_counts())
        return dict(counts)


class JointHessian(ReducedHessian):
    """The weighted sum of the cases' reduced Hessians. Cases with one Hessian and the same controls take one product.

    Args:
        keys: For each case, what tells its Hessian from the others'.
        source: What it was made for.
    """

    def __init__(
        self, layout: JointLayout, hessians: Sequence[ReducedHessian], keys: Sequence[Hashable], source: object
    ) -> None:
        super().__init__(layout.comm, layout.size)
        self._layout = layout
        self._hessians = hessians
        self._keys = keys
        self.source = source

    def apply(self, x: Array) -> Array:
        inputs = [x[place.controls] for place in self._layout.places]
        products = _without_repeats(self.comm, self._keys, inputs, lambda i: self._hessians[i].apply(inputs[i]))
        return self._layout.weighted_controls(products)
