"""What members pay over all totals: stop loss, falling shares, volatility and the distribution of a share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, Values, result_table
from xalloc._base.lattice import tail_mass, without_records
from xalloc._engine.api import (
    At,
    Batch,
    Groups,
    Model,
    Rule,
    RuleOptions,
    Solution,
    Thresholds,
    Weight,
    approximate_stop_loss,
    evaluate,
    optional_rule,
    over_all,
    scan_shares,
    shares_at_point_masses,
    sound_shares,
    totals_to_compare,
    totals_up_to,
    up_to,
    variance_of_shares,
    with_standard_error,
)
from xalloc._kernels import Array
from xalloc._kernels.tolerances import FALLING_SHARE_TOLERANCE, TRUNCATION_TOLERANCE
from xalloc._measures.capital_table import deviation
from xalloc._measures.shares import conditional_mean
from xalloc._measures.total_and_moments import mean, total
from xalloc._models.shared.datasets import as_dataset

# Which of a stop loss's three columns add up to a figure of the pool's: the largest shares do not.
SUMMED = np.array([True, False, True])


def _ceded(model: Model, groups: Groups, attachment: float) -> tuple[ByRisk, float]:
    """Return ``E[X 1{S > attachment}]`` and ``P(S > attachment)``."""

    def measure(solution: Solution) -> tuple[ByRisk, float]:
        tail = solution.expect([Weight(attachment, name="The attachment")], groups)
        return tail[:, 0], solution.cdf(attachment, upper=True).value[0]

    return evaluate(model, Thresholds(np.array([attachment]), constant=True), measure)


def _positions(groups: Groups, asked: float, model: Model) -> ByRisk:
    """Return the mean and the largest of ``h(min(S, attachment))``, and the mean rest, as three columns."""
    attachment, totals, probabilities, known, sampled = totals_up_to(model, asked)
    # The share of the attachment itself, between the nearest totals that can occur
    near = totals[-2:]
    weights = (
        np.array([near[-1] - attachment, attachment - near[0]]) / np.ptp(near)
        if len(near) > 1
        else np.array([attachment / near[0] if near[0] else 1.0])
    )
    cap = np.concatenate([table for table, _ in scan_shares(model, near, groups)], axis=1) @ weights
    retained, largest = 0 * cap if sampled else cap * (probabilities[-1] * (totals[-1] == attachment)), cap
    for table, distribution in scan_shares(model, totals[:-1], groups):
        table = np.where(distribution > 0, table, 0) if sampled else table
        retained, largest = retained + table @ distribution, np.maximum(largest, table.max(axis=1))
    if sampled:
        below = [Weight(-np.inf, attachment, name="The attachment")]
        need = Thresholds(np.array([-np.inf]), np.array([attachment]))
        retained = evaluate(model, need, lambda solution: solution.expect(below, groups))[:, 0]
    for table in shares_at_point_masses(model, attachment, groups):
        largest = np.maximum(largest, table.max(axis=1))
    # The rest is found from the tail: the mean less the retained part would cancel.
    tail, probability = _ceded(model, groups, attachment)
    return np.stack([retained + probability * cap, largest * known, tail - probability * cap], axis=1)


def _stop_loss(groups: Groups, model: Model, attachments: Array) -> ByRisk:
    found = [
        up_to(model, each, partial(_positions, groups, each), groups, summed=SUMMED) for each in attachments
    ]
    return np.concatenate(found, axis=1)


def _warn_of_negative(premium: xr.DataArray, deposit: xr.DataArray, dim: Hashable) -> None:
    negative = premium < -TRUNCATION_TOLERANCE * (abs(premium) + TRUNCATION_TOLERANCE * deposit)
    if negative.any():
        labels = premium[dim].values[negative.any([d for d in premium.dims if d != dim]).values]
        warn(
            f"The premium of {listing(labels)} is negative, since their shares fall as the total passes the "
            "attachment. See .alloc.falling_shares; .alloc.layer shares the cover in proportion to losses.",
            UserWarning,
        )


def _settings(rule: Rule | None) -> dict[str, Any]:
    return asdict(rule) if rule else {}


@with_standard_error
def stop_loss(
    pool: Pool,
    attachment: Values,
    *,
    loading: float = 0.0,
    by: Hashable | None = None,
    **rule: Unpack[RuleOptions],
) -> xr.Dataset:
    """Each member's position when a reinsurer pays all of the total above an attachment.

    With ``h_i(s) = E[X_i | S = s]``, member ``i`` pays ``h_i(min(S, attachment))``. The rest of
    its mean loss is its part of the reinsurer's. (`layer` shares that in proportion to losses.)

    Parameters
    ----------
    pool : Dataset or DataArray
    attachment : float, array or DataArray
        An array adds the dimension ``attachment``.
    loading : float
        The reinsurer's premium is ``1 + loading`` times its mean payment.
    by : str, optional
        A coordinate along ``risk``: treats each group as one member.
    **rule
        ``basis``, ``order``, ``tilt`` or ``reference``, to use the rule of `approximate_conditional_mean`
        instead of the exact one. A `moment_pool` always uses it. The density of ``S`` then comes
        from the same series, and an attachment at which they are not sound gives a warning.

    Returns
    -------
    Dataset
        Along ``risk``: the mean ``retained`` contribution; the ``premium``; the largest
        possible contribution, held as a ``deposit``; the ``largest_payment``, which is deposit
        and premium together; and the mean ``cash_back``, which is deposit less retained. In a pool
        that is large or has no step, the deposit may leave out the lowest totals, of probability under 1e-9.

    Examples
    --------
    >>> cover = xalloc.pool(amount=[2, 2], frequency=xalloc.Bernoulli(0.5)).alloc.stop_loss(2)
    >>> cover.isel(risk=0, drop=True).to_array().values
    array([0.75, 0.25, 1.  , 1.25, 0.25])
    """
    batch = Batch(as_dataset(pool), by=by)
    if np.ndim(loading) or np.asarray(loading).dtype.kind not in "biuf":
        raise TypeError("loading must be one number. The premium is proportional to 1 + loading.")
    arguments = batch.arguments("attachment", attachment=attachment)
    if not (all(np.all((v >= 0) & (v < np.inf)) for v in arguments.values) and -1 <= loading < np.inf):
        raise ValueError("The attachment must be a finite amount of at least 0, and the loading at least -1.")
    if approximate := optional_rule(batch, rule):
        found = approximate_stop_loss(batch, approximate, arguments)
    else:
        found = batch.each(arguments, lambda model, values: _stop_loss(batch.groups, model, values))
    parts = batch.wrap(found, arguments.sizes | {"_": 3}, arguments.coords, "stop_loss", "")
    retained, deposit, premium = parts.isel(_=0), parts.isel(_=1), (1 + loading) * parts.isel(_=2)
    if not approximate and premium.chunks is None:
        _warn_of_negative(premium, deposit, by or "risk")
    variables = {
        "retained": (retained, "mean contribution to the retained part"),
        "premium": (premium, "share of the stop-loss premium"),
        "deposit": (deposit, "largest possible contribution to the retained part"),
        "largest_payment": (deposit + premium, "deposit and premium"),
        "cash_back": (deposit - retained, "mean part of the deposit that comes back"),
    }
    return result_table(
        "stop_loss", variables, loading=loading, by=by, **_settings(approximate), **batch.accuracy.settings
    )


def _drops(shares: Array, totals: Array, risks: int) -> Array:
    """Return each share's fall since the last possible total, where that is more than round-off."""
    known = np.where(np.isnan(shares), 0, np.arange(shares.shape[-1]))
    last = np.maximum.accumulate(np.concatenate([known[..., :1], known[..., :-1]], axis=-1), axis=-1)
    drop = np.take_along_axis(shares, last, axis=-1) - shares
    return np.where(drop > FALLING_SHARE_TOLERANCE * (np.abs(shares) + np.abs(totals) / risks), drop, 0.0)


