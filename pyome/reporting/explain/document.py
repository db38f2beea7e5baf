"""A whole explanation, in each of its forms."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from html import escape
from io import BytesIO
from typing import Any

from pyome._document import Block, latex_text, printable
from pyome._pickling import Picklable
from pyome.errors import MissingExtraError, import_extra
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.reporting.explain.sliders import page
from pyome.reporting.plots import entropy, likelihood

# A whole explanation, in each of its forms.

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\sloppy
\begin{document}"""

# The page may load nothing, and may run only the sliders' script. That is the body's onload
# handler, so that no script element is ever ours. 'unsafe-hashes' lets a hash name a handler.
_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-hashes'"
    f" 'sha256-{b64encode(sha256(page.SCRIPT.encode()).digest()).decode()}'"
)

_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">"""

_STYLE = """
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; background: #fff;
  font: 17px/1.55 Georgia, serif; overflow-wrap: break-word }
h1, h2, table, figcaption { font-family: system-ui, sans-serif }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; color: #0b5c9c }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem;
  font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; white-space: nowrap } th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f4f6f8 }
figure { margin: 2rem 0; text-align: center } img { max-width: 100% }
figcaption { font-size: .85rem; color: #555 }
@media print { body { font-size: 11pt }
  h2 { break-after: avoid } figure { break-inside: avoid } }"""


@dataclass(frozen=True, repr=False)
class Explanation(Picklable):
    """Prints as text, and shows its formulas in a notebook."""

    _title: str
    _introduction: Sequence[Block]
    _sections: Sequence[tuple[str, Sequence[Block]]]
    #: Draws the plots, as HTML. Only `html` needs them.
    _figures: Callable[[], Iterable[str]]
    #: Solves and writes the sliders, likewise.
    _sliders: Callable[[], Iterable[str]] = tuple

    def _parts(self, heading: Callable[[str], str], form: str) -> Iterator[str]:
        yield from (getattr(block, form)() for block in self._introduction)
        for step, (title, blocks) in enumerate(self._sections, 1):
            yield heading(f"{step}. {title}")
            yield from (getattr(block, form)() for block in blocks)

    def __repr__(self) -> str:
        parts = self._parts(lambda heading: f"{heading}\n{'=' * len(heading)}", "text")
        return "\n\n".join([printable(self._title), *parts])

    def latex(self) -> str:
        """A whole document for pdfLaTeX. Its body needs the packages amsmath and longtable."""
        parts = self._parts(r"\subsection*{{{}}}".format, "latex")
        title = rf"\section*{{{latex_text(self._title)}}}"
        return "\n\n".join([_PREAMBLE, title, *parts, "\\end{document}\n"])

    def html(self) -> str:
        """One page with formulas, sliders and plots, which needs no network.

        Each position of a slider is solved now. Without JavaScript, tables show them all.
        """
        title = escape(self._title)
        head = f"{_HEAD}\n<style>{_STYLE}{page.STYLE}\n</style>\n<title>{title}</title></head>"
        opening = f'<body onload="{escape(page.SCRIPT)}"><h1>{title}</h1>'
        # These need extras, so a missing one is reported before the sliders' solves.
        steps = list(self._parts("<h2>{}</h2>".format, "html"))
        plots = ["<h2>Plots</h2>", *self._figures()]
        sliders = ["<h2>See what moves</h2>", *self._sliders()]
        return "\n".join([head, opening, *steps, *sliders, *plots, "</body></html>\n"])

    def _repr_html_(self) -> str | None:
        try:
            steps = "".join(self._parts("<h4>{}</h4>".format, "html"))
        except MissingExtraError:
            return None  # The notebook shows the text.
        title = escape(self._title)
        return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{title}</h3>{steps}</div>'


# The plots that apply to a fit, as images inside an HTML page.

#: The sensitivity plot refits about 25 times, so a page has it only up to this many design cells.
MOST_CELLS = 200_000


def figures(fit: Results, shown: Sequence[int]) -> Iterator[str]:
    # A figure made without pyplot opens no window, and is not shown again by a notebook.
    module = import_extra("matplotlib.figure", "plot", "A page with plots")
    estimate, supports = fit._estimate, fit._estimate.supports
    names = [supports.names[j] for j in shown]

    def blank(size: tuple[float, float] = (6.0, 5.0)) -> Any:
        return module.Figure(size, layout="constrained")

    drawn = entropy.plot_probabilities(
        estimate, names, blank(entropy.probabilities_size(len(names)))
    )
    yield _image(drawn, "The probabilities on each support, against the prior.")
    for name in [supports.names[j] for j in shown if supports.used[j].sum() == 3][:1]:
        drawn = entropy.plot_simplex(estimate, name, blank().subplots()).figure
        yield _image(drawn, "Each point of the triangle is a distribution on three support points.")
    if len(supports.names) == 2 and not isinstance(estimate.spec.likelihood, ErrorSupports):
        drawn = likelihood.plot_likelihood(estimate, blank().subplots()).figure
        yield _image(drawn, "Contours of the log-likelihood.")
    if entropy.applies(estimate) and fit.nobs * len(supports.names) <= MOST_CELLS:
        few = names[: entropy.MOST_ROWS]
        figure = blank(entropy.sensitivity_size(len(few)))
        drawn = entropy.plot_sensitivity(estimate, fit._refits, few, figure)
        varied = (
            "supports"
            if ErrorSupports.of(estimate.spec.likelihood).own_method
            else "supports and penalties"
        )
        yield _image(drawn, f"Refits with other {varied}.")


def _image(figure: Any, caption: str) -> str:
    svg = BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    image = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
