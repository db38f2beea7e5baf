"""The rows that make an effect rise, fall, bend or peak."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, TINY, Floats
from pyome.constraints.shapes.effects import Levels, Subjects, polygon_axis, rows_along
from pyome.constraints.shapes.splines import Curve, Polygon, find_curve
from pyome.data.columns import listing, to_number
from pyome.data.level_order import LevelOrder
from pyome.data.reference_grid import Predictor, offset_columns
from pyome.errors import ConstraintError, ConstraintWarning, warn

# The rows that make an effect rise, fall, bend or peak.

#: The sign of each shape's first or second differences. An umbrella's turns at its peak.
SIGNS = {"increasing": 1, "decreasing": -1, "convex": 1, "concave": -1, "umbrella": 1}
BENDS = ("convex", "concave")
#: A difference below this share of what it is taken between is rounding error.
CANCELLED = 1e-9
#: A number with up to this many values is better fitted as a factor than as a spline.
FEW_VALUES = 8

_AMOUNT = re.compile(r"(.*?[0-9.])\s*([^\W\d_]+(?:/[^\W\d_]+)*|%)")


class Shape(NamedTuple):
    kind: str
    #: The subject as it was written.
    name: str
    subject: Levels | Predictor
    #: A factor's levels in the order given, or None for all in their own order.
    order: tuple[int, ...] | None = None
    #: A factor's level, or a value of a number.
    peak: float | None = None
    predictor: int = 0


class ShapeRows(NamedTuple):
    """matrix·θ ≥ 0, or = 0 where `equality`."""

    matrix: Floats
    equality: list[bool]
    labels: list[str]
    #: For the summary: where the shape holds.
    note: str


def shape_rows(shape: Shape, subjects: Subjects) -> ShapeRows:
    prefix = subjects.prefixes[shape.predictor]
    if isinstance(shape.subject, Levels):
        settings, table, labels, note = _of_factor(shape, shape.subject, subjects)
    else:
        settings, table, labels, note = _of_number(shape, shape.subject, prefix)
        labels = [where(label, setting) for setting in settings for label in labels]
        table = table.reshape(len(labels), table.shape[-1])
    subjects.check_estimable(table, labels)
    matrix = subjects.in_theta(table, shape.predictor)
    kept, equality = _distinct(matrix)
    if all(equality):
        wanted = "bend" if shape.kind in BENDS and not kept else "have this shape unless it is flat"
        raise ConstraintError(
            f"As the model has it, the effect of {shape.name} cannot {wanted}."
            + _more_freedom(shape)
        )
    if len(settings) > 1:
        note += f" It holds at {len(settings):,} settings of what {shape.name} interacts with."
    return ShapeRows(matrix[kept], equality, [labels[k] for k in kept], note)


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


def _of_factor(
    shape: Shape, factor: Levels, subjects: Subjects
) -> tuple[list[str], Floats, list[str], str]:
    """The rows of every setting in turn. Within a setting, the shape passes over empty cells."""
    settings, effects = factor.effects
    order, prefix = list(shape.order or range(effects.shape[1])), subjects.prefixes[shape.predictor]
    table, labels = _of_levels(shape, factor, effects, order, prefix)
    parts, note = [(rows, labels) for rows in table], ""
    if subjects.aliasing is not None and factor.meets_only_factors:
        for k, at_levels in enumerate(effects):
            groups = _comparable_levels(at_levels, order, subjects)
            if len(groups) > 1:
                usable = [group for group in groups if len(group) > 1 + (shape.kind in BENDS)]
                found = [_of_levels(shape, factor, effects[[k]], g, prefix) for g in usable]
                rows = np.vstack([table[k, :0], *(each[0][0] for each in found)])
                parts[k] = rows, [label for each in found for label in each[1]]
                note = " It passes over the empty cells of the interaction."
        if not any(named for _, named in parts):
            parts = [(rows, labels) for rows in table]
    pairs = zip(settings, parts, strict=True)
    labels = [where(label, setting) for setting, (_, named) in pairs for label in named]
    return settings, np.vstack([rows for rows, _ in parts]), labels, note


def _comparable_levels(effects: Floats, order: list[int], subjects: Subjects) -> list[list[int]]:
    """The levels in groups, within each of which the data can estimate every difference."""
    groups, left = [], np.array(order)
    while len(left):
        apart = subjects.inestimable(effects[left] - effects[left[0]])
        groups.append(left[~apart].tolist())
        left = left[apart]
    return groups


def _of_levels(
    shape: Shape, factor: Levels, effects: Floats, order: list[int], prefix: str
) -> tuple[Floats, list[str]]:
    levels, name = factor.order.levels, prefix + shape.name
    if shape.kind in BENDS:
        spacing = _spacing(shape, [levels[k] for k in order])
        order = [order[k] for k in np.argsort(spacing)]
        slopes = _steps(effects[:, order]) / np.diff(np.sort(spacing))[:, None]
        labels = [f"{shape.kind}({name}) at {levels[k]}" for k in order[1:-1]]
        return SIGNS[shape.kind] * _steps(slopes), labels
    signs = np.full(len(order) - 1, SIGNS[shape.kind])
    if shape.peak is not None:
        rank = list(shape.order or range(len(levels))).index
        sides = np.sign([rank(int(shape.peak)) - rank(k) for k in order])
        # Two levels on either side of an empty peak get the sign 0, and so are not compared.
        signs = np.sign(sides[:-1] + sides[1:])
    labels = [
        f"{name}[{levels[a]}] {'<=' if sign > 0 else '>='} {name}[{levels[b]}]"
        for sign, (a, b) in zip(signs, pairwise(order), strict=True)
    ]
    return signs[:, None] * _steps(effects[:, order]), labels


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
    shape: Shape, column: Predictor, prefix: str
) -> tuple[list[str], Floats, list[str], str]:
    curve, bends = find_curve(column, column.variables), shape.kind in BENDS
    low, high = curve.grid[[0, -1]]
    _check_curve(shape, curve)
    # A derivative that is a broken line has the signs of its corners. A curved one may not.
    is_strict = curve.degree - bends > 2
    curve = curve.refined() if is_strict else curve
    polygon = (curve if shape.peak is None else curve.through(shape.peak)).polygon()
    settings, corners = rows_along(
        column.design, column.variables, polygon_axis(column.name, polygon)
    )
    gaps = np.diff(polygon.t)
    table = _steps(corners) / (1.0 if curve.jumps else gaps[:, None])
    places = (polygon.places[1:] + polygon.places[:-1]) / 2
    if polygon.degree > 1:
        places[[0, -1]] = low, high
    if shape.peak is not None:
        table[:, (polygon.places[1:] + polygon.places[:-1]) / 2 > shape.peak] *= -1
    elif bends and (turn := _turn(shape, curve, polygon)):
        table = turn * table
    elif bends:
        table, places = _steps(table), polygon.places[1:-1]
    peak = "" if shape.peak is None else f", peak={shape.peak:g}"
    labels = [f"{shape.kind}({prefix}{shape.name}{peak})"] * len(places)
    if len(places) > 1:
        shown = _told_apart(places)
        labels = [f"{label} near {place}" for label, place in zip(labels, shown, strict=True)]
    note = f" holds for every {shape.name} from {low:.6g} to {high:.6g}."
    if is_strict:
        note += " It is imposed on B-spline coefficients, which is somewhat stricter than needed."
    return settings, SIGNS[shape.kind] * table, labels, note


def _check_curve(shape: Shape, curve: Curve) -> None:
    low, high = curve.grid[[0, -1]]
    if shape.peak is not None and not low <= shape.peak <= high:
        raise ConstraintError(
            f"The peak {shape.peak:g} is outside the range of {shape.name}, {low:g} to {high:g}."
        )
    if curve.uses("cc") and shape.kind != "umbrella":
        raise ConstraintError(
            f"A cyclic spline ends as it begins, so it is {shape.kind} only if it is flat."
            f" Use bs({shape.name}, df=5) in its place."
        )
    if shape.kind in BENDS and curve.jumps:
        raise ConstraintError(
            f"This spline jumps at a knot, so it cannot be {shape.kind}. Use bs({shape.name}, df=5)"
            " with distinct knots and a degree of at least 1."
        )


def _turn(shape: Shape, curve: Curve, polygon: Polygon) -> int:
    """0 if t is linear in x. For a straight line in t, +1 if t is convex in x and −1 if concave."""
    x, t = curve.grid, curve.t(curve.grid)
    chords = t[:-2] + (t[2:] - t[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    sag, rounding = chords - t[1:-1], SUM_ROUNDING * abs(t).max()
    line = np.interp(x, x[[0, -1]], t[[0, -1]])
    if abs(line - t).max() <= CANCELLED * np.ptp(t):
        return 0
    if len(polygon.t) == 2 and ((sag >= -rounding).all() or (sag <= rounding).all()):
        return int(np.sign((line - t).sum()))
    raise ConstraintError(
        f"No linear constraints can guarantee that {' + '.join(curve.column.variables)} is"
        f" {shape.kind} in {shape.name}. Use a spline of the column itself, as in"
        f" bs({shape.name}, df=5). For a shape on another scale, compute that scale as a column."
    )


def _steps(table: Floats) -> Floats:
    """Differences between neighbours, in a table by setting, place and column."""
    steps = np.diff(table, axis=1)
    return np.where(abs(steps) > CANCELLED * abs(table).max(axis=1, keepdims=True), steps, 0.0)


def _told_apart(places: Floats) -> list[str]:
    for digits in range(3, 16):
        shown = [f"{float(f'{place:.{digits}g}'):.15g}" for place in places]
        if len(set(shown)) == len(shown):
            break
    return shown


def _distinct(matrix: Floats) -> tuple[list[int], list[bool]]:
    """The rows that say something new. One that also occurs reversed is an equality."""
    scaled = matrix / abs(matrix).max(axis=0, initial=TINY)
    first: dict[bytes, int] = {}
    equality: dict[int, bool] = {}
    for k in np.flatnonzero(matrix.any(axis=1)).tolist():
        row = (scaled[k] / abs(scaled[k]).max()).round(9)
        same, opposite = ((sign * row + 0.0).tobytes() for sign in (1, -1))
        if opposite in first:
            equality[first[opposite]] = True
        elif first.setdefault(same, k) == k:
            equality[k] = False
    return list(equality), list(equality.values())


# What the user is told about a shape.

_MOST_IN_EXAMPLE = 8


def describe_shape(shape: Shape, where: str, falling_link: str | None) -> str:
    """The summary's note on a shape. Warns where it may not be the one that was meant."""
    note, factor = f"{shape.kind}({shape.name})", shape.subject
    if not isinstance(factor, Levels):
        note += where
    elif shape.kind in BENDS:
        note += f" takes the levels at their numeric values.{where}"
    elif shape.order is not None:
        levels = tuple(factor.order.levels[k] for k in shape.order)
        free = " The other levels are free." * (len(levels) < len(factor.order.levels))
        given = LevelOrder(levels, shape.order, "declared")
        note += f" takes the levels in the order {given}.{free}{where}"
    else:
        note += f" takes the levels in the order {factor.order}."
        if factor.order.is_doubtful:
            warn(f"{note} {_how_to_declare(shape, factor)}", ConstraintWarning)
        note += where
    column = factor.column if isinstance(factor, Levels) else factor
    if column is not None and column.name in offset_columns(column.design):
        apart = (
            f"{shape.kind}({shape.name}) shapes the terms of {column.name}, and not the offset()"
            " that reads it too, so the mean itself may have another shape."
        )
        warn(apart, ConstraintWarning)
        note += f" {apart}"
    return note if falling_link is None else f"{note} {_reversal(shape, falling_link)}"


