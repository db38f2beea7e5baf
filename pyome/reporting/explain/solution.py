"""The steps of an explanation from the Lagrangean to the last check.

Each of the solver's values stands beside one that was computed without the solver: Newton's method
finds θ, and the closed forms of `fitting/closed_forms.py` give p and the multipliers from it.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pyome._document import Block, Formulas, Prose, Table, cell, number
from pyome._numerics import Floats
from pyome.constraints.linear import stated_label
from pyome.constraints.projection import independent_rows
from pyome.fitting import reference as newton
from pyome.fitting.closed_forms import user_score
from pyome.inference.tables import row_table
from pyome.likelihoods.capabilities import Explainable
from pyome.reporting.explain.case import MOST_ROWS, Case, evenly, largest, listed

#: The table of probabilities has so many parameters, unless they are named, and so many points.
MOST_DISTRIBUTIONS, MOST_POINTS = 3, 11
#: A multiplier below this fraction of the largest, in standard errors, is rounding error.
NEGLIGIBLE_MULTIPLIER = 1e-13
#: Sentences that the explanation of GME uses too.
LAGRANGEAN = (
    "To solve the program, multiply each equation by a number of its own, called its multiplier,"
    r" and add it to what is maximized. The sum is the Lagrangean $L$. Here $\lambda_{0j}$"
    r" belongs to the sum of the probabilities of parameter $j$, and $\eta_j$ to their mean."
)
SOME_CONSTRAINTS = "The table has %s of the %s constraints, binding ones first."
CERTIFICATE = (
    "Last, pyome puts the solver's answer back into the conditions of steps 5 and 6, and measures"
    " by how much it misses each. That check is called the certificate, and this fit %s it."
)


def constraints(case: Case) -> Iterator[Block]:
    """The constraints of the program, with the symbols and terms that later steps use for them."""
    labels, imposed = list(map(stated_label, case.state.tangent.labels)), case.state.imposed
    if labels:
        yield Prose("The analyst added these constraints: %s.", listed(labels, "; "))
    if len(edges := case.fit.edges):
        yield Prose(
            "The estimate is on limits that the model itself sets: %s.", listed(edges.index)
        )
    if labels or len(edges):
        binding = [*compress(labels, imposed), *edges.index]
        yield Prose(
            r"Write constraint $c$ as $g_c(\theta) \ge 0$, or as $g_c(\theta) = 0$ if it is an"
            " equality. The value of $g_c$ is its slack, and it binds if that is 0 at the solution."
            + " Sums over $c$ take only those that bind: %s." * bool(binding)
            + " None binds, so they change nothing."
            * (not binding and not case.estimate.binds.any()),
            listed(binding, "; "),
        )
    if case.estimate.others:
        yield Prose(
            r"These constraints involve more than $\theta$, and went to the solver as written: %s.",
            listed(other.label for other in case.estimate.others),
        )


def lagrangean(case: Case) -> Iterator[Block]:
    """Step 6: L, and the conditions that its derivatives give."""
    if case.penalized:
        others = r" A binding constraint has the multiplier $\nu_c / \tau$, and the gradient"
        others = (others + r" $\nabla g_c$.") * case.binding
    else:
        others = r" The vector $\lambda$ belongs to the score equation."
        others += r" $\kappa_c$ belongs to the equation $g_c = 0$." * case.binding
    yield Prose(LAGRANGEAN + others)
    terms = [
        r"\quad + \sum_j \lambda_{0j} (1 - \sum_k p_{jk})"
        r" + \sum_j \eta_j (\sum_k z_{jk} \, p_{jk} - \theta_j)"
    ]
    if case.penalized:
        head = r"L = H(p) + \frac{\ell(\theta)}{\tau}"
        terms += [r"\quad + \frac{1}{\tau} \sum_c \nu_c \, g_c(\theta)"] * case.binding
    else:
        score = (
            rf"({case.U}(\theta){case.constraint_sum})" if case.binding else rf"{case.U}(\theta)"
        )
        head = rf"L = H(p) + \lambda^\top {score}"
        terms += [r"\quad + \sum_c \kappa_c \, g_c(\theta)"] * case.binding
    yield Formulas(head, *terms)
    yield Prose("At the solution, its derivative in each unknown is 0.")
    in_p = ("in p", rf"-\log {case.relative_p} - 1 - \lambda_{{0j}} + \eta_j \, z_{{jk}} = 0")
    if case.penalized:
        yield Formulas(in_p, ("in θ", rf"U(\theta){case.constraint_sum} = \tau \eta"))
        return
    in_theta = rf"\eta + {_matrix(case)} \lambda = "
    if case.binding:
        in_theta += r"\sum_c \kappa_c \nabla g_c(\theta)"
        in_nu = r"\nabla g_c(\theta)^\top \lambda = 0 \quad \text{if } c \text{ binds}"
        yield Formulas(in_p, ("in θ", in_theta), ("in ν", in_nu))
    else:
        yield Formulas(in_p, ("in θ", in_theta + "0"))
    yield Prose(
        (
            r"$I$ holds the derivatives $-\partial U^*_j / \partial \theta_l$, in row $j$."
            if case.adjusted
            else r"The matrix $I = -\nabla U$ is the observed information: the curvature of $\ell$."
        )
        + r" $M = I - \sum_c \nu_c \nabla^2 g_c$ adds the constraints' curvature." * _curved(case)
    )


def _curved(case: Case) -> bool:
    """Whether a nonlinear constraint binds."""
    return bool((case.state.imposed & ~case.state.is_linear).any())


def _matrix(case: Case) -> str:
    """The matrix that multiplies λ. It is not symmetric for Firth's score with some links."""
    symmetric = case.estimate.spec.equations.has_objective
    return ("M" if _curved(case) else "I") + r"^\top" * (not symmetric)


