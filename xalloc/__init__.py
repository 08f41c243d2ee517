"""Who pays what share of a pool's loss, and which line needs what capital.

Importing xalloc registers ``.alloc`` on xarray's DataArray and Dataset.
"""

from importlib.metadata import version as _version

from xalloc import _accessor  # noqa: F401
from xalloc._base.errors import AccuracyWarning
from xalloc._base.progress import progress
from xalloc._covers.calls import ceded, net, with_terms
from xalloc._covers.correlated import correlate
from xalloc._covers.reinstatements import reinstatements
from xalloc._io.netcdf import open_netcdf, to_netcdf
from xalloc._io.tables import read_pool
from xalloc._io.writing import write_table
from xalloc._joint.accounts import convolve
from xalloc._joint.copulas import copula
from xalloc._joint.covers import cover, regrid
from xalloc._joint.expectations import expect, given, probability
from xalloc._joint.lines import joint
from xalloc._joint.severities import joint_pmf, split, split_large, tower
from xalloc._joint.sums import aggregate
from xalloc._joint.transforms import invert, normalize, size_biased, tilt, transform
from xalloc._laws.blend import blend
from xalloc._laws.count_families import (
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
from xalloc._laws.custom_counts import CustomCount, HFamily
from xalloc._laws.discretize import discretize
from xalloc._laws.empirical import empirical
from xalloc._laws.frequency import Frequency
from xalloc._laws.steps import check_lattice, suggest_step
from xalloc._measures.approximate import approximate_conditional_mean, compare_rules
from xalloc._measures.bills import bills
from xalloc._measures.calibration import calibrate
from xalloc._measures.design import contribution_law, falling_shares, stop_loss, volatility
from xalloc._measures.distorted import distortion
from xalloc._measures.distortions import dual_power, proportional_hazard, wang
from xalloc._measures.exceedance import exceedance
from xalloc._measures.joint_tails import mtce, mtcov
from xalloc._measures.measures import band, cte, layer, tvar, value_at_risk
from xalloc._measures.prices import price
from xalloc._measures.sampling import dfa_tables, sample, simulate_years
from xalloc._measures.shares import conditional_mean, conditional_variance, expected_allocation
from xalloc._measures.standalone import summary
from xalloc._measures.tail_moments import tail_covariance, tail_variance
from xalloc._measures.totals import covariance, mean, total
from xalloc._models.archimedean import archimedean
from xalloc._models.events import event_pool
from xalloc._models.factors import gamma_mixture
from xalloc._models.generating import pgf_pool
from xalloc._models.independent import pool
from xalloc._models.joined import concat
from xalloc._models.joint_counts import joint_counts
from xalloc._models.mixture import mixture, states
from xalloc._models.moments import moment_pool
from xalloc._models.multinomial import multinomial
from xalloc._models.scenarios import scenario_pool
from xalloc._models.shocks import common_shock
from xalloc._models.vasicek import vasicek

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