def falling_shares(
    pool: Pool,
    size: int | None = None,
    at: At = None,
    *,
    by: Hashable | None = None,
    **rule: Unpack[RuleOptions],
) -> xr.Dataset:
    """Find whose share falls as the total rises: ``h_i(s) < h_i(s')`` for the total ``s'`` before.

    Such a member gains from others' claims, which a scheme should avoid.

    Parameters
    ----------
    pool, size, at, by
        As for `conditional_mean`; ``at`` is a slice or rising totals. If the default table would be very
        large, it holds only evenly spaced totals from the range that has any probability.
    **rule
        ``basis``, ``order``, ``tilt`` or ``reference``, to use the rule of `approximate_conditional_mean`
        instead of the exact one. A `moment_pool` always uses it. The default totals are then those
        within about two deviations of the mean. Any that it warns of are passed over.

    Returns
    -------
    Dataset
        ``falling(risk, k)``, true where a share fell; and along ``risk``, whether it ever
        ``falls``, the ``first`` and ``last`` totals at which it does, and the summed ``drop``.

    References
    ----------
    Denuit and Robert (2021), section 5.5.3.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.falling_shares().first.values
    array([ 2., nan])
    """
    batch = Batch(as_dataset(pool), by=by)
    approximate = optional_rule(batch, rule)
    if not approximate and size is None and at is None:
        at = totals_to_compare(batch)
    shares = (
        sound_shares(batch, approximate, size, at) if approximate else conditional_mean(pool, size, at, by)
    )
    if "k" not in shares.dims or np.any(np.diff(shares["k"]) <= 0):
        raise ValueError("falling_shares needs two or more totals in rising order.")
    k = shares["k"].reset_coords(drop=True)
    drop = xr.apply_ufunc(
        _drops,
        shares.chunk(k=-1) if shares.chunks else shares,
        k,
        batch.size,
        input_core_dims=[["k"], ["k"], []],
        output_core_dims=[["k"]],
        dask="parallelized",
        output_dtypes=[float],
    )
    falling = drop > 0
    falls = falling.any("k")
    variables = {
        "falling": (falling, "whether the share is below that of the total before"),
        "falls": (falls, "whether the share ever falls"),
        "first": (xr.where(falling, k, np.inf).min("k").where(falls), "first total at which the share falls"),
        "last": (xr.where(falling, k, -np.inf).max("k").where(falls), "last total at which the share falls"),
        "drop": (drop.sum("k"), "sum of the falls"),
    }
    return result_table("falling_shares", variables, by=by, **_settings(approximate))


