"""The observation of the state at the end of the time: cost.final_target."""

from dcp.assembly.assembler import Assembler
from dcp.binding.control_kinds import Scales
from dcp.binding.observation import MissingLoad
from dcp.binding.problem_data import ProblemData
from dcp.discretize.formulation import Formulation
from dcp.discretize.observations.field import FieldObservation


class FinalObservation(FieldObservation):
    """An observation of a field, which costs ½ ∫ weight (y − target)² over its part once, at the end time."""

    at_end = True

    def derive_target(self, data: ProblemData, assembler: Assembler, missing_load: MissingLoad) -> None:
        if self.target is None:
            super().derive_target(data, assembler, missing_load)
            assert data.clock.end is not None
            self.target = data.clock.stopped(self.target, data.clock.end)

    def equivalent_weight(self, formulation: Formulation, scales: Scales) -> float:
        return super().equivalent_weight(formulation, scales) / scales.memory


KIND = FinalObservation
