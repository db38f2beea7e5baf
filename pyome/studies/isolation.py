"""Runs solves in a fork of this process, which can be killed if a solver hangs in compiled code.

A fork has the user's adapters and models without pickling them. Only results are pickled.
"""

import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from typing import Any, NoReturn, TypeVar

from pyome.errors import SolverError
from pyome.solvers.registry import solvers_at_rest

T = TypeVar("T")
#: The work calls this with True as a solver begins, and with False as it ends.
Timing = Callable[[bool], None]

CAN_FORK = hasattr(os, "fork")
#: Seconds past its limit in which a solver may stop by itself, and report where it had got to.
GRACE = 1.0
#: How often to look whether the fork has died. A process that it started may keep its pipe open.
LOOK_SECONDS = 0.1
#: The fork joins this shell's process group. The shell kills the group when its input closes,
#: which happens even if we are killed outright.
WATCHDOG = ("/bin/sh", "-c", "read line; kill -s KILL 0")


class Hung(Exception):
    """A solver did not return within its time limit."""


def in_a_fork(work: Callable[[Timing], T], time_limit: float | None) -> T:
    """What `work` returns or raises. A crash is a SolverError. No process outlives the call."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        ours, theirs = map(stack.enter_context, Pipe(duplex=False))
        watchdog = stack.enter_context(
            subprocess.Popen(WATCHDOG, stdin=subprocess.PIPE, process_group=0)
        )
        _flush()
        # Python warns of a fork beside threads, for fear of their locks. We hold the solvers'.
        with solvers_at_rest(), warnings.catch_warnings(action="ignore"):
            pid = os.fork()
        if not pid:
            _serve(work, theirs, watchdog, folder)
        fork = _Fork(pid)
        stack.callback(fork.end, watchdog.pid)
        theirs.close()
        return fork.result(ours, time_limit)


def _serve(work: Callable[[Timing], Any], pipe: Any, watchdog: Any, folder: str) -> NoReturn:
    """The fork's whole life. It must never return into the caller's code."""
    try:
        os.setpgid(0, watchdog.pid)
        watchdog.stdin.close()
        tempfile.tempdir = folder
        try:
            message = "returned", work(lambda running: pipe.send(("running", running)))
        except SystemExit as error:
            message = "raised", SolverError(f"The solver called exit({error.code!r}).")
        except BaseException as error:
            message = "raised", error
        _flush()
        pipe.send(message)
    finally:
        os._exit(1)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


class _Fork:
    def __init__(self, pid: int) -> None:
        self.pid = pid
        #: Its exit code, or minus the signal that ended it. None until it has been waited for.
        self.code: int | None = None

    def result(self, pipe: Any, time_limit: float | None) -> Any:
        running, waited = False, 0.0
        while True:
            if not pipe.poll(LOOK_SECONDS):
                waited += LOOK_SECONDS
                if self._has_ended(os.WNOHANG) and not pipe.poll():
                    raise self._crash()
                if running and time_limit is not None and waited > time_limit + GRACE:
                    raise Hung
                continue
            try:
                kind, content = pipe.recv()
            except (EOFError, OSError):
                raise self._crash() from None
            if kind == "returned":
                return content
            if kind == "raised":
                raise content
            running, waited = content, 0.0

    def _has_ended(self, flags: int = 0) -> bool:
        if self.code is None:
            try:
                pid, status = os.waitpid(self.pid, flags)
            except ChildProcessError:
                # The caller ignores SIGCHLD, so the system has kept no status.
                pid, status = self.pid, 0
            self.code = os.waitstatus_to_exitcode(status) if pid else None
        return self.code is not None

    def _crash(self) -> SolverError:
        self._has_ended()
        code = self.code or 0
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        return SolverError(f"The solver crashed its process, with {cause}.")

    def end(self, group: int) -> None:
        if self.code is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)
        self._has_ended()
