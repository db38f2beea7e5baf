"""Runs a solve in a worker process, which can be killed if the solver hangs in compiled code.

The worker is a new Python interpreter and not a fork, since a fork of a process that has threads
can deadlock. The work reaches it by cloudpickle, which can also send functions that were defined
in a script or a notebook. Starting an interpreter takes a second or two, so one worker is kept for
the next solve. It ends when this process does, with every process that it has started.
"""

import atexit
import io
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from pyome._pickling import Picklable
from pyome.errors import SolverError

T = TypeVar("T")
#: The work calls this with True as a solver begins, and with False as it ends.
Timing = Callable[[bool], None]

#: The worker is managed through a process group, which Windows does not have.
CAN_ISOLATE = os.name == "posix"
#: For this many seconds past its limit, a solver may still stop by itself and report its point.
GRACE_SECONDS = 1.0
#: How often to check that the worker is alive. A process that it started may keep its pipes open.
POLL_SECONDS = 0.1
#: The worker joins this shell's process group. The shell kills the group when its input closes,
#: which happens even if the user's process is killed outright.
WATCHDOG = ("/bin/sh", "-c", "read line; kill -s KILL 0")
#: The worker imports the same copy of pyome as this process, and then takes its import path.
WORKER = (
    "import sys; sys.path.insert(0, sys.argv[2]); import pyome; sys.path[:] = sys.argv[3:];"
    " from pyome.studies.isolation import serve; serve()"
)


class Hung(Exception):
    """A solver did not return within its time limit, and was killed."""


class NotSent(Exception):
    """The work could not be pickled here, or could not be unpickled in the worker."""


def in_a_worker(work: Callable[[Timing], T], time_limit: float | None) -> T:
    """What `work` returns or raises in a worker. A crash of the worker is a SolverError."""
    worker = _take_worker()
    try:
        kind, content = worker.run(_pickled(work), time_limit)
        if kind == "unreadable" and isinstance(content, ModuleNotFoundError):
            # A module that was loaded from a path, as by a test runner, cannot be imported by name.
            top = str(content.name).partition(".")[0]
            modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] == top]
            kind, content = worker.run(_pickled(work, by_value=modules), time_limit)
    except BaseException:
        worker.close()
        raise
    if _spare:
        worker.close()
    else:
        _spare.append(worker)
    if kind == "returned":
        return content
    raise NotSent(repr(content)) if kind == "unreadable" else content


class _Pickler(cloudpickle.Pickler):
    """Sends pyome's objects with their attributes as they are.

    Their ordinary pickles are meant for later releases, and build the model again from its data.
    That takes time, and the worker runs this same release.
    """

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Picklable):
            return super().reducer_override(value)
        return object.__new__, (type(value),), vars(value), None, None, _set_attributes


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)


def _pickled(work: Any, by_value: Iterable[Any] = ()) -> bytes:
    with ExitStack() as stack:
        try:
            for module in by_value:
                if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            _Pickler(file := io.BytesIO()).dump(work)
            return file.getvalue()
        except Exception as error:
            raise NotSent(repr(error)) from error


class _Worker:
    """The caller's end of a worker process."""

    def __init__(self) -> None:
        self.owner = os.getpid()
        paths = [Path(__file__).parents[2], *sys.path]
        with ExitStack() as stack:
            enter, pipe = stack.enter_context, subprocess.PIPE
            self.folder = enter(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            self.connection, theirs = map(enter, Pipe())
            watchdog = enter(subprocess.Popen(WATCHDOG, stdin=pipe, process_group=0))
            self.process = enter(
                subprocess.Popen(
                    [sys.executable, "-u", "-c", WORKER, str(theirs.fileno()), *map(str, paths)],
                    stdin=subprocess.DEVNULL,
                    stdout=pipe,
                    stderr=pipe,
                    pass_fds=[theirs.fileno()],
                    process_group=watchdog.pid,
                )
            )
            stack.callback(_kill_group, watchdog.pid)
            theirs.close()
            self.close = stack.pop_all().close

    def run(self, work: bytes, time_limit: float | None) -> tuple[str, Any]:
        """Send the work, pass on what the worker prints, and return its answer."""
        outputs: dict[Any, Any] = {self.process.stdout: sys.stdout, self.process.stderr: sys.stderr}
        deadline, allowed = math.inf, (time_limit or math.inf) + GRACE_SECONDS
        with suppress(EOFError, ConnectionError):
            self.connection.send((work, sys.path, os.getcwd(), dict(os.environ), self.folder))
            while time.monotonic() < deadline or self.connection.poll():
                ready = wait([self.connection, *outputs], POLL_SECONDS)
                for pipe in outputs.keys() & ready:
                    _pass_on(pipe, outputs)
                if self.connection in ready:
                    kind, content = self.connection.recv()
                    if kind != "running":
                        return kind, content
                    deadline = time.monotonic() + allowed if content else math.inf
                elif self.process.poll() is not None:
                    break
            else:
                raise Hung
        code = self.process.wait()
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        raise SolverError(f"The solver crashed its process, with {cause}.")


def _pass_on(pipe: Any, outputs: dict[Any, Any]) -> None:
    """Print what is waiting in one of the worker's pipes, or forget the pipe if it has closed."""
    if text := os.read(pipe.fileno(), 2**16):
        print(text.decode(errors="replace"), end="", file=outputs[pipe], flush=True)
    else:
        del outputs[pipe]


def _kill_group(group: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


#: The worker that is kept for the next solve, if there is one.
_spare: list[_Worker] = []
#: A fork of the user's process must neither use nor clean up the worker of its parent.
_inherited: list[_Worker] = []


def _take_spare() -> _Worker | None:
    with suppress(IndexError):
        worker = _spare.pop()
        if worker.owner == os.getpid():
            return worker
        _inherited.append(worker)
    return None


def _take_worker() -> _Worker:
    if (worker := _take_spare()) is not None:
        if worker.process.poll() is None:
            return worker
        worker.close()
    return _Worker()


@atexit.register
def _close_spare() -> None:
    if (worker := _take_spare()) is not None:
        worker.close()


def serve() -> None:
    """The worker's main loop. Each piece of work runs in the caller's folder and environment."""
    connection = Connection(int(sys.argv[1]))
    with suppress(EOFError):
        while True:
            work, sys.path[:], folder, environment, tempfile.tempdir = connection.recv()
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            connection.send(_answer(work, lambda running: connection.send(("running", running))))


def _answer(pickled: bytes, timing: Timing) -> tuple[str, Any]:
    try:
        work = pickle.loads(pickled)
    except Exception as error:
        return "unreadable", error
    try:
        return "returned", work(timing)
    except SystemExit as error:
        return "raised", SolverError(f"The solver called exit({error.code!r}).")
    except BaseException as error:
        return "raised", error
