"""Each solver's estimated cost beside its measured time, for adjusting ``xalloc/_kernels/costs.py``."""

import logging
import warnings
from functools import partial

import harness
import numpy as np
import second_moments as pools
from routing import taking

# The slow solvers of each pool are left out, as their estimates rank them last by far.
CASES = {
    pools.poisson: ["plain_fft", "tilted_fft", "convolution"],
    pools.negative_binomial: ["plain_fft", "tilted_fft", "de_pril"],
    pools.whole_losses: ["plain_fft", "de_pril", "convolution"],
    pools.gamma_mixture: ["plain_fft", "convolution"],
    pools.vasicek: ["likely_states"],
    pools.trials: ["sorted_trials"],
}


class LastAttempt(logging.Handler):
    def emit(self, record):
        self.solver, _, _, self.estimate, *_ = record.args


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logger, last = logging.getLogger("xalloc"), LastAttempt()
    logger.setLevel(logging.DEBUG)
    logger.addHandler(last)
    for kind, solvers in CASES.items():
        pool = kind(np.random.default_rng(0))
        for solver in solvers:
            with taking(solver):
                elapsed = harness.seconds(partial(pool.alloc.tvar, pools.LEVEL), 1)
            print(
                f"{kind.__name__}, {last.solver}: estimated {last.estimate:.2g} s, took {elapsed:.2g} s",
                flush=True,
            )
