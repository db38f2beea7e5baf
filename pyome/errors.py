"""Everything that pyome raises or warns about."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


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


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in pyome the cause was found."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pyome."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, with a leading space, or "" if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(what: str, given: object, choices: Iterable[str]) -> None:
    offered = list(choices)
    if not isinstance(given, str) or given not in offered:
        raise ArgumentError(
            f"Unknown {what} {given!r}.{did_you_mean(str(given), offered)}"
            f" The choices are: {', '.join(offered)}."
        )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error})."
            f' In your clone of pyome, run: pip install ".[{extra}]"'
        ) from error
