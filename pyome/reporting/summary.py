"""The summary of a fit."""

import numpy as np
import pandas as pd

from pyome._report import Report, Table, number, p_value
from pyome.errors import PyomeError
from pyome.fitting.estimate import DUST
from pyome.inference.edges import edge_note, edge_summary
from pyome.inference.near_separation import near_separation_notes
from pyome.inference.prediction import ratio_name
from pyome.inference.results import Results
from pyome.reporting import gme_summary


def summarize(fit: Results, alpha: float, interval: str | None) -> Report:
    ends = fit.conf_int(alpha, interval)
    method = ends.attrs["method"]
    if fit._likelihood.errors is not None:
        tables = [gme_summary.coefficients(fit), *[_constraints(fit)] * bool(len(fit.constraints))]
        return Report(fit._likelihood.title, _facts(fit), tables, notes(fit))
    tables, remarks = [coefficient_rows(fit, alpha, ends)], notes(fit, method)
    if ends.attrs["unbounded"]:
        remarks.append("An end shown as inf does not exist: the likelihood never falls far enough.")
    if fit._likelihood.shows_ratios:
        tables.append(_ratios(fit, alpha, ends))
    if len(fit.constraints):
        tables.append(_constraints(fit))
    if fit._estimate.on_edge.any():
        tables.append(edge_summary(fit.edges))
    return Report(fit._estimate.spec.likelihood.title, _facts(fit), tables, remarks)


def _facts(fit: Results) -> list[tuple[str, str]]:
    estimate, solver = fit._estimate, fit.solver
    likelihood, design = estimate.spec.likelihood, estimate.spec.likelihood.design
    facts = [("Formula", design.formula)] if design.formula else []
    facts += [
        ("Method", estimate.method.label.format(tau=estimate.penalty)),
        ("Observations", f"{fit.nobs:,}"),
        *((name.capitalize(), f"{count:,}") for name, count in likelihood.counts().items()),
    ]
    if not np.isnan(fit.llf):
        facts.append(("Log-likelihood", f"{fit.llf:.4f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"))
    if not np.isnan(fit.deviance):
        facts.append(
            ("Deviance", f"{number(fit.deviance, 6)} on {fit.df_resid} degrees of freedom")
        )
    if likelihood.has_dispersion:
        facts.append(("Dispersion", f"{number(fit.scale)} (Pearson)"))
    steps = "" if solver.iterations is None else f", iterations: {solver.iterations}"
    return [
        *facts,
        ("Entropy", f"{fit.entropy:.4f}" + " (-KL from the prior)" * estimate.supports.weighted),
        *(() if likelihood.errors is None else gme_summary.facts(fit)),
        ("Solver", f"{solver.name}, {solver.status}{steps}"),
        ("Certificate", str(fit.certificate)),
    ]


def coefficient_rows(fit: Results, alpha: float, ends: pd.DataFrame) -> Table:
    letter, share = "t" if fit.use_t else "z", f"{100 * (1 - alpha):g}%"
    method = ends.attrs["method"]
    columns = [
        fit.params,
        fit.bse,
        fit._statistics(method),
        fit._pvalues(method),
        *ends.to_numpy().T,
    ]
    rows = [
        [
            name,
            number(value),
            number(error),
            number(ratio, 3),
            p_value(p),
            number(low),
            number(high),
        ]
        for name, value, error, ratio, p, low, high in zip(fit.params.index, *columns, strict=True)
    ]
    header = ["", "Estimate", "Std. error", letter, f"P>|{letter}|"]
    return Table([*header, f"{share} lower", f"{share} upper"], rows)


def _ratios(fit: Results, alpha: float, ends: pd.DataFrame) -> Table:
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([fit.params, ends]))
    rows = [[name, *map(number, row)] for name, row in zip(ends.index, ratios, strict=True)]
    name, share = ratio_name(fit._estimate).capitalize(), f"{100 * (1 - alpha):g}%"
    return Table(["", name, f"{share} lower", f"{share} upper"], rows)


def _constraints(fit: Results) -> Table:
    # A multiplier that is 0 but for rounding is measured by the largest standard error of a row.
    dust = DUST / fit._estimate.slack_errors.max(initial=1.0)
    rows = [
        [
            label,
            "yes" if binds else "no",
            number(slack * (not binds)),
            number(nu * (abs(nu) > dust)),
        ]
        for label, slack, binds, nu in fit.constraints.itertuples()
    ]
    return Table(["Constraint", "Binds", "Slack", "Multiplier"], rows, text_columns=2)


