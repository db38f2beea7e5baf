"""The one line in which progress is drawn, and where it may be drawn."""

import os
import sys
import time
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass, field
from typing import Any

BAR_WIDTH = 20
#: The width of the line in a notebook, and on a terminal that does not tell its own.
USUAL_WIDTH = 100
#: What a stream raises if it is closed, missing or not a file. That must never stop a fit.
UNUSABLE = (AttributeError, OSError, ValueError)


@dataclass(eq=False)
class Task:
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
    """Each drawing returns to the start of the line, which notebooks understand too.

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
