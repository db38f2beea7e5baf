"""`Explanation`, which writes the steps as text, LaTeX or HTML, and the plots of its page.

The page is one file that loads nothing, and it must be readable on a phone: a formula breaks
between its terms, a wide table puts each row's name above its numbers, and the plots are drawn at
the width of a phone.
"""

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

#: The sensitivity plot refits about 25 times, so a page has it only up to this many design cells.
MOST_CELLS = 200_000
#: A plot is this many inches wide, which a phone shows without shrinking its text.
PLOT_WIDTH = 3.7
#: The probabilities of more parameters would make a picture taller than a laptop's window.
MOST_PANELS = 3

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath,longtable}
\AddToHook{env/longtable/begin}{\small}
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
table { border-collapse: collapse; margin: 1rem; font-size: .85rem;
  font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem } th { border-bottom: 1px solid #888 }
td:first-child { overflow-wrap: anywhere } td + td { white-space: nowrap }
tbody tr:nth-child(even) { background: #f4f6f8 } .formulas { margin: 1rem }
@media (max-width: 44rem) {
  body { font-size: 16px } .formulas { margin-inline: 0; font-size: 15px }
  table { margin-inline: 0; width: 100%; font-size: .8rem } th, td { padding-inline: .25rem }
  table:has(th:nth-child(4)) {
    display: block; thead, tbody { display: block } tr { display: flex; flex-wrap: wrap }
    th, td { flex: 1 1 0; padding-inline: .15rem } td:empty { display: none }
    :is(th, td):first-child { flex-basis: 100%; border: 0; font-weight: 600 }
  }
}
.plots { display: flex; flex-wrap: wrap; gap: 2rem; justify-content: center }
figure { margin: 0; width: 23rem; max-width: 100% } img { width: 100% }
figcaption { font-size: .85rem; color: #555 }
@media print { body { font-size: 11pt }
  h2 { break-after: avoid } figure { break-inside: avoid } }"""


@dataclass(frozen=True, repr=False)
class Explanation(Picklable):
    """A fit explained in nine steps, from `Fit.explain`.

    It prints as text, and shows its formulas in a notebook. `html` and `latex` give a document.
    """

    _title: str
    _introduction: Sequence[Block]
    _sections: Sequence[tuple[str, Sequence[Block]]]
    #: Draws the plots, as HTML. Only `html` needs them.
    _figures: Callable[[], Iterable[str]]
    #: Solves and writes the sliders, likewise.
    _sliders: Callable[[], Iterable[str]] = tuple

    def _parts(self, heading: Callable[[str], str], form: str) -> Iterator[str]:
        """The headings and the blocks, each by its method `form`."""
        yield from (getattr(block, form)() for block in self._introduction)
        for step, (title, blocks) in enumerate(self._sections, 1):
            yield heading(f"{step}. {title}")
            yield from (getattr(block, form)() for block in blocks)

    def __repr__(self) -> str:
        parts = self._parts(lambda heading: f"{heading}\n{'=' * len(heading)}", "text")
        return "\n\n".join([printable(self._title), *parts])

    def latex(self) -> str:
        """Write the steps as a whole document for pdfLaTeX.

        Returns
        -------
        str
            The document. Its body needs the packages amsmath and longtable. A character that
            pdfLaTeX lacks is printed as its code, such as [U+4E2D].
        """
        parts = self._parts(r"\subsection*{{{}}}".format, "latex")
        title = rf"\section*{{{latex_text(self._title)}}}"
        return "\n\n".join([_PREAMBLE, title, *parts, "\\end{document}\n"])

    def html(self) -> str:
        """Write one page with the steps, sliders and plots, which needs no network.

        Each position of a slider is solved now. Without JavaScript, tables show them all.

        Returns
        -------
        str
            The page. Save it with ``encoding="utf-8"``.
        """
        title = escape(self._title)
        head = f"{_HEAD}\n<style>{_STYLE}{page.STYLE}\n</style>\n<title>{title}</title></head>"
        opening = f'<body onload="{escape(page.SCRIPT)}"><h1>{title}</h1>'
        # These need extras, so a missing one is reported before the sliders' solves.
        steps = list(self._parts("<h2>{}</h2>".format, "html"))
        plots = ['<h2>Plots</h2><div class="plots">', *self._figures(), "</div>"]
        sliders = ["<h2>See what moves</h2>", *self._sliders()]
        return "\n".join([head, opening, *steps, *sliders, *plots, "</body></html>\n"])

    def _repr_html_(self) -> str | None:
        try:
            steps = "".join(self._parts("<h4>{}</h4>".format, "html"))
        except MissingExtraError:
            return None  # The notebook shows the text.
        title = escape(self._title)
        return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{title}</h3>{steps}</div>'


def figures(fit: Results, shown: Sequence[int], leading: Sequence[int] = ()) -> Iterator[str]:
    """The plots that apply to a fit, as HTML. A pickle finds the fit and `shown` in this call."""
    # A figure made without pyplot opens no window, and is not shown again by a notebook.
    module = import_extra("matplotlib.figure", "plot", "A page with plots")
    estimate, supports = fit._estimate, fit._estimate.supports
    names = [supports.names[j] for j in leading]
    is_gme = isinstance(estimate.spec.likelihood, ErrorSupports)

    def blank(height: float) -> Any:
        return module.Figure((PLOT_WIDTH, height), layout="constrained")

    few = [supports.names[j] for j in sorted(leading[:MOST_PANELS])]
    yield _image(
        entropy.plot_probabilities(estimate, few, blank(1.9 * len(few) + 0.6)),
        "The fitted probabilities, beside those that there would be without data. Each estimate is"
        " the mean of its points under them."
        + f" These are {len(few)} of the {len(supports.names)} parameters."
        * (len(few) < len(supports.names)),
    )
    for name in [supports.names[j] for j in leading if supports.used[j].sum() == 3][:1]:
        yield _image(
            entropy.plot_simplex(estimate, name, blank(4.2).subplots()).figure,
            "Each place in the triangle is one choice of three probabilities, and the contours"
            " show its entropy. The solution has the most entropy on the line.",
        )
    if len(supports.names) == 2 and not is_gme:
        yield _image(
            likelihood.plot_likelihood(estimate, blank(4.2).subplots()).figure,
            "Contours of the log-likelihood. It is highest where the shading is darkest.",
        )
    if entropy.applies(estimate) and fit.nobs * len(supports.names) <= MOST_CELLS:
        yield _image(
            entropy.plot_sensitivity(
                estimate, fit._refits, names[:1], blank(4.6 if is_gme else 6.3)
            ),
            "Each point is one parameter's estimate in a new fit, with the setting below it"
            " changed. A flat line means that the setting does not matter."
            + " Only the penalized fit does not impose the score equation."
            * (not is_gme),
        )


def _image(figure: Any, caption: str) -> str:
    svg = BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    caption = escape(caption)
    image = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
