"""Wrappers that make a program's callbacks safe to hand to compiled code.

A solver's library may swallow an exception from a callback, or take Ctrl-C for a failed evaluation
and carry on. `Guard` stores the exception and raises it once the library has returned. A library
may also crash on a derivative that is nan or inf, as IPOPT's linear solver does, so
`with_finite_derivatives` never passes one on.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.solvers.program import Program

CALLBACKS = ("objective", "gradient", "constraints", "jacobian", "hessian")


class TimeLimitReached(Exception):
    """Raised from a callback to stop a solver whose time is up."""


class UndefinedDerivative(Exception):
    """Raised from a callback to stop a solver at a point that has no derivatives."""


class Guard:
    """Stores the first exception of the callbacks that it wraps.

    Every later call fails too, by raising `substitute` or, if there is none, the stored exception.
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
        """The same program with every callback wrapped."""
        wrapped: dict[str, Any] = {name: self.wrap(getattr(program, name)) for name in CALLBACKS}
        return replace(program, **wrapped)

    def check(self) -> None:
        """Raise the stored exception, if there is one."""
        if self.error is not None:
            raise self.error

    @contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """Store Ctrl-C like a callback's exception, and raise what was stored on leaving the block.

        If Ctrl-C is pressed while compiled code runs, Python raises it on entering the next
        callback. No `try` can catch it there, and the library would take it for a failed
        evaluation.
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


def with_finite_derivatives(program: Program) -> Program:
    """Stop the solve at a point that has values but no derivatives, such as √x at 0.

    Where the values are undefined too, the solver will shorten its step, so zeros can safely
    replace the derivatives that are not finite.
    """

    def checked(derivative: Callable[..., Floats]) -> Callable[..., Floats]:
        def call(x: Floats, *others: Any, **named: Any) -> Floats:
            values = derivative(x, *others, **named)
            finite = np.isfinite(values)
            if finite.all():
                return values
            if np.isfinite(program.objective(x)) and np.isfinite(program.constraints(x)).all():
                raise UndefinedDerivative
            return np.where(finite, values, 0.0)

        return call

    return replace(
        program,
        gradient=checked(program.gradient),
        jacobian=checked(program.jacobian),
        hessian=checked(program.hessian),
    )
