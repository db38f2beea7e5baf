"""Saved fits: `Fit.save` and `pyome.load`.

A fit is stored as the call that built its model, with what the solver found. Loading repeats the
call, checks that the log-likelihood is unchanged, and solves nothing. The file is a zip archive of
one JSON record, whose arrays are separate .npy members. Nothing in it is pickled.
`without_data.py` has the record of a fit whose rows are left out.
"""

import io
import json
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyome
from pyome._numerics import Floats
from pyome._version import __version__
from pyome._writing import write_file
from pyome.data.design import Design, ModelCall
from pyome.errors import DataError, PyomeError, without_warnings
from pyome.fit import Fit
from pyome.fitting.estimate import Estimate
from pyome.fitting.identification import identified
from pyome.fitting.refits import Refitter
from pyome.likelihoods.base import Likelihood
from pyome.models.base import Model
from pyome.partitions.absent import AbsentRows
from pyome.saving.codec import VERSION, Packer, Reader

FORMAT, RECORD_MEMBER = "pyome fit", "fit.json"
HEADER_KEYS = ("format", "format_version", "pyome_version")
#: "height" is ℓ at the estimate, and "reading" holds the flags with which the data file was read.
FIT_KEYS = (
    *("model", "height", "estimate", "certificate", "solver", "solver_choice", "covariance"),
    "reading",
)
WITHOUT_DATA = "without_data"
MODEL_KEYS = ("class", "arguments", "names", "y", "event", "formula")
#: How a zip archive begins, and how a pickle does: with its protocol, or in 0 and 1 with a name.
ZIP_START, PICKLE_STARTS = b"PK", (b"\x80", b"ccopy_reg\n", b"cpyome\n")
#: What reading an archive raises if bytes are missing or changed.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError)
#: Another machine may sum ℓ in another order. A larger relative change means other data.
LOG_LIKELIHOOD_TOLERANCE = 1e-9
#: A saved working point reproduces θ this closely, unless the working coordinates have changed.
POINT_TOLERANCE = 1e-13


def save(fit: Fit, path: Any, data: bool = True) -> None:
    """Write a fit, after checking that it can be loaded again."""
    record = fit_record(fit, Packer(), data)
    try:
        restore_fit(record, Reader())
    except PyomeError as error:
        raise DataError(
            f"This fit cannot be saved, since it could not be loaded again. {error} Were its data"
            " changed in place after the fit, or does its formula draw random numbers?"
        ) from error
    write_file(path, _archive(record), "save the fit as")


def load(path: Any) -> Fit:
    """Open a fit that `Fit.save` wrote, or that was pickled, by this or an earlier release.

    Open only files that you trust. Loading runs the fit's formula as Python code, and a pickle
    can run anything.

    Parameters
    ----------
    path : str, path or open binary file
        The file to read. Its content decides whether it is a saved fit or a pickle.

    Returns
    -------
    Fit
        The fit, with its estimates, multipliers and constraints. Nothing is solved again.

    Raises
    ------
    DataError
        If the file cannot be opened, is damaged, holds no fit, or comes from a newer pyome.

    See Also
    --------
    Fit.save : Write the file.

    Examples
    --------
    >>> import io
    >>> import pyome
    >>> file = io.BytesIO()
    >>> pyome.Poisson([5, 7, 7, 5]).fit().save(file)
    >>> pyome.load(io.BytesIO(file.getvalue())).params.round(6).to_dict()
    {'rate': 6.0}
    """
    is_open = hasattr(path, "read")
    name = getattr(path, "name", "the open file") if is_open else path
    try:
        content = path.read() if is_open else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {name}: {error.strerror or error}.") from error
    if content.startswith(PICKLE_STARTS):
        return _unpickle(content, name)
    record, version, release = _read_archive(content, name)
    try:
        return restore_fit(record, Reader(version))
    except DataError as error:
        is_newer = _release_numbers(release) > _release_numbers(__version__)
        advice = f" It was saved by a newer pyome ({release}): upgrade to open it." * is_newer
        raise DataError(f"The fit in {name} cannot be restored. {error}{advice}") from error
    except PyomeError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise _damaged(name, error) from error


