"""A whole explanation, in each of its forms."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

from pyome._report import printable
from pyome.errors import MissingExtraError
from pyome.reporting.explain.blocks import Block, Section
from pyome.reporting.explain.notation import latex_text

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\sloppy
\begin{document}"""

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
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
</style>"""


@dataclass(frozen=True, repr=False)
class Explanation:
    """Prints as text, and shows its formulas in a notebook."""

    _title: str
    _introduction: Sequence[Block]
    _sections: Sequence[Section]
    #: Draws the plots, as HTML. Only `html` needs them.
    _figures: Callable[[], Iterable[str]]

    def _parts(self, heading: Callable[[str], str], form: str) -> Iterator[str]:
        yield from (getattr(block, form)() for block in self._introduction)
        for step, section in enumerate(self._sections, 1):
            yield heading(f"{step}. {section.heading}")
            yield from (getattr(block, form)() for block in section.blocks)

    def __repr__(self) -> str:
        parts = self._parts(lambda heading: f"{heading}\n{'=' * len(heading)}", "text")
        return "\n\n".join([printable(self._title), *parts])

    def latex(self) -> str:
        """A whole document for pdfLaTeX. Its body needs the packages amsmath and longtable."""
        parts = self._parts(r"\subsection*{{{}}}".format, "latex")
        title = rf"\section*{{{latex_text(self._title)}}}"
        return "\n\n".join([_PREAMBLE, title, *parts, "\\end{document}\n"])

    def html(self) -> str:
        """One page with formulas and plots, which needs no script and no network."""
        title = escape(self._title)
        head = f"{_HEAD}\n<title>{title}</title></head>\n<body><h1>{title}</h1>"
        steps = self._parts("<h2>{}</h2>".format, "html")
        return "\n".join([head, *steps, "<h2>Plots</h2>", *self._figures(), "</body></html>\n"])

    def _repr_html_(self) -> str | None:
        try:
            steps = "".join(self._parts("<h4>{}</h4>".format, "html"))
        except MissingExtraError:
            return None  # The notebook shows the text.
        title = escape(self._title)
        return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{title}</h3>{steps}</div>'
