"""Computes chunks on this machine's cores or on a Dask cluster. Only the caller writes files."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from pyome._numerics import Floats, Mask
from pyome._version import __version__
from pyome.errors import ArgumentError, import_extra
from pyome.partitions.sources import connect
from pyome.studies.simulation.estimators import Fits, fit_responses

Finished = Generator[tuple[int, Fits], None, None]
#: How often a worker checks that the process that started it is still running.
WATCH_SECONDS = 0.2


class Job(NamedTuple):
    """The arguments of `fit_responses` for one chunk."""

    X: Floats
    responses: Mask
    solver: str
    penalty: float
    add: Sequence[str] = ()


def _compute(index: int, job: Job, version: str) -> tuple[int, Fits]:
    if version != __version__:
        raise ArgumentError(
            f"A worker has pyome {__version__}, and this machine has {version}."
            " Install the same version on both."
        )
    return index, fit_responses(*job)


def _end_with(parent: int) -> None:
    """Make this worker exit when its parent does. A parent that is killed cannot stop it."""

    def watch() -> None:
        if sys.platform == "win32":
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            # An orphan is given another parent.
            while os.getppid() == parent:
                time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.getpid() != parent:
        threading.Thread(target=watch, daemon=True).start()


def on_cores(jobs: Sequence[Job], workers: int | None) -> Finished:
    """Run the jobs in local processes, and yield each one's index and fits as it finishes."""
    joblib = import_extra("joblib", "simulate", "The simulation")
    count = min(workers or joblib.cpu_count(), len(jobs))
    parallel = joblib.Parallel(
        count,
        "loky",
        return_as="generator_unordered",
        batch_size=1,
        initializer=_end_with,
        initargs=(os.getpid(),),
    )
    finished = parallel(joblib.delayed(_compute)(*item, __version__) for item in enumerate(jobs))
    try:
        for result in finished:  # noqa: UP028, since `yield from` would close it unguarded
            yield result
    finally:
        # joblib warns of unfinished jobs, which are expected when a run is interrupted.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            finished.close()


def on_cluster(jobs: Sequence[Job], scheduler: str) -> Finished:
    """Run the jobs on a Dask cluster, and yield each one's index and fits as it finishes."""
    distributed = import_extra("distributed", "dask", "Running on a cluster")
    client = connect(scheduler, as_default=False)
    try:
        futures = [
            client.submit(_compute, *item, __version__, pure=False) for item in enumerate(jobs)
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield _result(future)
    finally:
        client.close()


def _result(future: Any) -> tuple[int, Fits]:
    try:
        return future.result()
    except CancelledError as error:
        raise ConnectionError(
            "The cluster dropped the work. Finished chunks are kept: repeat the command to resume."
        ) from error
