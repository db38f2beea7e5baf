import subprocess
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from samples import load, reference

import pyome
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.solvers import registry
from pyome.solvers.adapters import external
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.solvers.run import SolverChoice
from pyome.studies.reference import Reference

CASES = {case["name"]: case for case in reference("cases")}
PAPER = reference("paper")["finney"]
needs_pounce = pytest.mark.skipif(
    not registry.is_installed("pyomo:pounce"), reason="needs the solvers extra"
)


def model_of(name):
    case = CASES[name]
    data = load(case["data"].removesuffix(".csv"))
    return pyome.GLM.from_formula(case["formula"], data, **case["model"])


def estimate_of(name):
    compiled = model_of(name).compile(**CASES[name]["fit"])
    return attempt(Problem.of(compiled), SolverChoice()).estimate


def expected(name):
    return list(CASES[name]["expect"]["params"].values())


def test_the_reference_owes_nothing_to_the_solver():
    found = estimate_of("finney")
    spoiled = replace(found, theta=found.theta + 1, point=found.point + 1, p=found.p * 0 + 1 / 7)
    truth = Reference.of(replace(spoiled, duals=None))
    np.testing.assert_allclose(truth.theta, PAPER["params"], atol=1e-10)
    np.testing.assert_allclose(truth.multipliers[0], PAPER["score_multipliers"], atol=1e-10)
    np.testing.assert_allclose(truth.multipliers[1], PAPER["normalization_multipliers"], atol=1e-10)
    smallest = min(CASES["finney"]["expect"]["bse"].values())
    assert truth.estimate_error(spoiled) == pytest.approx(1 / smallest, rel=1e-5)
    doubled = found.duals._replace(normalization=2 * found.duals.normalization)
    assert truth.multiplier_error(replace(found, duals=doubled)) == pytest.approx(1)


@pytest.mark.parametrize(
    "name", ["finney-margin", "finney-probit", "finney-prior", "endometrial-firth"]
)
def test_the_reference_agrees_with_r_and_with_ipopts_duals(name):
    found = estimate_of(name)
    truth = Reference.of(found)
    np.testing.assert_allclose(truth.theta, expected(name), atol=1e-5)
    assert max(truth.estimate_error(found), truth.multiplier_error(found)) < 1e-7


@pytest.mark.parametrize(
    "arguments", [{}, {"method": "penalized"}, {"constraints": "Girth <= 0.1"}]
)
def test_the_reference_allows_for_a_dispersion(arguments):
    model = pyome.GLM.from_formula("Volume ~ Girth", load("trees"), family="gamma", link="log")
    row = pyome.compare_solvers(model, "ipopt", repeats=1, start="auto", **arguments).iloc[0]
    assert max(row.estimate_error, row.multiplier_error) < 1e-7


def test_the_reference_at_the_end_of_a_support():
    counts, tau = [7, 9, 11], 1e-3
    compiled = pyome.Poisson(counts).compile(support=(1, 2), method="penalized", penalty=tau)
    truth = Reference.of(attempt(Problem.of(compiled), SolverChoice()).estimate)
    assert truth.multipliers[2, 0] == pytest.approx((sum(counts) / 2 - len(counts)) / tau)


def test_every_installed_solver_has_a_row(tmp_path):
    pytest.importorskip("matplotlib")
    plot = tmp_path / "convergence.svg"
    table = pyome.compare_solvers(model_of("finney"), repeats=1, support=(-10, 10), plot=plot)
    assert list(table.index) == registry.installed()
    assert table.certified.all()
    np.testing.assert_allclose(table.entropy, PAPER["entropy"], atol=1e-7)
    assert (table[["score", "estimate_error", "multiplier_error"]] < 1e-5).all(axis=None)
    assert (table[["iterations", "evaluations"]] > 3).all(axis=None)
    assert all(name in plot.read_text() for name in table.index)


def test_a_compiled_model_is_left_as_it_is():
    m = model_of("finney").compile()
    m.level = pyo.Var(initialize=3.0)
    m.tie = pyo.Constraint(expr=m.level**3 == m.p["Intercept", 0])
    table = pyome.compare_solvers(m, ["slsqp", "ipopt"], repeats=2)
    assert table.certified.all()
    assert table.estimate_error.isna().all()
    assert (m.level.value, len(m.dual)) == (3.0, 0)
    assert table.iterations["ipopt"] == pyome.compare_solvers(m, "ipopt").iterations["ipopt"]


