"""The accuracy contract, and how it is shared out among the solvers and kernels.

A constant that only sets when one kernel's own iteration or series has converged stands beside that code.
Names that start with ``LOG_`` are natural logarithms.
"""

from __future__ import annotations

import numpy as np

#: The spacing of floats above 1.
EPSILON = float(np.finfo(float).eps)

# --- The contract

#: A solver's value is kept if the bound on its relative error is under this: a fifth of the contract's 1e-9.
SOLVER_TOLERANCE = 2e-10
#: The same on a lattice that only approximates a described model: a thousandth of that contract's error.
ROUGH_SOLVER_TOLERANCE = 1e-6
#: The relative accuracy that is promised for measures of a pmf that was itself computed, as a joint pmf is.
COMPUTED_PMF_TOLERANCE = 1e-7
#: What lies beyond a severity's grid or a count's table may move a figure by this part of itself.
TRUNCATION_TOLERANCE = 1e-6
#: A lattice that moves a mean or a standard deviation by more than this gets a warning.
DISCRETIZATION_TOLERANCE = 0.01
#: A step that xalloc chooses moves a standard deviation or a share by no more than this.
CHOSEN_STEP_TOLERANCE = 1e-3
#: Where no step was given, the pool's own figure is within this part of the described model's.
TOTAL_TOLERANCE = 1e-3
#: There a risk's part is within this part of itself, or of `PART_FLOOR` times the average part if more.
PART_TOLERANCE, PART_FLOOR = 1e-2, 0.1
#: The states that stand for a continuous mixing distribution may move a figure by this much.
QUADRATURE_TOLERANCE = 1e-3
#: A user's probabilities may miss 1 by this much: more would break the contract unseen.
SUMS_TO_ONE = 1e-9
#: A share has fallen if it drops by more than this, relatively: twice the contract.
FALLING_SHARE_TOLERANCE = 2e-9

# --- The kernels' parts of the contract

#: The bound on one FFT in a convolution, as a part of a coefficient. A few of them meet in each.
TILE_TOLERANCE = 2e-11
#: The part of a share's allowance that one term may use by dropping lags. There can be hundreds of terms.
DROPPED_LAGS_TOLERANCE = 1e-13
#: The same for the round-off of an FFT, which only one term of a row can have.
SHARE_FFT_TOLERANCE = 1e-10
#: A textbook recursion's value is kept while the bound on its cancellation is under this.
RECURSION_TOLERANCE = 1e-9
#: The probability of reaching an annual cap is summed until the rest is this part of it.
ANNUAL_CAP_TOLERANCE = 1e-11
#: A frailty's states must give back the claim probabilities this closely.
FRAILTY_TOLERANCE = 1e-10
#: A part of a figure, for each risk, that needs no pass over the pool to be added.
NEGLIGIBLE_EXCESS = 1e-13

# --- What a grid may leave out

#: A grid holds a tail when it leaves out under this part of the tail's probability.
LOG_TAIL_LEFT_OUT = np.log(1e-15)
#: That leaves this much to spare, for a figure that is small beside the grid's end.
TAIL_MARGIN = 1e3
#: An FFT window for single totals leaves out this much: 1e-11 of a total of probability 1e-10.
LOG_WINDOW_LEFT_OUT = np.log(1e-21)
#: The probability that may lie past a joint grid, or wrap around, along each axis.
LOG_JOINT_LEFT_OUT = np.log(1e-15)
#: The counts that a joint tail leaves out change no figure by more than this, relatively.
LOG_COUNTS_LEFT_OUT = -28.0
#: What the far totals of a heavy tail leave out or wrap around, as a part of the least of their
#: probabilities.
LOG_FAR_TOTALS_LEFT_OUT = np.log(1e-12)
#: A severity's default grid runs until this little is left, which is round-off even with 10,000 claims.
SEVERITY_LEFT_OUT = 1e-16

# --- Models of round-off

#: Beside a probability of 1, this is round-off. A truncation that leaves out less does not end a default
#: grid.
ROUND_OFF = 1e-14
#: Errors at many frequencies add up at one total like random ones; this many deviations cover them.
ERROR_DEVIATIONS = 6.0
#: Each share's error is bounded through its risk's tilted mean, which overstates it about so much.
BOUND_OVERSTATES = 10.0
#: A running sum that misses a level by this much, relatively, has reached it.
LEVEL_REACHED = 1e-12
#: An amount this close to a lattice point, relatively, is that point: 0.1 + 0.2 is 0.3.
ON_LATTICE = 1e-12
#: Totals of trials that differ by this part of their amounts' sizes are equal but for round-off.
TIED_TOTALS = 1e-12
#: What underflow took from an input's probabilities is nothing beside a total of this probability.
UNDER_FLOATS = 1e-280
