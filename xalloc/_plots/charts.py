"""The pictures of ``obj.alloc.plot``, each of which is drawn in a file beside this one."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import xarray as xr

from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.api import At, is_pool
from xalloc._plots import capital_chart, joint_chart, share_charts, total_charts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """``obj.alloc.plot``: each method draws on ``ax``, or on a new figure, and returns the axes."""

    def __init__(self, obj: Pool) -> None:
        self._obj = obj

    def __call__(self, ax: Axes | None = None) -> Axes:
        """Draw the total's distribution, or a joint distribution if this is one."""
        joint = isinstance(self._obj, xr.DataArray) and not is_pool(self._obj) and self._obj.ndim == 2
        return self.joint(ax=ax) if joint else self.total(ax=ax)

    def total(self, level: float = 0.995, *, ax: Axes | None = None) -> Axes:
        """Draw the distribution of the total and its tail, marking the VaR and TVaR at ``level``.

        The bars are the probabilities of bands of a round width, or of single totals if those are few.
        The curve is ``P(S > x)``, on a logarithmic axis at the right.

        Examples
        --------
        >>> ax = xalloc.pool([0, 0.5, 0.5], xalloc.Poisson([2, 3])).alloc.plot.total(0.99)
        """
        return total_charts.draw_total(self._obj, level, ax)

    def exceedance(self, return_periods: Sequence[float] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the year's total and its largest occurrence against the return period.

        The periods run from 2 to 1,000 years unless given. A pool without occurrences has one curve.

        Examples
        --------
        >>> ax = xalloc.event_pool([[50], [900]], [1, 0.05], sd=40, exposure=1000).alloc.plot.exceedance()
        """
        return total_charts.draw_exceedance(self._obj, return_periods, ax)

    def shares(
        self,
        relative: bool = False,
        *,
        risks: Sequence[Hashable] | None = None,
        by: Hashable | None = None,
        at: At = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``E[X_i | S = k]`` against the total, or as a part of it if ``relative``.

        Up to 20 risks or groups of ``by``, or those in ``risks``, get a named line each. More are drawn
        as bands of percentiles over the participants. ``at`` chooses the totals; without it, the
        trials of a scenario pool are averaged over bands of totals.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.shares(relative=True)
        """
        return share_charts.draw_shares(self._obj, relative, risks, by, at, ax)

    def capital(
        self,
        level: float = 0.995,
        *,
        by: Hashable | None = None,
        less_mean: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each group's contribution to the TVaR beside its TVaR alone; the largest 20 if more.

        With ``less_mean``, both are net of the group's mean loss, as the ``capital`` of `summary` is.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.capital(less_mean=True)
        """
        return capital_chart.draw_capital(self._obj, level, by, less_mean, ax)

    def joint(self, *, dims: Dims = None, ax: Axes | None = None) -> Axes:
        """Draw a two-dimensional pmf on a logarithmic colour scale, with its margins.

        Examples
        --------
        >>> claim = xr.DataArray([0, 0.6, 0.3, 0.1], dims="k")
        >>> ax = claim.alloc.split(1).alloc.aggregate(xalloc.Poisson(5)).alloc.plot.joint()
        """
        return joint_chart.draw_joint(self._obj, dims, ax)

    def approximation(
        self,
        at: At = None,
        *,
        relative: bool = False,
        by: Hashable | None = None,
        ax: Axes | None = None,
        **rule: object,
    ) -> Axes:
        """Draw an approximate rule against the exact one, for the largest few risks.

        ``rule`` holds options of `approximate_conditional_mean`, such as ``order`` and ``tilt``.

        Examples
        --------
        >>> pool = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3))
        >>> ax = pool.alloc.plot.approximation(np.arange(10, 40), basis="linear")
        """
        return share_charts.draw_approximation(self._obj, at, relative, by, rule, ax)

    def contributions(self, risks: Sequence[Hashable] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the distribution function of ``E[X_i | S]`` for some risks, by default the first few.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.contributions()
        """
        return share_charts.draw_contributions(self._obj, risks, ax)
