"""The states that few controls cause in all cases, from each case's own model of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcp.joint.layout import JointLayout
from dcp.joint.rows import case_of
from dcp.model.inequalities import RowGroup
from dcp.model.response_model import ResponseModel
from dcp.parallel import Array, offsets


class JointResponses(ResponseModel):
    """The joint `ResponseModel`. Cases with equal matrices share one model, which learns from them all."""

    def __init__(self, layout: JointLayout, models: Sequence[ResponseModel]) -> None:
        comm = layout.comm
        starts = offsets(comm, layout.size)
        self.count = int(starts[-1])
        self._layout = layout
        self._models = models
        self._columns = [np.concatenate(comm.allgather(starts[comm.rank] + place.controls)) for place in layout.places]
        """For each case, where its whole vector of controls is in the joint one."""

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return all(model.is_exact for model in self._models)

    @property
    def hessian(self) -> Array:
        hessian = np.zeros((self.count, self.count))
        for place, model, columns in zip(self._layout.places, self._models, self._columns, strict=True):
            hessian[np.ix_(columns, columns)] += place.weight * model.hessian
        return hessian

    def state(self, u: Array) -> Array:
        return np.concatenate([model.state(u[own]) for model, own in zip(self._models, self._columns, strict=True)])

    def derivatives(self, group: RowGroup, numbers: Array) -> Array:
        assert group.state is not None
        number, state = case_of(self._layout, group.state)
        own = self._models[number].derivatives(replace(group, state=state), numbers)
        derivatives = np.zeros((len(own), self.count))
        derivatives[:, self._columns[number]] = own
        return derivatives

    def learn(self, states: Array, adjoints: Array) -> bool:
        pairs = zip(self._layout.places, self._models, strict=True)
        changes = [model.learn(states[place.state], adjoints[place.state]) for place, model in pairs]
        return any(changes)