def describe_levels(falling_link: str) -> str:
    """The note on levels that are compared by name, where the mean falls as their effect rises."""
    note = f"Under the {falling_link} link, a level with a larger effect has a smaller mean."
    advice = 'To compare means, use link="log", or keep this link and reverse the comparison.'
    warn(f"{note} {advice}", ConstraintWarning)
    return note


def warn_of_parameters_like_levels(named: set[str], subjects: Subjects) -> None:
    """With no intercept, dose[low] is a parameter. In an interaction that is not the level."""
    for term in subjects.terms:
        factor = subjects.factors[term]
        if factor.alone is not None or not any(name.startswith(f"{term}[") for name in named):
            continue
        for name in named.intersection(f"{term}[{level}]" for level in factor.order.levels):
            warn(
                f"{name} is the name of a parameter, so it is constrained only at the reference of"
                f" what {term} interacts with. For every setting, write increasing({term},"
                " order=[...]), or give the model an intercept.",
                ConstraintWarning,
            )
            return


def _reversal(shape: Shape, link: str) -> str:
    kind, name = shape.kind, shape.name
    opening = f"Under the {link} link a larger coefficient is a smaller mean, so {kind}({name})"
    if kind not in ("increasing", "decreasing"):
        reversal = f"{opening} is not the shape of the mean, which is turned upside down."
        warn(f'{reversal} For a link that rises with the mean, use link="log".', ConstraintWarning)
        return reversal
    rises = kind == "increasing"
    meant, fitted = ("rise", "fall") if rises else ("fall", "rise")
    reversal = f"{opening} makes the mean {fitted}."
    warn(
        f'{reversal} For a mean that {meant}s, use link="log", or keep this link and write'
        f" {'decreasing' if rises else 'increasing'}({name}). If the mean should {fitted}, the"
        " constraint is right as it is.",
        ConstraintWarning,
    )
    return reversal


def _how_to_declare(shape: Shape, factor: Levels) -> str:
    levels = list(factor.order.levels)
    is_short = len(levels) <= _MOST_IN_EXAMPLE
    listed, bare = (repr(levels), ", ".join(levels)) if is_short else ("[...]", "...")
    column = shape.name if factor.column is None else factor.column.name
    spelt = column if column.isidentifier() or factor.column is None else f"`{column}`"
    peak = "" if shape.peak is None else f", peak={levels[int(shape.peak)]}"
    return (
        f"To set the order, write {shape.kind}({shape.name}, order=[{bare}]{peak}), rearranged to"
        f" put the lowest level first. Or declare it as C({spelt}, levels={listed}) in the formula,"
        " or as a pandas Categorical with ordered=True."
    )
