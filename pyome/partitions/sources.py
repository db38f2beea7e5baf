"""Where the command line finds partitions and workers: Parquet files, and a Dask scheduler."""

import glob
import warnings
from pathlib import Path
from typing import Any

from pyome.errors import ArgumentError, DataError, import_extra

#: The files of a folder that Dask reads.
SUFFIXES = (".parquet", ".parq", ".pq")


def names_many_files(name: Any) -> bool:
    """Whether the name is a folder, or a pattern such as claims/*.parquet."""
    if not isinstance(name, str):
        return False
    path = Path(name).expanduser()
    return path.is_dir() or (glob.escape(name) != name and not path.exists())


def open_parquet(name: str) -> Any:
    """The Dask DataFrame of a folder or a pattern of Parquet files. It reads no rows yet."""
    frames = import_extra("dask.dataframe", "dask", "Fitting a folder of Parquet files")
    # A worker has a current folder of its own.
    path = Path(name).expanduser().absolute()
    files = sorted(glob.glob(str(path), recursive=True))
    if not (path.exists() or files):
        raise DataError(f"No file matches {name}.")
    if path.is_dir() and not any(file.suffix in SUFFIXES for file in path.rglob("*")):
        raise DataError(f"{name} is a folder, and there are no Parquet files in it.")
    try:
        return frames.read_parquet(str(path) if path.exists() else files)
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot read {name} as Parquet files. {error.__cause__ or error}"
        ) from error


def connect(scheduler: str, *, as_default: bool) -> Any:
    """A client of the Dask scheduler at this address. The caller closes it."""
    distributed = import_extra("distributed", "dask", "Running on a cluster")
    try:
        client = distributed.Client(scheduler, set_as_default=as_default)
    except (OSError, ValueError) as error:
        raise ArgumentError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Give the address that"
            " `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error
    if not client.nthreads():
        warnings.warn(f"{scheduler} has no workers yet. Waiting for one.", stacklevel=3)
    return client
