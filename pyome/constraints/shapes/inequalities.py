"""The linear constraints that make an effect rise, fall, bend or turn.

For a factor they are the first or second differences of its levels' effects. For a number they are
those of its curve's control polygon (`splines.py`), so that the shape holds between the data too.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, TINY, Floats
from pyome.constraints.linear import LinearConstraints, concatenated
from pyome.constraints.shapes.effects import Levels, Setting, Subjects, effect_along, polygon_axis
from pyome.constraints.shapes.splines import Curve, Polygon, find_curve
from pyome.data.cells import to_number
from pyome.data.columns import listing
from pyome.data.reference_grid import Predictor
from pyome.errors import ConstraintError

#: The sign of each shape's first or second differences. Where a shape turns, the sign before it.
SIGNS = {"increasing": 1, "decreasing": -1, "convex": 1, "concave": -1, "umbrella": 1, "valley": -1}
BENDS = ("convex", "concave")
#: The shapes that turn, each with the option that says where.
TURNS = {"umbrella": "peak", "valley": "trough"}
#: A difference below this share of what it is taken between is rounding error.
LOST_IN_DIFFERENCE = 1e-9
#: A number with up to this many values is better fitted as a factor than as a spline.
FEW_VALUES = 8
#: The polygon of a few long pieces is much stricter than its curve, so they are cut into so many.
PIECES_FOR_SHAPES = 16

_AMOUNT = re.compile(r"(.*?[0-9.])\s*([^\W\d_]+(?:/[^\W\d_]+)*|%)")


class Shape(NamedTuple):
    """A statement such as umbrella(dose, peak=high)."""

    kind: str
    #: The subject as it was written.
    name: str
    subject: Levels | Predictor
    #: A factor's levels in the order given, or None for all in their own order.
    order: tuple[int, ...] | None = None
    #: The peak or trough: a factor's level, or a value of a number.
    turn: float | None = None
    #: Which linear predictor has the shape, in a multinomial model.
    predictor: int = 0
    max_step: float | None = None
    #: The subgroup in which it holds.
    where: tuple[Setting, ...] = ()


def shape_constraints(shape: Shape, subjects: Subjects) -> tuple[LinearConstraints, str]:
    """The shape's constraints on θ, and the end of the summary's sentence on where it holds."""
    name = subjects.prefixes[shape.predictor] + shape.name
    if isinstance(shape.subject, Levels):
        settings, parts, note = _of_factor(shape, shape.subject, name, subjects)
    else:
        settings, parts, note = _of_number(shape, shape.subject, name)
    found, pairs = concatenated(parts), zip(settings, parts, strict=True)
    labels = tuple(where(label, setting) for setting, part in pairs for label in part.labels)
    subjects.check_estimable(found.matrix, labels)
    matrix = subjects.in_theta(found.matrix, shape.predictor)
    found = _distinct(replace(found, matrix=matrix, labels=labels))
    if found.equality.all():
        cannot_bend = shape.kind in BENDS and not len(found)
        wanted = "bend" if cannot_bend else "have this shape unless it is flat"
        raise ConstraintError(
            f"As the model has it, the effect of {shape.name} cannot {wanted}."
            + _more_freedom(shape)
        )
    if shape.max_step:
        note += f" No step is over {shape.max_step:.6g}, on the scale of the linear predictor."
    if shape.where:
        note += f" It holds only where {', '.join(map(str, shape.where))}."
    if len(settings) > 1:
        note += f" It holds at {len(settings):,} settings of what {shape.name} interacts with."
    return found, note


def _more_freedom(shape: Shape) -> str:
    """The advice on a term that can take the shape. A spline needs more values than columns."""
    if isinstance(shape.subject, Levels) or shape.subject.design.table is None:
        return ""
    from pyome.data.formula.expressions import quote  # imports formulaic

    count, name = len(np.unique(shape.subject.values)), quote(shape.subject.name)
    if count < 3:
        return f" It has only {count} values."
    term = f"bs({name}, df=5)" if count > FEW_VALUES else f"C({name})"
    return f" Give it more freedom in the formula, with {term} in place of its present terms."


def where(label: str, setting: str) -> str:
    return f"{label} where {setting}" if setting else label


def _homogeneous(matrix: Floats, labels: Sequence[str]) -> LinearConstraints:
    """matrix·β ≥ 0, for the coefficients β of the design's columns."""
    return LinearConstraints(matrix, np.zeros(len(matrix)), np.zeros(len(matrix), bool), (*labels,))


