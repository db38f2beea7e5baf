"""The control polygon of a curve in a number x, whose shape is a guarantee of the curve's.

Let the curve be a piecewise polynomial in t, which is x or a monotone function of it. Written in
B-splines it is Σ c_k·B_k(t), and it lies within the hull of the c_k. It rises wherever they rise,
and it is convex if the polygon through them is (de Boor 2001, A Practical Guide to Splines, XI).
"""

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats
from pyome.data.reference_grid import Predictor, encoder_of, value_at
from pyome.errors import ConstraintError

if TYPE_CHECKING:
    from pyome.data.formula.expressions import Variable

HIGHEST_DEGREE = 10
#: The formula's functions that expand their first argument in piecewise polynomials. Each keeps
#: its knots, if it has any, under the key "knots" of its state.
BASES = ("bs", "cr", "cs", "cc", "poly", "s")
#: A column is a piecewise polynomial if it misses one by less than this share of its range.
EXACT = 1e-11
#: A function is examined at this many even steps of x, and at as many quantiles of the data.
GRID = 1001
#: A corner within this share of the range from a knot is that knot.
SAME_KNOT = 1e-9


class Polygon(NamedTuple):
    """The B-spline coefficients are c = weights·f(x), for any curve f that the terms can make."""

    x: Floats
    weights: Floats
    #: Where each c_k stands, in t and in x. t rises with x.
    t: Floats
    places: Floats
    degree: int


