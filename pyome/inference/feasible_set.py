"""The feasible set of a fit, as profiles and tests need it: linear and ℓ1 constraints.

An ℓ1 constraint with k terms is 2^k linear ones, its facets. For a long sum a fit knows only some
of them. The others are added as cutting planes when a trial point violates them.
"""

from dataclasses import replace

import numpy as np

from pyome._numerics import Floats, Mask
from pyome.constraints.feasibility import check_feasible
from pyome.constraints.linear import Facets, LinearConstraints, stated_label
from pyome.constraints.projection import DEPENDENT, Projection, project
from pyome.errors import ArgumentError, InfeasibleError
from pyome.fitting.estimate import Estimate

#: A facet is violated if its slack is below 0 by this fraction of its terms' sizes.
VIOLATED = 1e-10


def linear_constraints(
    estimate: Estimate, purpose: str, needs_objective: bool = True
) -> LinearConstraints:
    """The fit's constraints, if its likelihood can be maximized again under them alone.

    A long ℓ1 constraint is in `l1_constraints`. Its facets so far, and those that bound each term
    alone, are among the linear constraints.
    """
    whole = estimate.stated_constraints
    if whole is None or (needs_objective and not estimate.has_score.all()):
        raise ArgumentError(
            f"{purpose} needs linear constraints, with no variable but theta, and all score rows as"
            " compiled."
        )
    if needs_objective and not estimate.spec.equations.has_objective:
        raise ArgumentError(
            f"{purpose} needs a likelihood, and this adjusted score is the gradient of none."
            " Firth's has one with the canonical link."
        )
    stated = estimate.constraints.tangent
    for _, l1 in whole.l1_constraints:
        stated = with_facets(stated + l1.as_linear(), l1.first_facets())
    return stated


def with_facets(stated: LinearConstraints, facets: Facets) -> LinearConstraints:
    """The constraints, followed by those of the facets that are not yet among them."""
    new = LinearConstraints.from_table(*facets)
    return stated + new.take(np.flatnonzero(~np.isin(new.labels, stated.labels)))


def with_cutting_planes(stated: LinearConstraints, theta: Floats) -> LinearConstraints:
    """The constraints, followed by the most violated facet of each ℓ1 constraint that θ breaks."""
    for _, l1 in stated.l1_constraints:
        facets = l1.facets_at(theta)
        terms = facets[0][0] * np.append(theta, 1)
        if terms.sum() < -VIOLATED * abs(terms).sum():
            stated = with_facets(stated, facets)
    return stated


def nearest_feasible(stated: LinearConstraints, theta: Floats, whitener: Floats) -> Projection:
    """The shortest x for which θ + whitener·x meets the constraints. There must be one."""
    origin = np.zeros(whitener.shape[1])
    while True:
        found = project(origin, stated.matrix @ whitener, stated.slack(theta), stated.equality)
        assert found is not None
        known, stated = len(stated), with_cutting_planes(stated, theta + whitener @ found.point)
        if len(stated) == known:
            return found


def as_equalities(stated: LinearConstraints, tight: Mask | None = None) -> LinearConstraints:
    """The constraints with all of them, or the `tight` ones, made equalities."""
    if tight is None or tight.all():
        return replace(stated, equality=np.ones(len(stated), bool), l1_constraints=())
    tight = tight.copy()
    tight[[position for position, _ in stated.l1_constraints]] = False
    return replace(stated, equality=tight)


def equality_conflict(stated: LinearConstraints, tight: Mask | None = None) -> tuple[str, ...]:
    """The constraints that conflict in `as_equalities`. There are none if they describe a cone."""
    try:
        check_feasible(replace(as_equalities(stated, tight), l1_constraints=()))
    except InfeasibleError as error:
        return tuple(dict.fromkeys(map(stated_label, error.conflict)))
    return ()


def without_implied(stated: LinearConstraints, estimate: Estimate) -> LinearConstraints:
    """The same feasible set, without the inequalities that keep it from being written as a cone.

    Of `a >= 0; a >= 1`, only the second can bind. By Farkas's lemma, an inequality is implied if it
    is a positive constant plus a combination of the others with no negative weight on an
    inequality. `estimate` must be feasible, and gives each constraint's scale.
    """
    if not equality_conflict(stated):
        return stated
    from scipy.optimize import nnls

    whitener = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    terms = np.column_stack([stated.matrix @ whitener, stated.slack(estimate.theta)])
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    always = np.vstack([-terms[stated.equality], np.eye(terms.shape[1])[-1]])
    kept = np.ones(len(stated), bool)
    for i in np.flatnonzero(~stated.equality):
        kept[i] = False
        others = np.vstack([terms[kept], always])
        kept[i] = nnls(others.T, terms[i], maxiter=30 * len(others))[1] > DEPENDENT
    kept[[position for position, _ in stated.l1_constraints]] = False
    reduced = stated.take(np.flatnonzero(kept))
    for _, l1 in stated.l1_constraints:
        reduced += l1.as_linear()
    return reduced
