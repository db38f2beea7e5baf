"""The summary of a fit: its facts, its tables, and the notes that say how to read them.

A GME fit has no likelihood and no standard errors, so it has a table and notes of its own.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyome._document import Report, Table, cell, number, p_value
from pyome.analysis.groups import group_notes, variance_table
from pyome.errors import PyomeError
from pyome.fitting.estimate import DUST
from pyome.inference.predict.means import ratio_name
from pyome.inference.results import Results
from pyome.inference.smooths import smooth_lines, smooth_notes
from pyome.inference.tables import bounded_errors, edge_note, edge_summary, near_separation_notes
from pyome.likelihoods.capabilities import ErrorSupports, Reporting, RestrictedDomain

#: Within this fraction of the width from an end of its support, a value is reported as near it.
NEAR_AN_END = 0.01
#: An error support with more points is described by its ends.
MOST_POINTS_LISTED = 7
#: A prior mean within this fraction of the support's width from 0 is not worth a note.
NEGLIGIBLE_PRIOR_MEAN = 1e-9


def summarize(fit: Results, alpha: float, interval: str | None) -> Report:
    """The page of `Fit.summary`."""
    ends = fit.conf_int(alpha, interval)
    method = ends.attrs["method"]
    if isinstance(fit._likelihood, ErrorSupports):
        tables = [_gme_coefficients(fit), *[_constraints(fit)] * bool(len(fit.constraints))]
        return Report(fit._likelihood.title, _facts(fit), tables, notes(fit))
    tables, remarks = [coefficient_rows(fit, alpha, ends)], notes(fit, method)
    if ends.attrs["unbounded"]:
        remarks.append("An end shown as inf does not exist: the likelihood never falls far enough.")
    if (df := fit._covariance_of(method).coefficient_df) is not None:
        tables = [_with_df(fit, tables[0], df), variance_table(fit)]
    if Reporting.of(fit._likelihood).shows_ratios:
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
        ("Method", estimate.method_label),
        ("Observations", f"{fit.nobs:,}"),
        *(
            (name.capitalize(), f"{count:,}")
            for name, count in Reporting.of(likelihood).counts().items()
        ),
    ]
    if not np.isnan(fit.llf):
        facts.append(("Log-likelihood", f"{fit.llf:.4f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"))
    if not np.isnan(fit.deviance):
        facts.append(
            (
                "Deviance",
                f"{number(fit.deviance, 6)} on {round(fit.df_resid, 2)} degrees of freedom",
            )
        )
    if likelihood.has_dispersion:
        facts.append(("Dispersion", f"{number(fit.scale)} (Pearson)"))
    steps = "" if solver.iterations is None else f", iterations: {solver.iterations}"
    return [
        *facts,
        ("Entropy", f"{fit.entropy:.4f}" + " (-KL from the prior)" * estimate.supports.weighted),
        *(() if not isinstance(likelihood, ErrorSupports) else _gme_facts(fit)),
        ("Solver", f"{solver.name}, {solver.status}{steps}"),
        ("Certificate", str(fit.certificate)),
    ]


def coefficient_rows(fit: Results, alpha: float, ends: pd.DataFrame) -> Table:
    """Each estimate with its standard error, its test and the interval `ends`."""
    letter, level = "t" if fit.use_t else "z", f"{100 * (1 - alpha):g}%"
    method = ends.attrs["method"]
    columns = {
        "": fit.params.index,
        "Estimate": map(number, fit.params),
        "Std. error": map(number, fit.bse),
        letter: (number(statistic, 3) for statistic in fit._statistics(method)),
        f"P>|{letter}|": map(p_value, fit._pvalues(method)),
        f"{level} lower": map(number, ends["lower"]),
        f"{level} upper": map(number, ends["upper"]),
    }
    lines, rows = smooth_lines(fit._covariance, len(columns)), zip(*columns.values(), strict=True)
    return Table(list(columns), [new for row in rows for new in lines.get(row[0], [list(row)])])


def _with_df(fit: Results, table: Table, df: Any) -> Table:
    """A mixed model's table, in which each test has its own degrees of freedom."""
    cells = ["df", *np.where(fit._covariance.is_variance, "", [f"{each:.1f}" for each in df])]
    lines = zip([table.header, *table.rows], cells, strict=True)
    header, *rows = ([*row[:3], str(own), *row[3:]] for row, own in lines)
    return Table(header, rows)


