"""Parses the command line and runs a command. Heavy packages load only once a command runs."""

import atexit
import gc
import os
import sys
import warnings
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyome import __version__
from pyome.cli import compare, explain, fit, predict, simulate, solvers
from pyome.cli.flags import written_out
from pyome.errors import InfeasibleError, PyomeError, SeparationError, SolverError, SupportError

#: Each module has `add_parser(subparsers)`, which returns its parser, and `run(arguments)`.
COMMANDS = [fit, predict, explain, compare, solvers, simulate]

DEBUG_HELP = "show the traceback of an error"
NO_FIT, BAD_INPUT, INTERRUPTED = 1, 2, 130


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="pyome",
        description="Solve likelihood equations by maximum entropy.",
        epilog="Exit status: 0 for success, 1 if no fit could be had, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"pyome {__version__}")
    parser.add_argument("--debug", action="store_true", help=DEBUG_HELP)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        own = command.add_parser(subparsers)
        own.add_argument("--debug", action="store_true", default=SUPPRESS, help=DEBUG_HELP)
        own.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(written_out(sys.argv[1:] if argv is None else argv))
    if hasattr(sys.stdout, "reconfigure"):
        # A console that cannot show a name or a Greek letter must not lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _seldom_collecting(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if arguments.debug:
            raise
        return _report(error)
    return 0


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Imports make many lasting objects. Searching them for garbage took a tenth of a small fit."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    # Nor need they be searched when the process ends.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _report(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        _say("stopped", "interrupted.")
        return INTERRUPTED
    if not isinstance(error, PyomeError | OSError):
        _say("unexpected error", f"{type(error).__name__}: {error}. --debug shows where.")
        return NO_FIT
    _say("error", error)
    no_fit = InfeasibleError | SeparationError | SolverError | SupportError
    return NO_FIT if isinstance(error, no_fit) else BAD_INPUT


def _say(kind: str, message: object) -> None:
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message))
    print(f"pyome: {kind}: {text}", file=sys.stderr)
