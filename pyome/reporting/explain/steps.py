"""The steps of an explanation, from the likelihood to the program that is solved."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from pyome._document import Block, Formulas, Prose, formula_number, number
from pyome.constraints.linear import stated_label
from pyome.fitting.closed_forms import user_score
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, Explainable
from pyome.reporting.explain import gme_steps, solution
from pyome.reporting.explain.case import Case, listed
from pyome.reporting.explain.document import Explanation, figures
from pyome.reporting.explain.sliders.section import sliders
from pyome.reporting.explain.solution import check


def explain(fit: Results, names: Iterable[str] | None) -> Explanation:
    with fit._estimate.spec.likelihood.one_thread():
        return _explanation(Case(fit, names))


def _explanation(case: Case) -> Explanation:
    fit = case.fit
    written = Explainable.of(case.likelihood).formulas(case.estimate.dispersion, case.shown)
    notes = [Prose("%s", note) for note in case.likelihood.notes()]
    steps: dict[str, Iterable[Block]] = {
        "The likelihood": list(written.likelihood) + notes,
        "The score": _score(case, list(written.score)),
        "The supports": _supports(case),
        "The reparameterization": _reparameterization(case),
        "The nonlinear program": _program(case),
        "The Lagrangean": solution.lagrangean(case),
        "The exponential form": solution.exponential_form(case),
        "The multipliers": solution.multipliers(case),
        "The check against maximum likelihood": check(case),
    }
    title = f"{case.likelihood.title}: the {case.estimate.method.word} fit, step by step"
    if isinstance(case.likelihood, ErrorSupports):
        title = f"{case.likelihood.title}, step by step"
        steps = gme_steps.steps(case, steps["The likelihood"], steps["The supports"])
    return Explanation(
        title,
        list(_introduction(case)),
        [(heading, list(blocks)) for heading, blocks in steps.items()],
        partial(figures, fit, case.shown),
        partial(sliders, case),
    )


def _introduction(case: Case) -> Iterator[Block]:
    if len(case.shown) < len(case.names):
        yield Prose(
            "Tables show %s of the %s parameters. A largest difference is over all of them."
            + " Name others with explain(names=[...]) or --show." * (not case.chosen),
            len(case.shown),
            len(case.names),
        )
    if case.estimate.edited:
        yield Prose(
            "This model was edited after it was compiled. The formulas, and the columns computed"
            " from them, are those of the model as pyome builds it. The solver's columns are those"
            " of the edited model. Where the two differ, the difference is the effect of the edits."
        )


def _score(case: Case, formulas: list[Block]) -> Iterator[Block]:
    yield Prose(r"The score $U$ is the gradient of $\ell$. At a free maximum it is 0.")
    yield from formulas
    yield from list(Explainable.of(case.estimate.spec.equations).adjustment_text())
    if case.estimate.separation:
        yield Prose(
            "Here the score has no root. %s The penalized problem stands in.",
            case.estimate.separation,
        )


def _supports(case: Case) -> Iterator[Block]:
    supports = case.supports
    yield Prose(
        r"Each parameter $\theta_j$ gets $K$ points $z_{jk}$, and must lie between the first and"
        " the last."
        + f" The prior gives each point a weight ${case.prior}_{{jk}}$."
        * supports.weighted
    )
    yield case.table(
        {
            "K": [str(count) for count in supports.used.sum(axis=1)],
            "First": supports.low,
            "Last": supports.high,
            "Chosen by": ["pyome" if automatic else "you" for automatic in supports.automatic],
        }
    )


def _reparameterization(case: Case) -> Iterator[Block]:
    supports, estimate = case.supports, case.estimate
    yield Prose(
        "Write each parameter as the mean of a distribution $p_j$ on its points. The unknowns are"
        " now %s probabilities.",
        supports.used.sum(),
    )
    yield Formulas(
        r"\theta_j = \sum_k z_{jk} \, p_{jk}, \quad p_{jk} \ge 0, \quad \sum_k p_{jk} = 1"
    )
    centre = supports.shown_prior_mean()
    score = user_score(estimate, case.likelihood.basis.to_working(centre))
    yield Prose(
        "Without data, "
        + (
            "$p$ would be the prior."
            if supports.weighted
            else "all points would be equally likely."
        )
        + rf" The table gives $\theta$ and ${case.U}$ there. "
        + (
            "The score there shows which way the data pull."
            if np.isfinite(score).all()
            else "A dash means that the likelihood is not defined at that point."
        )
    )
    yield case.table({"θ without data": centre, "Score there": score, "Estimate": estimate.theta})


def _program(case: Case) -> Iterator[Block]:
    estimate, state = case.estimate, case.state
    share = r"\frac{p_{jk}}{w_{jk}}" if case.supports.weighted else "p_{jk}"
    if case.supports.weighted:
        yield Prose("With a prior, $H$ is minus the Kullback-Leibler divergence from it.")
    else:
        yield Prose("$H$ is Shannon's entropy. It is largest where $p$ is most spread out.")
    yield Formulas(rf"H(p) = -\sum_{{jk}} p_{{jk}} \log {share}")
    rows = [r"\sum_k z_{jk} \, p_{jk} = \theta_j"]
    if case.penalized:
        objective = r"H(p) + \frac{\ell(\theta)}{\tau}"
        yield Prose(
            "The penalized problem has no score constraint. It weighs the likelihood against the"
            rf" entropy, with $\tau = {formula_number(estimate.penalty)}$. So the supports and any"
            r" prior move $\theta$, and the more so the larger $\tau$ is."
        )
        if estimate.tuning is not None:
            yield Prose(
                r"$\tau$ was chosen from the data, with $\exp(\tau H)$ as a prior on the slopes."
                " The support of a parameter that is no slope was centred on its estimate, where"
                " the entropy does not pull."
            )
    else:
        objective = "H(p)"
        rows.append(rf"{case.U}(\theta){case.pull} = 0")
        yield Prose(
            r"The score equation is a constraint. It fixes $\theta$, and entropy only chooses"
            " among the $p$ that have that mean. So the supports and any prior change $p$, and not"
            " the estimate."
            if estimate.has_score.all()
            else "The score row was changed or deactivated for %s, so the likelihood alone does"
            " not fix that estimate. The other score rows hold as written here.",
            listed([case.names[j] for j in np.flatnonzero(~estimate.has_score)]),
        )
    rows += [r"g_c(\theta) = 0 \quad \text{for } c \in A"] * case.binding
    rows += [r"g_c(\theta) \ge 0 \quad \text{for each inequality}"] * int(
        (~state.tangent.equality).any()
    )
    yield Formulas(("maximize", objective), ("subject to", r"\sum_k p_{jk} = 1"), *rows)
    yield from _constraints(case)
    solver, has_llf = case.fit.solver, not np.isnan(case.fit.llf)
    yield Prose(
        "%s solved it%s. At the solution $H$ = %s, and the "
        + ("log-likelihood is %s." if has_llf else "deviance is %s."),
        solver.name,
        "" if solver.iterations is None else f" (iterations: {solver.iterations})",
        number(case.fit.entropy, 6),
        number(case.fit.llf if has_llf else case.fit.deviance, 6),
    )


def _constraints(case: Case) -> Iterator[Block]:
    labels = [stated_label(label) for label in case.state.tangent.labels]
    if labels:
        yield Prose(
            "Your constraints are %s. For each, $g_c$ is the left side minus the right, or the"
            " reverse for <=."
            + (" $A$ holds those that bind: %s." if case.state.imposed.any() else "")
            + " None binds, so they change nothing." * (not case.estimate.binds.any()),
            listed(list(dict.fromkeys(labels))),
            listed(list(dict.fromkeys(labels[c] for c in np.flatnonzero(case.state.imposed)))),
        )
    if len(edges := case.fit.edges):
        yield Prose(
            "The estimate is on the edge of what the model allows. Each such limit is a constraint"
            " that binds, and is in $A$: %s.",
            listed(list(edges.index)),
        )
    if case.binding and not case.penalized:
        yield Prose(
            rf"Simply adding them to ${case.U} = 0$ would not do, since that equation leaves"
            r" $\theta$ no freedom. So each gets an unknown $\nu_c$, which balances the score"
            r" against it. For an inequality, $\nu_c \ge 0$."
        )
    if case.estimate.others:
        yield Prose(
            r"These involve more than $\theta$, and went to the solver as you wrote them: %s.",
            listed([other.label for other in case.estimate.others]),
        )
