"""Judge linear constraints in a way that does not depend on the units of rows or parameters."""

from dataclasses import replace

import numpy as np

from pyome._arrays import Floats, Mask
from pyome.constraints.linear import LinearConstraints

#: A slack is trusted to this share of its terms' sizes, some hundreds of roundings.
_ROUNDING = 1e-13
_LARGEST_EXPONENT = 900
#: Makes the normal equations regular, and is too small to move a rounded exponent.
_RIDGE = 1e-9


def allowance(constraints: LinearConstraints, theta: Floats) -> Floats:
    """How far rounding alone could move each slack: a multiple of |A||θ| + |b|."""
    return _ROUNDING * (np.abs(constraints.matrix) @ np.abs(theta) + np.abs(constraints.constant))


def violated(constraints: LinearConstraints, theta: Floats) -> Mask:
    slack = constraints.slack(theta)
    return np.where(constraints.equality, np.abs(slack), -slack) > allowance(constraints, theta)


def balanced(constraints: LinearConstraints) -> LinearConstraints:
    """The same constraints in units that bring the coefficients near 1.

    Exponents r and c minimize Σ (log₂|A_ij| − r_i − c_j)² over the nonzero coefficients (Curtis and
    Reid's scaling), which undoes any change of units. Scaling by powers of two is exact.
    """
    matrix = constraints.matrix[:, constraints.matrix.any(axis=0)]
    present = matrix != 0
    logs = np.log2(np.abs(matrix), out=np.zeros(matrix.shape), where=present)
    share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    # The small ridge settles the shift that rows and columns could otherwise trade freely.
    normal = np.diag(present.sum(axis=0) + _RIDGE) - share.T @ present
    exponents = np.linalg.solve(normal, logs.sum(axis=0) - share.T @ logs.sum(axis=1))
    columns = np.rint(exponents).astype(int)
    largest = np.max(logs - columns, axis=1, where=present, initial=-np.inf)
    rows = np.rint(np.where(present.any(axis=1), largest, 0)).astype(int)
    constant_exponents = (np.frexp(constraints.constant)[1] - rows)[constraints.constant != 0]
    if np.abs(constant_exponents).max(initial=0) > _LARGEST_EXPONENT:
        return replace(constraints, matrix=matrix)
    return replace(
        constraints,
        matrix=np.ldexp(matrix, -rows[:, None] - columns),
        constant=np.ldexp(constraints.constant, -rows),
    )
