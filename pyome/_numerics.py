"""Type names for arrays, and the allowances for rounding that many modules share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Always float64. NumPy's own annotations lose that width in most operations.
Floats = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# A float64 is exact to about 1 part in 1e16.

#: Two roundings: the error of one short formula, relative to its terms' sizes.
LAST_DIGITS = 4e-16
#: Some dozens of roundings: the error of a sum over the parameters, relative to its terms' sizes.
SUM_ROUNDING = 1e-14
#: The error of a log-likelihood, which is summed over many rows, relative to its size.
HEIGHT_ROUNDING = 1e-13
#: Stands in for 0 in a divisor or a logarithm. Its reciprocal is still finite.
TINY = 1e-300
