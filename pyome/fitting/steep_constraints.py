"""A steep constraint has a wide tolerance, which is sound only where its slope is steady."""

from pyome.errors import ConstraintError
from pyome.fitting.estimate import CONSTRAINT_TOLERANCE, Estimate
from pyome.formulation.restrictions import Restrictions
from pyome.formulation.steepness import unsteady


def check_slopes(restrictions: Restrictions, estimate: Estimate) -> None:
    if restrictions.is_linear.all():
        return
    wide = ~(estimate.slack_tolerance <= 2 * CONSTRAINT_TOLERANCE)
    doubtful = wide & (estimate.constraints.imposed | ~(estimate.slack > 0))
    if doubtful.any():
        doubtful &= unsteady(restrictions.tangent, estimate.theta, estimate.free_errors)
    if doubtful.any():
        raise ConstraintError(
            f"The constraint {restrictions.rows[int(doubtful.argmax())].label} has no finite slope"
            " at the estimate, as sqrt(x) has none at 0, so it cannot be shown to hold. Write it"
            " without the root or power, or bound its argument away from that point."
        )
