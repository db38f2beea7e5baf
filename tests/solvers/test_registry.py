import sys
from dataclasses import replace

import numpy as np
import pytest

import pyome
from pyome.solvers import registry
from pyome.solvers.adapters.ipopt import solve_ipopt

COUNTS = pyome.Poisson([2, 3, 5, 9])


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))


def raises(program, options):
    raise RuntimeError("no licence")


def claims(x, **others):
    return lambda program, options: pyome.SolverResult(x(program.start), "optimal", **others)


BROKEN = {
    "raises": (raises, "error", "RuntimeError: no licence"),
    "nothing": (lambda program, options: None, "error", "not a SolverResult"),
    "short": (claims(lambda x: x[1:]), "error", "x has the shape"),
    "words": (claims(lambda x: ["a"] * len(x)), "error", "cannot be used"),
    "duals": (claims(lambda x: x, multipliers=[1.0]), "error", "multipliers has the shape"),
    "status": (lambda p, options: pyome.SolverResult(p.start, "fine"), "error", "'fine'"),
    "inactive": (claims(lambda x: x), "optimal", "the score is"),
    "nan": (claims(lambda x: x * np.nan), "optimal", "undefined"),
    "inf": (claims(lambda x: x + np.inf), "optimal", "undefined"),
    "signs": (
        lambda p, options: replace(r := solve_ipopt(p, options), multipliers=-r.multipliers),
        "optimal",
        "multipliers miss",
    ),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_solver_is_an_error_in_a_fit_and_a_row_in_a_comparison(name):
    adapter, status, words = BROKEN[name]
    pyome.register_solver(name, adapter)
    with pytest.raises(pyome.SolverError, match=words):
        COUNTS.fit(solver=name, start="uniform")
    table = pyome.compare_solvers(COUNTS, [name, "ipopt"], repeats=1, record=True)
    assert table.status.tolist() == [status, "optimal"]
    assert table.certified.tolist() == [False, True]
    assert words in table.note[name]
    assert table.estimate_error["ipopt"] < 1e-9


def test_a_registered_solver_gets_the_options_and_may_give_no_duals():
    seen = []

    def adapter(program, options):
        seen.append(options)
        return pyome.SolverResult(list(solve_ipopt(program, {}).x), pyome.Status.OPTIMAL)

    pyome.register_solver("mine", adapter)
    fit, own = COUNTS.fit(solver="mine", options={"depth": 3}), COUNTS.fit()
    assert seen == [{"depth": 3}]
    assert fit.multipliers.recovered
    np.testing.assert_allclose(fit.multipliers.score, own.multipliers.score, rtol=1e-7)
    assert "mine" in registry.installed()


def test_a_solver_cannot_hide_a_callbacks_exception():
    def adapter(program, options):
        try:
            program.objective(np.zeros(1))
        except IndexError:
            return pyome.SolverResult(program.start, pyome.Status.OPTIMAL)

    pyome.register_solver("hides", adapter)
    with pytest.raises((IndexError, ValueError)):
        COUNTS.fit(solver="hides")
    assert pyome.compare_solvers(COUNTS, "hides").status["hides"] == "error"


def test_a_solver_that_never_calls_back_still_passes_its_time_limit():
    pyome.register_solver("silent", claims(lambda x: x))
    table = pyome.compare_solvers(COUNTS, "silent", time_limit=1e-9, start="auto")
    assert (table.status["silent"], table.certified["silent"]) == ("time_limit", False)


@pytest.mark.parametrize(
    ("name", "adapter"),
    [("ipopt", raises), ("pyomo:x", raises), ("", raises), (3, raises), ("mine", "ipopt")],
)
def test_bad_registrations(name, adapter):
    with pytest.raises(pyome.ArgumentError):
        pyome.register_solver(name, adapter)


def test_a_missing_solver_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "unopy", None)
    with pytest.raises(pyome.SolverError, match=r'pip install "\.\[solvers\]"'):
        COUNTS.fit(solver="uno")
    assert "uno" not in registry.installed()
    assert {row.name: row.version for row in registry.catalogue()}["uno"] is None


def test_unknown_names(capfd):
    with pytest.raises(pyome.ArgumentError, match="Did you mean 'slsqp'"):
        COUNTS.fit(solver="SLSQP")
    with pytest.raises(pyome.ArgumentError, match="after the colon"):
        COUNTS.fit(solver="pyomo:")
    with pytest.raises(pyome.SolverError, match="no_such_solver"):
        COUNTS.fit(solver="pyomo:no_such_solver")
    assert capfd.readouterr() == ("", "")
