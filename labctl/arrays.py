"""Names for array types. Images and mirror maps are indexed [y, x]."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The precision is left open: the same code runs in single precision where that is enough.
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
IntegerArray: TypeAlias = NDArray[Any]
BooleanArray: TypeAlias = NDArray[np.bool_]
