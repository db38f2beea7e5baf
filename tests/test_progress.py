import io
import os
import re
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest

import pyome
from pyome import _progress
from pyome._progress import counted, now_at, working
from pyome.cli.main import main
from pyome.errors import warn


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, pattern):
        deadline = time.monotonic() + 30
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.005)


def left_on_screen(text):
    line = ""
    for part in re.sub(r"\x1b\[[\d;]*m", "", text).split("\r"):
        line = part + line[len(part) :]
    return line.strip()


@pytest.fixture
def use(monkeypatch):
    """Makes a stream stderr, with no wait before progress is shown."""
    monkeypatch.setattr(_progress, "PATIENCE", 0.0)
    monkeypatch.setattr(_progress, "REDRAW", 0.002)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.delenv("PYOME_PROGRESS", raising=False)

    def use(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return use


def small_model():
    random = np.random.default_rng(0)
    X = np.column_stack([np.ones(80), random.normal(size=(80, 2))])
    return pyome.GLM(random.integers(0, 2, 80), X)


def test_nested_work_shares_one_line_that_is_erased(use):
    terminal = use(Terminal())
    for part in counted("Profiling", range(4)):
        with working("Fitting"):
            now_at("finding a start")
            if part == 2:
                terminal.wait_for(r"Profiling .* 2/4 .* left.*finding a start")
    assert "Fitting" not in terminal.getvalue() and "\n" not in terminal.getvalue()
    assert left_on_screen(terminal.getvalue()) == ""


def test_an_error_erases_the_line(use):
    terminal = use(Terminal())
    with pytest.raises(KeyboardInterrupt) as caught:
        for _ in counted("Bootstrapping", range(3)):
            terminal.wait_for("Bootstrapping")
            raise KeyboardInterrupt
    assert caught.traceback and left_on_screen(terminal.getvalue()) == ""
    assert not _progress._display.tasks


def test_a_warning_is_printed_on_a_clear_line(use):
    terminal, seen = use(Terminal()), []
    with warnings.catch_warnings(action="always"), working("Fitting"):
        warnings.showwarning = lambda *_: seen.append(left_on_screen(terminal.getvalue()))
        terminal.wait_for("Fitting")
        warn("Look out.", pyome.DataWarning)
    assert seen == [""]


def test_threads_share_the_line(use):
    terminal, finish = use(Terminal()), threading.Event()

    def work():
        with working("Fitting"):
            finish.wait(30)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    terminal.wait_for(r"and 2 more")
    finish.set()
    for thread in threads:
        thread.join()
    assert left_on_screen(terminal.getvalue()) == ""


@pytest.mark.parametrize("reason", ["a file", "switched off", "dumb", "hidden", "quick"])
def test_silence(use, monkeypatch, reason):
    stream = use(io.StringIO() if reason == "a file" else Terminal())
    if reason == "switched off":
        monkeypatch.setenv("PYOME_PROGRESS", "0")
    if reason == "dumb":
        monkeypatch.setenv("TERM", "dumb")
    if reason == "quick":
        monkeypatch.setattr(_progress, "PATIENCE", 60.0)
    with working("Simulating", hidden=reason == "hidden"), working("Fitting"):
        time.sleep(0.4)
    assert stream.getvalue() == ""


def test_a_missing_or_closed_stderr_stops_no_fit(use):
    expected = small_model().fit().params
    for stream in None, Terminal():
        use(stream)
        with working("Fitting"):
            if stream is not None:
                stream.wait_for("Fitting")
                stream.close()
            assert small_model().fit().params.equals(expected)


@pytest.mark.parametrize(
    ("label", "run"),
    [
        ("Fitting", lambda model, fit: model.fit()),
        ("Profiling", lambda model, fit: fit.conf_int(method="profile")),
        ("Testing the constraints", lambda model, fit: fit.test_constraints(bootstrap=19)),
    ],
)
def test_long_runs_show_progress(use, monkeypatch, label, run):
    from pyome.fitting import solve as steps
    from pyome.likelihoods.base import Equations

    model, certify = small_model(), steps.certify
    fit, terminal = model.fit(constraints="x1 >= x2"), use(Terminal())

    def slowly(*arguments):
        terminal.wait_for(f"\r{label} .*checking the result")
        return certify(*arguments)

    def once_shown(likelihood, point):
        # Refits call no solver, and would be over before the line is first drawn.
        if _progress._display.tasks:
            terminal.wait_for(f"\r{label} ")
        return evaluate(likelihood, point)

    evaluate = Equations.evaluate
    monkeypatch.setattr(Equations, "evaluate", once_shown)
    monkeypatch.setattr(steps, "certify", slowly)
    run(model, fit)
    assert label in terminal.getvalue() and left_on_screen(terminal.getvalue()) == ""


@pytest.mark.parametrize(
    ("interrupted", "run"),
    [
        (
            "pyome.analysis.compare._fitted",
            lambda m: m.compare_constraints({"a": "x1 >= 0"}),
        ),
        ("pyome.studies.comparison.Comparison.run", lambda m: pyome.compare_solvers(m, "ipopt")),
        ("pyome.studies.benchmark.Comparison", lambda m: main(["--debug", "compare", "--suite"])),
        (
            "pyome.inference.intervals.profile._find_end",
            lambda m: m.fit().conf_int(method="profile"),
        ),
    ],
)
def test_a_kept_traceback_keeps_no_work_on_show(use, monkeypatch, interrupted, run):
    def stop(*arguments, **named):
        assert _progress._display.tasks
        raise ZeroDivisionError

    use(Terminal())
    monkeypatch.setattr(interrupted, stop)
    with pytest.raises(ZeroDivisionError) as caught:
        run(small_model())
    assert caught.traceback and not _progress._display.tasks


SLOW_WORK = """
import time
from pyome import _progress
_progress.PATIENCE = 0
for _ in _progress.counted("Profiling", range(2)):
    while _progress._display.line is None or not _progress._display.line.length:
        time.sleep(0.01)
"""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_real_terminal_gets_progress_on_stderr_alone():
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm", "PYOME_PROGRESS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SLOW_WORK], stderr=theirs, env=environment, timeout=120
    )
    shown = os.read(ours, 10_000).decode()
    os.close(ours), os.close(theirs)
    assert printed == b"" and "Profiling" in shown and left_on_screen(shown) == ""


def test_a_notebook_gets_progress():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SLOW_WORK)])
    nbclient.NotebookClient(notebook, timeout=120).execute()
    outputs = notebook.cells[0].outputs
    assert {output.name for output in outputs} == {"stderr"}
    shown = "".join(output.text for output in outputs)
    assert "Profiling" in shown and left_on_screen(shown) == ""
