"""A solver that hangs or crashes is a row of the comparison, and leaves no process behind."""

import ctypes
import os
import select
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from samples import finney

import pyome
from pyome.solvers import registry
from pyome.solvers.adapters.ipopt import solve_ipopt

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", dict(registry._SOLVERS))


def compared(adapter, **arguments):
    pyome.register_solver("mine", adapter)
    return pyome.compare_solvers(finney(), ["mine", "ipopt"], repeats=2, **arguments)


def test_a_solver_that_hangs_in_compiled_code():
    # PyDLL keeps the interpreter's lock, so that no thread or signal handler can run.
    table = compared(lambda *_: ctypes.PyDLL(None).sleep(600), time_limit=0.5, record=True)
    assert table.status["mine"] == "time_limit" and "killed" in table.note["mine"]
    assert table.status["ipopt"] != "error"


def test_an_adapter_that_needs_another_thread_is_told_how_to_run():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()

        def adapter(program, options):
            return pool.submit(solve_ipopt, program, options).result()

        assert "isolate=False" in compared(adapter, time_limit=0.1).note["mine"]
        assert compared(adapter, isolate=False).status["mine"] == "optimal"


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


@pytest.mark.parametrize("isolate", [True, False])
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
pyome.compare_solvers(pyome.Poisson([5, 7, 7, 4]), "stuck", time_limit=None)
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
