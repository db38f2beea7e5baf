"""The steps of an explanation that differ for generalized maximum entropy, which has no score.

GME maximizes H(p) + H(w) subject to y = Xθ + Vw and θ = Zp (Golan, Judge and Miller 1996).
"""

from collections.abc import Iterator

import numpy as np

from pyome._document import Block, Formulas, Prose, Table, cell, number
from pyome.fitting.closed_forms import user_score
from pyome.inference.tables import bounded_errors, fitted_errors
from pyome.reporting.explain import solution
from pyome.reporting.explain.case import MOST_ROWS, Case, evenly, largest

TITLE = "How generalized maximum entropy (GME) fits a regression, step by step"
IDEA = (
    "Generalized maximum entropy (GME) fits a regression with no assumed distribution for its"
    " errors. It writes each coefficient, and each observation's error, as a weighted mean of a"
    " few fixed points. Many choices of weights reproduce the data exactly, and a solver finds"
    " the most even one. Entropy is the measure of evenness. So the estimates depend on the"
    " points that were chosen, as well as on the data."
)


def steps(
    case: Case, model: Iterator[Block], supports: Iterator[Block]
) -> dict[str, Iterator[Block]]:
    """The nine steps by their headings. The first two are written as for any other model."""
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
        "The errors share %s points $v_m$. Each error must lie between the first and the last."
        + " They reach 3 standard deviations of the response each way." * errors.automatic
        + " Their prior gives each point a weight $u_m$." * errors.weighted,
        len(errors.points),
    )
    shown = evenly(len(errors.points), solution.MOST_POINTS)
    columns = {"v": errors.points} | ({"u": errors.prior} if errors.weighted else {})
    rows = [[str(m + 1), *(number(x[m], 6) for x in columns.values())] for m in shown]
    yield Table(["m", *columns], rows)


def _reparameterization(case: Case) -> Iterator[Block]:
    yield Prose(
        "Give each point of a coefficient a probability $p_{jk}$, and each point of error $i$ a"
        " probability $w_{im}$. Write every coefficient and every error as the mean of its points."
        " The unknowns are now %s probabilities $p$ and %s probabilities $w$.",
        case.supports.used.sum(),
        fitted_errors(case.estimate).w.size,
    )
    yield Formulas(r"\theta_j = \sum_k z_{jk} \, p_{jk}, \quad e_i = \sum_m v_m \, w_{im}")


def _program(case: Case) -> Iterator[Block]:
    fit, errors = case.fit, bounded_errors(case.estimate).errors
    in_w = r"\frac{w_{im}}{u_m}" if errors.weighted else "w_{im}"
    yield Prose(
        "The entropy $H$ is largest where all points are equally likely, or where they follow the"
        " prior if there is one. Each observation is an equation that the solver must meet. There"
        r" are more unknowns than equations, so entropy chooses $\theta$ too. That is why the"
        " estimate moves with the supports."
    )
    yield Formulas(
        rf"H(p) = -\sum_{{jk}} p_{{jk}} \log {case.relative_p}",
        rf"H(w) = -\sum_{{im}} w_{{im}} \log {in_w}",
    )
    yield Formulas(
        ("maximize", "H(p) + H(w)"),
        ("subject to", r"x_i^\top \theta + \sum_m v_m \, w_{im} = y_i"),
        r"\sum_k z_{jk} \, p_{jk} = \theta_j",
        r"\sum_k p_{jk} = 1, \quad \sum_m w_{im} = 1",
    )
    yield from solution.constraints(case)
    yield Prose(
        "A problem of this kind is called a nonlinear program. The solver %s solved it"
        + r", in a shorter form in which each $w_i$ is computed from $\theta$"
        * (case.estimate.errors is None)
        + ". At the solution $H(p)$ = %s and $H(w)$ = %s.",
        fit.solver.name,
        number(fit.entropy, 6),
        number(fit.error_entropy, 6),
    )


