"""MkDocs hooks that gather the manual's pages, write the reference, and typeset the equations."""

import html
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import pyome
import pyome.sklearn

ROOT = Path(__file__).resolve().parents[2]
#: These keep their paths in the site, so that the links between them work in both places.
GATHERED = (
    *("*.md", "CITATION.cff", "docs/*.md", "docs/images/*.png", "docs/lessons/*.ipynb"),
    *("models/*.py", "models/**/*.md"),
)
TITLES = {
    "models": "Model classes",
    "fit": "The results of a fit",
    "functions": "Functions",
    "errors": "Errors",
}
EQUATION = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def reference_page(found):
    if found is pyome.Fit:
        return "fit"
    if inspect.isclass(found) and issubclass(found, Exception):
        return "errors"
    is_model = hasattr(found, "fit") or found.__module__.startswith("pyome.families")
    return "models" if is_model else "functions"


def on_files(files, config):
    for path in sorted(path for pattern in GATHERED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    pages = {page: [f"# {title}"] for page, title in TITLES.items()}
    for module in (pyome, pyome.families, pyome.sklearn):
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                # Every model has the same methods, so they are shown once, under GLM.
                page = reference_page(found)
                inherits = page != "models" or found is pyome.GLM
                # Users call no method of a family, and never build a Fit themselves.
                options = f"inherited_members: {inherits}, merge_init_into_class: {page != 'fit'}"
                options += ", members: false" * (module is pyome.families)
                pages[page].append(f"::: {module.__name__}.{name}\n    options: {{{options}}}")
    for page, parts in pages.items():
        files.append(File.generated(config, f"reference/{page}.md", content="\n\n".join(parts)))


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the equations need no script or font from a network."""

    def typeset(match):
        # MathML does not wrap, so each wide space ends a piece. It also puts no space around log.
        pieces = re.split(r"\\q?quad", html.unescape(match[1]).replace(r"\log", r"\,\log\,"))
        return f'<div class="equation">{"".join(convert(p, display="block") for p in pieces)}</div>'

    return EQUATION.sub(typeset, content)