@with_standard_error
def volatility(pool: Pool, *, by: Hashable | None = None) -> xr.Dataset:
    """Each member's standard deviation alone and in the pool: ``sd[X_i]`` and ``sd[E[X_i | S]]``.

    It is refused if the tail beyond a severity's grid may move it by over 1e-6.

    Parameters
    ----------
    pool : Dataset or DataArray
    by : str, optional
        A coordinate along ``risk``: treats each group as one member.

    Returns
    -------
    Dataset
        ``mean``, ``alone`` and ``pooled``, along ``risk``.

    Examples
    --------
    >>> found = xalloc.pool(amount=1, frequency=xalloc.Poisson([1] * 4)).alloc.volatility()
    >>> found.isel(risk=0, drop=True).to_array().values.round(9)
    array([1. , 1. , 0.5])
    """
    batch = Batch(as_dataset(pool), by=by)
    work = partial(variance_of_shares, groups=batch.groups)
    pooled = batch.wrap(
        [over_all(model, work, batch.groups) ** 0.5 for model in batch.models()], {}, {}, "", ""
    )
    variables = {
        "mean": (mean(pool, by=by), "mean loss"),
        "alone": (deviation(pool, by).transpose(*pooled.dims), "standard deviation of the own loss"),
        "pooled": (pooled, "standard deviation of the share"),
    }
    return result_table("volatility", variables, by=by, **batch.accuracy.settings)


def chosen_risks(ds: xr.Dataset, risks: Sequence[Any]) -> Array:
    """Return the positions of some labels."""
    risks = [risks] if np.ndim(risks) == 0 else list(risks)
    chosen = ds.get_index("risk").get_indexer(risks)
    if (chosen < 0).any() or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"risks must be distinct labels of the pool, such as {listing(ds['risk'].values, 3)}; "
            f"found {listing(risks)}."
        )
    return chosen