def interval_note(fit: Results, method: str) -> str:
    """Which intervals and p-values a table has, unless they are Wald's and valid."""
    binds = fit._estimate.inequality_binds
    errors = " Standard errors take the binding constraints as equalities, so they are not valid."
    if method == "constrained":
        cause = "An inequality binds, so the" if binds else "The"
        return (
            f"{cause} intervals and p-values are constrained ones, which keep their level: those of"
            f' conf_int(method="constrained").{errors * binds}'
        )
    if method == "profile":
        return "Intervals are from the profile likelihood, and so are p-values." + errors * binds
    if not binds:
        return ""
    remedy = 'For valid intervals use conf_int(method="constrained"), or --interval constrained.'
    if isinstance(fit._free_or_error, PyomeError):
        remedy = f"There are no constrained intervals. {fit._free_or_error}"
    return (
        "An inequality binds, so Wald tests and intervals are not valid: standard errors are"
        f" conditional on the active set. {remedy}"
    )


def notes(fit: Results, method: str | None = None) -> list[str]:
    """`method` is that of the intervals which the notes go with."""
    estimate, equality = fit._estimate, fit._estimate.constraints.tangent.equality
    found = [*estimate.spec.likelihood.notes(), *estimate.spec.constraints.notes]
    if fit._likelihood.errors is not None:
        return found + gme_summary.notes(fit)
    if np.isnan(fit.llf):
        found.append(
            "This fit rests on a mean and a variance alone, so it has no likelihood or AIC."
        )
    if estimate.separation:
        found.append(f"{estimate.separation} The penalized fit stands in.")
    found += near_separation_notes(fit._covariance)
    if estimate.spec.chooses_penalty and not estimate.penalty:
        found.append(
            'penalty="auto" had no effect, since this fit is not penalized. To shrink the slopes,'
            ' use method="penalized" with it.'
        )
    if estimate.penalty:
        found.append(
            "Penalized estimates depend on the supports and on tau. Standard errors come from the"
            " penalized curvature."
            if estimate.tuning is None
            else "tau was chosen from the data. Standard errors are posterior ones: they allow for"
            " the shrinkage, and for the choice of tau."
        )
        if estimate.tuning and (given := list(fit.params.index[~estimate.supports.automatic])):
            found.append(
                f"tau also draws {', '.join(given[:10])}{' and others' * (len(given) > 10)} to the"
                " middle of the support that you gave, and a narrow one shrinks hard. To bound a"
                " coefficient without that, use a constraint."
            )
        if near := list(fit.params.index[estimate.supports.near_an_end(estimate.theta, 0.01)]):
            found.append(f"Near an end of its support, which may decide it: {', '.join(near)}.")
    if estimate.on_edge.any():
        robust = fit.cov_type != "nonrobust"
        found.append(estimate.spec.likelihood.edge_meaning or edge_note(estimate, robust))
    if estimate.with_edges.binds.any():
        gain = "quasi-likelihood" if np.isnan(fit.llf) else "log-likelihood"
        found.append(f"A multiplier is the {gain} gained per unit its constraint is loosened.")
    if estimate.others or estimate.constraints.as_written.any():
        found.append(
            "Constraints on p, or on a parameter with no score row, went to the solver as written:"
            " their multipliers are in units of the objective."
        )
    method = fit._method(method)
    found += filter(None, [interval_note(fit, method)])
    if method == "constrained" and fit._free.diverges:
        found.append(fit._free.note())
    if estimate.inequality_binds:
        if estimate.constraints.is_linear.all():
            found.append("test_constraints() gives valid tests of the constraints themselves.")
    elif equality.any():
        found.append("Standard errors are those of the model reparameterized by the equalities.")
    if not estimate.scored.all():
        names = ", ".join(fit.params.index[~estimate.scored])
        found.append(
            f"The score row was changed or deactivated for {names}. That is no maximum-likelihood"
            " estimate, and standard errors treat it as fixed."
        )
    found += fit._covariance.notes() + fit._standard_error_warnings
    if fit.solver.recovered:
        found.append(f"{fit.solver.name} gives no duals: they were recovered from the KKT system.")
    return found
