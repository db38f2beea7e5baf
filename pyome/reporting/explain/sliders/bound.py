"""The slider for the bound of a constraint.

By the envelope theorem, the multiplier ν of g(θ) + b ≥ 0 is the slope in b of the maximum. So the
picture draws the maximum against the bound, with a tangent whose slope is the solver's ν.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyome._document import Prose, number
from pyome._numerics import Floats, Mask
from pyome.constraints.linear import LinearConstraints, stated_label
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.capabilities import Explainable, GoodnessOfFit
from pyome.reporting.explain.sliders.page import (
    Panel,
    Position,
    Solves,
    log_likelihood,
    nearest_solved,
    tidy,
)
from pyome.reporting.explain.sliders.sketch import Sketch, multiples, round_step, span_of

#: A constraint with more terms is not spelled out.
MOST_TERMS = 4
MOST_POSITIONS = 28
#: How far the bounds reach from where the constraint starts to bind, in standard errors.
TIGHTER, LOOSER = 3.0, 1.5
#: A bound with more slack than this many standard errors would squeeze the picture into a corner.
MOST_SLACK_DRAWN = 8.0


@dataclass(frozen=True, eq=False)
class MovedConstraint:
    """The `selected` constraints, as g(θ) + sign·(b − own) ≥ 0 for a bound b."""

    constraints: LinearConstraints
    selected: Mask
    #: As the user wrote it. None for an example.
    label: str | None
    #: What stands before b, such as "dose <=". None where b is the amount added to g.
    words: str | None
    sign: float
    own: float
    #: The standard error of g(θ).
    error: float

    def text(self, bound: float) -> str:
        if self.words is None:
            return f"{self.label}, loosened by {bound:.14g}"
        return f"{self.words} {bound:.14g}"

    def at(self, bound: float) -> LinearConstraints:
        """All the constraints, with this bound for the selected ones."""
        stated, shift = self.constraints, self.selected * self.sign * (bound - self.own)
        # An error quotes the labels, which must not show the old bound.
        labels = tuple(
            label.replace(stated_label(label), self.text(bound), 1) if moved else label
            for label, moved in zip(stated.labels, self.selected, strict=True)
        )
        sums = []
        for c, each in stated.l1_constraints:
            linear = np.append(each.linear[:-1], each.linear[-1] + shift[c])
            sums.append((c, replace(each, linear=linear, label=labels[c])))
        constant = stated.constant + shift
        return replace(stated, constant=constant, labels=labels, l1_constraints=tuple(sums))

    def without(self) -> LinearConstraints:
        """The constraints that are not selected."""
        kept = np.flatnonzero(~self.selected)
        pairs = self.constraints.l1_constraints
        sums = tuple((int(kept.searchsorted(c)), each) for c, each in pairs if c in kept)
        return replace(self.constraints.take(kept), l1_constraints=sums)

    def touching(self, theta: Floats) -> float:
        """The bound at which this θ has no slack."""
        slack = self.constraints.slack(theta)
        for row, l1_constraint in self.constraints.l1_constraints:
            slack[row] = l1_constraint.slack(theta)
        return float(self.own - self.sign * slack[self.selected].min())

    @property
    def involved(self) -> list[int]:
        """The positions of its parameters."""
        return [int(j) for j in np.flatnonzero(self.constraints.matrix[self.selected].any(axis=0))]

    @property
    def is_equality(self) -> bool:
        return bool(self.constraints.equality[self.selected].any())


def moved_constraint(solves: Solves) -> MovedConstraint:
    """The tightest inequality, or else an equality, or else an example."""
    fitted, stated = solves.fitted, solves.refits.stated()
    solved, errors = fitted.constraints.tangent, fitted.slack_errors
    # Equalities that identify collinear columns may restrict nothing, so they stay as they are.
    identifying = solved.equality & (fitted.spec.likelihood.null_space is not None)
    movable = np.flatnonzero((errors > 0) & ~identifying)
    if not movable.size:
        return _example(solves, stated)

    def interest(c: int) -> tuple[bool, bool, float]:
        tightness = abs(fitted.constraints.multipliers[c]) * errors[c] - fitted.slack[c] / errors[c]
        return (
            solves.case.chosen and solved.matrix[c, solves.j] != 0,
            not solved.equality[c],
            tightness,
        )

    best = max(map(int, movable), key=interest)
    label, error = stated_label(solved.labels[best]), float(errors[best])
    selected = np.array([stated_label(each) == label for each in stated.labels])
    slopes, constant = solved.matrix[best], float(solved.constant[best])
    has_parts = any(each != label == stated_label(each) for each in solved.labels)
    if has_parts or _bounds_a_mean(stated, label) or np.count_nonzero(slopes) > MOST_TERMS:
        return MovedConstraint(stated, selected, label, None, 1, 0.0, error)
    # Constraints of one label need not be alike, as those of a matrix are not.
    selected &= (stated.matrix == slopes).all(axis=1) & (stated.constant == constant)
    # With terms of both signs, the relation is the one that the user wrote.
    upper = (slopes < 0).any() and ((slopes <= 0).all() or "<=" in label)
    sign = 1 if upper and not solved.equality[best] else -1
    relation = "==" if solved.equality[best] else "<=" if sign > 0 else ">="
    words = f"{_sum(-sign * slopes, fitted.supports.names)} {relation}"
    return MovedConstraint(stated, selected, label, words, sign, sign * constant + 0.0, error)


def _bounds_a_mean(stated: LinearConstraints, label: str) -> bool:
    """Whether this is a bound on a mean under a curved link, which is held as its tangent."""
    return any(label == each[0] for each in stated.mean_bounds)


def _example(solves: Solves, stated: LinearConstraints) -> MovedConstraint:
    """A bound that pushes the parameter towards the centre of its support."""
    fitted, j = solves.fitted, solves.j
    theta, low, high = fitted.theta[j], fitted.supports.low[j], fitted.supports.high[j]
    sign = 1 if theta > (low + high) / 2 else -1
    words = f"{solves.name} {'<=' if sign > 0 else '>='}"
    slopes = -sign * np.eye(1, len(fitted.theta), j)
    added = LinearConstraints(slopes, np.zeros(1), np.zeros(1, bool), ("example",))
    selected = np.append(np.zeros(len(stated), bool), True)
    # The bounds reach three of these from the estimate, which keeps them inside the support.
    error = min(fitted.free_errors[j], 0.3 * max(theta - low, high - theta))
    return MovedConstraint(stated + added, selected, None, words, sign, 0.0, float(error))


def _sum(slopes: Floats, names: tuple[str, ...]) -> str:
    """As one would write it in a constraint, with the positive terms first."""
    terms = [
        ("- " if slopes[j] < 0 else "+ ")
        + f"{abs(slopes[j]):.6g}*" * bool(abs(slopes[j]) != 1)
        + names[j]
        for j in sorted(np.flatnonzero(slopes), key=lambda j: slopes[j] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")


class Curve(NamedTuple):
    """What is drawn against the bound."""

    name: str
    #: None draws the multiplier itself.
    height: Callable[[Estimate], float] | None
    meaning: str
    #: Whether the slope is φ·ν, and not ν.
    times_dispersion: bool = False


def bound_panel(solves: Solves) -> Panel:
    """The slider that moves one constraint of the fit, or an example if it has none."""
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
    for k, (bound, found) in enumerate(zip(bounds, outcomes, strict=True)):
        sketch = Sketch(span_of(bounds, 0.03), span_of(line, 0.16), heading.lower(), curve.name)
        if onset is not None and not moved.is_equality:
            sketch.band(*sorted([onset, -moved.sign * np.inf]))
        sketch.path(bounds, line, k)
        setting, value = moved.text(bound), f"{bound:.14g}"
        if isinstance(found, str):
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
        remark = solves.remark(found, moved.label is not None and bound == moved.own)
        table = solves.table({"Estimate": found.theta}, moved.involved)
        positions.append(Position(setting, value, sketch, facts, remark, table))
    label = "Bound of the constraint" if moved.label else "Bound of the example constraint"
    return Panel(_introduction(moved, curve, onset, bounds), label, heading, positions, start)


def _bounds(moved: MovedConstraint, onset: float) -> tuple[list[float], int]:
    """Round numbers on both sides of the onset, with the user's own, and where to start."""
    unit = moved.sign * moved.error
    ends = [onset - TIGHTER * unit, onset + (TIGHTER if moved.is_equality else LOOSER) * unit]
    has_own = moved.label is not None and (
        moved.is_equality or (moved.own - onset) / unit < MOST_SLACK_DRAWN
    )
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
    """Whether the constraint binds, and its multiplier: with abs(), the sum over its parts."""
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
        return -float(GoodnessOfFit.of(likelihood).deviance(found.point)) / 2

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
    if fitted.penalty or equations is not likelihood:
        aim = r"$\ell + \tau H$" if fitted.penalty else Explainable.of(equations).objective_name
        aim = "the joint entropy $H(p) + H(w)$" if solves.case.is_gme else aim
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
        words = "The slider loosens the constraint %s, or tightens it by a negative amount."
        values.append(moved.label)
        if _bounds_a_mean(moved.constraints, moved.label):
            words += " The amounts are measured along the link's tangent at the bound, so they are"
            words += " changes in the mean only near 0."
    else:
        words = "The slider moves the bound b of the constraint %s, written as %s b."
        values += [moved.label, moved.words]
    if moved.label is not None and moved.own not in bounds:
        words += " Its own bound has so much slack that it is outside the picture."
    if len(moved.without()):
        words += " The other constraints stay as they are."
    if moved.is_equality:
        words += " An equality always binds, and its multiplier may have either sign."
    elif onset is not None:
        words += r" It binds in the shaded part, which begins at %s. Elsewhere its multiplier is 0."
        values.append(tidy(onset, moved.error))
    return Prose(f"{words} {curve.meaning}", *values)
