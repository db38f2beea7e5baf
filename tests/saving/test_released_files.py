"""What users stored with a release opens whole, and says what it said then."""

import ast
import copy
import io
import json
import pickle
import pickletools
import runpy
import subprocess
import sys
import tarfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from samples import load

import pyome
from pyome import _pickling
from pyome.saving import released

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HERE = Path(__file__).parent
reported = runpy.run_path(str(HERE / "make_released_files.py"))["reported"]
STORED = {}
for commit in ("831ec35", "62e0418"):
    with tarfile.open(HERE / "released" / f"{commit}.tar.xz") as archive:
        STORED |= {f"{commit}/{each.name}": archive.extractfile(each).read() for each in archive}


def assert_holds(found, stored, place=""):
    """Everything stored is still there. Later releases may add keys and columns."""
    if isinstance(stored, dict):
        for key in stored:
            assert_holds(found[key], stored[key], f"{place}/{key}")
    elif isinstance(stored, list):
        is_row = place.endswith("/constraints[]")
        for pair in zip(found[: len(stored)] if is_row else found, stored, strict=True):
            assert_holds(*pair, f"{place}[]")
    elif isinstance(stored, float):
        # What is solved again agrees only as far as the solver converges.
        rel, near_0 = (1e-4, 1e-5) if "/profile" in place or "/solved" in place else (1e-8, 1e-11)
        assert found == pytest.approx(stored, rel=rel, abs=near_0, nan_ok=True), place
    else:
        assert found == stored, place


def pyome_names(content):
    """The names of pyome's that a pickle holds."""
    lines = [text for code, text, _ in pickletools.genops(content) if code.name == "GLOBAL"]
    return {line for line in lines if line.startswith("pyome")}


@pytest.mark.parametrize("file", [name for name in STORED if name.endswith(".pickle")])
def test_a_released_pickle_and_a_new_one_of_it(file):
    name, then = Path(file).stem, json.loads(STORED[file.replace(".pickle", ".json")])
    opened = pickle.loads(STORED[file])
    again = pickle.dumps(opened, protocol=2)
    assert_holds(reported(opened, name), then)
    assert_holds(reported(pickle.loads(again), name), then)
    if name != "functions":
        public = {"pyome.sklearn MEClassifier", "pyome.sklearn MERegressor"}
        assert pyome_names(again) <= {"pyome _restore", "pyome.errors InfeasibleError", *public}


@pytest.mark.parametrize("file", [name for name in STORED if name.endswith(".pyome")])
def test_a_released_saved_fit(file):
    name, then = Path(file).stem, json.loads(STORED[file.replace(".pyome", ".json")])
    fit = pyome.load(io.BytesIO(STORED[file]))
    assert_holds(reported(fit, name), then)
    pyome.load(io.BytesIO(STORED[file.replace(".pyome", ".pickle")])).save(saved := io.BytesIO())
    assert pyome.load(io.BytesIO(saved.getvalue())).to_json() == fit.to_json()


@pytest.mark.parametrize("suffix", ["pickle", "pyome"])
def test_a_refit_keeps_a_long_l1_constraint(suffix):
    fit = pyome.load(io.BytesIO(STORED[f"62e0418/l1_long.{suffix}"]))
    # A refit is given the whole sum, and not only the facets that the first solve needed.
    stated = fit._refits.stated()
    assert abs(fit._refits.varied().theta[1:]).sum() == pytest.approx(1.5)
    assert len(stated) == 1 < len(fit._estimate.constraints.tangent)


def test_plain_pickle_opens_them_where_pyome_was_not_imported():
    files = ["831ec35/text", "831ec35/compiled_solved", "62e0418/regressor", "62e0418/t_test"]
    code = (
        "import pickle, sys\nfor _ in range(4): print(type(pickle.load(sys.stdin.buffer)).__name__)"
    )
    content = b"".join(STORED[f"{file}.pickle"] for file in files)
    printed = subprocess.check_output([sys.executable, "-c", code], input=content).split()
    assert printed == [b"Fit", b"ConcreteModel", b"MERegressor", b"TTest"]


