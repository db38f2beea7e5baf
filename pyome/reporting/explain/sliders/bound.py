"""The slider for a constraint's bound, whose multiplier is the slope of what is maximized."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyome._report import number
from pyome.constraints.absolute import stated_label
from pyome.fitting.estimate import Estimate
from pyome.reporting.explain.blocks import Prose
from pyome.reporting.explain.sliders.moved_constraint import MovedConstraint, moved_constraint
from pyome.reporting.explain.sliders.panel import Panel, Position
from pyome.reporting.explain.sliders.sketch import Sketch, multiples, round_step, span_of
from pyome.reporting.explain.sliders.solves import Solves, log_likelihood, nearest_solved, tidy

MOST_POSITIONS = 28
#: How far the bounds reach from where the constraint starts to bind, in standard errors.
TIGHTER, LOOSER = 3.0, 1.5
#: A bound with more slack than this many standard errors would squeeze the picture into a corner.
FAR = 8.0


class Curve(NamedTuple):
    """What is drawn against the bound."""

    name: str
    #: None draws the multiplier itself.
    height: Callable[[Estimate], float] | None
    meaning: str
    #: Whether the slope is φ·ν, and not ν.
    times_dispersion: bool = False


def bound_panel(solves: Solves) -> Panel:
    moved, curve = moved_constraint(solves), _curve(solves)
    free = solves.changing(constraints=moved.without())
    onset = None if isinstance(free, str) else moved.touching(free.theta)
    bounds, wanted = _bounds(moved, moved.own if onset is None else onset)
    outcomes = [solves.changing(constraints=moved.at(bound)) for bound in bounds]
    start = nearest_solved(outcomes, wanted)
    solved = {
        b: found for b, found in zip(bounds, outcomes, strict=True) if not isinstance(found, str)
    }
    prices = {bound: _price(found, moved.text(bound)) for bound, found in solved.items()}
    heights = {b: curve.height(solved[b]) if curve.height else prices[b][1] for b in solved}
    line, positions = [heights.get(bound, np.nan) for bound in bounds], []
    heading = "Loosened by" if moved.words is None else "Bound"
    for bound, found in zip(bounds, outcomes, strict=True):
        sketch = Sketch(span_of(bounds, 0.03), span_of(line, 0.16), heading.lower(), curve.name)
        if onset is not None and not moved.is_equality:
            sketch.band(*sorted([onset, -moved.sign * np.inf]))
        sketch.curve(bounds, line, "solved")
        sketch.dots(bounds, line, "solved")
        setting, value = moved.text(bound), f"{bound:.14g}"
        if isinstance(found, str):
            sketch.upright(bound, "no solution", "now")
            positions.append(Position(setting, value, sketch, {}, found))
            continue
        binds, nu = prices[bound]
        facts = {"Binds": "yes" if binds else "no", "Multiplier ν": tidy(nu, 1 / moved.error)}
        if curve.height:
            slope = moved.sign * nu * (found.dispersion if curve.times_dispersion else 1)
            sketch.tangent(bound, heights[bound], slope)
            facts[curve.name] = tidy(heights[bound], digits=7)
        if curve.times_dispersion:
            facts["Dispersion φ"] = number(found.dispersion)
        sketch.dots([bound], [heights[bound]], "now", 5.5)
        own = moved.label is not None and bound == moved.own and solves.is_the_fit(found)
        remark = "This is the fit that the page explains." * own
        table = solves.table({"Estimate": found.theta}, moved.involved)
        positions.append(Position(setting, value, sketch, facts, remark, table))
    label = "Bound of your constraint" if moved.label else "Bound of the example constraint"
    return Panel(_introduction(moved, curve, onset, bounds), label, heading, positions, start)


def _bounds(moved: MovedConstraint, onset: float) -> tuple[list[float], int]:
    """Round numbers on both sides of the onset, with the user's own, and where to start."""
    unit = moved.sign * moved.error
    ends = [onset - TIGHTER * unit, onset + (TIGHTER if moved.is_equality else LOOSER) * unit]
    has_own = moved.label is not None and (moved.is_equality or (moved.own - onset) / unit < FAR)
    if has_own:
        # Room on both sides of the user's bound, and of an onset that is far from it.
        room = abs(moved.own - onset) / 5
        ends += [moved.own - room, moved.own + room, onset + moved.sign * room]
    step = round_step((max(ends) - min(ends)) / (MOST_POSITIONS - 1))
    bounds = multiples(step, min(ends), max(ends))
    aim = moved.own if has_own else onset - unit * TIGHTER / 2
    start = int(abs(np.array(bounds) - aim).argmin())
    if has_own:
        bounds[start] = moved.own
    return bounds, start


