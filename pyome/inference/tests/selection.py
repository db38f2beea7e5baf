"""Which of a fit's constraints `Fit.test_constraints` tests, and against which null."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pyome.constraints.linear import LinearConstraints, stated_label
from pyome.constraints.read import read_constraints
from pyome.data.columns import listing
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate
from pyome.fitting.refits import Refitter
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.feasible_set import equality_conflict, linear_constraints, without_implied
from pyome.inference.tests.bootstrap import bootstrap_tests
from pyome.inference.tests.hypotheses import Hypotheses, keeping, moved_by, subset
from pyome.inference.tests.order import ConstraintTests, compare_maxima
from pyome.inference.tests.penalized import smooth_model_tests
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.regression import Regression

#: The variables whose product is a term, such as ("dose", "sex").
Term = tuple[str, ...]
_PURPOSE = "A test of constraints"
_INTERCEPTS = ("Intercept", "const")


def parameter_terms(likelihood: Likelihood) -> list[Term]:
    """The term of each parameter. That of an intercept or an ancillary parameter is empty."""
    if not isinstance(likelihood, Regression):
        # Estimates from elsewhere have only their names, such as "dose[T.high]:sex[T.m]".
        names = [re.sub(r"\[.*?\](?=:|$)", "", name) for name in likelihood.names]
        return [() if name in _INTERCEPTS else tuple(name.split(":")) for name in names]
    design, layout = likelihood.design, likelihood.layout
    of_columns = design.column_terms or [
        () if np.ptp(design.X.column(j)) == 0 else (name,) for j, name in enumerate(design.names)
    ]
    found = list(of_columns[layout.used]) * len(layout.predictors)
    return found + [()] * (len(likelihood.names) - len(found))


def selected_tests(
    refits: Refitter, choice: CovarianceChoice, only: Any, draws: int, seed: int, bootstrap: int
) -> ConstraintTests:
    """The tests of `Fit.test_constraints`, whose arguments these are."""
    given = linear_constraints(refits.estimate, _PURPOSE)
    if not len(given):
        raise ArgumentError("This fit has no constraints on its parameters to test.")
    labels = _labels_of(only, given, refits.estimate.spec.likelihood)
    estimate, refits = refits.of_full_rank()
    stated = linear_constraints(estimate, _PURPOSE)
    chosen = np.isin(stated.labels, labels)
    if not chosen.any():
        raise ArgumentError(
            "These constraints only identify the coefficients. They restrict no fitted value,"
            " so there is nothing to test."
        )
    assumed = subset(stated, ~chosen)
    tested = without_implied(_testable(estimate, subset(stated, chosen), assumed), estimate)

    def run(hypotheses: Hypotheses) -> ConstraintTests:
        return run_tests(refits, hypotheses, choice, draws, seed, bootstrap)

    if conflict := equality_conflict(tested):
        is_shape = _shape(estimate, tested, assumed)
        if not (is_shape.any() or bootstrap):
            raise ArgumentError(
                "The tests need constraints that can all hold as equalities, and these cannot:"
                f" {'; '.join(conflict)}. Test one of them with only=, or use the bootstrap:"
                " test_constraints(bootstrap=999), or --bootstrap 999. A quasi-likelihood or Custom"
                " model needs a robust cov_type for that."
            )
        found = run(Hypotheses(tested, assumed, None))
        note = "There is no test of type A: the constraints cannot all hold as equalities."
        if is_shape.any():
            capped = run(
                Hypotheses.of_cone(subset(tested, is_shape), assumed + subset(tested, ~is_shape))
            )
            found = replace(found, type_a=capped.type_a, draws=capped.draws)
            note = "The null of A makes equalities of the shape's constraints, and not of the caps."
            note += " B has a degree of freedom for each constraint that binds." * (not bootstrap)
        found = replace(found, notes=(*found.notes, note))
    else:
        hypotheses = Hypotheses.of_cone(tested, assumed)
        if len(assumed) and (conflict := null_conflict(hypotheses)):
            raise ArgumentError(
                "The tested constraints cannot hold as equalities while the others are assumed:"
                f" {'; '.join(conflict)}. Test a fit without the one that is in the way."
            )
        found = run(hypotheses)
    return replace(found, notes=(*_scope(estimate, tested, assumed, only), *found.notes))


def run_tests(
    refits: Refitter,
    hypotheses: Hypotheses,
    choice: CovarianceChoice,
    draws: int,
    seed: int,
    bootstrap: int = 0,
) -> ConstraintTests:
    """The tests of any hypotheses, by the method that suits the fit. It must have full rank."""
    if refits.estimate.spec.likelihood.smoothing is not None:
        return smooth_model_tests(refits, hypotheses, choice, draws, seed, bootstrap)
    tests, count = (bootstrap_tests, bootstrap) if bootstrap else (compare_maxima, draws)
    return tests(refits.estimate, refits, hypotheses, choice, count, seed)


def null_conflict(hypotheses: Hypotheses) -> tuple[str, ...]:
    """The constraints that keep the null from holding together with those that are assumed."""
    smallest = hypotheses.nested()[-1]
    # With every constraint an equality, the check is that of a cone.
    return equality_conflict(smallest, smallest.equality)


def _labels_of(only: Any, stated: LinearConstraints, likelihood: Likelihood) -> list[str]:
    """The labels of the fit's constraints that `only` states again."""
    if only is None:
        return list(stated.labels)
    wanted = read_constraints(only, likelihood, l1_constraints=True)
    if not len(wanted):
        raise ArgumentError(
            'only= takes some of the fit\'s constraints, such as "increasing(dose)".'
        )
    if not (known := wanted.among(stated)).all():
        raise ArgumentError(
            f"only= must repeat some of the fit's constraints, and {wanted.labels[known.argmin()]}"
            " is not among them. Write it as in the fit, or fit with it first."
        )
    labels = np.array(stated.labels)
    facets = np.isin(list(map(stated_label, labels)), [l1.label for _, l1 in wanted.l1_constraints])
    return list(labels[stated.among(wanted) | facets])


