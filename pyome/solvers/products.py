"""Products of large matrices, of which one is often little more than a diagonal."""

import numpy as np
from scipy import sparse

from pyome._arrays import Floats
from pyome._threads import threads_for

#: With more rows than this, a product of square matrices is worth a look for zeros to skip.
LARGE = 100
#: A sparse product is the faster one if less than this share of the cells is filled.
FEW_CELLS = 0.04


def product(left: Floats, right: Floats) -> Floats:
    if len(right) <= LARGE or right.ndim == 1:
        return left @ right
    filled = np.count_nonzero(right != 0)
    if filled == np.count_nonzero(diagonal := right.diagonal()):
        result = np.zeros((len(left), right.shape[1]))
        np.multiply(left[:, : len(diagonal)], diagonal, out=result[:, : len(diagonal)])
        return result
    if filled < FEW_CELLS * right.size:
        return left @ sparse.csc_array(right)
    if np.count_nonzero(left != 0) < FEW_CELLS * left.size:
        return sparse.csr_array(left) @ right
    with threads_for(len(left) * right.size):
        return left @ right
