"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs infer shapes and dtypes that its functions do not keep, so these document the kind without enforcing it.
Array = NDArray[Any]
Indices = NDArray[Any]
Mask = NDArray[np.bool_]
