"""The sliders for the two settings of the entropy: the width of a support, and the penalty τ.

The first shows that a support changes p and not an exact estimate. The second follows the
penalized estimate from the maximum of the likelihood to the centre of the supports.
"""

from dataclasses import replace
from math import ceil, floor

import numpy as np

from pyome._document import Prose, Table, number
from pyome._numerics import Floats
from pyome.fitting.estimate import Estimate
from pyome.formulation.supports import Supports
from pyome.likelihoods.methods import EXACT, PENALIZED
from pyome.reporting.explain.case import evenly
from pyome.reporting.explain.sliders.page import (
    Outcome,
    Panel,
    Position,
    Solves,
    log_likelihood,
    nearest_solved,
    tidy,
)
from pyome.reporting.explain.sliders.sketch import Sketch, Span, span_of

#: How many positions the slider for the width has, and the slider for τ at most.
WIDTHS, MOST_PENALTIES = 13, 21
#: The narrowest support that holds the estimate is at least this fraction of the fit's own.
NARROWEST = 1e-3
#: With more support points, p̂ is drawn as a curve. Its table has this many at most.
MOST_STEMS, MOST_TABULATED = 25, 7
#: At the ends of the slider for τ, the likelihood or the entropy weighs this many times more.
END_RATIO = 100.0


def width_panel(solves: Solves) -> Panel:
    """The slider that stretches the support of one parameter."""
    fitted, j = solves.fitted, solves.j
    by_ends: dict[Span, tuple[float, Supports]] = {}
    # At the ends of a parameter's range, several factors give one support. That nearest 1 stays.
    for factor in sorted(_factors(fitted, j), key=lambda factor: abs(np.log(factor))):
        supports = _stretched(fitted, j, factor)
        by_ends.setdefault((supports.low[j], supports.high[j]), (factor, supports))
    factors, tried = zip(*sorted(by_ends.values(), key=lambda pair: pair[0]), strict=True)
    outcomes = [solves.changing(supports=supports) for supports in tried]
    start = nearest_solved(outcomes, factors.index(1))
    whole = span_of([tried[-1].low[j], tried[-1].high[j], fitted.theta[j]], 0.04)
    tallest = max(found.p[j].max() for found in outcomes if not isinstance(found, str))
    positions = [
        _position(solves, factor, supports, found, _sketch(solves, supports, found, whole, tallest))
        for factor, supports, found in zip(factors, tried, outcomes, strict=True)
    ]
    return Panel(_introduction(solves), "Width of the support", "Width", positions, start)


def _factors(fitted: Estimate, j: int) -> list[float]:
    """From a support that is just too narrow for the estimate, to one that is ample."""
    low, high = fitted.supports.low[j], fitted.supports.high[j]
    needed = max(abs(2 * fitted.theta[j] - low - high) / (high - low), NARROWEST)
    holding = np.geomspace(1.12 * needed, max(5 * needed, 1.5), WIDTHS - 1)
    factors = [float(f"{factor:.2g}") for factor in (0.8 * needed, *holding)]
    factors[1 + int(abs(np.log(holding)).argmin())] = 1.0
    return factors


def _stretched(fitted: Estimate, j: int, factor: float) -> Supports:
    """One support stretched about its centre, as far as the parameter's range allows."""
    supports, (least, most) = fitted.supports, fitted.spec.likelihood.ranges()
    if factor == 1:
        return supports
    low, high = supports.low[j], supports.high[j]
    extra = (factor - 1) * (high - low) / 2
    ends = max(low - extra, min(least[j], low)), min(high + extra, max(most[j], high))
    points = supports.points.copy()
    points[j] = np.interp(points[j], (low, high), ends)
    return replace(supports, points=points)


def _introduction(solves: Solves) -> Prose:
    words = (
        r"The slider stretches the support of %s about its centre."
        r" In blue are its probabilities $\hat p$, and the shading is the support. "
    )
    if solves.fitted.penalty:
        return Prose(
            words + "In a %s fit the entropy helps to choose the estimate, so the estimate moves"
            " too: a narrow support draws it to the centre. The dashed line is the fit above."
            + " A binding constraint can keep it from moving."
            * bool(solves.fitted.binds.any()),
            solves.name,
            solves.fitted.method.word,
        )
    return Prose(
        words + "The probabilities and the entropy change, but the estimate stays where it is: the"
        " score equation alone fixes it. The support only has to contain it.",
        solves.name,
    )


def _position(
    solves: Solves, factor: float, supports: Supports, found: Outcome, sketch: Sketch
) -> Position:
    j, value = solves.j, f"×{factor:g}"
    ends = supports.low[j], supports.high[j]
    low, high = (float(tidy(end, ends[1] - ends[0], digits=7)) for end in ends)
    setting = f"Width {value}: from {low:.15g} to {high:.15g}"
    if isinstance(found, str):
        return Position(setting, value, sketch, {}, found)
    count = supports.used[j].sum()
    rows = [
        [tidy(supports.points[j, k], ends[1] - ends[0]), number(found.p[j, k])]
        for k in evenly(count, MOST_TABULATED)
    ]
    remark = solves.remark(found, factor == 1)
    remark += f" The table shows {len(rows)} of the {count} points." * (len(rows) < int(count))
    table = Table(["Point z", "Probability"], rows)
    return Position(setting, value, sketch, solves.facts(found), remark.strip(), table)


