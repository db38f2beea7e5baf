"""What every solver must do. Truth is R, closed forms, and equations written out here."""

import _thread
import io
import os
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from samples import load, reference
from scipy.special import expit

import pyome
from pyome.solvers import registry
from pyome.solvers.adapters import ipopt
from pyome.solvers.bridge import Bridge

IN_PROCESS = ["ipopt", "ipopt-lbfgs", "slsqp", "trust-constr", "pounce", "uno", "auglag"]
ITERATION_LIMITS = {
    "slsqp": "maxiter",
    "trust-constr": "maxiter",
    "uno": "max_iterations",
    "auglag": "maxeval",
}
TOLERANCES = {
    "slsqp": "ftol",
    "trust-constr": "gtol",
    "uno": "dual_tolerance",
    "auglag": "constraint_tol",
}
DATA = load("finney")
X = np.column_stack([np.ones(len(DATA)), np.log(DATA[["Volume", "Rate"]])])
PAPER = reference("paper")
FINNEY = PAPER["finney"]
SUPPORT = dict(zip(FINNEY["names"], FINNEY["support"], strict=True))


def installed(name):
    """Where CI is set, a missing solver is a failure."""
    if not registry.is_installed(name) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    return name


@pytest.fixture(params=[*IN_PROCESS, "pyomo:pounce"])
def solver(request, capfd):
    yield installed(request.param)
    assert capfd.readouterr() == ("", "")


@pytest.fixture(params=IN_PROCESS)
def in_process(request, capfd):
    yield installed(request.param)
    assert capfd.readouterr() == ("", "")


def finney():
    return pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", DATA)


def compiled(solver):
    return finney().compile("algebraic" if ":" in solver else "kernel", support=SUPPORT)


def score(theta):
    return X.T @ (DATA.Y.to_numpy() - expit(X @ theta))


def information(theta):
    mean = expit(X @ theta)
    return X.T * (mean * (1 - mean)) @ X


def exponents(fit):
    """η, read off p ∝ exp(η·z)."""
    logs, points = np.log(fit.probabilities.to_numpy()), fit.support.to_numpy()
    return (logs[:, -1] - logs[:, 0]) / (points[:, -1] - points[:, 0])


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("start", ["auto", "uniform"])
def test_exact(solver, start):
    fit = finney().fit(SUPPORT, solver=solver, start=start)
    close(fit.params, FINNEY["params"])
    close(fit.probabilities, FINNEY["probabilities"])
    close(fit.multipliers.score, FINNEY["score_multipliers"], 1e-5)
    close(fit.multipliers.normalization, FINNEY["normalization_multipliers"], 1e-5)
    assert fit.solver.name == solver
    assert fit.solver.status in ("optimal", "acceptable")
    assert fit.multipliers.recovered == (solver == "auglag")


def test_gamma_sample(solver):
    case = PAPER["gamma"]
    support = dict(zip(case["names"], case["support"], strict=True))
    fit = pyome.Gamma(case["y"]).fit(support, solver=solver, start="uniform")
    close(fit.params, case["params"])
    close(fit.multipliers.score, case["score_multipliers"], 1e-5)


def test_constrained(solver):
    stated = ["log(Rate) >= log(Volume)", "Intercept <= 0"]
    fit = finney().fit(constraints=stated, solver=solver, start="uniform")
    theta, (nu, inactive) = fit.params.to_numpy(), fit.multipliers.constraints
    assert nu > 0.01
    close([theta[1], inactive], [theta[2], 0], 1e-9)
    close(score(theta) + nu * np.array([0, -1, 1]), 0)
    free = np.array([[1.0, 0], [0, 1], [0, 1]])
    step = np.linalg.solve(free.T @ information(theta) @ free, exponents(fit) @ free)
    close(fit.multipliers.score, -free @ step, 1e-5)
    assert fit.multipliers.recovered == (solver == "auglag")


@pytest.mark.parametrize("constraints", [[], ["log(Rate) >= log(Volume)"]])
def test_penalized(solver, constraints):
    fit = finney().fit(
        method="penalized", penalty=2, constraints=constraints or None, solver=solver
    )
    nu = fit.multipliers.constraints.sum()
    assert (nu > 0.01) == bool(constraints)
    close(score(fit.params.to_numpy()) + nu * np.array([0, -1, 1]), 2 * exponents(fit), 1e-5)


def test_firth(in_process):
    theta = finney().fit(method="firth", solver=in_process, start="uniform").params.to_numpy()
    mean = expit(X @ theta)
    leverage = (
        mean * (1 - mean) * np.einsum("ij,ji->i", X, np.linalg.solve(information(theta), X.T))
    )
    close(score(theta) + X.T @ (leverage * (0.5 - mean)), 0)


