"""Shows the progress of long work on stderr, if that is a terminal or a notebook.

The work only notes what it is doing. One watching thread draws it, once it has lasted a while.
"""

import os
import sys
import threading
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from typing import TypeVar

from pyome._progress_line import Line, Task, is_watched

T = TypeVar("T")

#: Work is shown once it has taken this many seconds, and then drawn anew at this interval.
PATIENCE, REDRAW = 2.0, 0.25


class _Display:
    def __init__(self, enabled: bool = True) -> None:
        self.enabled, self.lock = enabled, threading.RLock()
        #: The work under way in each thread, from the outermost task inwards.
        self.tasks: dict[int, list[Task]] = {}
        self.line: Line | None = None
        self.watching = False

    def begin(self, task: Task) -> None:
        with self.lock:
            self.tasks.setdefault(task.thread, []).append(task)
            if task.hidden:
                self.erase()
            elif not self.watching:
                with suppress(RuntimeError):  # The system may have no thread to spare.
                    threading.Thread(target=self._watch, name="pyome progress", daemon=True).start()
                    self.watching = True

    def end(self, task: Task) -> None:
        with self.lock:
            if task in (nested := self.tasks.get(task.thread, [])):
                nested.remove(task)
            if not nested:
                self.tasks.pop(task.thread, None)
                if not self._due():
                    self.erase()

    def erase(self) -> None:
        with self.lock:
            line, self.line = self.line, None
            if line is not None:
                line.erase()

    def _due(self) -> list[list[Task]]:
        return [
            nested
            for nested in self.tasks.values()
            if time.monotonic() - nested[0].began >= PATIENCE
            and not any(task.hidden for task in nested)
        ]

    def _watch(self) -> None:
        while True:
            time.sleep(REDRAW)
            with self.lock:
                if not self.tasks:
                    self.watching = False
                    return
                if due := self._due():
                    self.line = self.line or Line(due[0][0].stream, due[0][0].context)
                    self.line.draw(due[0], others=len(due) - 1)


_display = _Display()


def _after_fork() -> None:
    """The terminal is the parent's."""
    global _display
    _display = _Display(enabled=False)


if hasattr(os, "register_at_fork"):
    # A fork in the middle of a drawing would inherit the locks of an import or a stream.
    os.register_at_fork(
        before=lambda: _display.lock.acquire(),
        after_in_parent=lambda: _display.lock.release(),
        after_in_child=_after_fork,
    )


@contextmanager
def working(label: str, total: int = 0, *, hidden: bool = False) -> Iterator[Task]:
    """Marks work that may be long. If it has `total` parts, count them in the task's `done`.

    While a `hidden` task lasts, nothing is shown for its thread.
    """
    task = Task(label, total, hidden, sys.stderr, copy_context(), threading.get_ident())
    if not (_display.enabled and is_watched(task.stream)):
        yield task
        return
    try:
        _display.begin(task)
        yield task
    finally:
        _display.end(task)


def counted(label: str, parts: Collection[T]) -> Generator[T, None, None]:
    """The parts of some work, for a `for` statement whose progress is to be shown.

    Anywhere else, such as in a comprehension, wrap it in `closing`. After an error, the traceback
    would otherwise keep the task alive and on show.
    """
    with working(label, len(parts)) as task:
        for part in parts:
            yield part
            task.done += 1


def now_at(stage: str) -> None:
    """Say what this thread's innermost task is doing."""
    if nested := _display.tasks.get(threading.get_ident()):
        nested[-1].stage = stage


@contextmanager
def out_of_the_way() -> Iterator[None]:
    """Keeps the line clear while a message is printed."""
    with _display.lock:
        _display.erase()
        yield
