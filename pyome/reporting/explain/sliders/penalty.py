"""The slider for τ, from the maximum of the likelihood to the centre of the supports."""

from math import ceil, floor

import numpy as np

from pyome._arrays import Floats
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.methods import EXACT, PENALIZED
from pyome.reporting.explain.blocks import Prose
from pyome.reporting.explain.sliders.panel import Panel, Position
from pyome.reporting.explain.sliders.sketch import Sketch, span_of
from pyome.reporting.explain.sliders.solves import (
    LeftOut,
    Outcome,
    Solves,
    log_likelihood,
    nearest_solved,
    tidy,
)

MOST_POSITIONS = 21
#: At the ends of the slider, one of the likelihood and the entropy pulls this much harder.
OVERWHELMING = 100.0


def penalty_panel(solves: Solves) -> Panel:
    fitted, j = solves.fitted, solves.j
    if solves.entropy_only:
        raise LeftOut(f"{fitted.method.word} has no τ. The widths of its supports play that part.")
    top = solves.changing(method=EXACT)
    penalties = _penalties(fitted)
    outcomes = [
        solves.changing(supports=fitted.supports, method=PENALIZED, penalty=penalty)
        for penalty in penalties
    ]
    places, centre = np.log10(penalties), fitted.supports.mean(fitted.supports.prior)
    start = nearest_solved(outcomes, int(abs(places - np.log10(fitted.penalty or 1)).argmin()))
    line = [np.nan if isinstance(found, str) else found.theta[j] for found in outcomes]
    ends = ({} if isinstance(top, str) else {"MLE": top.theta}) | {"Centre": centre}
    positions = []
    for penalty, place, found in zip(penalties, places, outcomes, strict=True):
        sketch, value = _path(solves, places, line, ends), f"{penalty:.6g}"
        if isinstance(found, str):
            sketch.upright(place, "no solution", "now")
            positions.append(Position(f"τ = {value}", value, sketch, {}, found))
            continue
        sketch.dots([place], [found.theta[j]], "now", 5.5)
        facts = {
            "Estimate": solves.estimate(found),
            "Entropy H": tidy(found.supports.entropy(found.p)),
        }
        if not np.isnan(llf := log_likelihood(found)):
            facts["Log-likelihood"] = tidy(llf, digits=7)
        own = penalty == fitted.penalty and solves.is_the_fit(found)
        remark = "This is the fit that the page explains." * own
        table = solves.table({"Estimate": found.theta} | ends)
        positions.append(Position(f"τ = {value}", value, sketch, facts, remark, table))
    return Panel(_introduction(solves, top), "Penalty τ", "τ", positions, start)


def _penalties(fitted: Estimate) -> list[float]:
    """Round values. In each direction, the estimate is halfway at about τ = var(z)/se²."""
    supports, axes = fitted.supports, fitted.spec.equations.basis.to_user(fitted.whitened[0])
    spread = np.sqrt(supports.variance(supports.prior))
    halfway = np.linalg.svd(axes / spread[:, None], compute_uv=False) ** -2.0
    if fitted.penalty:
        halfway = np.append(halfway, fitted.penalty)
    first = floor(np.log10(halfway.min() / OVERWHELMING))
    last = ceil(np.log10(halfway.max() * OVERWHELMING))
    values = [float(f"{digit}e{power}") for power in range(first, last + 1) for digit in (1, 3)][
        :-1
    ]
    if len(values) > MOST_POSITIONS:
        values = values[:: 2 * ceil((last - first + 1) / MOST_POSITIONS)]
    if fitted.penalty:
        values[int(abs(np.log(np.array(values) / fitted.penalty)).argmin())] = fitted.penalty
    return values


def _path(solves: Solves, places: Floats, line: list[float], ends: dict[str, Floats]) -> Sketch:
    """The estimate of one parameter against log τ, between its two limits."""
    levels = {name: theta[solves.j] for name, theta in ends.items()}
    # A parameter that a constraint fixes would otherwise show its rounding error as a trend.
    slight = 0.01 * solves.fitted.free_errors[solves.j]
    y = span_of(
        [*line, *levels.values(), levels["Centre"] - slight, levels["Centre"] + slight], 0.16
    )
    sketch = Sketch(span_of(places, 0.03), y, "τ", f"Estimate of {solves.name}", powers=True)
    falls = levels["Centre"] < levels.get("MLE", np.nanmean(line))
    if "MLE" in levels:
        sketch.level(levels["MLE"], "maximum likelihood", "end", below=not falls)
    sketch.level(levels["Centre"], "centre of the support", "start", below=falls)
    sketch.curve(places, line, "solved")
    sketch.dots(places, line, "solved")
    return sketch


def _introduction(solves: Solves, top: Outcome) -> Prose:
    fitted = solves.fitted
    words = r"A penalized fit maximizes $\ell + \tau H$ on the same supports."
    if not fitted.penalty:
        words = r"The fit above has no penalty. A penalized one maximizes $\ell + \tau H$."
    if not isinstance(top, str):
        words += r" With a small $\tau$ the data decide, and it is near the MLE."
        if not ((fitted.supports.low < top.theta) & (top.theta < fitted.supports.high)).all():
            words += " Here the supports exclude the MLE, so it stops at their ends."
    words += (
        r" As $\tau$ grows the entropy takes over, and each estimate goes to the centre of its"
        " support, where it would be without data. The picture follows %s."
    )
    if len(fitted.constraints.tangent):
        words += " Your constraints hold throughout, and may stop it short of either end."
    if isinstance(top, str):
        return Prose(words + " There is no MLE to start from. %s", solves.name, top)
    return Prose(words, solves.name)
