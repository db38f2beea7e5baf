"""Carries an exception from a callback, or Ctrl-C, through a solver that might swallow it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.solvers.program import Program

CALLBACKS = ("objective", "gradient", "constraints", "jacobian", "hessian")


class Guard:
    """Keeps the first exception of the callbacks that it wraps, after which they all fail.

    They fail by raising `substitute`, or if there is none, the kept exception.
    """

    def __init__(self, substitute: type[Exception] | None = None) -> None:
        self.substitute = substitute
        self.error: BaseException | None = None
        #: The x at which a callback failed.
        self.point: Floats | None = None

    def wrap(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: Floats, *others: Any, **named: Any) -> Any:
            if self.error is None:
                try:
                    return callback(x, *others, **named)
                except BaseException as error:
                    self.error, self.point = error, np.array(x)
            raise self.substitute or self.error

        return call

    def around(self, program: Program) -> Program:
        wrapped: dict[str, Any] = {name: self.wrap(getattr(program, name)) for name in CALLBACKS}
        return replace(program, **wrapped)

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    @contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """Keep Ctrl-C like a callback's exception, and raise what was kept on leaving.

        Pressed while compiled code runs, it would be raised on entering the next callback, where
        no `try` can see it, and the library would take it for a failed evaluation.
        """
        previous = signal.getsignal(signal.SIGINT)
        holds = callable(previous) and threading.current_thread() is threading.main_thread()

        def keep(number: int, frame: Any) -> None:
            try:
                previous(number, frame)  # type: ignore[misc, operator]
            except BaseException as error:
                self.error = error

        if holds:
            signal.signal(signal.SIGINT, keep)
        try:
            yield
        finally:
            if holds:
                signal.signal(signal.SIGINT, previous)
            self.check()
