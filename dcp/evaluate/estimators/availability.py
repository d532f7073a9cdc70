"""Which problems have an error estimator."""

from dcp.errors import InputError
from dcp.problem.assemblies import joint_key
from dcp.problem.specification import Specification


def require_estimator(spec: Specification) -> None:
    """Refuse a problem whose error cannot be estimated."""
    if spec.settings.time is not None:
        raise InputError(
            "a problem with [time] has no error estimator, so it cannot be refined adaptively. "
            "`study` refines space and time uniformly, and shows the errors."
        )
    key = joint_key(spec.settings)
    if key is not None and spec.settings.cost.noise is not None:
        raise InputError(
            f"cost.noise: beside [{key}] this has no error estimator. Set cost.alpha to what a solve finds."
        )
    if spec.settings.fitted_key is not None:
        raise InputError(
            f"{spec.settings.fitted_key}: a problem with a parameter, a coefficient or a control without a cost has no "
            "error estimator, so it cannot be refined adaptively. `study` refines it uniformly, and shows the errors."
        )
