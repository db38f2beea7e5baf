"""The steps from the Lagrangean to the multipliers, each closed form beside the solver's value."""

from collections.abc import Iterator

import numpy as np

from pyome._document import Block, Formulas, Prose, Table, number
from pyome._numerics import Floats
from pyome.constraints.projection import independent_rows
from pyome.fitting import reference as newton
from pyome.fitting.closed_forms import user_score
from pyome.inference.tables import row_table
from pyome.likelihoods.capabilities import Explainable
from pyome.reporting.explain.case import MOST_ROWS, Case, largest

# The steps from the Lagrangean to the multipliers, each closed form beside the solver's value.

MOST_DISTRIBUTIONS = 3
MOST_POINTS = 11
#: A multiplier below this share of the largest, in standard errors, is rounding error.
LEFT_OF_ZERO = 1e-13


def lagrangean(case: Case) -> Iterator[Block]:
    yield Prose("Each equality gets a multiplier, and joins the objective.")
    terms = [
        r"\quad + \sum_j \lambda_{0j} (1 - \sum_k p_{jk})"
        r" + \sum_j \eta_j (\sum_k z_{jk} \, p_{jk} - \theta_j)"
    ]
    if case.penalized:
        head = r"L = H(p) + \frac{\ell(\theta)}{\tau}"
        terms += [r"\quad + \frac{1}{\tau} \sum_{c \in A} \nu_c \, g_c(\theta)"] * case.binding
    else:
        score = rf"({case.U}(\theta){case.pull})" if case.binding else rf"{case.U}(\theta)"
        head = rf"L = H(p) + \lambda^\top {score}"
        terms += [r"\quad + \sum_{c \in A} \kappa_c \, g_c(\theta)"] * case.binding
    yield Formulas(head, *terms)
    yield Prose("At the solution, its derivative in each unknown is 0.")
    share = r"\frac{p_{jk}}{w_{jk}}" if case.supports.weighted else "p_{jk}"
    in_p = ("in p", rf"-\log {share} - 1 - \lambda_{{0j}} + \eta_j \, z_{{jk}} = 0")
    if case.penalized:
        yield Formulas(in_p, ("in θ", rf"U(\theta){case.pull} = \tau \eta"))
        return
    in_theta = rf"\eta + {_matrix(case)} \lambda = "
    if case.binding:
        in_theta += r"\sum_{c \in A} \kappa_c \nabla g_c(\theta)"
        in_nu = r"\nabla g_c(\theta)^\top \lambda = 0 \quad \text{for } c \in A"
        yield Formulas(in_p, ("in θ", in_theta), ("in ν", in_nu))
    else:
        yield Formulas(in_p, ("in θ", in_theta + "0"))
    yield Prose(
        (
            r"$I$ holds the derivatives $-\partial U^*_j / \partial \theta_l$, in row $j$."
            if case.adjusted
            else r"$I = -\nabla U$ is the observed information."
        )
        + r" $M = I - \sum_c \nu_c \nabla^2 g_c$ adds the constraints' curvature." * _curved(case)
    )


def _curved(case: Case) -> bool:
    return bool((case.state.imposed & ~case.state.is_linear).any())


def _matrix(case: Case) -> str:
    """The matrix that multiplies λ. It is not symmetric for Firth's score with some links."""
    symmetric = case.estimate.spec.equations.has_objective
    return ("M" if _curved(case) else "I") + r"^\top" * (not symmetric)


def exponential_form(case: Case) -> Iterator[Block]:
    supports, estimate, weighted = case.supports, case.estimate, case.supports.weighted
    term = (case.prior + "_{jk} ") * weighted + r"\exp(\eta_j z_{jk})"
    yield Prose(r"Solve the condition in $p$, and choose $\lambda_{0j}$ so that each sum is 1.")
    yield Formulas(
        rf"\hat p_{{jk}} = \frac{{{term}}}{{\sum_l {term.replace('jk', 'jl')}}}",
        rf"\lambda_{{0j}} = \log \sum_k {term} - 1",
    )
    yield Prose(
        r"So one number, $\eta_j$, tilts the weights until their mean is $\theta_j$. The columns"
        r" headed formula start from the $\theta$ "
        + ("of the fit" if case.newton.point is None else "that Newton's method finds in step 9")
        + r", find $\eta$ from that mean, and use none of the solver's probabilities or"
        " multipliers."
    )
    columns = {"z": supports.points} | ({case.prior: supports.prior} if weighted else {})
    columns |= {"p, solver": estimate.p, "p, formula": case.closed.p}
    rows, shown = [], case.shown[: None if case.chosen else MOST_DISTRIBUTIONS]
    for j in shown:
        count = int(supports.used[j].sum())
        for k in np.linspace(0, count - 1, min(count, MOST_POINTS)).round().astype(int):
            cells = [number(column[j, k], 6) for column in columns.values()]
            rows.append(["" if k else case.names[j], str(k + 1), *cells])
    yield Table(["Parameter", "k", *columns], rows)
    total = supports.used.sum()
    yield Prose(
        f"The table shows {len(rows)} of the {total} probabilities. " * bool(len(rows) < total)
        + "The largest difference between the solver's probabilities and the formula's is %s.",
        largest(estimate.p - case.closed.p),
    )