def fit_record(fit: Fit, packer: Packer, data: bool = True) -> dict[str, Any]:
    """A fit in the form of the schema, with the keys `FIT_KEYS` or the one key `WITHOUT_DATA`."""
    if not data or isinstance(fit._likelihood, AbsentRows):
        from pyome.saving.without_data import record_without_data

        return {WITHOUT_DATA: record_without_data(fit, packer)}
    assert isinstance(fit._refits, Refitter)
    return estimate_record(fit._estimate, packer) | {
        "certificate": packer.pack(fit.certificate),
        "solver": packer.pack(fit.solver),
        "solver_choice": packer.pack(fit._refits.choice),
        "covariance": packer.pack(fit._covariance_choice),
        "reading": packer.pack(fit._reading_options),
    }


def restore_fit(record: dict[str, Any], reader: Reader) -> Fit:
    if record.keys() == {WITHOUT_DATA}:
        from pyome.saving.without_data import restore_without_data

        return restore_without_data(record[WITHOUT_DATA], reader)
    record = reader.checked("fit", record, FIT_KEYS)
    estimate = restore_estimate(record, reader)
    certificate, solver, covariance, choice = (
        reader.unpack(record[key])
        for key in ("certificate", "solver", "covariance", "solver_choice")
    )
    fit = Fit(estimate, certificate, solver, covariance, Refitter(estimate, choice))
    fit._reading_options = reader.unpack(record["reading"])
    return fit


def estimate_record(estimate: Estimate, packer: Packer) -> dict[str, Any]:
    likelihood = estimate.spec.likelihood
    return {
        "model": model_record(likelihood, packer),
        "height": likelihood.evaluate(estimate.point).value,
        "estimate": packer.pack(estimate),
    }


def restore_estimate(record: dict[str, Any], reader: Reader) -> Estimate:
    likelihood = restore_model(record["model"], reader)._likelihood
    estimate = replace(reader, likelihood=likelihood).unpack(record["estimate"])
    if likelihood.null_space is not None:
        state = estimate.constraints
        linear = state.tangent.take(np.flatnonzero(state.is_linear))
        likelihood = identified(likelihood, linear, penalized=bool(estimate.penalty))
        estimate = replace(estimate, spec=replace(estimate.spec, likelihood=likelihood))
    estimate = replace(estimate, point=_working_point(likelihood, estimate.point, estimate.theta))
    value, saved = likelihood.evaluate(estimate.point).value, record["height"]
    if saved not in (None, value) and not (
        abs(value - saved) <= LOG_LIKELIHOOD_TOLERANCE * (abs(saved) + likelihood.nobs)
    ):
        raise DataError("The data now give another likelihood than the one that was fitted.")
    return estimate


def model_record(likelihood: Likelihood, packer: Packer) -> dict[str, Any]:
    """The public call that built a likelihood. A saved fit keeps only the columns that it uses."""
    design = likelihood.design
    if design.call is None:
        raise DataError("This model was not built by one of pyome's model classes.")
    arguments = dict(design.call.arguments)
    if "data" in arguments and not packer.for_pickle:
        arguments["data"] = _used_columns(arguments["data"], design)
    return {
        "class": design.call.model_class.__name__,
        "arguments": packer.pack(arguments),
        "names": list(likelihood.names),
        # These differ from the call's after `solve(m, response=y)`, or in a migrated pickle.
        "y": design.y,
        "event": design.event,
        "formula": design.formula,
    }


