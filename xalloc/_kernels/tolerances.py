"""x"""

from __future__ import annotations

import numpy as np

# The accuracy promised for measures of a computed pmf.
COMPUTED = 1e-7
# What is unknown about losses beyond a severity's grid may move a figure by this much.
UNKNOWN = 1e-6
# A value from transforms is kept if the bound on its error is under this: a fifth of the contract.
TRUSTED = 2e-10


# A grid holds a tail when it leaves out under this part of the tail's probability.
HELD = np.log(1e-15)
# That leaves this much to spare, for a figure that is small beside the grid's end.
SPARE = 1e3


# A running sum that misses a level by this much, relatively, has reached it.
REACHED = 1e-12
