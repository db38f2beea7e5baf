"""Everything that pyome raises or warns about."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from math import inf
from types import ModuleType

from pyome._progress import out_of_the_way

# What other programs call a choice, and its names here. One with none only looks like a choice.
_NAMES_ELSEWHERE: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("robust", "sandwich", "white", "huber", "hc"), ("HC0", "HC1", "HC3")),
    **dict.fromkeys(("classical", "standard", "model", "naive"), ("nonrobust",)),
    **dict.fromkeys(("ml", "mle", "irls", "newton"), ("exact",)),
    **dict.fromkeys(("br", "brglm", "jeffreys"), ("firth",)),
    "clustered": ("cluster",),
    "response": ("mean",),
    "linear": ("link", "identity", "gaussian"),
    "loglog": (),
    "multinomial": (),
}


class PyomeError(Exception):
    """The base of every error that pyome raises on purpose."""


class ArgumentError(PyomeError, ValueError):
    """An argument has a value that pyome does not offer, or asks for what does not apply."""


class DataError(PyomeError, ValueError):
    """The data or the formula cannot be used as given."""


class ConstraintError(PyomeError, ValueError):
    """A constraint cannot be read or used."""


class InfeasibleError(ConstraintError):
    """The constraints contradict each other. `conflict` holds a smallest set that does."""

    def __init__(self, message: str, conflict: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class SupportError(PyomeError, ValueError):
    """A support or prior is malformed, or the estimate lies outside a support."""


class SeparationError(PyomeError):
    """The likelihood has no maximum at finite parameter values."""


class SolverError(PyomeError):
    """The solver is missing, failed, or returned a point that the certificate rejects."""


class MissingExtraError(PyomeError, ImportError):
    """A feature needs an optional package that is not installed."""


class SeparationWarning(UserWarning):
    """No finite maximum-likelihood estimate exists, so the fit is the penalized one."""


class ConstraintWarning(UserWarning):
    """A constraint may not mean what was intended, or makes a result invalid."""


class DataWarning(UserWarning):
    """The data were read in a way that may not be what was intended."""


_SILENT = ContextVar("silent", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence `warn` in this thread only. `warnings.catch_warnings` would silence all threads."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in pyome the cause was found."""
    if _SILENT.get():
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pyome."):
        level, frame = level + 1, frame.f_back
    with out_of_the_way():
        warnings.warn(message, category, stacklevel=level)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the choice of which this is a misspelling.

    It is "" if there is none. A choice that is merely similar would be another model.
    """
    slips = {choice: _slips(word, choice) for choice in choices}
    nearest = min(slips, key=slips.__getitem__, default=None)
    return "" if nearest is None or slips[nearest] == inf else f" Did you mean {nearest!r}?"


def _slips(word: str, choice: str) -> float:
    """How many typing slips part the two, or infinity if they are different words."""
    typed, meant = (re.sub(r"[\s_.]", "", text.casefold()) for text in (word, choice))
    if typed == meant:
        return 0
    # HC2 is no misspelling of HC3, nor log2(x) of log(x).
    if re.findall(r"\d+", typed) != re.findall(r"\d+", meant):
        return inf
    longest = max(len(typed), len(meant))
    # Two letters in front make a new word, as in "untreated".
    prefixed = typed.endswith(meant) or meant.endswith(typed)
    allowed = 0 if longest < 3 else 1 if longest < 7 or prefixed else 2
    return next((n for n in range(1, allowed + 1) if _within(typed, meant, n)), inf)


def _within(a: str, b: str, edits: int) -> bool:
    """Whether so many letters added, dropped, changed or swapped turn a into b."""
    if a == b or edits == 0 or abs(len(a) - len(b)) > edits:
        return a == b
    start = next((k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), None)
    if start is None:
        return True
    a, b = a[start:], b[start:]
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1:2] + a[:1] + a[2:], b)]
    return any(_within(*rest, edits - 1) for rest in rests)


def check_choice(what: str, given: object, choices: Iterable[str]) -> None:
    offered = list(choices)
    if not isinstance(given, str) or given not in offered:
        raise ArgumentError(
            f"Unknown {what} {given!r}.{_hint(str(given), offered)}"
            f" The choices are: {', '.join(offered)}."
        )


def _hint(given: str, offered: list[str]) -> str:
    if given.casefold() not in _NAMES_ELSEWHERE:
        return did_you_mean(given, offered)
    ours = [repr(name) for name in _NAMES_ELSEWHERE[given.casefold()] if name in offered]
    return f" For that, use {' or '.join(ours)}." if ours else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error})."
            f' In your clone of pyome, run: pip install ".[{extra}]"'
        ) from error
