"""Whether the user's equalities determine what collinear columns leave free.

If X·N = 0, then ℓ is flat along the columns of N. The estimate is unique only if every such move
breaks an equality. Those equalities then become the likelihood's identifiability constraints, which
give its information full rank. Otherwise the error names one move that changes nothing.
"""

from collections.abc import Sequence

import numpy as np

from pyome._numerics import TINY, Floats
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, ConstraintError, DataError
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.domain import IdentifiabilityConstraints

#: An equality at a cosine below this to a free direction does not determine it.
LEAST_COSINE = 1e-8
#: An error message lists at most this many coefficients.
MOST_SHOWN = 8
#: An entry that falls to this fraction of its former size has cancelled, and is 0.
CANCELLED = 1e-11


def identified(
    likelihood: Likelihood, constraints: LinearConstraints, *, penalized: bool = False
) -> Likelihood:
    """The likelihood, with the equalities among the constraints as identifiability constraints.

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
    slopes = basis.gradients_to_working(constraints.matrix[equal])
    lengths = np.linalg.norm(slopes / scale, axis=1).clip(min=TINY)
    slopes, constant = slopes / lengths[:, None], constraints.constant[equal] / lengths
    _, cosines, rotation = np.linalg.svd(np.vstack([slopes @ free, np.zeros(free.shape[1])]))
    still_free = free @ rotation[np.count_nonzero(cosines > LEAST_COSINE) :].T
    if not still_free.size:
        mix = np.linalg.pinv(slopes @ free)
        identifiability = IdentifiabilityConstraints(mix @ slopes, mix @ constant, free)
        return likelihood.identified_by(identifiability)
    if penalized:
        return plain
    raise ConstraintError(_message(likelihood, basis.to_user(still_free)))


def identified_arbitrarily(likelihood: Likelihood) -> Likelihood:
    """With θ held at 0 along any free directions, for the plain fit that gives the dispersion."""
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
    slopes = likelihood.basis.gradients_to_user(likelihood.null_space.T)
    held = LinearConstraints(slopes, np.zeros(count), np.ones(count, bool), ("",) * count)
    return identified(likelihood, held)


def unidentified_count(likelihood: Likelihood, gradients: Floats) -> int:
    """How many free directions these working gradients of constraints leave open."""
    if likelihood.null_space is None or likelihood.identifiability is not None:
        return 0
    free = np.linalg.qr(likelihood.null_space)[0]
    cosines = gradients @ free / np.linalg.norm(gradients, axis=1, keepdims=True).clip(min=TINY)
    held = np.linalg.matrix_rank(cosines, tol=LEAST_COSINE) if len(cosines) else 0
    return free.shape[1] - int(held)


def in_kept_columns(likelihood: Likelihood, constraints: LinearConstraints) -> LinearConstraints:
    """What the constraints say of `likelihood.of_full_rank()`. Those that only identify go."""
    identifiability, basis = likelihood.identifiability, likelihood.basis
    if identifiability is None:
        raise ArgumentError(
            "Tests compare fits without a penalty, and only the penalty determines this one's"
            " coefficients. Add equalities that identify them, or remove collinear columns."
        )
    reduced = identifiability.estimable(working_polyhedron(likelihood, constraints))
    low, high = likelihood.default_supports()
    matrix, width = basis.gradients_to_user(reduced.matrix), high - low
    sizes = abs(constraints.matrix * width).max(axis=1, keepdims=True)
    matrix = np.where(abs(matrix * width) > CANCELLED * sizes, matrix, 0.0)
    constant = reduced.constant * (abs(reduced.constant) > CANCELLED * abs(constraints.constant))
    kept = np.isin(likelihood.names, likelihood.of_full_rank().names)
    whole = LinearConstraints(matrix[:, kept], constant, reduced.equality, constraints.labels)
    return whole.take(np.flatnonzero(whole.matrix.any(axis=1)))


def _message(likelihood: Likelihood, still_free: Floats) -> str:
    low, high = likelihood.default_supports()
    direction = _sparse_direction(still_free / (high - low)[:, None]) * (high - low)
    moved = np.flatnonzero(direction)
    direction, count = direction / direction[moved[-1]], still_free.shape[1]
    moves = _listed([f"{likelihood.names[j]} by {direction[j]:+.4g}" for j in moved])
    return (
        f"The data and the constraints do not determine the coefficients: moving {moves} changes"
        " no fitted value and breaks no equality."
        + (f" That is one of {count} free directions." if count > 1 else "")
        + f" Add a linear equality that such a move would break, such as"
        f' {likelihood.names[moved[-1]]} == 0, or remove a column, or use method="penalized".'
    )


def _sparse_direction(directions: Floats) -> Floats:
    """The combination of these that leaves as many of the last coefficients alone as it can."""
    directions = np.linalg.qr(directions)[0]
    for j in range(len(directions) - 1, -1, -1):
        if directions.shape[1] == 1:
            break
        if np.linalg.norm(directions[j]) > LEAST_COSINE:
            directions = directions @ np.linalg.qr(directions[j, :, None], "complete")[0][:, 1:]
    return np.where(abs(directions[:, 0]) > LEAST_COSINE, directions[:, 0], 0.0)


def _listed(moves: Sequence[str]) -> str:
    more = f" and {len(moves) - MOST_SHOWN} more" if len(moves) > MOST_SHOWN else ""
    return ", ".join(moves[:MOST_SHOWN]) + more