def _lagrangean(case: Case) -> Iterator[Block]:
    weight = r"u_m \, " * bounded_errors(case.estimate).errors.weighted
    yield Prose(
        solution.LAGRANGEAN
        + r" $\lambda_i$ belongs to the equation of observation $i$, and $\rho_i$ to the sum of its"
        + r" probabilities."
        + r" $\nu_c$ belongs to a binding constraint, whose gradient is $\nabla g_c$."
        * case.binding
    )
    yield Formulas(
        r"L = H(p) + H(w) + \sum_i \lambda_i (x_i^\top \theta + \sum_m v_m \, w_{im} - y_i)",
        r"\quad + \sum_j \lambda_{0j} (1 - \sum_k p_{jk}) + \sum_i \rho_i (1 - \sum_m w_{im})",
        r"\quad + \sum_j \eta_j (\sum_k z_{jk} \, p_{jk} - \theta_j)"
        + r" + \sum_c \nu_c \, g_c(\theta)" * case.binding,
    )
    yield Prose("At the solution, its derivative in each unknown is 0.")
    yield Formulas(
        ("in p", rf"-\log {case.relative_p} - 1 - \lambda_{{0j}} + \eta_j \, z_{{jk}} = 0"),
        ("in w", rf"w_{{im}} = {weight}\exp(\lambda_i v_m - 1 - \rho_i)"),
        ("in θ", rf"\sum_i \lambda_i x_i{case.constraint_sum} = \eta"),
    )


def _multipliers(case: Case) -> Iterator[Block]:
    estimate, likelihood = case.estimate, bounded_errors(case.estimate)
    found, residuals = fitted_errors(estimate), likelihood.residuals(estimate.point)
    yield Prose(
        r"$\lambda_i$ is the price of an observation: raising $y_i$ by a small $\epsilon$ costs"
        r" $\lambda_i \epsilon$ of entropy. The table has the %s observations with the largest in"
        " size, of %s. A residual is the fitted error $e_i$, and the last two columns are its"
        " probabilities on the first and the last point. "
        + (
            r"Each $\lambda_i$ is the one that gives $w_i$ the residual as its mean."
            if estimate.errors is None
            else "The values are the solver's."
        ),
        min(MOST_ROWS, len(residuals)),
        len(residuals),
    )
    rows = [
        [likelihood.row(i), *(number(x, 6) for x in (residuals[i], found.multipliers[i]))]
        + [number(w, 6) for w in found.w[i, [0, -1]]]
        for i in np.argsort(-abs(found.multipliers), kind="stable")[:MOST_ROWS]
    ]
    yield Table(["Observation", "Residual", "λ", "First w", "Last w"], rows)
    yield Prose(
        r"The condition in $\theta$ says that what a move of a coefficient gains in $H(w)$, it"
        r" loses in $H(p)$. Its left side is computed from the $\lambda_i$, and should equal"
        r" $\eta$."
    )
    state = estimate.constraints
    if estimate.errors is None:
        left = user_score(estimate, estimate.point)
    else:
        left = likelihood.design.X.rmatvec(np.nan_to_num(found.multipliers))
    left = left + state.multipliers @ state.tangent.matrix
    yield case.table({"Left side": left, "η, solver": estimate.eta, "η, formula": case.closed.eta})
    if len(table := case.fit.constraints):
        yield Prose(r"$\nu_c$ is the entropy gained per unit that constraint $c$ is loosened.")
        if len(table) > 2 * MOST_ROWS:
            yield Prose(solution.SOME_CONSTRAINTS, 2 * MOST_ROWS, len(table))
        table = table.sort_values("binds", ascending=False, kind="stable")[: 2 * MOST_ROWS]
        rows = [[label, cell(binds), number(nu, 6)] for label, _, binds, nu in table.itertuples()]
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
    yield Prose(solution.CERTIFICATE, "passed" if case.fit.certificate else "failed")
