"""All that the layers above may use of the engine.

A measure describes its need, passes it to `evaluate`, and reads its figures from a `Solution`. The other
names are the quantities that are not functions of the total alone, each with its own module.
"""

from xalloc._engine.approximate_rules import (
    RuleOptions,
    approximate_shares,
    approximate_stop_loss,
    checked_rule,
    optional_rule,
    sound_shares,
)
from xalloc._engine.batch import Arguments, Batch, is_pool
from xalloc._engine.discretization_error import collect_step_warnings, judge_sums
from xalloc._engine.distribution import GridWeight
from xalloc._engine.evaluation import evaluate, evaluate_prices, over_all, up_to
from xalloc._engine.expanded_model import Rule
from xalloc._engine.extents import LIKELY
from xalloc._engine.joint_moments import joint_tail_moments
from xalloc._engine.joint_transform import BYTES_PER_CELL, JointTransform
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels, Prices, Quote, Thresholds, Totals, WholeDistribution
from xalloc._engine.plain_moments import covariance_matrices, mean_losses
from xalloc._engine.pricing.distortion_base import BLURRED, FLOAT_SPACING, LEAST, SLACK, Distortion
from xalloc._engine.pricing.layer_table import IDLE
from xalloc._engine.pricing.quoted_layers import QuotedLayers
from xalloc._engine.requested_totals import At, requested_totals
from xalloc._engine.return_periods import (
    has_occurrences,
    largest_losses,
    largest_occurrence,
    period_levels,
    require_occurrences,
    warn_beyond_trials,
)
from xalloc._engine.risks_alone import (
    deviation_of,
    each_alone,
    on_own_steps,
    standalone_deviations,
    standalone_tvars,
)
from xalloc._engine.router import compound_pmf
from xalloc._engine.samplers import (
    BEYOND,
    Sampler,
    distribution_to_draw,
    sampler_of,
    shares_of_drawn,
    survival_curve,
)
from xalloc._engine.share_scan import (
    scan_shares,
    shares_at_point_masses,
    totals_to_compare,
    totals_up_to,
    variance_of_shares,
)
from xalloc._engine.solution import GridSolution, Solution, Weight
from xalloc._engine.solvers.textbook_recursion import by_recursion, warn_if_unstable
from xalloc._engine.standard_errors import with_standard_error
from xalloc._engine.stratified import stratified
from xalloc._engine.truncation import NO_SECOND_MOMENT

__all__ = [
    "BEYOND",
    "BLURRED",
    "BYTES_PER_CELL",
    "FLOAT_SPACING",
    "IDLE",
    "LEAST",
    "LIKELY",
    "NO_SECOND_MOMENT",
    "SLACK",
    "Arguments",
    "At",
    "Batch",
    "Distortion",
    "GridSolution",
    "GridWeight",
    "Groups",
    "JointTransform",
    "LatticeModel",
    "Levels",
    "Model",
    "Prices",
    "Quote",
    "QuotedLayers",
    "Rule",
    "RuleOptions",
    "Sampler",
    "Solution",
    "Thresholds",
    "Totals",
    "Weight",
    "WholeDistribution",
    "approximate_shares",
    "approximate_stop_loss",
    "by_recursion",
    "checked_rule",
    "collect_step_warnings",
    "compound_pmf",
    "covariance_matrices",
    "deviation_of",
    "distribution_to_draw",
    "each_alone",
    "evaluate",
    "evaluate_prices",
    "has_occurrences",
    "is_pool",
    "joint_tail_moments",
    "judge_sums",
    "largest_losses",
    "largest_occurrence",
    "mean_losses",
    "on_own_steps",
    "optional_rule",
    "over_all",
    "period_levels",
    "requested_totals",
    "require_occurrences",
    "sampler_of",
    "scan_shares",
    "shares_at_point_masses",
    "shares_of_drawn",
    "sound_shares",
    "standalone_deviations",
    "standalone_tvars",
    "stratified",
    "survival_curve",
    "totals_to_compare",
    "totals_up_to",
    "up_to",
    "variance_of_shares",
    "warn_beyond_trials",
    "warn_if_unstable",
    "with_standard_error",
]