def _ratios(fit: Results, alpha: float, ends: pd.DataFrame) -> Table:
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([fit.params, ends]))
    rows = [[name, *map(number, row)] for name, row in zip(ends.index, ratios, strict=True)]
    splines = smooth_lines(fit._covariance, 0)
    rows = [row for row in rows if row[0] not in splines]
    name, share = ratio_name(fit._estimate).capitalize(), f"{100 * (1 - alpha):g}%"
    return Table(["", name, f"{share} lower", f"{share} upper"], rows)


def _constraints(fit: Results) -> Table:
    # A multiplier is shown as 0 if it is rounding error, on the scale of the slacks' errors.
    rounding = DUST / fit._estimate.slack_errors.max(initial=1.0)
    rows = [
        [label, cell(binds), number(slack * (not binds)), number(nu * (abs(nu) > rounding))]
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
    """The sentences below a summary. `method` is that of the intervals which they go with."""
    is_gme = isinstance(fit._likelihood, ErrorSupports)
    found = [*fit._likelihood.notes(), *fit._estimate.spec.constraints.notes]
    found += _gme_notes(fit) if is_gme else _likelihood_notes(fit, method)
    if fit.solver.recovered:
        found.append(f"{fit.solver.name} gives no duals: they were recovered from the KKT system.")
    return found


def _near_an_end(fit: Results) -> list[str]:
    near = fit.params.index[fit._estimate.supports.near_an_end(fit._estimate.theta, NEAR_AN_END)]
    note = f"Near an end of its support, which may decide it: {', '.join(near)}."
    return [note] if near.size else []


def _likelihood_notes(fit: Results, method: str | None) -> list[str]:
    estimate, equality = fit._estimate, fit._estimate.constraints.tangent.equality
    found = []
    if np.isnan(fit.llf):
        found.append(
            "This fit rests on a mean and a variance alone, so it has no likelihood or AIC."
        )
    if estimate.separation:
        found.append(f"{estimate.separation} The penalized fit stands in.")
    found += smooth_notes(fit._covariance) + near_separation_notes(fit._covariance)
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
        found += _near_an_end(fit)
    if estimate.on_edge.any():
        robust = fit.cov_type != "nonrobust"
        found.append(
            RestrictedDomain.of(estimate.spec.likelihood).edge_meaning
            or edge_note(estimate, robust)
        )
    if estimate.with_edges.binds.any():
        gain = "quasi-likelihood" if np.isnan(fit.llf) else "log-likelihood"
        gain = gain if fit._likelihood.smoothing is None else f"penalized {gain}"
        found.append(f"A multiplier is the {gain} gained per unit its constraint is loosened.")
    if estimate.others or estimate.constraints.as_written.any():
        found.append(
            "Constraints on p, or on a parameter with no score row, went to the solver as written:"
            " their multipliers are in units of the objective."
        )
    method = fit._method(method)
    found += filter(None, [interval_note(fit, method)])
    if fit._covariance.is_variance.any():
        found += group_notes(fit, method)
    if method == "constrained" and fit._free.diverges:
        found.append(fit._free.note())
    if estimate.inequality_binds:
        if estimate.constraints.is_linear.all():
            found.append("test_constraints() gives valid tests of the constraints themselves.")
    elif equality.any():
        found.append("Standard errors are those of the model reparameterized by the equalities.")
    if not estimate.has_score.all():
        names = ", ".join(fit.params.index[~estimate.has_score])
        found.append(
            f"The score row was changed or deactivated for {names}. That is no maximum-likelihood"
            " estimate, and standard errors treat it as fixed."
        )
    found += fit._covariance.notes() + fit._standard_error_warnings
    return found


def _gme_facts(fit: Results) -> list[tuple[str, str]]:
    errors, entropy = bounded_errors(fit._estimate).errors, fit.normalized_entropy
    points = [f"{point:.5g}" for point in errors.points]
    if len(points) > MOST_POINTS_LISTED:
        points = [f"{len(points)} points from {points[0]} to {points[-1]}"]
    origin = " (3 standard deviations of the response)" * errors.automatic
    return [
        ("Error entropy", f"{fit.error_entropy:.4f}" + " (-KL from the prior)" * errors.weighted),
        ("Normalized entropy", f"{entropy.signal:.4f} coefficients, {entropy.noise:.4f} errors"),
        ("Error support", ", ".join(points) + origin),
    ]


def _gme_coefficients(fit: Results) -> Table:
    supports, entropy = fit._estimate.supports, fit.normalized_entropy.parameters
    centre = supports.shown_prior_mean()
    columns = np.column_stack([fit.params, centre, supports.low, supports.high])
    rows = [
        [name, *map(number, values), f"{entropy[name]:.4f}"]
        for name, values in zip(supports.names, columns, strict=True)
    ]
    return Table(["", "Estimate", "Prior mean", "Support from", "to", "Norm. entropy"], rows)


def _gme_notes(fit: Results) -> list[str]:
    estimate, likelihood = fit._estimate, bounded_errors(fit._estimate)
    errors, supports = likelihood.errors, estimate.supports
    found = [
        "GME estimates depend on the supports of the coefficients and of the errors, and are drawn"
        " towards the prior means. Report the supports with them.",
        "There are no standard errors, intervals or tests: the supports bias the estimates by an"
        " unknown amount. There is no likelihood or AIC either.",
    ]
    if supports.automatic.any():
        found.append("Supports that you did not give were sized from the data.")
    if errors.weighted or supports.weighted:
        found.append("With a prior, the method is also called generalized cross entropy.")
    if likelihood.dependence is not None:
        rank, size = len(likelihood.dependence.kept), len(supports.names)
        found.append(
            f"The data determine only {rank} combinations of the {size} coefficients. The supports"
            " and any constraints decide the rest."
        )
    if abs(mean := errors.prior @ errors.points) > NEGLIGIBLE_PRIOR_MEAN * errors.width:
        found.append(f"The errors' prior mean is {mean:.4g}, not 0. Predictions leave it out.")
    found += _near_an_end(fit)
    extreme = np.flatnonzero(errors.excess(likelihood.residuals(estimate.point)) > -NEAR_AN_END)
    if extreme.size:
        found.append(
            f"Residuals near an end of the error support: {extreme.size}, the first in"
            f" {likelihood.row(int(extreme[0]))}. Such rows can decide the whole fit. Compare it"
            " with one that has a wider error_support."
        )
    if estimate.binds.any():
        found.append("A multiplier is the entropy gained per unit its constraint is loosened.")
    if estimate.edited:
        found.append("The model was edited after it was compiled.")
    return found


def gme_record(fit: Results) -> dict[str, Any]:
    """The keys that GME adds to the JSON. Lists follow the order of the fitted observations."""
    errors, entropy = bounded_errors(fit._estimate).errors, fit.normalized_entropy
    rows = fit.multipliers.rows
    assert rows is not None
    return {
        "errors": {
            "support": errors.points.tolist(),
            "prior": errors.prior.tolist(),
            "entropy": fit.error_entropy,
            "rows": list(map(str, rows.index)),
            "probabilities": fit.error_probabilities.to_numpy().tolist(),
            "multipliers": rows.tolist(),
        },
        "normalized_entropy": {
            "signal": entropy.signal,
            "noise": entropy.noise,
            "parameters": entropy.parameters.to_dict(),
        },
    }
