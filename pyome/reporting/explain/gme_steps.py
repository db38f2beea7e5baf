"""The steps of an explanation for a fit whose errors have a support. It has no score."""

from collections.abc import Iterable, Iterator

import numpy as np

from pyome._document import Block, Formulas, Prose, Table, number
from pyome.constraints.linear import stated_label
from pyome.fitting.closed_forms import user_score
from pyome.inference.tables import bounded_errors, fitted_errors
from pyome.reporting.explain import solution
from pyome.reporting.explain.case import MOST_ROWS, Case, largest, listed


def steps(
    case: Case, model: Iterable[Block], supports: Iterable[Block]
) -> dict[str, Iterable[Block]]:
    return {
        "The model": model,
        "The supports": supports,
        "The errors' support": _error_support(case),
        "The reparameterization": _reparameterization(case),
        "The nonlinear program": _program(case),
        "The Lagrangean": _lagrangean(case),
        "The exponential form": solution.exponential_form(case),
        "The errors and the multipliers": _multipliers(case),
        "The check against Newton's method": _check(case),
    }


def _error_support(case: Case) -> Iterator[Block]:
    errors = bounded_errors(case.estimate).errors
    yield Prose(
        "The errors share %s points $v_m$, and each must lie between the first and the last."
        + " They reach 3 standard deviations of the response each way." * errors.automatic
        + " Their prior gives each point a weight $u_m$." * errors.weighted,
        len(errors.points),
    )
    count = len(errors.points)
    shown = np.linspace(0, count - 1, min(count, solution.MOST_POINTS)).round().astype(int).tolist()
    rows = [[str(m + 1), number(errors.points[m], 6), number(errors.prior[m], 6)] for m in shown]
    yield Table(["m", "v", "Weight"], rows)


def _reparameterization(case: Case) -> Iterator[Block]:
    yield Prose(
        "Write each coefficient as the mean of a distribution $p_j$ on its points, and each error"
        " as the mean of a distribution $w_i$. The unknowns are now %s and %s probabilities.",
        case.supports.used.sum(),
        fitted_errors(case.estimate).w.size,
    )
    yield Formulas(r"\theta_j = \sum_k z_{jk} \, p_{jk}, \quad e_i = \sum_m v_m \, w_{im}")


def _program(case: Case) -> Iterator[Block]:
    fit, errors = case.fit, bounded_errors(case.estimate).errors
    in_p = r"\frac{p_{jk}}{q_{jk}}" if case.supports.weighted else "p_{jk}"
    in_w = r"\frac{w_{im}}{u_m}" if errors.weighted else "w_{im}"
    yield Prose(
        "The data are the constraints. There are more unknowns than equations, so entropy chooses"
        r" $\theta$ too. That is why the estimate moves with the supports, where the root of a"
        " score does not."
    )
    yield Formulas(
        rf"H(p) = -\sum_{{jk}} p_{{jk}} \log {in_p}", rf"H(w) = -\sum_{{im}} w_{{im}} \log {in_w}"
    )
    yield Formulas(
        ("maximize", "H(p) + H(w)"),
        ("subject to", r"x_i^\top \theta + \sum_m v_m \, w_{im} = y_i"),
        r"\sum_k z_{jk} \, p_{jk} = \theta_j",
        r"\sum_k p_{jk} = 1, \quad \sum_m w_{im} = 1",
    )
    if labels := [stated_label(label) for label in fit.constraints.index]:
        yield Prose(
            r"Your constraints join them: %s. For each, $g_c$ is the left side minus the right, or"
            " the reverse for <=, and $A$ holds those that bind.",
            listed(labels),
        )
    if case.estimate.errors is None:
        yield Prose(
            "The best $w_i$ depends on the residual of its row alone. So the kernel form gives the"
            r" solver $H(w)$ as a function of $\theta$, and no $w$ or rows of data."
            ' form="algebraic" gives it the program as written here.'
        )
    yield Prose(
        "%s solved it. At the solution $H(p)$ = %s and $H(w)$ = %s.",
        fit.solver.name,
        number(fit.entropy, 6),
        number(fit.error_entropy, 6),
    )


