"""Names for the kinds of array that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs infer shapes and dtypes that its functions do not keep, so the first two names tell a reader what an
# array holds, and do not ask the type checker to enforce it.
Array = NDArray[Any]  # Floating-point numbers.
Indices = NDArray[Any]  # Integers: positions in another array, codes or counts.
Mask = NDArray[np.bool_]
