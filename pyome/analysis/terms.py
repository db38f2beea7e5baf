"""A test of each term as a whole, as R's `drop1` gives it, within the fit's constraints.

The null is that all of a term's coefficients are 0. The inequalities among those coefficients that
then bind are the term's shape, and make this a test of type A. All other constraints are assumed.
"""

import numpy as np
import pandas as pd

from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.data.columns import listing
from pyome.errors import ArgumentError, ConstraintWarning, warn
from pyome.fitting.estimate import Estimate
from pyome.fitting.identification import in_kept_columns
from pyome.inference.feasible_set import linear_constraints
from pyome.inference.results import Results
from pyome.inference.tests.hypotheses import Hypotheses, keeping, moved_by, subset
from pyome.inference.tests.selection import null_conflict, parameter_terms, run_tests
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.likelihoods.regression import Regression

#: Only a smooth's penalty determines a direction with this share of information from the data.
NO_SHARE = 1e-12
_PURPOSE = "A test of terms"


def term_tests(fit: Results, draws: int, seed: int) -> pd.DataFrame:
    """The table of `Fit.test_terms`."""
    likelihood = fit._likelihood
    ErrorSupports.of(likelihood).check_inference(_PURPOSE)
    if not any(name in ("Intercept", "const") or "[T." in name for name in likelihood.names):
        # Without a design, only the names can show that the parameters are coefficients.
        Regression.required(likelihood, _PURPOSE)
    terms = parameter_terms(likelihood)
    distinct = list(filter(None, dict.fromkeys(terms)))
    # By marginality, a term stays while an interaction contains it.
    droppable = [t for t in distinct if not any(set(t) < set(other) for other in distinct)]
    if not droppable:
        raise ArgumentError("This model has no term to test, apart from an intercept.")
    linear_constraints(fit._estimate, _PURPOSE)
    estimate, refits = fit._refits.of_full_rank()
    stated, rows = linear_constraints(estimate, _PURPOSE), {}
    for term in counted("Testing terms", droppable):
        name, own = ":".join(term), np.eye(len(terms), len(terms) + 1)[[t == term for t in terms]]
        null = LinearConstraints.from_table(own, [f"no {name}"] * len(own), True)
        if likelihood.null_space is not None:
            null = in_kept_columns(likelihood, null)
        rows[name] = np.nan, 0, np.nan
        if (hypotheses := _hypotheses(estimate, stated, null)) is not None:
            test = run_tests(refits, hypotheses, fit._covariance_choice, draws, seed).type_a
            df = _rank(estimate, hypotheses)
            statistic = test.statistic if test._square is None else test._square / df
            rows[name] = statistic, df, test.pvalue
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["statistic", "df", "p_value"])
    if untested := list(table.index[table["df"] == 0]):
        warn(
            f"There is no test of {listing(untested)}: the constraints fix the coefficients, or"
            " keep them from being 0.",
            ConstraintWarning,
        )
    return table


def _rank(estimate: Estimate, hypotheses: Hypotheses) -> int:
    """How many of the term's coefficients the equalities leave free, and the data determine."""
    likelihood = estimate.spec.likelihood
    free = keeping(hypotheses.equalities, likelihood.basis.to_user(estimate.whitened[0]))
    spaces = free, keeping(hypotheses.contrasts, free)
    if likelihood.smoothing is None:
        return spaces[0].shape[1] - spaces[1].shape[1]
    information = likelihood.basis.hessian_to_user(likelihood.expected_information(estimate.point))
    shares = [
        np.linalg.eigvalsh(each.T @ information @ each) / estimate.dispersion for each in spaces
    ]
    return int((shares[0] > NO_SHARE).sum() - (shares[1] > NO_SHARE).sum())


def _hypotheses(
    estimate: Estimate, stated: LinearConstraints, null: LinearConstraints
) -> Hypotheses | None:
    """The test of a term against its shape. None if the constraints already decide it."""
    whitener = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    equalities = subset(stated, stated.equality)
    free = keeping(equalities, whitener)
    moves = moved_by(null, free, whitener)
    if not moves.any() or null_conflict(Hypotheses(null, stated, null)):
        return None
    own = ~moved_by(stated, keeping(null + equalities, whitener), whitener)
    is_shape = own & (stated.constant == 0) & moved_by(stated, free, whitener)
    return Hypotheses(subset(stated, is_shape), subset(stated, ~is_shape), subset(null, moves))
