"""Who pays what share of a pool's loss, and which line needs what capital.

Importing xalloc registers ``.alloc`` on xarray's DataArray and Dataset.
"""

from importlib.metadata import version as _version

from xalloc import _accessor  # noqa: F401
from xalloc._base.errors import AccuracyWarning
from xalloc._base.progress import progress
from xalloc._frequency.custom_counts import CustomCount, HFamily
from xalloc._frequency.families import (
    Bernoulli,
    Binomial,
    Borel,
    Counts,
    GeneralizedNegativeBinomial,
    GeneralizedPoisson,
    Logarithmic,
    NegativeBinomial,
    Poisson,
    PoissonInverseGaussian,
)
from xalloc._frequency.frequency_base import Frequency
from xalloc._io.netcdf import open_netcdf, to_netcdf
from xalloc._io.table_reader import read_pool
from xalloc._io.writing import write_table
from xalloc._joint.account_sums import convolve
from xalloc._joint.aggregates import aggregate
from xalloc._joint.copulas import copula
from xalloc._joint.expectations import expect, given, probability
from xalloc._joint.joint_severities import joint_pmf, split, split_large, tower
from xalloc._joint.pmf_covers import cover, regrid
from xalloc._joint.pmf_transforms import invert, normalize, size_biased, tilt, transform
from xalloc._joint.pool_lines import joint
from xalloc._measures.approximations import approximate_conditional_mean, compare_rules
from xalloc._measures.bills import bills
from xalloc._measures.calibration import calibrate
from xalloc._measures.capital_table import summary
from xalloc._measures.distortions import dual_power, proportional_hazard, wang
from xalloc._measures.exceedance import exceedance
from xalloc._measures.multivariate_tails import mtce, mtcov
from xalloc._measures.pool_design import contribution_law, falling_shares, stop_loss, volatility
from xalloc._measures.prices import price
from xalloc._measures.risk_measures import band, cte, distortion, layer, tvar, value_at_risk
from xalloc._measures.sampling import dfa_tables, sample, simulate_years
from xalloc._measures.shares import conditional_mean, conditional_variance, expected_allocation
from xalloc._measures.tail_moments import tail_covariance, tail_variance
from xalloc._measures.total_and_moments import covariance, mean, total
from xalloc._models.archimedean import archimedean
from xalloc._models.common_shock import common_shock
from xalloc._models.event_table import event_pool
from xalloc._models.gamma_factors import gamma_mixture
from xalloc._models.independent_pool import pool
from xalloc._models.joined import concat
from xalloc._models.joint_counts import joint_counts
from xalloc._models.mixture import mixture, states
from xalloc._models.moment_pool import moment_pool
from xalloc._models.multinomial import multinomial
from xalloc._models.pgf_pool import pgf_pool
from xalloc._models.scenarios import scenario_pool
from xalloc._models.shared.step_checks import check_lattice, suggest_step
from xalloc._models.vasicek import vasicek
from xalloc._reinsurance.correlated import correlate
from xalloc._reinsurance.cover_calls import ceded, net, with_terms
from xalloc._reinsurance.reinstatements import reinstatements
from xalloc._severity.blend import blend
from xalloc._severity.discretize import discretize
from xalloc._severity.empirical import empirical

__version__ = _version("xalloc")
__all__ = [
    "AccuracyWarning",
    "Bernoulli",
    "Binomial",
    "Borel",
    "Counts",
    "CustomCount",
    "Frequency",
    "GeneralizedNegativeBinomial",
    "GeneralizedPoisson",
    "HFamily",
    "Logarithmic",
    "NegativeBinomial",
    "Poisson",
    "PoissonInverseGaussian",
    "aggregate",
    "approximate_conditional_mean",
    "archimedean",
    "band",
    "bills",
    "blend",
    "calibrate",
    "ceded",
    "check_lattice",
    "common_shock",
    "compare_rules",
    "concat",
    "conditional_mean",
    "conditional_variance",
    "contribution_law",
    "convolve",
    "copula",
    "correlate",
    "covariance",
    "cover",
    "cte",
    "dfa_tables",
    "discretize",
    "distortion",
    "dual_power",
    "empirical",
    "event_pool",
    "exceedance",
    "expect",
    "expected_allocation",
    "falling_shares",
    "gamma_mixture",
    "given",
    "invert",
    "joint",
    "joint_counts",
    "joint_pmf",
    "layer",
    "mean",
    "mixture",
    "moment_pool",
    "mtce",
    "mtcov",
    "multinomial",
    "net",
    "normalize",
    "open_netcdf",
    "pgf_pool",
    "pool",
    "price",
    "probability",
    "progress",
    "proportional_hazard",
    "read_pool",
    "regrid",
    "reinstatements",
    "sample",
    "scenario_pool",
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
    "vasicek",
    "volatility",
    "wang",
    "with_terms",
    "write_table",
]
