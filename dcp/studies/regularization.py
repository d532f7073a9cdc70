"""What cost.noise finds. A number finds cost.alpha, and "sigma" one factor on all regularising terms."""

import numpy as np

from dcp.discretize.cases import DiscreteCases
from dcp.discretize.discretization import Discretization
from dcp.evaluate.figures.misfits import comparers_of, overall_rms, squares_at_all_nodes
from dcp.levels import Level
from dcp.model.settings import SolverSettings
from dcp.parallel import Array
from dcp.problem.model import Problem, spec_of
from dcp.solvers.fitting.starts import quotients_at_the_start


class Regularization:
    """The one weight that a problem's cost.noise stands for, and the misfit that it is to bring about."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._spec = spec_of(problem)
        noise = self._spec.settings.cost.noise
        assert noise is not None
        self.is_factor = noise == "sigma"
        self.goal = 1.0 if isinstance(noise, str) else noise
        """The `misfit` to reach."""

    @property
    def stated_weight(self) -> float | None:
        """The factor 1, if the user has stated all terms that it scales. Those are then a good guess."""
        settings = self._spec.settings
        lacks_alpha = settings.cost.alpha is None and any(each.table.takes_alpha for each in self._spec.controls)
        return 1.0 if self.is_factor and not lacks_alpha else None

    def weight_in(self, level: Level) -> float | None:
        """Return the weight that a solve has found; None if it has found none."""
        return level.get("regularization_factor") if self.is_factor else level.get("alpha")

    def add_figures(self, level: Level, weight: float) -> None:
        """Note a weight in a level."""
        if self.is_factor:
            level["regularization_factor"] = weight
            if any(control.table.takes_alpha for control in self._spec.controls):
                level["alpha"] = weight * (self._spec.settings.cost.alpha or 1.0)
        else:
            level["alpha"] = weight

    def problem_with(self, weight: float) -> Problem:
        """Return the problem with this weight in place of cost.noise."""
        if not self.is_factor:
            return self._problem.replace({"cost.alpha": weight})
        changes: dict[str, float | None] = {"cost.noise": None, "cost.alpha": None}
        for control in self._spec.controls:
            key = "control" if control.key == "control" else f'controls."{control.name}"'
            terms = {
                "smoothness": control.table.smoothness,
                "time_smoothness": control.table.time_smoothness,
                "sparsity": control.sparsity,
            }
            changes[f"{key}.alpha"] = weight * control.weight
            changes |= {f"{key}.{name}": weight * value for name, value in terms.items() if value}
        return self._problem.replace(changes)

    def unit(self, first: DiscreteCases, settings: SolverSettings) -> float:
        """Return about the weight below which the controls begin to act.

        Args:
            first: The problem's discretisation with the weight 1.
        """
        model = first.model
        controls = [self._spec.controls[entry.member] for entry in first.joint.layout.entries]
        units = []
        quotients = None
        for control, member, norm in zip(controls, model.controls.members, model.physics.response_norms, strict=True):
            if control.weight and (self.is_factor or control.alpha is None):
                units.append(norm**2)
                if control.table.is_unknown:
                    quotients = quotients or quotients_at_the_start(model, settings)
                    units.append(quotients[member.name] / control.weight)
        return max(units, default=0.0) or 1.0

    def misfit(self, cases: DiscreteCases, y: Array, u: Array) -> float:
        """Return the rms misfit of a state y of the controls u. For "sigma" it is that of the readings, in sigmas.

        Load cases count by their weights.
        """
        squares_and_size = _chi_squared_and_count if self.is_factor else squares_at_all_nodes
        sums = np.zeros(2)
        for case, place in zip(cases.all, cases.joint.layout.places, strict=True):
            sums += place.weight * squares_and_size(case, y[place.state], u[place.controls])
        return overall_rms(*sums)


def _chi_squared_and_count(discretization: Discretization, y: Array, u: Array) -> Array:
    """Return χ² of all readings that have a sigma, and their number."""
    formulation = discretization.formulation
    samples = discretization.matrices.samples
    if samples is not None:
        return np.array([samples.chi_squared(formulation.nodes.rows(y)), len(samples.readings.values)])
    formulation.present_values.hold(u)
    state = discretization.state_functions(y)
    comparers = comparers_of(formulation, {})
    sigmas = {each.spec.name: each.steady_sigmas for each in formulation.data.observations}
    counts = {name: len(own) for name, own in sigmas.items() if own is not None}
    return np.array([sum(comparers[name].squares(state) for name in counts), sum(counts.values())])
