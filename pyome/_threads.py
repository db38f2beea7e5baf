"""How large matrix products are done: on how many BLAS threads, and whether zeros are skipped.

A fit keeps BLAS to one thread, except for the few products that are large. Most blocks that pyome
multiplies are too small to share out, and BLAS threads spin while they wait. On a busy machine that
can make a fit more than ten times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

#: This many multiplications take tens of milliseconds, so waiting for a busy core adds little.
WORTH_SHARING = 1e9
#: In a product of matrices with more rows than this, looking for zeros to skip pays for itself.
LARGE = 100
#: A sparse product is the faster one if less than this fraction of the entries is nonzero.
SPARSE_FRACTION = 0.04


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
    """A context in which BLAS uses one thread, for a design of this size."""
    # BLAS starts no threads for so little work.
    return nullcontext() if (rows + columns) * columns**2 < 100_000 else _ONE_THREAD


def threads_for(multiplications: float) -> AbstractContextManager[None]:
    """A context that lifts that limit, for a product that is large enough."""
    return nullcontext() if multiplications < WORTH_SHARING else _ONE_THREAD.lifted()


def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """left @ right, which is quicker if either is large and nearly diagonal or sparse."""
    if len(right) <= LARGE or right.ndim == 1:
        return left @ right
    filled, diagonal = np.count_nonzero(right != 0), right.diagonal()
    if right.shape[0] == right.shape[1] and filled == np.count_nonzero(diagonal):
        return left * diagonal
    if np.count_nonzero(left != 0) < SPARSE_FRACTION * left.size:
        return _compressed(left) @ right
    if filled < SPARSE_FRACTION * right.size:
        return left @ _compressed(right)
    with threads_for(len(left) * right.size):
        return left @ right


def _compressed(matrix: NDArray[Any]) -> Any:
    """As `csr_array(matrix)`, which is several times slower at finding the entries."""
    cells = np.flatnonzero(matrix != 0)
    return sparse.csr_array((matrix.take(cells), np.divmod(cells, matrix.shape[1])), matrix.shape)