def _of_factor(
    shape: Shape, factor: Levels, name: str, subjects: Subjects
) -> tuple[list[str], list[LinearConstraints], str]:
    """The settings, the constraints at each, and a note. The shape passes over empty cells."""
    settings, effects = factor.effects_where(shape.where)
    order, levels = list(shape.order or range(effects.shape[1])), factor.order.levels
    whole = [_of_levels(shape, name, levels, each, order) for each in effects]
    parts, note = list(whole), ""
    if subjects.aliasing is not None and factor.meets_only_factors:
        for k, each in enumerate(effects):
            if len(groups := _comparable_levels(each, order, subjects)) > 1:
                usable = [group for group in groups if len(group) > 1 + (shape.kind in BENDS)]
                found = [_of_levels(shape, name, levels, each, group) for group in usable]
                parts[k] = concatenated([LinearConstraints.none(each.shape[1]), *found])
                note = " It passes over the empty cells of the interaction."
    # If nothing is left, the whole shape is kept, so that the error names what cannot be estimated.
    return settings, parts if any(map(len, parts)) else whole, note


def _comparable_levels(effects: Floats, order: list[int], subjects: Subjects) -> list[list[int]]:
    """The levels in groups, within each of which the data can estimate every difference."""
    groups, left = [], np.array(order)
    while len(left):
        apart = subjects.inestimable(effects[left] - effects[left[0]])
        groups.append(left[~apart].tolist())
        left = left[apart]
    return groups


def _of_levels(
    shape: Shape, name: str, levels: Sequence[str], effects: Floats, order: list[int]
) -> LinearConstraints:
    """The shape of the levels in `order`, whose effects are rows of the design."""
    if shape.kind in BENDS:
        spacing = _spacing(shape, [levels[k] for k in order])
        order = [order[k] for k in np.argsort(spacing)]
        slopes = _steps(effects[order]) / np.diff(np.sort(spacing))[:, None]
        labels = [f"{shape.kind}({name}) at {levels[k]}" for k in order[1:-1]]
        return _homogeneous(SIGNS[shape.kind] * _steps(slopes), labels)
    rank = {level: k for k, level in enumerate(shape.order or range(len(levels)))}
    ranks, signs = np.array([rank[k] for k in order]), np.full(len(order) - 1, SIGNS[shape.kind])
    if shape.turn is not None:
        sides = np.sign(rank[int(shape.turn)] - ranks)
        # Two levels on either side of an empty peak get the sign 0, and so are not compared.
        signs *= np.sign(sides[:-1] + sides[1:])
    steps = list(zip(signs, pairwise(f"{name}[{levels[k]}]" for k in order), strict=True))
    labels = [f"{a} {'<=' if sign > 0 else '>='} {b}" for sign, (a, b) in steps]
    found = _homogeneous(signs[:, None] * _steps(effects[order]), labels)
    if shape.max_step is None:
        return found
    # A step over an empty cell counts as two.
    limits = shape.max_step * np.diff(ranks)
    sizes = [f"{b} - {a}" if sign > 0 else f"{a} - {b}" for sign, (a, b) in steps]
    labels = [f"{size} <= {limit:.6g}" for size, limit in zip(sizes, limits, strict=True)]
    return found + LinearConstraints(-found.matrix, limits, found.equality, tuple(labels))


def _spacing(shape: Shape, levels: Sequence[str]) -> Floats:
    """The levels as numbers, which may all have one unit after them."""
    amounts = [match for level in levels if (match := _AMOUNT.fullmatch(level))]
    one_unit = len(amounts) == len(levels) and len({match[2] for match in amounts}) == 1
    numbers = [to_number(text) for text in ([m[1] for m in amounts] if one_unit else levels)]
    if None in numbers or len(set(numbers)) < len(numbers):
        raise ConstraintError(
            f"{shape.kind}() needs to know how far apart the levels of {shape.name} are, and these"
            f" labels give no spacing: {listing(list(levels))}. Recode them as numbers, and write"
            " C() around the column in the formula."
        )
    if len(levels) < 3:
        raise ConstraintError(f"{shape.kind}() needs at least three levels, and has {len(levels)}.")
    return np.array(numbers, float)


