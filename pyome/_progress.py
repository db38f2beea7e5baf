"""Shows the progress of long work on stderr, if that is a terminal or a notebook.

Code that may be slow records what it is doing with `working`, `counted` and `now_at`. One watching
thread draws that, once the work has lasted a few seconds.
"""

import os
import sys
import threading
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")

#: Work is shown once it has taken this many seconds, and then drawn anew at this interval.
PATIENCE, REDRAW = 2.0, 0.25
BAR_WIDTH = 20
#: The width of the line in a notebook, and on a terminal that does not tell its own.
USUAL_WIDTH = 100
#: What a stream raises if it is closed, missing or not a file. That must never stop a fit.
UNUSABLE = (AttributeError, OSError, ValueError)


@dataclass(eq=False)
class Task:
    """A piece of work that is under way. `done` of its `total` parts are finished."""

    label: str
    total: int
    hidden: bool
    stream: Any
    #: A notebook tells from the context which cell a line of output belongs to.
    context: Context
    thread: int
    done: int = 0
    stage: str = ""
    began: float = field(default_factory=time.monotonic)


def is_watched(stream: Any) -> bool:
    """Whether someone is likely to be looking at the stream, and wants to see progress there."""
    try:
        if not (_is_notebook(stream) or (stream.isatty() and os.environ.get("TERM") != "dumb")):
            return False
    except UNUSABLE:
        return False
    # The workers of a pool would all write over each other.
    processes = sys.modules.get("multiprocessing.process")
    is_worker = processes is not None and processes.parent_process() is not None
    return not is_worker and os.environ.get("PYOME_PROGRESS") != "0"


def _is_notebook(stream: Any) -> bool:
    return type(stream).__module__.startswith("ipykernel.")


class Line:
    """The one line in which progress is drawn.

    Each drawing returns to the start of the line, which notebooks understand too.
    rich's own live display would replace sys.stderr and hide the cursor, and needs ipywidgets.
    """

    def __init__(self, stream: Any, context: Context) -> None:
        self.stream, self.context, self.length = stream, context, 0

    def draw(self, nested: list[Task], others: int) -> None:
        """One thread's tasks, from the outermost inwards, and how many other threads are busy."""
        with suppress(*UNUSABLE):
            if not self._in_background():
                self._write("\r" + self._rendered(nested, others))

    def _rendered(self, nested: list[Task], others: int) -> str:
        from rich.console import Console
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        console = Console(file=self.stream, force_jupyter=False, width=USUAL_WIDTH)
        text, seconds = Text(nested[0].label + "  "), time.monotonic() - nested[0].began
        counting = next((task for task in nested if task.total), None)
        if counting is not None:
            bar = ProgressBar(counting.total, counting.done, BAR_WIDTH)
            for part in console.render(bar):
                text.append(part.text, part.style)
            text.pad_right(len(nested[0].label) + 2 + BAR_WIDTH - len(text))
            text.append(f"  {counting.done:,}/{counting.total:,}  ")
        text.append(_clock(seconds))
        if counting is nested[0] and counting.done:
            text.append(f", about {_clock(seconds * (counting.total / counting.done - 1))} left")
        if stage := next((task.stage for task in nested if task.stage), ""):
            text.append(f"  {stage}", "dim")
        if others:
            text.append(f"  (and {others} more)")
        # A line that wrapped could not be drawn over.
        room = self._width() - 1
        text.truncate(min(max(text.cell_len, self.length), room), overflow="crop", pad=True)
        self.length = text.cell_len
        with console.capture() as drawn:
            console.print(text, end="", soft_wrap=True)
        return drawn.get()

    def erase(self) -> None:
        if self.length and not self._in_background():
            self._write("\r" + " " * min(self.length, self._width() - 1) + "\r")

    def _write(self, text: str) -> None:
        with suppress(*UNUSABLE):
            self.context.run(self.stream.write, text)
            self.context.run(self.stream.flush)

    def _width(self) -> int:
        if not _is_notebook(self.stream):
            with suppress(*UNUSABLE):
                return os.get_terminal_size(self.stream.fileno()).columns or USUAL_WIDTH
        return USUAL_WIDTH

    def _in_background(self) -> bool:
        """Whether the shell has given the terminal to another job."""
        if not _is_notebook(self.stream):
            with suppress(*UNUSABLE):
                return os.tcgetpgrp(self.stream.fileno()) != os.getpgrp()
        return False


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"


class _Display:
    """The tasks of all threads, and the watching thread that draws them."""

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
