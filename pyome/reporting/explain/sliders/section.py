"""The part of the page that has the sliders, or a word on why it has none."""

from collections.abc import Iterator
from itertools import compress

from pyome._document import Prose
from pyome.likelihoods.capabilities import UnitScores
from pyome.reporting.explain.case import Case
from pyome.reporting.explain.sliders.bound import bound_panel
from pyome.reporting.explain.sliders.page import LeftOut, Solves
from pyome.reporting.explain.sliders.width_and_penalty import penalty_panel, width_panel

#: The sliders take up to 65 solves, so a page has them only up to these sizes.
MOST_CELLS, MOST_PARAMETERS, MOST_POINTS = 100_000, 30, 1_500

PANELS = {
    "width": ("The width of a support", width_panel),
    "bound": ("The bound of a constraint", bound_panel),
    "penalty": ("The penalty τ", penalty_panel),
}


def sliders(case: Case) -> Iterator[str]:
    """The sliders as HTML. GME has no penalty, and so one slider fewer."""
    if reason := _obstacle(case):
        yield Prose("The sliders are left out, because %s", reason).html()
        return
    yield _opening(case).html()
    yield "<noscript><p>Without JavaScript, tables stand in for the sliders.</p></noscript>"
    for key, (heading, panel) in PANELS.items():
        if case.is_gme and key == "penalty":
            continue  # The widths of its supports play that part.
        try:
            with case.likelihood.one_thread():
                found = panel(Solves(case)).html(key)
        except LeftOut as why:
            found = Prose("This slider is left out, because %s", why).html()
        yield f"<section><h3>{heading}</h3>{found}</section>"


def _obstacle(case: Case) -> str:
    """Why the fit can have no sliders at all, or else nothing."""
    # An ℓ1 constraint counts as nonlinear, but a refit can repeat it.
    sums = {each.label for _, each in case.estimate.spec.constraints.l1_constraints}
    curved = set(compress(case.state.tangent.labels, ~case.state.is_linear)) - sums
    if case.estimate.edited or curved:
        return (
            "each position builds the model again, and could not repeat an edit of the compiled"
            " model or a nonlinear constraint."
        )
    repeats = UnitScores.of(case.likelihood).repeats
    rows = case.fit.nobs if repeats is None else len(repeats)
    sizes = {
        "parameters": (len(case.names), MOST_PARAMETERS),
        "observations times parameters": (rows * len(case.names), MOST_CELLS),
        "support points": (case.supports.used.sum(), MOST_POINTS),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            return (
                f"this model is too large to solve at every position. It has {size:,} {what}, and"
                f" the limit is {most:,}."
            )
    return ""


def _opening(case: Case) -> Prose:
    words = (
        "Each position of a slider is a fit of its own, which %s solved when this page was written."
    )
    if case.estimate.tuning is not None:
        words += (
            r" They keep the supports and the $\tau$ that were chosen, and do not choose again."
        )
        if case.likelihood.has_dispersion:
            words += (
                " Like any fit with a given penalty, they take the dispersion from the fit with"
                " none, so they may differ from the fit above."
            )
    return Prose(words, case.fit.solver.name)