def _sketch(
    solves: Solves, supports: Supports, found: Outcome, whole: Span, tallest: float
) -> Sketch:
    j, theta = solves.j, solves.fitted.theta[solves.j]
    low, high = supports.low[j], supports.high[j]
    # The axis closes in on a support that would fill under a fifth of it. The estimate stays put.
    zoom = min(1.0, 5 * (max(high, theta) - min(low, theta)) / (whole[1] - whole[0]))
    x = theta + zoom * (whole[0] - theta), theta + zoom * (whole[1] - theta)
    sketch = Sketch(x, (0, 1.15 * tallest), solves.name, "probability")
    sketch.band(low, high)
    if isinstance(found, str):
        sketch.upright(theta, "the fit's estimate", "guide")
        return sketch
    z, p = supports.points[j, supports.used[j]], found.p[j, supports.used[j]]
    if solves.fitted.penalty:
        sketch.curve((theta, theta), sketch.y, "guide")
    sketch.upright(found.theta[j], "estimate", "now")
    if len(z) > MOST_STEMS:
        sketch.curve(z, p, "solved")
        return sketch
    for point, height in zip(z, p, strict=True):
        sketch.curve((point, point), (0, height), "solved")
    sketch.dots(z, p, "solved", 3.2)
    return sketch


def penalty_panel(solves: Solves) -> Panel:
    """The slider that refits with each τ, on the same supports."""
    fitted, j = solves.fitted, solves.j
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
    for k, (penalty, found) in enumerate(zip(penalties, outcomes, strict=True)):
        sketch, value = _limits(solves, places, line, ends), f"{penalty:.6g}"
        sketch.path(list(places), line, k)
        if isinstance(found, str):
            positions.append(Position(f"τ = {value}", value, sketch, {}, found))
            continue
        facts, remark = solves.facts(found), solves.remark(found, penalty == fitted.penalty)
        if not np.isnan(llf := log_likelihood(found)):
            facts["Log-likelihood"] = tidy(llf, digits=7)
        table = solves.table({"Estimate": found.theta} | ends)
        positions.append(Position(f"τ = {value}", value, sketch, facts, remark, table))
    return Panel(_penalty_introduction(solves, top), "Penalty τ", "τ", positions, start)


def _penalties(fitted: Estimate) -> list[float]:
    """Round values. In each direction, the estimate is halfway at about τ = var(z)/se²."""
    supports, whitener = fitted.supports, fitted.spec.equations.basis.to_user(fitted.whitened[0])
    spread = np.sqrt(supports.variance(supports.prior))
    halfway = np.linalg.svd(whitener / spread[:, None], compute_uv=False) ** -2.0
    if fitted.penalty:
        halfway = np.append(halfway, fitted.penalty)
    first = floor(np.log10(halfway.min() / END_RATIO))
    last = ceil(np.log10(halfway.max() * END_RATIO))
    values = [float(f"{digit}e{power}") for power in range(first, last + 1) for digit in (1, 3)]
    values.pop()  # The last is beyond the range.
    if len(values) > MOST_PENALTIES:
        values = values[:: 2 * ceil((last - first + 1) / MOST_PENALTIES)]
    if fitted.penalty:
        values[int(abs(np.log(np.array(values) / fitted.penalty)).argmin())] = fitted.penalty
    return values


def _limits(solves: Solves, places: Floats, line: list[float], ends: dict[str, Floats]) -> Sketch:
    """Axes for the estimate of one parameter against log τ, with its two limits marked."""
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
    return sketch


def _penalty_introduction(solves: Solves, top: Outcome) -> Prose:
    fitted = solves.fitted
    words = r"A penalized fit maximizes $\ell + \tau H$ on the same supports."
    if not fitted.penalty:
        words = r"The fit above has no penalty. A penalized one maximizes $\ell + \tau H$,"
        words += r" where the penalty $\tau$ is the weight of the entropy."
    if not isinstance(top, str):
        words += r" With a small $\tau$ the data decide, and it is near the maximum-likelihood"
        words += " estimate (MLE)."
        if not ((fitted.supports.low < top.theta) & (top.theta < fitted.supports.high)).all():
            words += " Here the supports exclude the MLE, so it stops at their ends."
    words += (
        r" As $\tau$ grows the entropy takes over, and each estimate goes to the centre of its"
        " support, where it would be without data. The picture follows %s."
    )
    if len(fitted.constraints.tangent):
        words += " The constraints hold throughout, and may stop it short of either end."
    if isinstance(top, str):
        return Prose(
            words + " There is no maximum-likelihood estimate to start from. %s", solves.name, top
        )
    return Prose(words, solves.name)
