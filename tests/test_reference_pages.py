"""The manual names all that is public, and its links lead somewhere."""

import argparse
import re
import tomllib

import pytest
from samples import ROOT

import pyome
import pyome.sklearn
from pyome.cli.main import build_parser

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/**/*.md")])
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
API = FENCED.sub("", (ROOT / "docs" / "api.md").read_text())
SPANS = re.findall(r"`([^`\n]+)`", API)
PUBLIC = {
    name: getattr(module, name)
    for module in (pyome, pyome.families, pyome.sklearn)
    for name in module.__all__
}


def test_the_api_page_lists_every_public_name():
    assert PUBLIC.keys() - {span.partition("(")[0] for span in SPANS} == set()


def test_the_manual_lists_every_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (ROOT / "docs" / "installing.md").read_text().split("## Extras")[1]
    first_cells = "".join(re.findall(r"^\|[^|]+", extras, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(project["optional-dependencies"])


def flags_of(parser):
    for action in parser._actions:
        yield from (flag for flag in action.option_strings if flag.startswith("--"))
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags_of(command)


def test_the_manual_has_every_flag_and_no_other():
    flags = set(flags_of(build_parser()))
    reference = (ROOT / "docs" / "command-line.md").read_text()
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", reference)) == flags


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text().split("## Manual")[1]
    assert [p.name for p in ROOT.glob("docs/*.md") if f"(docs/{p.name})" not in readme] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    text = FENCED.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_scripts_that_a_page_names_exist(page):
    paths = re.findall(r"\b(?:benchmarks|docs|models|pyome|tests)/[\w/]+\.py\b", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_manual_links_to_every_worked_model():
    text = "".join(page.read_text() for page in PAGES)
    assert [path.name for path in ROOT.glob("models/*.py") if f"[{path.name}]" not in text] == []
