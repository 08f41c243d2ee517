"""The kinds of pool, a file for each."""

from xalloc._models.archimedean import Archimedean
from xalloc._models.common_shock import CommonShock
from xalloc._models.event_table import EventTable
from xalloc._models.gamma_factors import GammaFactors
from xalloc._models.independent_pool import Independent
from xalloc._models.joined import Joined
from xalloc._models.joint_counts import JointCounts
from xalloc._models.mixture import Mixture
from xalloc._models.moment_pool import MomentsOnly
from xalloc._models.multinomial import Multinomial
from xalloc._models.pgf_pool import Generated
from xalloc._models.scenarios import Scenarios
from xalloc._models.shared.kind import KINDS
from xalloc._models.vasicek import Vasicek

KINDS[:] = [
    Mixture(),
    Joined(),
    Scenarios(),
    EventTable(),
    Multinomial(),
    JointCounts(),
    Generated(),
    GammaFactors(),
    CommonShock(),
    Archimedean(),
    Vasicek(),
    MomentsOnly(),
    Independent(),
]