class OnlyStandIns(pickle.Unpickler):
    """Unpickles as if every internal class had been moved, renamed or deleted."""

    def find_class(self, module, name):
        if module in _pickling._MODULES:
            return _pickling._released_name(module, name)
        assert module in ("pyome.errors", "pyome.sklearn") or not module.startswith("pyome")
        return super().find_class(module, name)


@pytest.mark.parametrize("file", [name for name in STORED if name.endswith(".pickle")])
def test_no_internal_class_is_needed(file):
    name, then = Path(file).stem, json.loads(STORED[file.replace(".pickle", ".json")])
    opened = OnlyStandIns(io.BytesIO(STORED[file])).load()
    if isinstance(opened, pyome.Fit):
        assert_holds(reported(opened.bse), then["bse"])
        assert_holds(reported(opened.constraints), then["constraints"], "/constraints")
    else:
        assert_holds(reported(opened, name), then)


def test_each_released_name_resolves():
    for module, names in _pickling._MODULES.items():
        for name in names:
            found = getattr(import_module(module), name.strip("*()"))
            assert not name.startswith("*") or found is released.CURRENT[name[1:]], (module, name)
            assert not name.endswith("()") or issubclass(found, tuple), (module, name)
    with pytest.raises(ImportError):
        import_module("pyome.results.nothing")
    with pytest.raises(ImportError, match="old pickles"):
        import_module("pyome.refitting").Refitter()


def test_the_source_imports_nothing_that_only_the_hook_supplies():
    """After a move, the old import path would go on working, but might give a stand-in."""
    for path in Path(pyome.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom) or not node.module.startswith("pyome"):
                continue
            names, place = {alias.name for alias in node.names}, f"{path}:{node.lineno}"
            for module in (node.module, *(f"{node.module}.{name}" for name in names)):
                if module in _pickling._MODULES:
                    assert hasattr(import_module(module), "__file__"), place
            listed = {name.strip("*()") for name in _pickling._MODULES.get(node.module, ())}
            for name in listed & names:
                assert name in vars(import_module(node.module)), place


def test_a_released_pickle_whose_table_was_changed_in_place():
    for name in ("dropped", "cox", "ordinal", "multinomial", "gme", "alpha", "trials"):
        then = json.loads(STORED[f"62e0418/{name}_changed.json"])
        with pytest.warns(pyome.DataWarning, match="changed in place"):
            fit = pickle.loads(STORED[f"62e0418/{name}_changed.bytes"])
        assert_holds(reported(fit), then)


class Tagged(pyome.GLM):
    """A user's subclass."""


def test_a_users_class_and_attributes_are_kept():
    model = Tagged.from_formula("Y ~ Rate", load("finney"))
    model._tag = "mine"
    fit = model.fit()
    fit.note = {"model": model}
    for copied in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), copy.copy(fit)):
        twin = copied.note["model"]
        assert (type(twin), twin._tag, copied.to_json()) == (Tagged, "mine", fit.to_json())
        assert twin.fit(cov_type="cluster", cov_kwds={"groups": "Volume"}).nobs == 39


def test_what_cannot_be_built_again_is_pickled_as_it_is(monkeypatch):
    model = pyome.GLM.from_formula("Y ~ I(Rate + np.random.rand(39))", load("finney"))
    with pytest.warns(pyome.DataWarning, match="Only this release") as caught:
        content = pickle.dumps([model, fit := model.fit(), model.compile()])
    assert len(caught) == 3
    twin, twin_fit, compiled = pickle.loads(content)
    for each in (twin.fit(), twin_fit, pyome.solve(compiled)):
        assert np.allclose(each.bse, fit.bse)
    monkeypatch.setattr("pyome.saving.pickles.__version__", "99.0")
    with pytest.raises(pyome.DataError, match="only pyome"):
        pickle.loads(content)


def test_a_pickle_of_a_newer_format_is_refused():
    restore, (version, *rest), _ = pyome.Poisson([5, 7]).__reduce_ex__(4)
    with pytest.raises(pyome.DataError, match="newer pyome"):
        restore(version + 1, *rest)