def _price(found: Estimate, label: str) -> tuple[bool, float]:
    """Whether the constraint binds, and its multiplier: with abs(), the sum over its sign rows."""
    rows = [stated_label(each) == label for each in found.constraints.tangent.labels]
    return bool(found.binds[rows].any()), float(found.constraints.reported()[rows].sum())


def _curve(solves: Solves) -> Curve:
    fitted = solves.fitted
    likelihood, equations = fitted.spec.likelihood, fitted.spec.equations

    def change(found: Estimate) -> float:
        """From the fit's own value, since ℓ may omit a constant."""
        now, before = (
            equations.evaluate(each.point).value / found.dispersion
            + found.penalty * each.supports.entropy(each.p)
            for each in (found, fitted)
        )
        return float(now - before)

    def half_deviance(found: Estimate) -> float:
        return -float(likelihood.deviance(found.point)) / 2

    slope = r"The multiplier $\nu$ is how steep the orange tangent is"
    gain = f" {slope}: what is gained for each unit that the constraint is loosened."
    if not equations.has_objective:
        return Curve(
            "Multiplier ν",
            None,
            r"The curve is the multiplier $\nu$: how hard the adjusted score presses against the"
            " constraint. This score is the gradient of no function, so there is no likelihood"
            r" whose slope $\nu$ would be.",
        )
    if fitted.penalty or fitted.method.adjusts:
        aim = r"$\ell + \tau H$" if fitted.penalty else equations.written_objective
        aim = "the joint entropy $H(p) + H(w)$" if solves.entropy_only else aim
        meaning = f"The curve is the objective, {aim}, less its value in the fit above."
        return Curve("Change in the objective", change, meaning + gain)
    if np.isnan(log_likelihood(fitted)):
        meaning = rf"This model has no likelihood, so the curve is minus half the deviance. {slope}"
        return Curve("−Deviance/2", half_deviance, meaning + r", divided by $\phi$.", True)
    meaning = "The curve is the highest log-likelihood that each bound allows."
    return Curve("Log-likelihood", log_likelihood, meaning + gain)


def _introduction(
    moved: MovedConstraint, curve: Curve, onset: float | None, bounds: list[float]
) -> Prose:
    values: list[str] = []
    if moved.label is None:
        words = "This fit has no bound to move, so here is an example that is no part of it: %s b."
        values.append(str(moved.words))
    elif moved.words is None:
        words = "The slider loosens your constraint %s, or tightens it by a negative amount."
        values.append(moved.label)
    else:
        words = "The slider moves the bound b of your constraint %s, written as %s b."
        values += [moved.label, moved.words]
    if moved.label is not None and moved.own not in bounds:
        words += " Your own bound has so much slack that it is outside the picture."
    if len(moved.without()):
        words += " The other constraints stay as they are."
    if moved.is_equality:
        words += " An equality always binds, and its multiplier may have either sign."
    elif onset is not None:
        words += r" It starts to bind at %s, where the shading begins. Until then $\nu = 0$."
        values.append(tidy(onset, moved.error))
    return Prose(f"{words} {curve.meaning}", *values)