def multipliers(case: Case) -> Iterator[Block]:
    duals, closed = case.estimate.duals, case.closed
    if case.fit.solver.recovered:
        yield Prose(
            "%s gives no multipliers: those shown as its own were recovered from its solution.",
            case.fit.solver.name,
        )
    yield Prose(
        r"A multiplier is a price. Raising $\theta_j$ by a small $\epsilon$ costs"
        r" $\eta_j \epsilon$ of entropy, so $\eta_j > 0$ where the estimate lies above its value"
        r" without data. If $p_j$ could sum to $1 + \epsilon$, the objective would gain"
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
            "The columns of $Z$ span the directions that keep each binding constraint at 0"
            + ", and move no parameter whose score row was changed" * (not estimate.has_score.all())
            + "."
        )
    else:
        yield Formulas(rf"\lambda = -{matrix if len(matrix) == 1 else f'({matrix})'}^{{-1}} \eta")
    # Where a constraint fixes θ_j, λ_j is 0 but for rounding.
    errors = estimate.free_errors
    both = np.array([estimate.duals.score, case.closed.score])
    both[abs(both) < LEFT_OF_ZERO * errors * np.nan_to_num(abs(both) / errors).max()] = 0
    yield _paired(case, {"λ": (both[0], both[1])})


def _penalized_score(case: Case) -> Iterator[Block]:
    estimate, state = case.estimate, case.estimate.with_edges.constraints
    yield Prose(
        r"There is no $\lambda$, since there is no score constraint. The condition in $\theta$"
        " takes its place: the pull of the data equals that of the entropy. The left side is"
        " computed from the data at the estimate, and the right from the solver's multiplier."
    )
    yield Formulas(rf"U(\theta){case.pull} = \tau \eta")
    left = user_score(estimate, estimate.point) + state.multipliers @ state.tangent.matrix
    yield case.table({"Left side": left, "τη": estimate.penalty * estimate.eta})


def _constraint_multipliers(case: Case) -> Iterator[Block]:
    estimate, table = case.estimate, row_table(case.estimate)
    if len(table) > len(case.fit.constraints):
        yield Prose(
            "A constraint with abs() stands for a linear row for each choice of its terms' signs."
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
            " equation. Its multiplier is the objective gained per unit that it is loosened."
        )
    rows = [
        [label, "yes" if binds else "no", *(number(x, 6) for x in (0 if binds else slack, nu, own))]
        for (label, slack, binds, nu), own in zip(table.itertuples(), formulas, strict=True)
    ]
    if len(rows) > 2 * MOST_ROWS:
        yield Prose("Of %s constraints, these come first, binding ones ahead.", len(rows))
        rows = sorted(rows, key=lambda row: row[1] == "no")[: 2 * MOST_ROWS]
    yield Table(["Constraint", "Binds", "Slack", "ν, solver", "ν, formula"], rows, text_columns=2)


def _dependent(case: Case) -> bool:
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


# The last step: the estimate beside what Newton's method finds, and beside the MLE.


def check(case: Case) -> Iterator[Block]:
    estimate, to_user = case.estimate, case.likelihood.basis.to_user
    own = "Newton" if case.penalized or case.adjusted or not estimate.has_score.all() else "MLE"
    others = _other_maxima(case)
    maxima = {own: case.newton} | {heading: maximum for heading, _, maximum in others}
    columns: dict[str, Floats] = {"Estimate": estimate.theta}
    columns |= {key: to_user(m.point) for key, m in maxima.items() if m.point is not None}
    yield Prose(_what_newton_solves(case))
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
            yield Prose(f"{heading} is {meaning}, for comparison.")
    yield Prose("The certificate, which checks every fit, %s.", case.fit.certificate)


def _other_maxima(case: Case) -> list[tuple[str, str, newton.ReferenceMaximum]]:
    """A heading, a meaning and a value for each MLE that is not this fit's own aim."""
    estimate, found = case.estimate, []
    adjusted = case.penalized or case.adjusted or not estimate.has_score.all()
    constrained, meaning = len(case.state.tangent) > 0, "the maximum-likelihood estimate"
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
        rf"As a check, Newton's method works on $\theta$ directly, without the solver. It {task}"
    )
    words += (
        ", within the constraints." if len(newton.constraint_rows(case.estimate).constant) else "."
    )
    # The sign rows of a long sum of absolute values settle its maximum, and have no curvature.
    if case.state.curvature is not None:
        words += (
            " A nonlinear constraint counts as its tangent at the estimate if it binds, and is left"
            " out if not, so this check is local."
        )
    if not case.estimate.has_score.all():
        words += " A parameter whose score row was changed is held at its estimate."
    if not (case.likelihood.unimodal or case.penalized):
        words += (
            " This score may have several roots, and entropy alone would choose one whatever its"
            " likelihood. So pyome starts from the highest peak that it finds, and refuses a"
            " solution that is lower or is no maximum."
        )
    return words