def _of_number(
    shape: Shape, column: Predictor, name: str
) -> tuple[list[str], list[LinearConstraints], str]:
    """The settings, the constraints at each, and a note."""
    curve, bends = find_curve(column, column.variables), shape.kind in BENDS
    low, high = curve.grid[[0, -1]]
    _check_curve(shape, curve)
    # A derivative that is a broken line has the signs of its corners. A curved one may not.
    is_strict = curve.degree - bends > 2
    # The coefficients of bs() and s() are their polygon, and ordering those is the usual method.
    if is_strict and not (curve.uses("bs") or curve.uses("s")):
        curve = curve.refined(PIECES_FOR_SHAPES)
    polygon = (curve if shape.turn is None else curve.through(shape.turn)).polygon()
    axis = polygon_axis(column.name, polygon)
    settings, corners = effect_along(column.design, column.variables, axis, shape.where)
    table = _steps(corners) / (1.0 if curve.jumps else np.diff(polygon.t)[:, None])
    places = (polygon.places[1:] + polygon.places[:-1]) / 2
    if shape.turn is not None:
        table[:, places > shape.turn] *= -1
        name += f", {TURNS[shape.kind]}={shape.turn:g}"
    if polygon.degree > 1:
        places[[0, -1]] = low, high
    if bends and (sign := _curvature_of_scale(shape, curve, polygon)):
        table = sign * table
    elif bends:
        table, places = _steps(table), polygon.places[1:-1]
    labels = [f"{shape.kind}({name})"] * len(places)
    if len(places) > 1:
        labels = [f"{shape.kind}({name}) near {place}" for place in _told_apart(places)]
    note = f" holds for every {shape.name} from {low:.6g} to {high:.6g}."
    if is_strict:
        note += " It is imposed on B-spline coefficients, which is somewhat stricter than needed."
    return settings, [_homogeneous(SIGNS[shape.kind] * each, labels) for each in table], note


def _check_curve(shape: Shape, curve: Curve) -> None:
    low, high = curve.grid[[0, -1]]
    if shape.turn is not None and not low <= shape.turn <= high:
        raise ConstraintError(
            f"The {TURNS[shape.kind]} {shape.turn:g} is outside the range of {shape.name},"
            f" {low:g} to {high:g}."
        )
    if curve.uses("cc") and shape.kind not in TURNS:
        raise ConstraintError(
            f"A cyclic spline ends as it begins, so it is {shape.kind} only if it is flat."
            f" Use bs({shape.name}, df=5) in its place."
        )
    if shape.kind in BENDS and curve.jumps:
        raise ConstraintError(
            f"This spline jumps at a knot, so it cannot be {shape.kind}. Use bs({shape.name}, df=5)"
            " with distinct knots and a degree of at least 1."
        )


def _curvature_of_scale(shape: Shape, curve: Curve, polygon: Polygon) -> int:
    """0 if t is linear in x. For a straight line in t, +1 if t is convex in x and −1 if concave."""
    x, t = curve.grid, curve.t(curve.grid)
    chords = t[:-2] + (t[2:] - t[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    sag, rounding = chords - t[1:-1], SUM_ROUNDING * abs(t).max()
    line = np.interp(x, x[[0, -1]], t[[0, -1]])
    if abs(line - t).max() <= LOST_IN_DIFFERENCE * np.ptp(t):
        return 0
    if len(polygon.t) == 2 and ((sag >= -rounding).all() or (sag <= rounding).all()):
        return int(np.sign((line - t).sum()))
    raise ConstraintError(
        f"No linear constraints can guarantee that {' + '.join(curve.column.variables)} is"
        f" {shape.kind} in {shape.name}. Use a spline of the column itself, as in"
        f" bs({shape.name}, df=5). For a shape on another scale, compute that scale as a column."
    )


def _steps(table: Floats) -> Floats:
    """Differences between neighbours, in a table whose last two axes are place and column."""
    steps, sizes = np.diff(table, axis=-2), abs(table).max(axis=-2, keepdims=True)
    return np.where(abs(steps) > LOST_IN_DIFFERENCE * sizes, steps, 0.0)


def _told_apart(places: Floats) -> list[str]:
    """The numbers with as few digits as keep them distinct, and at least three."""
    for digits in range(3, 16):
        shown = [f"{float(f'{place:.{digits}g}'):.15g}" for place in places]
        if len(set(shown)) == len(shown):
            break
    return shown


def _distinct(found: LinearConstraints) -> LinearConstraints:
    """The constraints that say something new. One that also occurs reversed is an equality."""
    table = np.column_stack([found.matrix, found.constant])
    table /= abs(table).max(axis=0, initial=TINY)
    first: dict[bytes, int] = {}
    equality: dict[int, bool] = {}
    for k in np.flatnonzero(found.matrix.any(axis=1)).tolist():
        row = (table[k] / abs(table[k]).max()).round(9)
        same, opposite = ((sign * row + 0.0).tobytes() for sign in (1, -1))
        if opposite in first:
            equality[first[opposite]] = True
        elif first.setdefault(same, k) == k:
            equality[k] = False
    kept = found.take(np.array(list(equality), np.intp))
    return replace(kept, equality=np.array(list(equality.values()), bool))