def exponential_form(case: Case) -> Iterator[Block]:
    """Step 7: p ∝ w·exp(ηz), beside the solver's p."""
    supports, estimate, weighted = case.supports, case.estimate, case.supports.weighted
    term = (case.prior + "_{jk} ") * weighted + r"\exp(\eta_j z_{jk})"
    yield Prose(
        r"Solve the condition in $p$, and choose $\lambda_{0j}$ so that the probabilities add up"
        r" to 1. The hat marks the solution."
    )
    yield Formulas(
        rf"\hat p_{{jk}} = \frac{{{term}}}{{\sum_l {term.replace('jk', 'jl')}}}",
        rf"\lambda_{{0j}} = \log \sum_k {term} - 1",
    )
    source = "of the fit" if case.newton.point is None else "that Newton's method finds in step 9"
    yield Prose(
        r"So one number, $\eta_j$, shifts the probabilities until their mean is $\theta_j$. From"
        " here on, a column marked solver holds what the solver found. One marked formula is a"
        rf" check without it: it starts from the $\theta$ {source}, and uses the formulas above."
    )
    columns = {"z": supports.points} | ({case.prior: supports.prior} if weighted else {})
    columns |= {"p, solver": estimate.p, "p, formula": case.closed.p}
    shown = case.shown if case.chosen else sorted(case.leading[:MOST_DISTRIBUTIONS])
    rows = [
        ["" if k else case.names[j], str(k + 1), *(number(x[j, k], 6) for x in columns.values())]
        for j in shown
        for k in evenly(supports.used[j].sum(), MOST_POINTS)
    ]
    yield Table(["Parameter", "k", *columns], rows)
    total = supports.used.sum()
    yield Prose(
        f"The table shows {len(rows)} of the {total} probabilities. " * bool(len(rows) < total)
        + "The largest difference between the solver's probabilities and the formula's is %s.",
        largest(estimate.p - case.closed.p),
    )


def multipliers(case: Case) -> Iterator[Block]:
    """Step 8: what each multiplier means, with its two values."""
    duals, closed = case.estimate.duals, case.closed
    if case.fit.solver.recovered:
        yield Prose(
            "%s gives no multipliers: those shown as its own were recovered from its solution.",
            case.fit.solver.name,
        )
    yield Prose(
        r"A multiplier is a price. Raising $\theta_j$ by a small amount $\epsilon$ costs"
        r" $\eta_j \epsilon$ of entropy, so $\eta_j > 0$ where the estimate lies above its value"
        r" without data. If its probabilities could add up to $1 + \epsilon$, what is"
        " maximized would gain"
        r" $\lambda_{0j} \epsilon$."
    )
    yield _paired(
        case,
        {"η": (duals.expectation, closed.eta), "λ0": (duals.normalization, closed.normalization)},
    )
    yield from _penalized_score(case) if case.penalized else _score_multipliers(case)
    if len(case.fit.constraints):
        yield from _constraint_multipliers(case)


