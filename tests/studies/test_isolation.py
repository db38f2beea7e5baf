"""A solver that hangs or crashes is a row of the comparison, and leaves no process behind."""

import ctypes
import os
import select
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from samples import finney, load

import pyome
from pyome.solvers import registry
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.studies import isolation

pytestmark = pytest.mark.skipif(not isolation.CAN_ISOLATE, reason="needs process groups")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))


def compared(adapter, isolate=True, **arguments):
    pyome.register_solver("mine", adapter)
    return pyome.compare_solvers(
        finney(), ["mine", "ipopt"], repeats=2, isolate=isolate, **arguments
    )


def test_a_solver_that_hangs_in_compiled_code():
    # PyDLL keeps the interpreter's lock, so that no thread or signal handler can run.
    table = compared(lambda *_: ctypes.PyDLL(None).sleep(600), time_limit=0.5, record=True)
    assert table.status["mine"] == "time_limit" and "killed" in table.note["mine"]
    assert table.status["ipopt"] != "error"


def test_an_adapter_may_hand_its_work_to_a_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()

        def adapter(program, options):
            return pool.submit(solve_ipopt, program, options).result()

        assert compared(adapter, isolate=None).status["mine"] == "optimal"
        with pytest.warns(UserWarning, match="cannot be sent to a worker"):
            assert compared(adapter).status["mine"] == "optimal"


def test_by_default_an_adapter_runs_only_in_the_callers_process(tmp_path):
    def logging(program, options):
        with open(tmp_path / "calls", "a") as calls:
            print(os.getpid(), file=calls)
        return solve_ipopt(program, options)

    pyome.register_solver("mine", logging)
    assert pyome.compare_solvers(finney(), "mine", repeats=1).certified.all()
    assert (tmp_path / "calls").read_text().split() == [str(os.getpid())]


def test_a_built_in_solver_is_killed_and_nothing_is_forked(monkeypatch):
    monkeypatch.delattr(os, "fork")
    hanging = registry.Entry(lambda *_: ctypes.PyDLL(None).sleep(600), "")
    monkeypatch.setitem(registry._SOLVERS, "ipopt", hanging)
    table = pyome.compare_solvers(finney(), "ipopt", time_limit=0.5)
    assert table.status["ipopt"] == "time_limit" and "killed" in table.note["ipopt"]


def test_an_executable_that_pyomo_runs_is_started_by_the_worker(tmp_path, monkeypatch):
    script = tmp_path / "tells_its_parent"
    script.write_text(
        f'#!/bin/sh\necho "ASL 1.0"\n[ "$1" = -v ] || echo $PPID > {tmp_path}/parent\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert pyome.compare_solvers(finney(), "pyomo:tells_its_parent").status.iloc[0] == "error"
    assert int((tmp_path / "parent").read_text()) == isolation._spare[0].process.pid


def test_a_model_with_a_rule_of_the_users_reaches_the_worker(recwarn):
    m = finney().compile()
    m.cap = pyo.Constraint(rule=lambda m: m.theta["log(Volume)"] <= 3)
    assert pyome.compare_solvers(m, "ipopt", repeats=1).certified.all()
    assert not recwarn


def test_the_worker_gets_the_model_and_does_not_build_it_again(recwarn):
    data = load("finney")
    model = pyome.GLM.from_formula("Y ~ I(Volume + np.random.rand(39))", data)
    assert pyome.compare_solvers(model, "ipopt", repeats=1).certified.all()
    assert not recwarn


def test_comparisons_in_several_threads():
    together = threading.Barrier(2)

    def certified(counts):
        together.wait()
        return pyome.compare_solvers(pyome.Poisson(counts), "ipopt").certified.all()

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(certified, [[1, 2, 6], [3, 4, 9]]))
    assert len(isolation._spare) == 1


def test_a_log_from_the_worker_reaches_pythons_own_output(capsys):
    pyome.compare_solvers(finney(), "ipopt", options={"ipopt": {"print_level": 5}}, repeats=1)
    assert "EXIT: Optimal Solution Found" in capsys.readouterr().out


def abort(program, options):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(
    ("adapter", "words"),
    [(abort, "signal 9"), (lambda *_: os._exit(3), "exit code 3"), (lambda *_: sys.exit(4), "4")],
)
def test_a_solver_that_ends_its_process(adapter, words):
    table = compared(adapter, time_limit=None)
    assert table.status.tolist() == ["error", "optimal"]
    assert words in table.note["mine"]


@pytest.mark.parametrize("isolate", [True, False, None])
def test_an_adapter_keeps_its_state_in_the_users_process(isolate):
    calls = []

    def counting(program, options):
        calls.append(os.getpid())
        return solve_ipopt(program, options)

    assert compared(counting, isolate=isolate).certified.all()
    assert calls == [os.getpid()] * 2


STUCK = """
import ctypes, signal, subprocess, pyome
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(program, options):
    subprocess.Popen(["sleep", "60"])
    print("stuck", flush=True)
    ctypes.PyDLL(None).sleep(60)
pyome.register_solver("stuck", stuck)
pyome.compare_solvers(pyome.Poisson([5, 7, 7, 4]), "stuck", time_limit=None, isolate=True)
"""


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_no_process_is_left(ending):
    """All of them share one output, which ends only when the last has gone."""
    command = [sys.executable, "-c", STUCK]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as caller:
        assert caller.stdout.readline() == b"stuck\n"
        caller.send_signal(getattr(signal, ending))
        assert select.select([caller.stdout], [], [], 20)[0]
        assert caller.stdout.read() == b""