def shares_of(pool: Pool, risks: Sequence[Any], size: int | None = None, at: At = None) -> xr.DataArray:
    """Return the shares of a few risks, with no row for any other."""
    ds = as_dataset(pool)
    risks = [risks] if np.ndim(risks) == 0 else list(risks)
    chosen = chosen_risks(ds, risks)
    codes = np.full(ds.sizes["risk"], len(chosen))
    codes[chosen] = np.arange(len(chosen))
    shares = conditional_mean(ds.assign_coords(_chosen=("risk", codes)), size, at, "_chosen")
    return shares.isel(_chosen=slice(len(chosen))).rename(_chosen="risk").assign_coords(risk=list(risks))


def _distinct(shares: Array, distribution: Array) -> tuple[Array, Array]:
    """Sort one risk's shares, and merge those that differ only by round-off."""
    order = np.argsort(shares)[: np.count_nonzero(~np.isnan(shares))]
    ordered = shares[order]
    first = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > 1e-11 * np.abs(ordered))
    padding = (0, len(shares) - len(first))
    return np.pad(ordered[first], padding, constant_values=np.nan), np.pad(
        np.add.reduceat(distribution[order], first), padding
    )


def contribution_law(pool: Pool, risks: Sequence[Any] | None = None, size: int | None = None) -> xr.Dataset:
    """The distribution of what a participant pays: ``P(E[X_i | S] = x)``.

    Parameters
    ----------
    pool : Dataset or DataArray
    risks : sequence, optional
        Labels of the participants wanted; all by default.
    size : int, optional
        As for `conditional_mean`. Totals beyond it, or beyond a heavy tail's grid, are left out.

    Returns
    -------
    Dataset
        ``contribution``, ``probability`` and ``cdf`` along ``(risk, outcome)``: each risk's
        distinct contributions, rising, and then NaN with probability 0. The coordinate ``tail_mass``
        is the probability left out, by which ``cdf`` may be too low; over 1e-6 it gives a warning.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), Figures 2 to 4.

    Examples
    --------
    >>> distribution = xalloc.pool(amount=[1, 1], frequency=xalloc.Bernoulli(0.5)).alloc.contribution_law([0])
    >>> distribution.contribution.values, distribution.probability.values
    (array([[0. , 0.5, 1. ]]), array([[0.25, 0.5 , 0.25]]))
    """
    out, last = distributions_of_shares(pool, risks, size)
    if (most := float(out["tail_mass"].max())) > TRUNCATION_TOLERANCE:
        warn(
            f"The distributions of the contributions leave out a probability of {most:.3g}, that of the "
            f"totals over {last:,.12g}. For more, use a larger size, here or in discretize, or a limit."
        )
    return out


def distributions_of_shares(
    pool: Pool, risks: Sequence[Any] | None, size: int | None
) -> tuple[xr.Dataset, float]:
    """Return the table of `contribution_law`, and the last total that it covers."""
    ds = as_dataset(pool)
    shares = conditional_mean(ds, size) if risks is None else shares_of(ds, risks, size)
    distribution = total(ds, size=size)
    values, probability = xr.apply_ufunc(
        _distinct,
        shares.chunk(k=-1) if shares.chunks else shares,
        without_records(distribution),
        input_core_dims=[["k"], ["k"]],
        output_core_dims=[["outcome"], ["outcome"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float, float],
        dask_gufunc_kwargs={"output_sizes": {"outcome": shares.sizes["k"]}},
    )
    variables = {
        "contribution": (values, "contribution, E[X | S]"),
        "probability": (probability, "probability of the contribution"),
        "cdf": (probability.cumsum("outcome"), "probability of paying no more"),
    }
    mass = tail_mass(distribution).assign_attrs(long_name="probability of the totals that are left out")
    out = result_table("contribution_law", variables).assign_coords(tail_mass=mass)
    out = out if shares.chunks else out.dropna("outcome", how="all", subset=["contribution"])
    return out, float(distribution["k"][-1])