def _lagrangean(case: Case) -> Iterator[Block]:
    in_p = r"\frac{p_{jk}}{q_{jk}}" if case.supports.weighted else "p_{jk}"
    weight = r"u_m \, " * bounded_errors(case.estimate).errors.weighted
    yield Prose("Each equality gets a multiplier, and joins the objective.")
    yield Formulas(
        r"L = H(p) + H(w) + \sum_i \lambda_i (x_i^\top \theta + \sum_m v_m \, w_{im} - y_i)",
        r"\quad + \sum_j \lambda_{0j} (1 - \sum_k p_{jk}) + \sum_i \rho_i (1 - \sum_m w_{im})",
        r"\quad + \sum_j \eta_j (\sum_k z_{jk} \, p_{jk} - \theta_j)"
        + r" + \sum_{c \in A} \nu_c \, g_c(\theta)" * case.binding,
    )
    yield Prose("At the solution, its derivative in each unknown is 0.")
    yield Formulas(
        ("in p", rf"-\log {in_p} - 1 - \lambda_{{0j}} + \eta_j \, z_{{jk}} = 0"),
        ("in w", rf"w_{{im}} = {weight}\exp(\lambda_i v_m - 1 - \rho_i)"),
        ("in θ", rf"X^\top \lambda{case.pull} = \eta"),
    )


def _multipliers(case: Case) -> Iterator[Block]:
    estimate, likelihood = case.estimate, bounded_errors(case.estimate)
    found, residuals = fitted_errors(estimate), likelihood.residuals(estimate.point)
    yield Prose(
        r"$\lambda_i$ is the price of a row: raising $y_i$ by a small $\epsilon$ costs"
        r" $\lambda_i \epsilon$ of entropy. These rows have the largest. "
        + (
            r"Each $\lambda_i$ is the one that gives $w_i$ the residual as its mean."
            if estimate.errors is None
            else "The values are the solver's."
        )
    )
    rows = [
        [likelihood.row(i), *(number(x, 6) for x in (residuals[i], found.multipliers[i]))]
        + [number(w, 6) for w in found.w[i, [0, -1]]]
        for i in np.argsort(-abs(found.multipliers), kind="stable")[:MOST_ROWS]
    ]
    yield Table(["Row", "Residual", "λ", "w, first point", "w, last point"], rows)
    yield Prose(
        r"The condition in $\theta$ says that the rows' pull on each coefficient equals that of"
        r" its support. The left side is computed from the $\lambda_i$, and $\eta$ is the solver's."
    )
    state = estimate.constraints
    left = user_score(estimate, estimate.point) + state.multipliers @ state.tangent.matrix
    if estimate.errors is not None:
        pull = likelihood.design.X.rmatvec(np.nan_to_num(found.multipliers))
        left = pull + state.multipliers @ state.tangent.matrix
    yield case.table({"Left side": left, "η, solver": estimate.eta, "η, formula": case.closed.eta})
    if len(table := case.fit.constraints):
        yield Prose(r"$\nu_c$ is the entropy gained per unit that constraint $c$ is loosened.")
        table = table.sort_values("binds", ascending=False, kind="stable")[: 2 * MOST_ROWS]
        rows = [
            [label, "yes" if binds else "no", number(nu, 6)]
            for label, _, binds, nu in table.itertuples()
        ]
        yield Table(["Constraint", "Binds", "ν, solver"], rows, text_columns=2)


def _check(case: Case) -> Iterator[Block]:
    estimate = case.estimate
    yield Prose(
        r"As a check, Newton's method maximizes $H(p) + H(w)$ in $\theta$ directly, without the"
        " solver, with $p$ and $w$ in their exponential forms."
    )
    if case.newton.point is None:
        yield Prose("%s So this check could not be made.", case.newton.reason)
    else:
        theta = case.likelihood.basis.to_user(case.newton.point)
        yield case.table({"Estimate": estimate.theta, "Newton": theta}, digits=7)
        yield Prose("The largest difference is %s.", largest(estimate.theta - theta))
    yield Prose("The certificate, which checks every fit, %s.", case.fit.certificate)