@pytest.mark.parametrize("side", ["at least", "at most", "between"])
def test_inequality_on_p_has_the_slope_of_the_entropy_as_its_multiplier(solver, side):
    m = compiled(solver)
    p, level = m.p["Intercept", 3], 0.05 if side == "at most" else 0.3
    relations = {"at least": p >= level, "at most": p <= level}
    m.shape = pyo.Constraint(expr=relations.get(side, pyo.inequality(level, p, 0.9)))
    m.inactive = pyo.Constraint(expr=m.p["log(Rate)", 0] <= 0.9)
    fit = pyome.solve(m, solver)
    close(fit.params, FINNEY["params"])
    close(p.value, level)
    # Points 2 and 4 are free, and point 3 is midway between them.
    logs = np.log(fit.probabilities.loc["Intercept"])
    close([m.dual[m.shape], m.dual[m.inactive]], [abs(logs[3] - (logs[2] + logs[4]) / 2), 0], 1e-5)


def test_bound_on_p(solver):
    m = compiled(solver)
    m.p["Intercept", 0].setub(0.1)
    close(pyome.solve(m, solver).params, FINNEY["params"])
    close(m.p["Intercept", 0].value, 0.1)


def test_nonlinear_constraint(solver):
    m = compiled(solver)
    m.disc = pyo.Constraint(expr=m.theta["log(Volume)"] ** 2 + m.theta["log(Rate)"] ** 2 <= 25)
    theta = pyome.solve(m, solver).params.to_numpy()
    close(theta[1:] @ theta[1:], 25)
    close(score(theta), 2 * m.dual[m.disc] * theta * [0, 1, 1])


@pytest.mark.parametrize("name", ["ipopt", "pounce", "uno"])
def test_an_interior_point_method_meets_the_certificate_without_assistance(name):
    fit = finney().fit(constraints="log(Rate) >= log(Volume)", solver=installed(name), assist=False)
    close(fit.params.iloc[1], fit.params.iloc[2], 1e-9)


@pytest.mark.parametrize("name", [*IN_PROCESS, "pyomo:pounce"])
def test_tee_shows_the_log_of_the_fit_and_not_of_its_refits(name, capfd):
    with redirect_stdout(io.StringIO()) as log:
        fit = finney().fit(solver=installed(name), start="uniform", tee=True)
    assert re.search("iter|NIT", log.getvalue(), re.IGNORECASE)
    if name == "ipopt":
        fit.conf_int(method="profile")
    assert capfd.readouterr().out == ""


def test_iteration_limit(solver):
    options = {ITERATION_LIMITS.get(solver, "max_iter"): np.int64(2)}
    with pytest.raises(pyome.SolverError, match="iteration_limit"):
        finney().fit(solver=solver, options=options, start="uniform")


def test_time_limit(solver):
    row = pyome.compare_solvers(finney(), solver, time_limit=1e-6).iloc[0]
    assert (row.status, row.certified) == ("time_limit", False)


def test_bad_options(solver):
    tolerance = TOLERANCES.get(solver, "tol")
    for name, value in [("no_such_option", 1), (tolerance, "tight")]:
        with pytest.raises(pyome.ArgumentError, match=name):
            finney().fit(solver=solver, options={name: value})


def test_a_whole_number_serves_as_a_real_option(solver):
    # So loose a tolerance stops the solver early, which shows that the option reached it.
    options = {TOLERANCES.get(solver, "tol"): 1000}
    if "tol" in options:
        options |= {"constr_viol_tol": 1000, "compl_inf_tol": 1000, "dual_inf_tol": 1000}
    elif solver == "uno":
        options |= {"primal_tolerance": 1000}
    with pytest.raises(pyome.SolverError, match="no certified solution"):
        finney().fit(solver=solver, options=options, start="uniform")


def on_third_call(monkeypatch, name, action):
    """Do `action` in one of the callbacks that the solver gets, and count that one's calls."""
    build, calls = Bridge.program, []

    def program(self, *arguments):
        built = build(self, *arguments)

        def callback(*given):
            calls.append(name)
            if len(calls) == 3:
                action()
            return getattr(built, name)(*given)

        return replace(built, **{name: callback})

    monkeypatch.setattr(Bridge, "program", program)
    return calls


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["objective", "constraints", "jacobian"])
def test_an_exception_in_a_callback_arrives_unchanged(in_process, monkeypatch, kind, name):
    error = kind("ours")

    def fail():
        raise error

    calls = on_third_call(monkeypatch, name, fail)
    with pytest.raises(kind) as caught:
        finney().fit(solver=in_process, start="uniform")
    assert caught.value is error
    assert len(calls) == 3


