"""Which constraint a slider moves, and the constraints that each bound stands for."""

from dataclasses import dataclass, replace

import numpy as np

from pyome._arrays import Floats, Mask
from pyome.constraints.absolute import stated_label
from pyome.constraints.linear import LinearConstraints
from pyome.reporting.explain.sliders.solves import Solves

#: A row with more terms is not spelled out.
MOST_TERMS = 4


@dataclass(frozen=True, eq=False)
class MovedConstraint:
    """Some `rows` of the constraints, as g(θ) + sign·(b − own) ≥ 0 for a bound b."""

    constraints: LinearConstraints
    rows: Mask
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
        stated, shift = self.constraints, self.rows * self.sign * (bound - self.own)
        budgets = tuple(
            (row, replace(sum_, linear=np.append(sum_.linear[:-1], sum_.linear[-1] + shift[row])))
            for row, sum_ in stated.budgets
        )
        # An error quotes the labels, which must not show the old bound.
        labels = tuple(
            label.replace(stated_label(label), self.text(bound), 1) if moved else label
            for label, moved in zip(stated.labels, self.rows, strict=True)
        )
        budgets = tuple((row, replace(sum_, label=labels[row])) for row, sum_ in budgets)
        return replace(stated, constant=stated.constant + shift, labels=labels, budgets=budgets)

    def without(self) -> LinearConstraints:
        kept = np.flatnonzero(~self.rows)
        budgets = tuple(
            (int(kept.searchsorted(row)), budget)
            for row, budget in self.constraints.budgets
            if row in kept
        )
        return replace(self.constraints.take(kept), budgets=budgets)

    def touching(self, theta: Floats) -> float:
        """The bound at which this θ has no slack."""
        slack = self.constraints.slack(theta)
        for row, budget in self.constraints.budgets:
            slack[row] -= abs(budget.values(theta)).sum()
        return float(self.own - self.sign * slack[self.rows].min())

    @property
    def involved(self) -> list[int]:
        """The positions of its parameters."""
        return [int(j) for j in np.flatnonzero(self.constraints.matrix[self.rows].any(axis=0))]

    @property
    def is_equality(self) -> bool:
        return bool(self.constraints.equality[self.rows].any())


def moved_constraint(solves: Solves) -> MovedConstraint:
    """The inequality that presses hardest or is nearest, else an equality, else an example."""
    fitted, stated = solves.fitted, solves.refits.stated()
    solved, errors = fitted.constraints.tangent, fitted.slack_errors
    # Equalities that identify collinear columns may restrict nothing, so they stay as they are.
    identifying = solved.equality & (fitted.spec.likelihood.free_directions is not None)
    movable = np.flatnonzero((errors > 0) & ~identifying)
    if not movable.size:
        return _example(solves, stated)

    def interest(c: int) -> tuple[bool, bool, float]:
        pressure = abs(fitted.constraints.multipliers[c]) * errors[c] - fitted.slack[c] / errors[c]
        return solves.chosen and solved.matrix[c, solves.j] != 0, not solved.equality[c], pressure

    best = max(map(int, movable), key=interest)
    label, error = stated_label(solved.labels[best]), float(errors[best])
    rows = np.array([stated_label(each) == label for each in stated.labels])
    slopes, constant = solved.matrix[best], float(solved.constant[best])
    has_abs = any(each != label == stated_label(each) for each in solved.labels)
    if has_abs or np.count_nonzero(slopes) > MOST_TERMS:
        return MovedConstraint(stated, rows, label, None, 1, 0.0, error)
    # Rows of one label need not be alike, as those of a matrix are not.
    rows &= (stated.matrix == slopes).all(axis=1) & (stated.constant == constant)
    # With terms of both signs, the relation is the one that the user wrote.
    upper = (slopes < 0).any() and ((slopes <= 0).all() or "<=" in label)
    sign = 1 if upper and not solved.equality[best] else -1
    relation = "==" if solved.equality[best] else "<=" if sign > 0 else ">="
    words = f"{_sum(-sign * slopes, fitted.supports.names)} {relation}"
    return MovedConstraint(stated, rows, label, words, sign, sign * constant + 0.0, error)


def _example(solves: Solves, stated: LinearConstraints) -> MovedConstraint:
    """A bound that pushes the parameter towards the centre of its support."""
    fitted, j = solves.fitted, solves.j
    theta, low, high = fitted.theta[j], fitted.supports.low[j], fitted.supports.high[j]
    sign = 1 if theta > (low + high) / 2 else -1
    words = f"{solves.name} {'<=' if sign > 0 else '>='}"
    slopes = -sign * np.eye(1, len(fitted.theta), j)
    added = LinearConstraints(slopes, np.zeros(1), np.zeros(1, bool), ("example",))
    rows = np.append(np.zeros(len(stated), bool), True)
    # The bounds reach three of these from the estimate, which keeps them inside the support.
    error = min(fitted.free_errors[j], 0.3 * max(theta - low, high - theta))
    return MovedConstraint(stated + added, rows, None, words, sign, 0.0, float(error))


def _sum(slopes: Floats, names: tuple[str, ...]) -> str:
    """As one would write it in a constraint, with the positive terms first."""
    terms = [
        ("- " if slopes[j] < 0 else "+ ")
        + f"{abs(slopes[j]):.6g}*" * bool(abs(slopes[j]) != 1)
        + names[j]
        for j in sorted(np.flatnonzero(slopes), key=lambda j: slopes[j] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")