def _testable(
    estimate: Estimate, tested: LinearConstraints, assumed: LinearConstraints
) -> LinearConstraints:
    """The tested constraints, without those that the assumed equalities settle."""
    if not assumed.equality.any():
        return tested
    whitener = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    free = keeping(subset(assumed, assumed.equality), whitener)
    if not (moves := moved_by(tested, free, whitener)).any():
        raise ArgumentError(
            "The assumed equalities settle these constraints. Nothing is left to test."
        )
    return subset(tested, moves)


def _shape(estimate: Estimate, tested: LinearConstraints, assumed: LinearConstraints) -> Any:
    """Marks the constraints of a shape, where the others only cap it. They hold if it is flat.

    A shape compares parameters, or a level with the reference level. Any other range is no shape.
    """
    likelihood = estimate.spec.likelihood
    terms = parameter_terms(likelihood)
    is_level = np.array([":".join(term) in likelihood.design.factors for term in terms])
    uses = tested.matrix != 0
    is_shape = (tested.constant == 0) & ((uses.sum(axis=1) > 1) | uses[:, is_level].any(axis=1))
    if not (is_shape & ~tested.equality).any():
        return np.zeros(len(tested), bool)
    is_shape |= tested.equality
    flat = Hypotheses.of_cone(subset(tested, is_shape), assumed + subset(tested, ~is_shape))
    return is_shape & (not null_conflict(flat))


def _scope(
    estimate: Estimate, tested: LinearConstraints, assumed: LinearConstraints, only: Any
) -> list[str]:
    """Notes on what is tested, since evidence for one ordering can pass for another's."""
    notes = []
    if len(assumed):
        what = only if isinstance(only, str) else listing(list(tested.labels))
        notes.append(f"Tested: {what}. The fit's other constraints are assumed.")
    terms = parameter_terms(estimate.spec.likelihood)
    by_row = {
        frozenset(filter(None, (terms[j] for j in np.flatnonzero(row)))) for row in tested.matrix
    }
    concerned = [term for term in dict.fromkeys(terms) if any(term in each for each in by_row)]
    # A shape in one column also constrains that column's interactions.
    main = [":".join(t) for t in concerned if not any(set(other) < set(t) for other in concerned)]
    statements = set(map(stated_label, tested.labels))
    if min(len(main), len(by_row), len(statements)) > 1:
        notes.append(
            f"The constraints on {listing(main)} are tested jointly, so a small p-value may be due"
            " to one term alone. To test one and assume the others, give it as only=, or as --only."
        )
    return notes
