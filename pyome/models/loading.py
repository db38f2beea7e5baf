"""`pyome.load`."""

import pickle
from importlib import import_module
from pathlib import Path
from typing import Any

from pyome.errors import DataError, PyomeError
from pyome.fit import Fit
from pyome.models.model import Model
from pyome.saving import archive
from pyome.saving.record import parts_of

#: How a zip archive begins, and how a pickle does: by its protocol, or in 0 and 1 by a global.
ZIP, PICKLES = b"PK", (b"\x80", b"ccopy_reg\n")


def load(path: Any) -> Fit:
    """A fit that `fit.save` wrote, or that was pickled. Open only files that you trust.

    Loading runs the fit's formula as Python code, and a pickle can run anything.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    if head.startswith(PICKLES):
        return _unpickle(path)
    if not head.startswith(ZIP):
        json = " The JSON of a fit holds no data, and is read with json.load." * (head[:1] == b"{")
        raise DataError(f"{path} is damaged, or is no fit that fit.save() wrote.{json}")
    record = archive.read(path)
    try:
        return Fit(*parts_of(record, _model_class(record["model"]["class"])))
    except DataError as error:
        raise DataError(f"The fit in {path} cannot be restored. {error}") from error
    except PyomeError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from error


def _model_class(name: str) -> type[Model]:
    found = getattr(import_module("pyome"), name, None)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise DataError(f"This pyome has no model {name!r}. A newer one may have saved it.")
    return found


def _unpickle(path: Path) -> Fit:
    try:
        with path.open("rb") as file:
            fit = pickle.load(file)
    except PyomeError:
        raise
    except Exception as error:
        raise DataError(
            f"The pickle {path} is damaged, or needs other versions of the libraries that it"
            f" names ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(fit, Fit):
        raise DataError(f"{path} holds a {type(fit).__name__}, not a fit.")
    return fit