@dataclass(frozen=True, eq=False)
class Curve:
    """Some variables that read one numeric column, as piecewise polynomials in t."""

    column: Predictor
    variables: Sequence["Variable"]
    grid: Floats
    #: What computes t from x, and −1 if that falls. None for x itself.
    scale: "Variable | None" = None
    sign: float = 1.0
    knots: tuple[float, ...] = ()
    degree: int = 1

    def t(self, x: Floats) -> Floats:
        if self.scale is None:
            return x
        return self.sign * _columns(self.column, [self.scale], x)[:, 0]

    def uses(self, function: str) -> bool:
        return any(_calls(variable, function) for variable in self.variables)

    @property
    def jumps(self) -> bool:
        """Whether a knot is repeated so often that the curve is not continuous there."""
        return max(Counter(self.knots).values(), default=0) > self.degree

    def refined(self, pieces: int) -> "Curve":
        """The same curve with more knots, which brings its polygon closer to it."""
        ends = np.unique([*self.t(self.grid[[0, -1]]), *self.knots])
        parts = -(-pieces // (len(ends) - 1))
        added = ends[:-1, None] + np.outer(np.diff(ends), np.arange(1, parts) / parts)
        return replace(self, knots=tuple(sorted([*self.knots, *added.ravel().tolist()])))

    def through(self, x: float) -> "Curve":
        """With a corner of the polygon on the curve at x."""
        ends, t = self.t(self.grid[[0, -1]]), float(self.t(np.array([x]))[0])
        near = [knot for knot in (*ends, *self.knots) if abs(knot - t) < SAME_KNOT * np.ptp(ends)]
        if not ends[0] < (t := near[0] if near else t) < ends[1]:
            return self
        added = [t] * (self.degree - self.knots.count(t))
        return replace(self, knots=tuple(sorted([*self.knots, *added])))

    def polygon(self) -> Polygon:
        """Each coefficient stands at the mean of its knots, which is Greville's abscissa."""
        along, degree = self.t(self.grid), self.degree
        ends, count = np.unique([along[0], along[-1], *self.knots]), 2 * degree + 2
        # Chebyshev's points in each piece keep the fit well conditioned.
        fractions = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        wanted = (ends[:-1, None] + np.outer(np.diff(ends), fractions)).ravel()
        x = np.unique([*np.interp(wanted, along, self.grid), *self.grid[[0, -1]]])
        knots = self._all_knots()
        if degree:
            t = np.lib.stride_tricks.sliding_window_view(knots[1:-1], degree).mean(axis=1)
        else:
            t = (knots[1:] + knots[:-1]) / 2
        return Polygon(x, np.linalg.pinv(self._basis(x)), t, np.interp(t, along, self.grid), degree)

    def _all_knots(self) -> Floats:
        low, high = self.t(self.grid[[0, -1]])
        return np.array([*[low] * (self.degree + 1), *self.knots, *[high] * (self.degree + 1)])

    def _basis(self, x: Floats) -> Floats:
        from scipy.interpolate import BSpline

        knots = self._all_knots()
        t = np.clip(self.t(x), knots[0], knots[-1])
        return np.asarray(BSpline.design_matrix(t, knots, self.degree).toarray())

    def is_exact(self, on_grid: Floats) -> bool:
        """Whether the polygon's curve gives back each column of the variables, all along."""
        polygon = self.polygon()
        corners = polygon.weights @ (_columns(self.column, self.variables, polygon.x) - on_grid[0])
        miss = abs(self._basis(self.grid) @ corners - (on_grid - on_grid[0])).max(axis=0)
        limit = EXACT * np.ptp(on_grid, axis=0) + SUM_ROUNDING * abs(on_grid).max(axis=0)
        return bool((miss <= limit).all())


def is_monotone(column: Predictor, name: str) -> bool:
    """Whether a variable with one column never rises, or never falls, on the observed range."""
    variable = encoder_of(column.design).formula.variables[name]
    steps = np.diff(_columns(column, [variable], np.linspace(*column.range, GRID))[:, 0])
    return bool((steps >= 0).all() or (steps <= 0).all())


def find_curve(column: Predictor, names: Sequence[str], observed_range: bool = False) -> Curve:
    """These variables as piecewise polynomials in one t, or else a ConstraintError.

    The curve covers the bounds that were declared for its splines, unless `observed_range`.
    """
    low, high = column.range
    if low == high:
        raise ConstraintError(f"{column.name} is {low:g} in every row, so it has no shape.")
    if column.design.table is None:
        return Curve(column, (), np.array([low, high]))
    variables = [encoder_of(column.design).formula.variables[name] for name in names]
    low, high = (low, high) if observed_range else _whole_range(column, low, high)
    steps = np.linspace(0, 1, GRID)
    grid = np.union1d(np.linspace(low, high, GRID), np.quantile(column.values, steps))
    on_grid = _columns(column, variables, grid)
    scales = list(_monotone_scales(Curve(column, variables, grid)))
    for degree in range(HIGHEST_DEGREE + 1):
        for each in scales:
            if (degree or each.knots) and (curve := replace(each, degree=degree)).is_exact(on_grid):
                return curve
    raise ConstraintError(
        f"No linear constraints can guarantee this between the data for {' + '.join(names)}."
        f" Use B-splines, as in bs({column.name}, df=5), or with degree=1 and knots=[...] for a"
        f" broken line. Polynomials, cr({column.name}, df=4, constraints='center') and one monotone"
        f" term such as log({column.name}) also do."
    )


def _whole_range(column: Predictor, low: float, high: float) -> tuple[float, float]:
    """The data's range, or a wider one on which all the column's splines were declared."""
    encoder, bounds = encoder_of(column.design), []
    for name in column.variables:
        states = list(encoder.states[name].values())
        if len(states) != 1 or "knots" not in states[0]:
            return low, high
        if _argument(encoder.formula.variables[name]) != "_inputs[0]":
            return low, high
        bounds.append((min(states[0]["knots"]), max(states[0]["knots"])))
    lows, highs = zip(*bounds, strict=True)
    return min(low, max(lows)), max(high, min(highs))


def _monotone_scales(plain: Curve) -> Iterator[Curve]:
    """The candidates for t, each with the knots that splines in it have."""
    column, states = plain.column, encoder_of(plain.column.design).states
    # None stands for x.
    scales: list[Variable | None] = [None]
    for variable in plain.variables:
        if variable.code is not None:
            scales.append(replace(variable, code=_argument(variable) or variable.code))
    for scale in scales:
        curve = replace(plain, scale=scale)
        along = curve.t(plain.grid)
        sign = float(np.sign(along[-1] - along[0]))
        if not sign or (sign * np.diff(along) < 0).any():
            continue
        knots, (low, high) = Counter[float](), sorted(along[[0, -1]])
        for variable in plain.variables:
            if not (argument := _argument(variable)):
                continue
            inner = _columns(column, [replace(variable, code=argument)], plain.grid)[:, 0]
            if np.array_equal(inner, along):
                for state in states[variable.name].values():
                    knots |= Counter(sign * k for k in state.get("knots", ()) if low < k < high)
        yield replace(curve, sign=sign, knots=tuple(sorted(knots.elements())))


def _argument(variable: "Variable") -> str | None:
    """The code of what a basis such as bs() or poly() is a function of."""
    if not any(_calls(variable, basis) for basis in BASES):
        return None
    match ast.parse(variable.code or "", mode="eval").body:
        # The formula's compiler has wrapped the argument in a check that it is finite.
        case ast.Call(args=[ast.Call(args=[argument, _]), *_]):
            return ast.unparse(argument)
    return None


def _calls(variable: "Variable", function: str) -> bool:
    return (variable.code or "").startswith(f"{function}(")


def _columns(column: Predictor, variables: Sequence["Variable"], x: Floats) -> Floats:
    values = (value_at(column.design, variable, x) for variable in variables)
    return np.column_stack([each for value in values for each in value.columns]).astype(float)
