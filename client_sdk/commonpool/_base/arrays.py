"""Agents' numbers are held as one row per resource and one column per agent."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
