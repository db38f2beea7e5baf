"""Every public name has a docstring in numpydoc's style, and every example in the source runs."""

import doctest
import inspect
import re
from importlib import import_module

import pytest
from samples import ROOT

import pyome
import pyome.sklearn

WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "pyome").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


def public_objects():
    for module in (pyome, pyome.families, pyome.sklearn):
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                yield name, found
            ours = [k for k in getattr(found, "__mro__", ()) if k.__module__.startswith("pyome.")]
            if module is not pyome.families:  # A family is only passed to a model.
                for member in {key for kind in ours for key in vars(kind) if key[0] != "_"}:
                    value = inspect.getattr_static(found, member)
                    if hasattr(value, "__get__") and not inspect.ismemberdescriptor(value):
                        yield f"{name}.{member}", getattr(found, member)


PUBLIC = dict(public_objects())


def test_every_public_name_has_a_docstring():
    assert sorted(name for name, found in PUBLIC.items() if not inspect.getdoc(found)) == []


def test_every_argument_of_a_public_call_is_described():
    missing = []
    for name, found in PUBLIC.items():
        is_result = name in ("Fit", "Status") or name.endswith(("Error", "Warning"))
        if callable(found) and not is_result and not name.split(".")[-1].startswith("set_"):
            words = set(re.findall(r"\w+", inspect.getdoc(found) or ""))
            arguments = inspect.signature(found).parameters.keys() - {"self"}
            missing += [f"{name}: {argument}" for argument in sorted(arguments - words)]
    assert sorted(missing) == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    failed, tried = doctest.testmod(import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert tried and not failed
