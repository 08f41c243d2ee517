"""Who pays what share of a pool's loss, and which line needs what capital.

Importing xalloc registers ``.alloc`` on xarray's DataArray and Dataset.
"""

from importlib.metadata import version as _version

from . import _accessor  # noqa: F401
from ._aggregate import aggregate, convolve
from ._approximate import approximate_conditional_mean, compare_rules, moment_pool
from ._copulas import copula
from ._counts import (
    Bernoulli,
    Binomial,
    Counts,
    Frequency,
    GeneralizedNegativeBinomial,
    GeneralizedPoisson,
    NegativeBinomial,
    Poisson,
)
from ._dependent import archimedean, common_shock, gamma_mixture, mixture, multinomial, states
from ._design import contribution_law, falling_shares, stop_loss, volatility
from ._discretize import discretize
from ._distortions import dual_power, proportional_hazard, wang
from ._empirical import empirical
from ._errors import AccuracyWarning
from ._events import event_pool
from ._expectations import expect, given, probability, reinstatements
from ._generic import covariance, mean, total
from ._joint import cover, regrid
from ._lines import joint, mtce, mtcov
from ._measures import band, cte, distortion, layer, tvar, value_at_risk
from ._netcdf import open_netcdf, to_netcdf
from ._pools import concat, pool
from ._progress import progress
from ._sampling import dfa_tables, sample, simulate_years
from ._second_order import tail_covariance, tail_variance
from ._severities import joint_pmf, split, split_large, tower
from ._shares import conditional_mean, conditional_variance, expected_allocation
from ._spreadsheets import write_table
from ._standalone import summary
from ._steps import check_lattice, suggest_step
from ._tables import read_pool
from ._terms import with_terms
from ._transforms import invert, normalize, size_biased, tilt, transform

__version__ = _version("xalloc")
__all__ = [
    "AccuracyWarning",
    "Bernoulli",
    "Binomial",
    "Counts",
    "Frequency",
    "GeneralizedNegativeBinomial",
    "GeneralizedPoisson",
    "NegativeBinomial",
    "Poisson",
    "aggregate",
    "approximate_conditional_mean",
    "archimedean",
    "band",
    "check_lattice",
    "common_shock",
    "compare_rules",
    "concat",
    "conditional_mean",
    "conditional_variance",
    "contribution_law",
    "convolve",
    "copula",
    "covariance",
    "cover",
    "cte",
    "dfa_tables",
    "discretize",
    "distortion",
    "dual_power",
    "empirical",
    "event_pool",
    "expect",
    "expected_allocation",
    "falling_shares",
    "gamma_mixture",
    "given",
    "invert",
    "joint",
    "joint_pmf",
    "layer",
    "mean",
    "mixture",
    "moment_pool",
    "mtce",
    "mtcov",
    "multinomial",
    "normalize",
    "open_netcdf",
    "pool",
    "probability",
    "progress",
    "proportional_hazard",
    "read_pool",
    "regrid",
    "reinstatements",
    "sample",
    "simulate_years",
    "size_biased",
    "split",
    "split_large",
    "states",
    "stop_loss",
    "suggest_step",
    "summary",
    "tail_covariance",
    "tail_variance",
    "tilt",
    "to_netcdf",
    "total",
    "tower",
    "transform",
    "tvar",
    "value_at_risk",
    "volatility",
    "wang",
    "with_terms",
    "write_table",
]