def test_options_go_to_their_solver():
    options = {"ipopt": {"max_iter": 2}}
    table = pyome.compare_solvers(model_of("finney"), ["ipopt", "slsqp"], options=options)
    assert table.status.tolist() == ["iteration_limit", "optimal"]
    assert table.iterations["ipopt"] == 2
    assert table.estimate_error["ipopt"] > 0.1


@needs_pounce
@pytest.mark.parametrize("arguments", [{"method": "firth"}, {"form": "kernel"}])
def test_what_a_solver_cannot_take_is_a_row(arguments):
    table = pyome.compare_solvers(model_of("finney"), ["pyomo:pounce", "ipopt"], **arguments)
    assert table.status.tolist() == ["unsupported", "optimal"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"repeats": 0},
        {"time_limit": -1},
        {"solvers": []},
        {"start": "warm"},
        {"suport": (0, 1)},
        {"method": "best"},
        {"options": {"max_iter": 3}},
        {"options": {"ipopt": {"no_such_option": 3}}},
    ],
)
def test_the_callers_faults_are_errors(arguments):
    with pytest.raises(pyome.ArgumentError):
        pyome.compare_solvers(model_of("finney"), **arguments)


def test_the_problems_faults_are_errors():
    with pytest.raises(pyome.SupportError):
        pyome.compare_solvers(model_of("finney"), "ipopt", support=(-1, 1))


ORDER = "log(Rate) >= log(Volume); Intercept <= 5"


@pytest.fixture
def judged(monkeypatch):
    """The row of an adapter that changes what IPOPT returns."""
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))

    def row(change, model=None, **arguments):
        def adapter(program, options):
            result = solve_ipopt(program, options)
            return replace(result, **change(result, program))

        pyome.register_solver("mine", adapter)
        model = model or model_of("finney")
        return pyome.compare_solvers(model, "mine", repeats=1, **arguments).iloc[0]

    return row


@pytest.mark.parametrize("assist", [True, False])
@pytest.mark.parametrize("method", ["exact", "penalized"])
def test_the_point_and_the_multipliers_are_judged_separately(judged, assist, method):
    row = partial(judged, constraints=ORDER, assist=assist, method=method)
    whole = row(lambda r, p: {})
    assert whole.solved and whole.certified and whole.right_multipliers
    bare = row(lambda r, p: {"multipliers": None})
    assert bare.solved and bare.certified and bare.right_multipliers is pd.NA
    assert bare.multiplier_error < 1e-6
    for factor in (1.01, np.nan):
        poor = row(lambda r, p, factor=factor: {"multipliers": r.multipliers * factor})
        assert poor.solved and poor.right_point and not (poor.certified or poor.right_multipliers)
        assert not poor.multiplier_accuracy < 1e-4 and np.isnan(poor.multiplier_error)
    wrong = row(lambda r, p: {"multipliers": None, "x": r.x * 1.0001})
    assert not (wrong.solved or wrong.right_point or wrong.certified)


def test_a_feasible_point_without_the_most_entropy_is_refuted(judged):
    # This changes neither the sum nor the mean of the last parameter's probabilities.
    def moved(result, program):
        x = result.x.copy()
        x[-3:] += [1e-4, -2e-4, 1e-4]
        return {"x": x, "multipliers": None}

    row = judged(moved, constraints=ORDER, assist=False)
    assert row.estimate_error < 1e-9 and not row.right_point


def test_the_threshold_is_the_users(judged):
    def off(result, program):
        thresholds.append(program.threshold)
        return {"x": result.x + 1e-5 * (np.arange(len(result.x)) == 0)}

    thresholds = []
    accuracy = judged(off).accuracy
    assert accuracy == pytest.approx(1e-5, rel=0.1)
    assert judged(off, threshold=2 * accuracy).solved
    assert not judged(off, threshold=accuracy / 2).solved
    assert thresholds == [1e-7, 2 * accuracy, accuracy / 2]


