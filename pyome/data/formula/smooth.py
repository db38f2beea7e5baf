"""The basis and the penalty of a smooth term, s(x).

The curve is f(x) = Σ_j β_j·B_j(x), for k cubic B-splines on the range of x. The first is left out,
so f is 0 at the least x, and the intercept holds the level there. The roughness of the curve is

    Σ_t (h_t²·f''(t))²

over the knots t, where h_t is the spacing of the knots around t. On equal knots that is the sum of
squared second differences of a P-spline (Eilers and Marx 1996, Statistical Science 11). On unequal
ones a straight line still has no roughness, and the curve may bend faster where the knots are near.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from pyome._numerics import Floats
from pyome.data.columns import NUMERIC_KINDS
from pyome.errors import DataError, DataWarning, warn

DEGREE = 3
USUAL_SIZE, LARGEST_SIZE = 12, 200
#: With fewer distinct values, a factor or a line says all that the data can.
FEWEST_VALUES = 4
#: Equal knots are given up if one interval has this many times its share of the distinct values.
CROWDED = 3.0
#: The knots are placed by at most so many distinct values between the ends.
MOST_VALUES = 20_000
#: A value this fraction of the range beyond an end is at that end but for rounding.
AT_THE_END = 1e-9


def check_arguments(call: ast.Call, spelt: str) -> None:
    """Refuse a call of s() that is not of the form s(x) or s(x, k=20). `by` is gone by now."""
    if len(call.args) != 1 or any(named.arg != "k" for named in call.keywords):
        raise DataError(
            f"Cannot read {spelt}. A smooth is of one number, and takes only k and by, as in"
            " s(age, k=20, by=sex). For two numbers, write s(a) + s(b)."
        )
    for size in (getattr(named.value, "value", None) for named in call.keywords):
        if type(size) is not int or not DEGREE < size <= LARGEST_SIZE:
            raise DataError(
                f"In {spelt}, k is the number of B-splines, and must be a whole number from"
                f" {DEGREE + 1} to {LARGEST_SIZE}."
            )


@stateful_transform
def smooth_basis(x: Any, name: str, k: int | None = None, _state: Any = None) -> dict[int, Floats]:
    """The columns of s(x). Beyond the fitted range, each goes on as a straight line."""
    if x.dtype.kind not in NUMERIC_KINDS:
        raise DataError(
            f"A smooth needs numbers, and {name} holds labels, such as {str(np.asarray(x)[0])!r}."
            f" Put {name} in the formula by itself, as a factor."
        )
    x = np.asarray(x, float)
    if "knots" not in _state:
        _state["knots"] = place_knots(thinned(np.unique(x)), k, name).tolist()
    knots = np.array(_state["knots"])
    splines, inside = _splines(knots), np.clip(x, knots[0], knots[-1])
    cells = splines(inside)
    if (outside := abs(x - inside) > AT_THE_END * np.ptp(knots)).any():
        cells += (x - inside)[:, None] * splines(inside, 1)
        warn(
            f"{name} = {x[outside][0]:.6g} is outside the range of its smooth, {knots[0]:.6g} to"
            f" {knots[-1]:.6g}. The curve is extended as a straight line on the link's scale, where"
            " neither the data nor the constraints check it.",
            DataWarning,
        )
    return dict(enumerate(np.ascontiguousarray(cells.T), 1))


def thinned(distinct: Floats) -> Floats:
    """Sorted distinct values, or if they are many, both ends and those with the least hashes.

    That is a random sample, but the same one whether the data are thinned whole or in partitions.
    """
    if len(distinct) <= MOST_VALUES + 2:
        return distinct
    hashes = pd.util.hash_array(distinct[1:-1] + 0.0)
    return distinct[np.r_[0, 1 + np.sort(np.argpartition(hashes, MOST_VALUES)[:MOST_VALUES]), -1]]


def place_knots(distinct: Floats, size: int | None, name: str) -> Floats:
    """The size − 2 knots, with both ends, from the sorted distinct values of x.

    A few values, such as doses, each get a knot. For more, the knots are equally spaced, unless
    the values crowd together, when they are at the quantiles of the distinct values.
    """
    count = len(distinct)
    if count < FEWEST_VALUES:
        raise DataError(
            f"A smooth needs at least {FEWEST_VALUES} distinct values, and {name} has {count}."
            f" Use {name} itself, or C({name})."
        )
    if size is not None and size > count + 2:
        raise DataError(
            f"k={size} is too large for the {count:,} distinct values of {name}. k={count + 2}"
            " already puts a knot at each of them."
        )
    pieces = (size or USUAL_SIZE) - DEGREE
    if count <= pieces + 1:
        return distinct
    counts, equal = np.histogram(distinct, pieces)
    if counts.max() < CROWDED * count / pieces:
        return equal
    return np.quantile(distinct, np.linspace(0, 1, pieces + 1))


def roughness_root(knots: Floats) -> Floats:
    """The matrix D for which the roughness is ‖Dβ‖². It has one row for each knot."""
    return np.asarray(np.gradient(knots)[:, None] ** 2 * _splines(knots)(knots, 2))


def line_coefficients(knots: Floats) -> Floats:
    """The β of f(x) = x − least x, which are the Greville abscissae less that least value."""
    padded = np.pad(knots - knots[0], DEGREE - 1, mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, DEGREE).mean(axis=1)[1:]


def _splines(knots: Floats) -> Any:
    """A function of x and an order of derivative, with a column for each B-spline but the first."""
    from scipy.interpolate import BSpline

    size = len(knots) + DEGREE - 1
    return BSpline(np.pad(knots, DEGREE, mode="edge"), np.eye(size)[:, 1:], DEGREE)
