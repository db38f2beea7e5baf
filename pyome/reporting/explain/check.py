"""The last step: the estimate beside what Newton's method finds, and beside the MLE."""

from collections.abc import Iterator

from pyome._arrays import Floats
from pyome.fitting import newton_check as newton
from pyome.reporting.explain.blocks import Block, Prose
from pyome.reporting.explain.case import Case, largest


def check(case: Case) -> Iterator[Block]:
    estimate, to_user = case.estimate, case.likelihood.basis.to_user
    own = "Newton" if case.penalized or case.adjusted or not estimate.scored.all() else "MLE"
    others = _other_maxima(case)
    maxima = {own: case.newton} | {heading: maximum for heading, _, maximum in others}
    columns: dict[str, Floats] = {"Estimate": estimate.theta}
    columns |= {key: to_user(m.point) for key, m in maxima.items() if m.point is not None}
    yield Prose(_what_newton_solves(case))
    yield case.table(columns, digits=7)
    if own in columns:
        yield Prose(
            f"The largest difference between the estimate and the column {own} is %s. In standard"
            " errors it is %s.",
            largest(estimate.theta - columns[own]),
            largest((estimate.theta - columns[own]) / estimate.free_errors),
        )
    else:
        yield Prose("%s So this check could not be made.", case.newton.reason)
    for heading, meaning, maximum in others:
        if maximum.point is None:
            yield Prose(f"There is no column for {meaning}. %s", maximum.reason)
        else:
            yield Prose(f"{heading} is {meaning}, for comparison.")
    yield Prose("The certificate, which checks every fit, %s.", case.fit.certificate)


def _other_maxima(case: Case) -> list[tuple[str, str, newton.Maximum]]:
    """A heading, a meaning and a value for each MLE that is not this fit's own aim."""
    estimate, found = case.estimate, []
    adjusted = case.penalized or case.adjusted or not estimate.scored.all()
    constrained, meaning = len(case.state.tangent) > 0, "the maximum-likelihood estimate"
    if adjusted and constrained and case.state.is_linear.all() and estimate.scored.all():
        within = newton.maximum_likelihood(estimate, newton.constraint_rows(estimate))
        found.append(("MLE", f"{meaning} within the constraints", within))
    if constrained:
        found.append(
            ("Free MLE", f"{meaning} with no constraints", newton.maximum_likelihood(estimate))
        )
    elif adjusted:
        found.append(("MLE", meaning, newton.maximum_likelihood(estimate)))
    return found


def _what_newton_solves(case: Case) -> str:
    task = r"maximizes $\ell$"
    if case.penalized:
        task = r"maximizes $\ell + \tau H$, with $p$ in its exponential form"
    elif case.adjusted:
        task = f"solves the adjusted equations ${case.U} = 0$"
    words = (
        rf"As a check, Newton's method works on $\theta$ directly, without the solver. It {task}"
    )
    words += (
        ", within the constraints." if len(newton.constraint_rows(case.estimate).constant) else "."
    )
    # The sign rows of a long sum of absolute values settle its maximum, and have no curvature.
    if case.state.curvature is not None:
        words += (
            " A nonlinear constraint counts as its tangent at the estimate if it binds, and is left"
            " out if not, so this check is local."
        )
    if not case.estimate.scored.all():
        words += " A parameter whose score row was changed is held at its estimate."
    if not (case.likelihood.single_peaked or case.penalized):
        words += (
            " This score may have several roots, and entropy alone would choose one whatever its"
            " likelihood. So pyome starts from the highest peak that it finds, and refuses a"
            " solution that is lower or is no maximum."
        )
    return words
