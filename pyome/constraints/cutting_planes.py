"""Choose the few facets that a solve needs, of a constraint that has too many to write out.

Every facet is a valid constraint. So a maximum under some of them that meets the whole constraint
is the maximum under all of them (Kelley's cutting-plane method). Adding only the most violated
facet would take very many rounds. Here the maximum of ℓ's quadratic model is found under the whole
constraint, in its epigraph form: each summand gets a variable t that is at least each of its
pieces, and the sum of the t is bounded. The multipliers of that problem name the facets.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.constraints.linear import Facets, L1Constraint
from pyome.constraints.projection import project
from pyome.matrix.basis import Polyhedron

#: A variable t is this much cheaper to move than its pieces, so that it hardly resists.
EPIGRAPH_SCALE = 1e3


def facets_ahead(
    sums: Sequence[L1Constraint],
    others: Polyhedron,
    theta: Floats,
    move: Floats,
    to_theta: Floats,
) -> list[Facets]:
    """For each sum, the facets that bind after a Newton step from θ, and the one that binds at θ.

    A step u changes θ by to_theta·u, and the quadratic model is −½‖u − move‖². `others` are
    the remaining constraints, on u.
    """
    summands = [pieces for each in sums for pieces in each.pieces()]
    slopes = [pieces[:, :-1] @ to_theta for pieces in summands]
    values = [pieces @ np.append(theta, 1) for pieces in summands]
    scales = EPIGRAPH_SCALE * np.array([np.linalg.norm(each, axis=1).max() for each in slopes])
    in_summand = block_diag(*(np.ones((len(pieces), 1)) for pieces in summands))
    in_sum = block_diag(*(np.ones(len(each.pieces())) for each in sums))
    matrix = np.block(
        [
            [-np.vstack(slopes), in_summand * scales],
            [np.array([each.linear[:-1] for each in sums]) @ to_theta, -in_sum * scales],
            [others.matrix, np.zeros((len(others.matrix), len(summands)))],
        ]
    )
    below_largest = [each.max() - each for each in values]
    slack = np.hstack([*below_largest, [each.slack(theta) for each in sums], others.constant])
    equality = np.append(np.zeros(len(slack) - len(others.matrix), bool), others.equality)
    found = project(np.append(move, 0 * scales), matrix, slack, equality)
    if found is None:
        return [each.facets_at(theta) for each in sums]
    multipliers = np.split(found.multipliers, np.cumsum([len(each) for each in values]))
    weights = []
    for slope, value, nu in zip(slopes, values, multipliers, strict=False):
        largest = (value + slope @ found.point[: len(move)]).argmax()
        weights.append(nu if nu.max() > 0 else np.eye(len(nu))[largest])
    return [
        each.facets_of([*_choices([weights[k] for k in row.nonzero()[0]]), each.largest_at(theta)])
        for each, row in zip(sums, in_sum, strict=True)
    ]


def _choices(weights: list[Floats]) -> list[list[int]]:
    """Few choices of pieces, of which a mixture gives the pieces of each summand these weights.

    This is the north-west corner rule: pass through the summands' pieces together, and move on in
    whichever summand first uses up the weight of its present piece.
    """
    used = [np.flatnonzero(each > 0) for each in weights]
    changes = [
        (share, summand, piece)
        for summand, (each, pieces) in enumerate(zip(weights, used, strict=True))
        for share, piece in zip(each[pieces].cumsum() / each.sum(), pieces[1:], strict=False)
    ]
    choices = [[int(pieces[0]) for pieces in used]]
    for _, summand, piece in sorted(changes):
        choices.append(choices[-1].copy())
        choices[-1][summand] = int(piece)
    return choices