@pytest.fixture
def ctrl_c():
    """A test run in the background inherits a SIGINT that is ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_a_real_sigint(in_process, monkeypatch, ctrl_c):
    on_third_call(monkeypatch, "objective", lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        finney().fit(solver=in_process, start="uniform")


def test_ctrl_c_between_callbacks(in_process, monkeypatch, ctrl_c):
    """Python delivers a signal that came during compiled code on entering the next callback."""
    build = Bridge.program

    class Late(float):
        # The library calls this from compiled code, and no Python runs until its next callback.
        __del__ = staticmethod(_thread.interrupt_main)

    def program(self, *arguments):
        built, values = build(self, *arguments), iter([float, float, Late])
        return replace(built, objective=lambda x: next(values, float)(built.objective(x)))

    monkeypatch.setattr(Bridge, "program", program)
    with pytest.raises(KeyboardInterrupt):
        finney().fit(solver=in_process, start="uniform")


@pytest.mark.parametrize("structure", ["jacobian_structure", "hessian_structure"])
@pytest.mark.parametrize("call", [1, 2])
def test_ctrl_c_while_ipopt_reads_a_structure(monkeypatch, structure, call, ctrl_c):
    build, calls = ipopt.Callbacks.__init__, []

    def init(self, program, guard):
        def interrupted():
            calls.append(structure)
            if len(calls) == call:
                signal.raise_signal(signal.SIGINT)
            return getattr(program, structure)

        build(self, program, guard)
        setattr(self, structure.replace("_", ""), interrupted)

    monkeypatch.setattr(ipopt.Callbacks, "__init__", init)
    # A new instance of IPOPT asks for each structure twice, and a kept one only once.
    monkeypatch.setattr(ipopt, "_SPARE", {})
    with pytest.raises(KeyboardInterrupt):
        finney().fit()


def test_threads(solver):
    together = threading.Barrier(3)

    def rate(shift):
        together.wait()
        counts = np.array([2, 3, 5, 9]) + shift
        return pyome.Poisson(counts).fit(solver=solver, start="uniform").params["rate"]

    with ThreadPoolExecutor(3) as pool:
        close(list(pool.map(rate, range(3))), 4.75 + np.arange(3))


def test_each_iteration_is_recorded(in_process):
    table = pyome.compare_solvers(finney(), in_process, repeats=1, record=True)
    history = table.attrs["history"]
    assert [step["iteration"] for step in history] == list(range(table.iterations.iloc[0] + 1))
    assert history[0]["feasibility"] > 1 > 1e-8 > history[-1]["feasibility"]


def test_an_options_file_in_the_working_folder_is_ignored(in_process, tmp_path, monkeypatch):
    for name in ("ipopt.opt", "pounce.opt"):
        (tmp_path / name).write_text("max_wall_time 1e-9\nmax_cpu_time 1e-9\n")
    monkeypatch.chdir(tmp_path)
    close(finney().fit(solver=in_process, start="uniform").params, FINNEY["params"])


def test_pyomo_solver_refuses_a_kernel():
    with pytest.raises(pyome.SolverError, match='form="algebraic"'):
        pyome.solve(finney().compile(), installed("pyomo:pounce"))


def test_duals_that_a_presolve_lost_are_recovered():
    installed("pyomo:pounce")
    fit = finney().fit(
        constraints="log(Rate) >= log(Volume)",
        solver=installed("pyomo:pounce_v2"),
        options={"tol": 1e-10, "bound_relax_factor": 0.0},
    )
    assert fit.multipliers.recovered
    close(score(fit.params.to_numpy()), fit.multipliers.constraints.iloc[0] * np.array([0, 1, -1]))


def test_a_step_that_shrinks_to_rounding_error_is_no_iteration_limit():
    model, arguments = pyome.problem_suite("method")["method: penalty 0.001, separated"]
    fit = model.fit(**arguments, solver=installed("pyomo:pounce"), start="uniform")
    close(fit.params, model.fit(**arguments).params)


def test_pyomo_solver_refuses_firth():
    with pytest.raises(pyome.PyomeError, match="Firth"):
        finney().fit(method="firth", solver=installed("pyomo:pounce"))


def test_pyomo_solver_leaves_the_model_as_ipopt_does():
    m = finney().compile("algebraic", constraints="log(Rate) >= log(Volume)")
    m.stray = pyo.Var()
    states = []
    for name in ("ipopt", installed("pyomo:pounce")):
        pyome.solve(m, name)
        parts = sorted(part.name for part in m.component_objects(active=True))
        states.append((parts, {row.name: dual for row, dual in m.dual.items()}))
    assert states[1][0] == states[0][0]
    assert states[1][1] == pytest.approx(states[0][1], abs=1e-7)
    assert m.stray.value is None


@pytest.mark.parametrize("name", ["linear_solver", "hessian_model", "globalization_mechanism"])
def test_uno_is_spared_the_words_that_crash_it(name):
    with pytest.raises(pyome.ArgumentError, match=name):
        finney().fit(solver=installed("uno"), options={name: "MA57"})


def test_slsqp_refuses_what_it_cannot_hold():
    with pytest.raises(pyome.SolverError, match="at most 3,000 variables"):
        finney().fit(points=1001, solver="slsqp")
