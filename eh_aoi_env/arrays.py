"""Names for the kinds of array that the package passes around. Docstrings give the shapes."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Words = NDArray[np.uint64]  # Random bits, and the keys from which they are hashed.
Observations = NDArray[np.float32]