def restore_model(record: dict[str, Any], reader: Reader) -> Model:
    record = reader.checked("model", record, MODEL_KEYS)
    model_class = getattr(pyome, record["class"], None)
    if not (isinstance(model_class, type) and issubclass(model_class, Model)):
        raise DataError(f"This pyome has no model {record['class']!r}. A newer one may have.")
    with without_warnings():  # The user had them when the model was first built.
        model = ModelCall(model_class, reader.unpack(record["arguments"])).repeat()
    likelihood = model._likelihood
    if list(likelihood.names) != record["names"]:
        raise DataError("The data now give other parameters than those that were fitted.")
    if not np.array_equal(likelihood.design.y, record["y"]):
        likelihood = model._likelihood = likelihood.with_response(record["y"])
    likelihood.design = replace(likelihood.design, event=record["event"], formula=record["formula"])
    return model


def _used_columns(data: Any, design: Design) -> Any:
    if design.table is not None:
        return design.table.as_used(design.formula or "")
    if isinstance(data, Mapping | pd.DataFrame):
        return {key: data[key] for key in data if getattr(key, "name", str(key)) in design.names}
    return data


def _working_point(likelihood: Likelihood, point: Floats, theta: Floats) -> Floats:
    """The saved point, which has more digits than θ, unless the working coordinates changed."""
    basis = likelihood.basis
    sizes = abs(point) if basis.matrix is None else abs(basis.matrix) @ abs(point)
    agrees = (abs(basis.to_user(point) - theta) <= POINT_TOLERANCE * (sizes + sizes.max())).all()
    return point if agrees else basis.to_working(theta)


def _archive(record: dict[str, Any]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(array: np.ndarray) -> dict[str, str]:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"npy": name}

        header = dict(zip(HEADER_KEYS, (FORMAT, VERSION, __version__), strict=True))
        archive.writestr(RECORD_MEMBER, json.dumps(header | record, default=store, indent=1))
    return content.getvalue()


def _read_archive(content: bytes, name: Any) -> tuple[dict[str, Any], int, str]:
    """The record without its header, the version of its format, and the release that wrote it."""
    no_fit = f"{name} is damaged, or is no fit that fit.save() wrote."
    if not content.startswith(ZIP_START):
        advice = " The JSON of a fit holds no data, and is read with json.load."
        raise DataError(no_fit + (advice if content.startswith(b"{") else ""))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:

            def fetch(entry: dict[str, Any]) -> Any:
                if entry.keys() != {"npy"}:
                    return entry
                with archive.open(entry["npy"]) as member:
                    array = np.load(member, allow_pickle=False)
                    member.read()  # zipfile tests the checksum only at the end of a member.
                return array

            text = archive.read(RECORD_MEMBER) if RECORD_MEMBER in archive.namelist() else b"{}"
            header = json.loads(text)
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise DataError(no_fit)
            if (version := header["format_version"]) not in range(1, VERSION + 1):
                raise DataError(
                    f"{name} was saved by a newer pyome ({header['pyome_version']}), in version"
                    f" {version} of the format. This one reads up to version {VERSION}: upgrade"
                    " pyome to open it."
                )
            record = json.loads(text, object_hook=fetch)
    except DataError:
        raise
    except DAMAGE as error:
        raise _damaged(name, error) from error
    body = {key: part for key, part in record.items() if key not in HEADER_KEYS}
    return body, version, str(header.get("pyome_version"))


def _release_numbers(release: str) -> list[int]:
    return [int(part) for part in release.split(".") if part.isdecimal()]


def _damaged(name: Any, error: Exception) -> DataError:
    return DataError(f"{name} is damaged, and the fit in it cannot be read ({error}).")


def _unpickle(content: bytes, name: Any) -> Fit:
    try:
        fit = pickle.loads(content)
    except PyomeError:
        raise
    except Exception as error:
        raise DataError(
            f"The pickle {name} is damaged, or needs other versions of the libraries that it"
            f" names ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(fit, Fit):
        raise DataError(f"{name} holds a {type(fit).__name__}, not a fit.")
    return fit