def test_a_looser_threshold_reaches_the_solver():
    tight, loose = (
        pyome.compare_solvers(model_of("finney"), "slsqp", repeats=1, threshold=t).iloc[0]
        for t in (1e-7, 1e-2)
    )
    assert loose.solved and loose.iterations < tight.iterations


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (pyome.GLM.from_formula("Volume ~ Girth", load("trees"), "gaussian"), "auto"),
        # Its mean is the centre of its support.
        (pyome.Poisson([1, 2, 6]), "uniform"),
    ],
)
def test_a_start_that_passes_is_not_counted_as_solved(judged, model, start):
    lazy = judged(lambda r, p: {"x": p.start, "multipliers": None}, model, start=start)
    working = judged(lambda r, p: {}, model, start=start)
    for row in (lazy, working):
        assert row.start_passes and "start already passes" in row.note and not row.solved
    assert working.certified and not lazy.certified
    assert judged(lambda r, p: {}, model, support=(-50, 60) if start == "auto" else (1, 20)).solved


@pytest.mark.parametrize("assist", [True, False])
def test_the_recorded_stationarity_ends_near_zero(assist):
    table = pyome.compare_solvers(
        model_of("finney"), "ipopt", constraints=ORDER, assist=assist, repeats=1, record=True
    )
    steps = [step["stationarity"] for step in table.attrs["history"]]
    assert max(steps) > 1e-3 and steps[-1] < 1e-8


def solved_elsewhere(path):
    """θ, by running the pounce executable on the file and reading its .sol."""
    command = [external.find("pounce").executable(), path.name, "-AMPL", "bound_relax_factor=0"]
    subprocess.run(command, cwd=path.parent, check=True, capture_output=True)
    names = path.with_suffix(".col").read_text().splitlines()
    lines = path.with_suffix(".sol").read_text().partition("objno")[0].split()
    values = dict(zip(names, map(float, lines[-len(names) :]), strict=True))
    return {name[6:-1].strip("'"): x for name, x in values.items() if name.startswith("theta[")}


@needs_pounce
@pytest.mark.parametrize("start", ["uniform", "solution"])
@pytest.mark.parametrize(
    "name", ["finney", "finney-slack", "finney-margin", "endometrial-penalized"]
)
def test_an_nl_file_solves_to_the_estimate(tmp_path, name, start):
    m = model_of(name).compile("algebraic", **CASES[name]["fit"])
    pyome.write_nl(m, tmp_path / "model.nl", start)
    assert m.component("active_set") is None
    found = solved_elsewhere(tmp_path / "model.nl")
    assert found == pytest.approx(CASES[name]["expect"]["params"], abs=1e-5)


@needs_pounce
def test_an_nl_file_of_a_solved_model_with_a_bound(tmp_path):
    m = model_of("endometrial-capped").compile("algebraic")
    m.theta["NV"].setub(3)
    pyome.solve(m)
    pyome.write_nl(m, tmp_path / "model.nl")
    found = solved_elsewhere(tmp_path / "model.nl")
    assert found == pytest.approx(CASES["endometrial-capped"]["expect"]["params"], abs=1e-5)


@needs_pounce
def test_an_nl_file_of_a_model_that_stands_alone(tmp_path):
    m = model_of("finney-margin").compile("algebraic", **CASES["finney-margin"]["fit"])
    pyome.write_nl(pyome.standalone(m), tmp_path / "model.nl")
    found = solved_elsewhere(tmp_path / "model.nl")
    assert found == pytest.approx(CASES["finney-margin"]["expect"]["params"], abs=1e-5)


def test_one_solvers_verdict_on_nonlinear_constraints_is_a_row():
    m = model_of("finney").compile()
    m.never = pyo.Constraint(expr=m.theta["Intercept"] ** 2 <= -1)
    assert pyome.compare_solvers(m, "ipopt").status.tolist() == ["infeasible"]
    m.never.set_value(m.theta["Intercept"] <= -1)
    m.theta["Intercept"].setlb(0)
    with pytest.raises(pyome.InfeasibleError):
        pyome.compare_solvers(m, "ipopt")


def test_what_cannot_be_an_nl_file(tmp_path):
    with pytest.raises(pyome.ArgumentError, match="algebraic"):
        pyome.write_nl(model_of("finney").compile(), tmp_path / "model.nl")
    with pytest.raises(pyome.ArgumentError, match=r"end in \.nl"):
        pyome.write_nl(model_of("finney").compile("algebraic"), tmp_path / "model.col")
    assert not list(tmp_path.iterdir())
