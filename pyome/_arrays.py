"""Type names for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Always float64. NumPy's own annotations lose that width in most operations.
Floats = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
