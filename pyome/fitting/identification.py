"""Whether the constraints determine what collinear columns leave free."""

from collections.abc import Sequence

import numpy as np

from pyome._numerics import TINY, Floats
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, ConstraintError, DataError
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.domain import IdentifiabilityConstraints
from pyome.matrix.basis import Polyhedron

#: An equality at a cosine below this to a free direction does not hold it.
SLIGHT = 1e-8
_MOST_SHOWN = 8
#: An entry that falls to this share of its former size has cancelled, and is 0.
CANCELLED = 1e-11


def identified(
    likelihood: Likelihood, constraints: LinearConstraints, *, penalized: bool = False
) -> Likelihood:
    """The likelihood, with any free directions pinned by the equalities among the constraints.

    A penalty determines θ by itself. Otherwise a direction that stays free is an error.
    """
    if likelihood.null_space is None:
        return likelihood
    plain, basis, equal = likelihood.identified_by(None), likelihood.basis, constraints.equality
    # Each coordinate is measured by its own curvature, so that units do not matter.
    scale = np.sqrt(abs(plain.quadratic_model(plain.starts()[0]).information.diagonal()))
    usable = scale > 0
    scale[~usable] = np.median(scale[usable]) if usable.any() else 1.0
    free = np.linalg.qr(likelihood.null_space * scale[:, None])[0] / scale[:, None]
    rows = basis.gradients_to_working(constraints.matrix[equal])
    lengths = np.linalg.norm(rows / scale, axis=1).clip(min=TINY)
    rows, constant = rows / lengths[:, None], constraints.constant[equal] / lengths
    _, cosines, turn = np.linalg.svd(np.vstack([rows @ free, np.zeros(free.shape[1])]))
    loose = free @ turn[np.count_nonzero(cosines > SLIGHT) :].T
    if not loose.size:
        mix = np.linalg.pinv(rows @ free)
        return likelihood.identified_by(
            IdentifiabilityConstraints(mix @ rows, mix @ constant, free)
        )
    if penalized:
        return plain
    raise ConstraintError(_message(likelihood, basis.to_user(loose)))


def identified_arbitrarily(likelihood: Likelihood) -> Likelihood:
    """With any free directions pinned, for the fit with no penalty that gives the dispersion."""
    if likelihood.null_space is None:
        return likelihood
    size, count = likelihood.null_space.shape
    if size - count >= likelihood.nobs:
        raise DataError(
            f"The {size:,} coefficients can fit all {likelihood.nobs:,} rows exactly, which leaves"
            " no variation to estimate the dispersion from, and the penalty is measured against"
            ' that. Use penalty="auto", fewer columns, or pyome.GME, which needs no dispersion.'
        )
    if likelihood.identifiability is not None:
        return likelihood
    rows = likelihood.basis.gradients_to_user(likelihood.null_space.T)
    held = LinearConstraints(rows, np.zeros(count), np.ones(count, bool), ("",) * count)
    return identified(likelihood, held)


def unidentified_count(likelihood: Likelihood, gradients: Floats) -> int:
    """How many free directions these working gradients of constraints leave open."""
    if likelihood.null_space is None or likelihood.identifiability is not None:
        return 0
    free = np.linalg.qr(likelihood.null_space)[0]
    cosines = gradients @ free / np.linalg.norm(gradients, axis=1, keepdims=True).clip(min=TINY)
    held = np.linalg.matrix_rank(cosines, tol=SLIGHT) if len(cosines) else 0
    return free.shape[1] - int(held)


def in_kept_columns(likelihood: Likelihood, constraints: LinearConstraints) -> LinearConstraints:
    """What the constraints say of `likelihood.of_full_rank()`. Those that only identify go."""
    identifiability, basis = likelihood.identifiability, likelihood.basis
    if identifiability is None:
        raise ArgumentError(
            "Tests compare fits without a penalty, and only the penalty determines this one's"
            " coefficients. Add equalities that identify them, or remove collinear columns."
        )
    stated = basis.gradients_to_working(constraints.matrix)
    rows = identifiability.estimable(Polyhedron(stated, constraints.constant, constraints.equality))
    low, high = likelihood.default_supports()
    matrix, width = basis.gradients_to_user(rows.matrix), high - low
    sizes = abs(constraints.matrix * width).max(axis=1, keepdims=True)
    matrix = np.where(abs(matrix * width) > CANCELLED * sizes, matrix, 0.0)
    constant = np.where(
        abs(rows.constant) > CANCELLED * abs(constraints.constant), rows.constant, 0.0
    )
    kept = np.isin(likelihood.names, likelihood.of_full_rank().names)
    whole = LinearConstraints(matrix[:, kept], constant, rows.equality, constraints.labels)
    return whole.take(np.flatnonzero(whole.matrix.any(axis=1)))


def _message(likelihood: Likelihood, loose: Floats) -> str:
    low, high = likelihood.default_supports()
    direction = _sparse_direction(loose / (high - low)[:, None]) * (high - low)
    moved = np.flatnonzero(direction)
    direction, count = direction / direction[moved[-1]], loose.shape[1]
    moves = _listed([f"{likelihood.names[j]} by {direction[j]:+.4g}" for j in moved])
    return (
        f"The data and the constraints do not determine the coefficients: moving {moves} changes"
        " no fitted value and breaks no equality."
        + (f" That is one of {count} free directions." if count > 1 else "")
        + f" Add a linear equality that such a move would break, such as"
        f' {likelihood.names[moved[-1]]} == 0, or remove a column, or use method="penalized".'
    )


def _sparse_direction(directions: Floats) -> Floats:
    """The one that leaves as many of the last coefficients alone as it can."""
    directions = np.linalg.qr(directions)[0]
    for j in range(len(directions) - 1, -1, -1):
        if directions.shape[1] == 1:
            break
        if np.linalg.norm(directions[j]) > SLIGHT:
            directions = directions @ np.linalg.qr(directions[j, :, None], "complete")[0][:, 1:]
    return np.where(abs(directions[:, 0]) > SLIGHT, directions[:, 0], 0.0)


def _listed(moves: Sequence[str]) -> str:
    more = f" and {len(moves) - _MOST_SHOWN} more" if len(moves) > _MOST_SHOWN else ""
    return ", ".join(moves[:_MOST_SHOWN]) + more
