"""Keeps BLAS to one thread during a fit, except for the few products that are large.

Most blocks that pyome multiplies are too small to share out, and BLAS threads spin while they wait.
On a busy machine that made a fit more than ten times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

#: This many multiplications take tens of milliseconds, so waiting for a busy core adds little.
WORTH_SHARING = 1e9


@cache
def _blas() -> Any:
    # SciPy has a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the process's, so it is lifted when the last of several fits ends."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Gives back the threads that the user's own settings allow."""
        with self._lock:
            if self._users:
                self._limit.restore_original_limits()
        try:
            yield
        finally:
            with self._lock:
                if self._users:
                    _blas().limit(limits=1)


_ONE_THREAD = _OneThread()


def one_blas_thread(rows: int, columns: int) -> AbstractContextManager[None]:
    # BLAS starts no threads for so little work.
    return nullcontext() if (rows + columns) * columns**2 < 100_000 else _ONE_THREAD


def threads_for(multiplications: float) -> AbstractContextManager[None]:
    return nullcontext() if multiplications < WORTH_SHARING else _ONE_THREAD.lifted()
