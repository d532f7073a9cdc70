"""A problem's load cases on one mesh, with their joint model. A problem without cases is a single one."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.errors import InputError, errors_located_at
from dcp.joint.joint_model import Joint
from dcp.joint.layout import Case
from dcp.linalg.arena import Arena
from dcp.mesh.domain import Domain
from dcp.parallel import anywhere
from dcp.problem.model import Problem, cases_of, spec_of
from dcp.progress import phase


@contextlib.contextmanager
def in_case(name: str | None) -> Iterator[None]:
    """Name a case in the block's errors and in the progress line. None is the one case of a problem without any."""
    if name is None:
        yield
        return
    with errors_located_at(f"cases.{name}"), phase(name):
        yield


class DiscreteCases:
    """The discretisation of each case of a problem. Cases with equal matrices share them. Close it after use.

    Args:
        earlier: Discretisations whose matrices and factors are shared too, where they are the same.
        with_slacks: Whether the joint model is for the optimisers, and not for given controls.
    """

    def __init__(
        self, problem: Problem, domain: Domain, earlier: Sequence[Discretization] = (), with_slacks: bool = True
    ) -> None:
        self.spec = spec_of(problem)
        self.problems = cases_of(problem)
        self.all: list[Discretization] = []
        self._arena = Arena()
        try:
            for case in self.problems:
                with in_case(spec_of(case).case):
                    self.all.append(Discretization(case, domain, [*self.all, *earlier], len(self.problems)))
                    _require_same_shared_controls(self.all[0].formulation, self.all[-1].formulation)
            with self._arena.active():
                self.joint = joint_of(self.all, with_slacks)
        except BaseException:
            self.close(keeping=[each.matrices for each in earlier])
            raise
        self.first = self.all[0]
        self.model = self.joint.model

    def for_each[T](self, make: Callable[[Formulation], T]) -> list[T]:
        """Return what a function makes of each case's formulation. Its errors name the case."""
        made = []
        for each in self.all:
            with in_case(each.formulation.spec.case):
                made.append(make(each.formulation))
        return made

    def close(self, keeping: Sequence[Matrices] = ()) -> None:
        """Free all matrices and factors, but for some that another discretisation goes on with."""
        self._arena.close()
        for each in self.all:
            each.close(keeping)


def joint_of(discretizations: Sequence[Discretization], with_slacks: bool) -> Joint:
    """Return the joint model of the discretisations of all a problem's cases, in the active arena."""
    specs = [each.formulation.spec for each in discretizations]
    cases = [Case(spec.case, spec.case_weight, each.model) for spec, each in zip(specs, discretizations, strict=True)]
    return Joint(cases, [control.table.per_case for control in specs[0].controls], with_slacks)


def _require_same_shared_controls(first: Formulation, other: Formulation) -> None:
    """Refuse a case in which a shared control lies elsewhere, as one on the boundary's "rest" may."""
    if other is first:
        return
    for one, another in zip(first.data.controls, other.data.controls, strict=True):
        if not one.spec.table.per_case and anywhere(first.domain.comm, one.part.mask != another.part.mask):
            raise InputError(f'this moves the shared control "{one.spec.name}". Name its region, or give it per_case.')
