"""The plots that apply to a fit, as images inside an HTML page."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any

from pyome.errors import import_extra
from pyome.inference.results import Results
from pyome.reporting.plots import likelihood, probabilities, sensitivity, simplex

#: The sensitivity plot refits about 25 times, so a page has it only up to this many design cells.
MOST_CELLS = 200_000


def figures(fit: Results, shown: Sequence[int]) -> Iterator[str]:
    # A figure made without pyplot opens no window, and is not shown again by a notebook.
    module = import_extra("matplotlib.figure", "plot", "A page with plots")
    estimate, supports = fit._estimate, fit._estimate.supports
    names = [supports.names[j] for j in shown]

    def blank(size: tuple[float, float] = (6.0, 5.0)) -> Any:
        return module.Figure(size, layout="constrained")

    drawn = probabilities.plot_probabilities(estimate, names, blank(probabilities.size(len(names))))
    yield _image(drawn, "The probabilities on each support, against the prior.")
    for name in [supports.names[j] for j in shown if supports.used[j].sum() == 3][:1]:
        drawn = simplex.plot_simplex(estimate, name, blank().subplots()).figure
        yield _image(drawn, "Each point of the triangle is a distribution on three support points.")
    if len(supports.names) == 2 and estimate.spec.likelihood.errors is None:
        drawn = likelihood.plot_likelihood(estimate, blank().subplots()).figure
        yield _image(drawn, "Contours of the log-likelihood.")
    if sensitivity.applies(estimate) and fit.nobs * len(supports.names) <= MOST_CELLS:
        few = names[: sensitivity.MOST_ROWS]
        figure = blank(sensitivity.size(len(few)))
        drawn = sensitivity.plot_sensitivity(estimate, fit._refits, few, figure)
        varied = "supports" if estimate.spec.likelihood.own_method else "supports and penalties"
        yield _image(drawn, f"Refits with other {varied}.")


def _image(figure: Any, caption: str) -> str:
    svg = BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    image = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
