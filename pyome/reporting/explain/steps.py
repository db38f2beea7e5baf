"""`explain`, and its steps from the likelihood to the program that is solved.

The reader is a student who has never seen the method, and who may have only the page. So each
symbol is defined where it first appears and keeps one meaning, and no sentence names a Python
argument. The later steps are in `solution.py`, and those that differ for GME in `gme_steps.py`.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from pyome._document import Block, Formulas, Prose, TextBlock, formula_number, number
from pyome.fitting.closed_forms import user_score
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import Explainable
from pyome.reporting.explain import gme_steps, solution
from pyome.reporting.explain.case import Case, listed
from pyome.reporting.explain.document import Explanation, figures
from pyome.reporting.explain.sliders.section import sliders
from pyome.reporting.paper import Labels

TITLE = "How maximum entropy fits a model, step by step"
IDEA = (
    "A maximum-likelihood estimate solves one equation for each parameter: the slope of the"
    " log-likelihood must be 0. The maximum-entropy score method solves these equations in another"
    " way. It writes each parameter as a weighted mean of a few fixed points, and asks a solver for"
    " the most even weights whose means meet the equations. Entropy is the measure of evenness. A"
    " problem in this form can also take constraints, such as an order among the parameters."
)


def explain(fit: Results, names: Iterable[str] | None) -> Explanation:
    """The explanation of `Fit.explain`. Its sliders and plots are made only for the HTML page."""
    with fit._estimate.spec.likelihood.one_thread():
        case = Case(fit, names)
        written = Explainable.of(case.likelihood).formulas(case.estimate.dispersion, case.shown)
        model = _model(case, written.likelihood)
        steps = {
            "The likelihood": model,
            "The score": _score(case, written.score),
            "The supports": _supports(case),
            "The reparameterization": _reparameterization(case),
            "The nonlinear program": _program(case),
            "The Lagrangean": solution.lagrangean(case),
            "The exponential form": solution.exponential_form(case),
            "The multipliers": solution.multipliers(case),
            "The check against maximum likelihood": solution.check(case),
        }
        if case.is_gme:
            steps = gme_steps.steps(case, model, _supports(case))
        return Explanation(
            gme_steps.TITLE if case.is_gme else TITLE,
            list(_introduction(case)),
            [(heading, list(blocks)) for heading, blocks in steps.items()],
            partial(figures, fit, case.shown, leading=case.leading),
            partial(sliders, case),
        )


def _introduction(case: Case) -> Iterator[Block]:
    yield Prose(gme_steps.IDEA if case.is_gme else IDEA)
    variant = ""
    if case.penalized and not case.is_gme:
        variant = " This fit is penalized: it trades likelihood for entropy, as step 5 shows."
    elif case.smoothed:
        variant = " This fit adjusts the equations to keep its curves smooth, as step 2 shows."
    elif case.adjusted:
        variant = " This fit adjusts the equations to reduce bias, as step 2 shows."
    yield Prose(
        f"The steps below follow one fit with its own numbers: %s.{variant} A number such"
        r" as 2e-07 stands for $2 \times 10^{-7}$.",
        case.likelihood.title,
    )
    if others := [name for j, name in enumerate(case.names) if j not in case.shown]:
        yield Prose(
            "Tables show %s of the %s parameters"
            + ("." if case.chosen else ", and leave out %s.")
            + " Where a largest difference is given, it is over all the parameters.",
            len(case.shown),
            len(case.names),
            listed(others),
        )
    if case.estimate.edited:
        yield Prose(
            "This model was edited after it was compiled. The formulas, and the columns computed"
            " from them, are those of the model as pyome builds it. The solver's columns are those"
            " of the edited model. Where the two differ, the difference is the effect of the edits."
        )


def _model(case: Case, formulas: list[TextBlock]) -> Iterator[Block]:
    yield Prose(
        r"The vector $\theta$ holds the parameters, and $\theta_j$ is number $j$ of them."
        + (
            " Observation $i$ has the response $y_i$ and the predictors $x_i$."
            if case.is_gme
            else r" The log-likelihood $\ell(\theta)$ measures how well they account for the data."
        )
    )
    yield from formulas
    yield from (Prose("%s", note) for note in case.likelihood.notes())
    labels = Labels(case.fit)
    for name in [case.names[j] for j in case.shown if labels.reference_before(case.names[j])][:1]:
        yield Prose(
            "A name with T. in brackets compares one level of a factor with the factor's reference"
            " level, which has no parameter of its own. So %s compares (%s) with (%s).",
            name,
            labels.of(name),
            labels.reference_before(name),
        )


def _score(case: Case, formulas: list[TextBlock]) -> Iterator[Block]:
    yield Prose(
        r"The score $U$ is the gradient of $\ell$: its slope in each parameter. At a maximum that"
        " no constraint holds back, every slope is 0. So $U = 0$ is called the score equation."
    )
    yield from formulas
    yield from Explainable.of(case.estimate.spec.equations).adjustment_text()
    if case.estimate.separation:
        yield Prose(
            r"Here that equation has no solution, because the data are separated: $\ell$ creeps up"
            " towards a limit as an estimate grows without end. %s So step 5 solves a penalized"
            " problem instead.",
            case.estimate.separation,
        )


def _supports(case: Case) -> Iterator[Block]:
    supports = case.supports
    yield Prose(
        r"Each parameter $\theta_j$ gets $K$ fixed points $z_{jk}$, numbered by $k$. They are"
        " called its support, and the parameter must lie between the first and the last."
        + f" A prior gives each point a weight ${case.prior}_{{jk}}$, before any data are seen."
        * supports.weighted
    )
    chosen_by = ["pyome" if automatic else "analyst" for automatic in supports.automatic]
    counts = [str(count) for count in supports.used.sum(axis=1)]
    yield case.table(
        {"K": counts, "First": supports.low, "Last": supports.high, "Chosen by": chosen_by}
    )


def _reparameterization(case: Case) -> Iterator[Block]:
    supports, estimate = case.supports, case.estimate
    yield Prose(
        "Give each point a probability $p_{jk}$, and write the parameter as the mean of its points."
        " The unknowns are now %s probabilities.",
        supports.used.sum(),
    )
    yield Formulas(r"\theta_j = \sum_k z_{jk} \, p_{jk}", r"p_{jk} \ge 0, \quad \sum_k p_{jk} = 1")
    centre = supports.shown_prior_mean()
    score = user_score(estimate, case.likelihood.basis.to_working(centre))
    without_data = "be the prior" if supports.weighted else "be the same for all points"
    reading = (
        "Each entry of the score belongs to one parameter, with the others held still. Its sign"
        " need not show which way that estimate ends up, since the parameters move together."
        if np.isfinite(score).all()
        else "A dash means that the likelihood is not defined there."
    )
    yield Prose(
        rf"Without data, $p$ would {without_data}. The table gives the $\theta$ that results, the"
        rf" score ${case.U}$ there, and the final estimate. {reading}"
    )
    yield case.table({"θ without data": centre, "Score there": score, "Estimate": estimate.theta})


def _program(case: Case) -> Iterator[Block]:
    yield Prose(
        "With a prior, the entropy $H$ is minus the Kullback-Leibler divergence from it. It is"
        " largest where $p$ equals the prior."
        if case.supports.weighted
        else "$H$ is Shannon's entropy. It is largest where all points are equally likely."
    )
    yield Formulas(rf"H(p) = -\sum_{{jk}} p_{{jk}} \log {case.relative_p}")
    yield from solution.constraints(case)
    objective, conditions = "H(p)", [r"\sum_k z_{jk} \, p_{jk} = \theta_j"]
    if case.penalized:
        objective += r" + \frac{\ell(\theta)}{\tau}"
        yield from _penalty(case)
    else:
        conditions.append(rf"{case.U}(\theta){case.constraint_sum} = 0")
        yield from _score_equation(case)
    if case.binding:
        conditions.append(r"g_c(\theta) = 0 \quad \text{if } c \text{ binds}")
    if not case.state.tangent.equality.all():
        conditions.append(r"g_c(\theta) \ge 0 \quad \text{for each inequality}")
    yield Formulas(("maximize", objective), ("subject to", r"\sum_k p_{jk} = 1"), *conditions)
    has_llf = not np.isnan(case.fit.llf)
    yield Prose(
        "A problem of this kind is called a nonlinear program. The solver %s solved it. At the"
        f" solution $H$ = %s, and the {'log-likelihood' if has_llf else 'deviance'} is %s.",
        case.fit.solver.name,
        number(case.fit.entropy, 6),
        number(case.fit.llf if has_llf else case.fit.deviance, 6),
    )


def _penalty(case: Case) -> Iterator[Block]:
    yield Prose(
        "The penalized problem does not impose the score equation. It weighs the likelihood against"
        rf" the entropy, by the penalty $\tau = {formula_number(case.estimate.penalty)}$. So the"
        r" supports and any prior move $\theta$, and the more so the larger $\tau$ is."
    )
    if case.estimate.tuning is not None:
        yield Prose(
            r"$\tau$ was chosen from the data, with $\exp(\tau H)$ as a prior on the slopes. The"
            " support of any other parameter was centred on its estimate, so that the entropy does"
            " not move it."
        )


def _score_equation(case: Case) -> Iterator[Block]:
    if case.binding:
        yield Prose(
            rf"A binding constraint cannot simply be added to ${case.U} = 0$, since that equation"
            r" leaves $\theta$ no freedom. So the score equation gains a term for each: its"
            r" gradient $\nabla g_c$, times a new unknown $\nu_c$. For an inequality,"
            r" $\nu_c \ge 0$."
        )
    yield Prose(
        r"The solver must meet the score equation. It fixes $\theta$, and entropy only chooses"
        " among the $p$ that have that mean. So the supports and any prior change $p$, and not"
        " the estimate."
        if case.estimate.has_score.all()
        else "The score equation was changed or deactivated for %s, so the likelihood alone does"
        " not fix that estimate. For the other parameters it holds as written here.",
        listed(case.names[j] for j in np.flatnonzero(~case.estimate.has_score)),
    )