def _paired(case: Case, pairs: dict[str, tuple[Floats, Floats]]) -> Table:
    columns: dict[str, Floats] = {}
    for symbol, (solver, formula) in pairs.items():
        columns |= {f"{symbol}, solver": solver, f"{symbol}, formula": formula}
    return case.table(columns)


def _score_multipliers(case: Case) -> Iterator[Block]:
    matrix, estimate = _matrix(case), case.estimate
    yield Prose(
        r"$\lambda_j$ is the price of a score equation: if its right side were $\epsilon$ and not"
        r" 0, the entropy would fall by $\lambda_j \epsilon$. The conditions of step 6 give"
    )
    if case.binding or not estimate.has_score.all():
        yield Formulas(rf"\lambda = -Z (Z^\top {matrix} Z)^{{-1}} Z^\top \eta")
        yield Prose(
            "The columns of the matrix $Z$ are the directions in which the parameters can move"
            " and keep each binding constraint at 0"
            + ", and move no parameter whose score equation was changed"
            * (not estimate.has_score.all())
            + "."
        )
    else:
        yield Formulas(rf"\lambda = -{matrix if len(matrix) == 1 else f'({matrix})'}^{{-1}} \eta")
    # Where a constraint fixes θ_j, λ_j is 0 but for rounding.
    errors = estimate.free_errors
    both = np.array([estimate.duals.score, case.closed.score])
    both[abs(both) < NEGLIGIBLE_MULTIPLIER * errors * np.nan_to_num(abs(both) / errors).max()] = 0
    yield _paired(case, {"λ": (both[0], both[1])})


def _penalized_score(case: Case) -> Iterator[Block]:
    estimate, state = case.estimate, case.estimate.with_edges.constraints
    yield Prose(
        r"The score equation is not imposed, and the condition in $\theta$ takes its place: what a"
        r" small move gains in $\ell$, it loses in $\tau H$. The left side is computed from the"
        " data at the estimate, and the right from the solver's multiplier."
    )
    yield Formulas(rf"U(\theta){case.constraint_sum} = \tau \eta")
    left = user_score(estimate, estimate.point) + state.multipliers @ state.tangent.matrix
    yield case.table({"Left side": left, "τη": estimate.penalty * estimate.eta})


def _constraint_multipliers(case: Case) -> Iterator[Block]:
    estimate, table = case.estimate, row_table(case.estimate)
    if len(table) > len(case.fit.constraints):
        yield Prose(
            "A constraint with abs() stands for a linear one for each choice of its terms' signs,"
            " and one with fitted() for each setting of the columns that it does not name."
            " Its multiplier is the sum of theirs."
        )
    if case.state.as_written.sum() < len(case.state.as_written):
        yield Prose(
            _meaning_of_nu(case) + r" It is 0 for a constraint with slack. The formula solves"
            rf" ${case.U} + \sum_c \nu_c \nabla g_c = "
            + (r"\tau \eta" if case.penalized else "0")
            + r"$ for $\nu$."
        )
    if _dependent(case):
        yield Prose("Some binding constraints follow from others, so their prices are not unique.")
    formulas = np.append(case.closed.constraints, np.full(len(estimate.others), np.nan))
    if np.isnan(formulas).any():
        yield Prose(
            "A constraint with a dash went to the solver as written, and is no part of the score"
            r" equation. Its multiplier $\nu$ is the objective gained per unit that it is loosened."
        )
    rows = [
        [label, cell(binds), *(number(x, 6) for x in (0 if binds else slack, nu, own))]
        for (label, slack, binds, nu), own in zip(table.itertuples(), formulas, strict=True)
    ]
    if len(rows) > 2 * MOST_ROWS:
        yield Prose(SOME_CONSTRAINTS, 2 * MOST_ROWS, len(rows))
        rows = sorted(rows, key=lambda row: row[1] == "no")[: 2 * MOST_ROWS]
    yield Table(["Constraint", "Binds", "Slack", "ν, solver", "ν, formula"], rows, text_columns=2)


def _dependent(case: Case) -> bool:
    """Whether the gradients of the binding constraints are linearly dependent."""
    rows = case.estimate.gradients[case.estimate.binds] @ case.estimate.whitened[0]
    return len(independent_rows(rows)[0]) < len(rows)


def _meaning_of_nu(case: Case) -> str:
    if not case.estimate.spec.equations.has_objective:
        return (
            r"$\nu_c$ is how hard the adjusted score presses against constraint $c$. With this link"
            " it is no gain in any likelihood."
        )
    gained = Explainable.of(case.estimate.spec.equations).objective_name
    gained = r"$\ell + \tau H$" if case.penalized else gained
    return (
        r"$\nu_c$ is the price of constraint $c$: with $g_c + \epsilon$ in place of $g_c$,"
        rf" {gained} would gain $\nu_c \epsilon$."
    )


def check(case: Case) -> Iterator[Block]:
    """Step 9: the estimate beside what Newton's method finds, and beside the MLE."""
    estimate, to_user = case.estimate, case.likelihood.basis.to_user
    own = "Newton" if case.penalized or case.adjusted or not estimate.has_score.all() else "MLE"
    others = _other_maxima(case)
    maxima = {own: case.newton} | {heading: maximum for heading, _, maximum in others}
    columns: dict[str, Floats] = {"Estimate": estimate.theta}
    columns |= {key: to_user(m.point) for key, m in maxima.items() if m.point is not None}
    result = "the maximum-likelihood estimate, or MLE" if own == "MLE" else "in the column Newton"
    yield Prose(_what_newton_solves(case) + f" Its result is {result}." * (own in columns))
    yield case.table(columns, digits=7)
    if own in columns:
        yield Prose(
            f"The largest difference between the estimate and the column {own} is %s. In standard"
            " errors it is %s.",
            largest(estimate.theta - columns[own]),
            largest((estimate.theta - columns[own]) / estimate.free_errors),
        )
    else:
        yield Prose("%s So this check could not be made.", case.newton.reason)
    for heading, meaning, maximum in others:
        if maximum.point is None:
            yield Prose(f"There is no column for {meaning}. %s", maximum.reason)
        else:
            yield Prose(f"The column {heading} is {meaning}, for comparison.")
    yield Prose(CERTIFICATE, "passed" if case.fit.certificate else "failed")


def _other_maxima(case: Case) -> list[tuple[str, str, newton.ReferenceMaximum]]:
    """A heading, a meaning and a value for each MLE that is not this fit's own aim."""
    estimate, found = case.estimate, []
    adjusted = case.penalized or case.adjusted or not estimate.has_score.all()
    constrained, meaning = len(case.state.tangent) > 0, "the maximum-likelihood estimate"
    if case.smoothed:
        return []  # Without the penalty, the data need not determine a curve's coefficients.
    if adjusted and constrained and case.state.is_linear.all() and estimate.has_score.all():
        within = newton.maximum_likelihood(estimate, newton.constraint_rows(estimate))
        found.append(("MLE", f"{meaning} within the constraints", within))
    if constrained:
        found.append(
            ("Free MLE", f"{meaning} with no constraints", newton.maximum_likelihood(estimate))
        )
    elif adjusted:
        found.append(("MLE", meaning, newton.maximum_likelihood(estimate)))
    return found


def _what_newton_solves(case: Case) -> str:
    task = r"maximizes $\ell$"
    if case.penalized:
        task = r"maximizes $\ell + \tau H$, with $p$ in its exponential form"
    elif case.adjusted:
        task = f"solves the adjusted equations ${case.U} = 0$"
    words = (
        r"As a check, Newton's method works on $\theta$ directly, without the solver, by steps"
        f" that follow the slope and the curvature. It {task}"
    )
    words += (
        ", within the constraints." if len(newton.constraint_rows(case.estimate).constant) else "."
    )
    # An ℓ1 constraint is imposed by linear cutting planes, so it has no curvature.
    if case.state.curvature is not None:
        words += (
            " A nonlinear constraint counts as its tangent at the estimate if it binds, and is left"
            " out if not, so this check is local."
        )
    if not case.estimate.has_score.all():
        words += " A parameter whose score equation was changed is held at its estimate."
    if not (case.likelihood.unimodal or case.penalized):
        words += (
            " This score may have several roots, and entropy alone would choose one whatever its"
            " likelihood. So pyome starts from the highest maximum that it finds, and refuses a"
            " solution that is lower or is no maximum."
        )
    return words
