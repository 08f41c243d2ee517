"""What is asked of each model, with the exact answer and the size that its error is measured against."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from random_models import pricing
from random_models.algebra import Algebra
from random_models.cases import BUDGET
from random_models.grids import REAL, TRUSTED, Lines, TooCostly, Totals
from random_models.largest import Largest
from random_models.source import log_uniform, pick

QUESTIONS = []
# What lies beyond the reference's grid may be this part of a figure that depends on its shape.
UNSEEN = 1e-14
LEVELS = [0.3, 0.5, 0.7, 0.9, 0.99, 0.995, 0.9999, 1e-12, 1e-4, 1 - 1e-6, 1 - 1e-9, 1 - 1e-12, 1 - 1e-15]


def question(ask):
    """Register ``ask(case, rng)``, which yields any number of `Ask`."""
    QUESTIONS.append(ask)
    return ask


@dataclass
class Ask:
    call: str  # what follows ``pool.alloc.``
    read: object  # from the result to an array in steps, laid out as ``exact``
    exact: np.ndarray
    scale: np.ndarray  # infinite where any finite value will do
    beyond_cut: bool = True  # whether a cut tail can bear on the answer
    leading: bool = False  # whether xalloc chooses how many of the totals come back
    too_rare: bool = False  # whether the manual says that it is NaN, with a warning


class Rows:
    """The rows of a result: risks or groups. Rows that add up are also summed by group."""

    def __init__(self, case, rng, adds=True, paired=False):
        self.case, own = case, len(case.followed)
        self.grouped = case.paired[0] >= own if paired else rng.random() < 0.3
        self.by = "by='group'" if self.grouped else ""
        self.adds = adds and not paired and not self.grouped
        everyone = range(own, len(case.probes)) if self.grouped else range(len(case.probes) if adds else own)
        self.probes = case.paired if paired else list(everyone)
        self.part = case.probes[self.probes].mean(axis=1)
        self.index = np.append(case.followed, np.arange(len(case.probes) - own))[self.probes]

    def call(self, name, *arguments):
        return f"{name}({', '.join(str(each) for each in [*arguments, self.by] if each != '')})"

    def read(self, result, power=1):
        dim = "group" if self.grouped else "risk"
        values = result.sortby(dim).transpose(dim, ...).values / self.case.plan.step**power
        values = values.reshape(len(values), -1)
        if self.adds:
            return np.array([values[probe > 0].sum(axis=0) for probe in self.case.probes])
        return values[self.index]

    def read_squares(self, result):
        return self.read(result, 2)

    def read_matrix(self, result):
        dim = "group" if self.grouped else "risk"
        values = result.sortby([dim, f"{dim}2"]).transpose(dim, f"{dim}2").values
        return values[self.index][:, self.index] / self.case.plan.step**2

    def scale(self, exact, figure):
        """The contract's ``exact + figure / n``, for each risk that a row holds."""
        return abs(exact) + self.part[:, None] * abs(figure)

    def ask(self, name, arguments, exact):
        """Ask for contributions, given as ``(probe, column)``."""
        mine = exact[self.probes]
        return Ask(self.call(name, *arguments), self.read, mine, self.scale(mine, self.case.whole(exact)))


def _amounts(case, steps):
    return (np.asarray(steps) * case.plan.step).tolist()


def _several(case, rng):
    """A refusal takes the whole call with it, so a model with a cut is asked one thing at a time."""
    return 1 if case.cut else int(rng.integers(1, 4))


def _total(case, rng):
    """Draw a possible total: in the bulk, in either tail, or anywhere."""
    totals = case.trusted
    chance = pick(rng, rng.random(), log_uniform(rng, 1e-4, 0.5), log_uniform(rng, 1e-30, 1e-4))
    tail = totals[min(np.searchsorted(-case.above[totals], -chance * case.above[0]), len(totals) - 1)]
    return int(pick(rng, tail, tail, tail, pick(rng, *totals[:3]), totals[rng.integers(len(totals))]))


def _threshold(case, rng):
    """Draw an amount that can be exceeded, on the lattice or off it."""
    total = _total(case, rng)
    return total - pick(rng, 0.5, 1) if case.above[total] <= TRUSTED else total + pick(rng, 0, 0, 0, 0.5, -1)


def _selections(case, rng):
    """Yield keywords that choose totals, those totals, and whether a cut bears on them."""
    known = int(min(case.known, case.stop))
    if known:
        yield f"size={known}", np.arange(known), False
        some = np.unique([_total(case, rng) % known for _ in range(3)])
        run = np.arange(some[-1], min(some[-1] + 20, known))
        yield pick(
            rng,
            (f"at={_amounts(case, some)}", some, False),
            (f"at={_amounts(case, some[-1])}", some[-1:], False),
            (f"at=slice({_amounts(case, run[0])}, {_amounts(case, run[-1])})", run, False),
        )
    if known < case.stop:
        for total in (known + int(rng.integers(3)), int(log_uniform(rng, known + 1, case.stop + 1)) - 1):
            total = min(total, case.stop - 1)
            yield f"at={_amounts(case, total)}", np.array([total]), True


def _faint(case, totals, scale):
    """Below the reference's range, a total is only known to be possible."""
    return np.where((case.pmf[totals] > 0) & (case.pmf[totals] <= TRUSTED), np.inf, scale)


def probabilities(case, rng):
    for keywords, totals, beyond in _selections(case, rng):
        with np.errstate(divide="ignore"):
            exact = np.log(case.pmf[totals])
        yield Ask(f"total(log=True, {keywords})", np.ravel, exact, _faint(case, totals, 1), beyond)


def shares(case, rng):
    for keywords, totals, beyond in _selections(case, rng):
        rows = Rows(case, rng)
        exact = case.shares[rows.probes][:, totals]
        scale = _faint(case, totals, rows.scale(exact, totals))
        yield Ask(rows.call("conditional_mean", keywords), rows.read, exact, scale, beyond)


@question
def default_grid(case, rng):
    if case.pmf[-1] < 1e-13:
        exact = case.pmf[:-1]
        yield Ask("total()", np.ravel, exact, exact, leading=True)
        if not case.cut:
            yield Ask("total().sum()", np.ravel, np.ones(1), np.ones(1))


@question
def mean(case, rng):
    yield Rows(case, rng).ask("mean", [], case.first.sum(axis=1, keepdims=True))


def _quantiles(case, rng, ties):
    """Yield levels, each with its quantile and the part of that atom which lies above the level."""
    below = np.cumsum(case.pmf)
    bounded = not case.cut and not case.pmf[-1]
    for level in rng.permutation([*LEVELS, 0, *[1] * bounded])[: _several(case, rng)].tolist():
        over = below - level if level < 0.5 else 1 - REAL(level) - case.above
        total = int(np.argmax((over >= 0) & (case.pmf > 0)))
        # Within the tolerance of a tie, or within the level's own round-off, either total is right.
        near = (1e-5 if case.cut else 1e-8) * min(level, 1 - level) + 2e-16 * (level >= 0.5)
        tied = 0 < level < 1 and (abs(over[case.pmf > 0][:-1]) < near).any()
        if total < case.stop and case.pmf[total] > TRUSTED and (ties or not tied):
            yield level, total, over[total]


@question
def value_at_risk(case, rng):
    if found := list(_quantiles(case, rng, ties=False)):
        levels, totals, _ = zip(*found, strict=True)
        yield Rows(case, rng).ask("value_at_risk", [list(levels)], case.shares[:, totals])


@question
def tvar(case, rng):
    def exact(level, total, part):
        if level == 1:
            return case.shares[:, total]
        return (case.first[:, total + 1 :].sum(axis=1) + part * case.shares[:, total]) / (1 - REAL(level))

    if found := list(_quantiles(case, rng, ties=True)):
        levels = [level for level, *_ in found]
        yield Rows(case, rng).ask("tvar", [levels], np.transpose([exact(*each) for each in found]))


def _return_levels(above, rng):
    """Yield return periods whose loss is neither tied nor beyond the reference, each with that loss."""
    for period in rng.permutation([1.01, 2, 10, 250, 10_000, 1e6])[:3].tolist():
        if abs(above * period - 1).min() > 1e-5 and above[-2] * period < UNSEEN:
            yield period, int(np.argmax(above * period < 1))


@question
def aggregate_exceedance(case, rng):
    if found := list(_return_levels(case.above, rng)):
        periods, totals = zip(*found, strict=True)
        rows = Rows(case, rng)
        ask = rows.ask("exceedance", [list(periods)], case.shares[:, totals])
        yield Ask(f"{ask.call}['loss']", ask.read, ask.exact, ask.scale)


@question
def occurrence_exceedance(case, rng):
    if case.cut or {"whole_losses", "per year"} & set(case.plan.facts.names):
        return
    try:
        algebra = Algebra(Totals(case.stop, BUDGET[case.long]), np.zeros((1, case.plan.n)))
        above = case.law_of(Largest(algebra), 0).above
    except TooCostly:
        return
    if found := list(_return_levels(above, rng)):
        exact = np.array([[loss, loss + period * above[loss:].sum()] for period, loss in found]).T
        call = f"exceedance({[period for period, _ in found]}, basis='occurrence').to_array()"
        yield Ask(
            call, lambda result: result.sum("risk", skipna=False).values / case.plan.step, exact, exact + 1e-3
        )


def _given(case, values, threshold):
    inside = case.k > threshold
    return values[..., inside].sum(axis=-1) / case.pmf[inside].sum()


@question
def cte(case, rng):
    thresholds = sorted({_threshold(case, rng) for _ in range(_several(case, rng))})
    exact = np.transpose([_given(case, case.first, threshold) for threshold in thresholds])
    yield Rows(case, rng).ask("cte", [_amounts(case, thresholds)], exact)


@question
def band(case, rng):
    low, high = sorted([_threshold(case, rng), _total(case, rng)])
    low, high = pick(rng, (low, high), (low, high), (-np.inf, high), (low, np.inf))
    ends = {"lower": low, "upper": high}
    given = [f"{name}={_amounts(case, end)}" for name, end in ends.items() if np.isfinite(end)]
    yield Rows(case, rng).ask("band", given, case.first @ ((case.k > low) & (case.k <= high))[:, None])


@question
def layer(case, rng):
    attachment = max(_threshold(case, rng), 0)
    limit = pick(rng, np.inf, 0.5, int(log_uniform(rng, 1, case.stop)))
    exact = case.first @ (np.clip(case.k - attachment, 0, limit) / np.maximum(case.k, 1))
    if case.whole(case.first[:, -1]) <= UNSEEN * case.whole(exact):
        given = _amounts(case, [attachment, limit][: 1 + (limit < np.inf)])
        yield Rows(case, rng).ask("layer", given, exact[:, None])


@question
def distortion(case, rng):
    r, m, lam = pick(rng, 0.2, 0.5, 0.8, 2), pick(rng, 1.5, 3, 50), pick(rng, -0.3, 0.25, 1, 3)
    source, g = pick(
        rng,
        (f"proportional_hazard({r})", lambda u: u**r),
        (f"dual_power({m})", lambda u: -np.expm1(m * np.log1p(-u))),
        (f"wang({lam})", lambda u: special.ndtr(special.ndtri(u.astype(float)) + lam)),
    )
    with np.errstate(divide="ignore"):
        masses = -np.diff(g(np.append(REAL(1), np.minimum(case.above, 1))))
    exact = np.nan_to_num(case.shares) @ masses
    if masses[-1] * case.stop <= UNSEEN * case.whole(exact):
        yield Rows(case, rng).ask("distortion", [f"xalloc.{source}"], exact[:, None])


@question
def price(case, rng):
    family, parameter = pick(
        rng,
        ("wang", pick(rng, 0.1, 0.5, 2)),
        ("proportional_hazard", pick(rng, 0.3, 0.8, 1.5)),
        ("dual_power", pick(rng, 1.1, 1.6, 20)),
        ("tvar", pick(rng, 0.2, 0.9)),
        ("constant_cost", 0.1),
    )
    assets, rule = max(_threshold(case, rng), 0.5) + 1, pick(rng, "linear", "lifted")
    g, default = pricing.Family(family, parameter), case.above[min(int(assets), case.stop)]
    unseen = g(case.pmf[-1:])[0] / g(np.array([default]))[0] if rule == "lifted" and default else 0
    if default > 1e-200 and max(case.pmf[-1] / default, unseen) <= UNSEEN:
        exact, rows = pricing.prices(case.k, case.pmf, case.first, g, assets, rule), Rows(case, rng)
        # Margin and capital are differences, so they are judged beside a thousandth of the premium too.
        figures = abs(case.whole(exact)) + 1e-3 * case.whole(exact)[2]
        made = f"FAMILIES[{family!r}]({parameter})"
        call = rows.call("price", made, _amounts(case, assets), f"rule={rule!r}") + ".to_dataarray()"
        if not (family == "constant_cost" and rule == "lifted" and case.cut):
            yield Ask(call, rows.read, exact[rows.probes], rows.scale(exact[rows.probes], figures))


@question
def stop_loss(case, rng):
    total = _total(case, rng)
    between = total + 1 in case.trusted and rng.random() < 0.3
    attachment, cap = total + 0.25 * between, case.shares[:, total]
    if between:
        cap = 0.75 * cap + 0.25 * case.shares[:, total + 1]
    retained = case.first[:, : total + 1].sum(axis=1) + cap * case.above[total]
    premium = case.first[:, total + 1 :].sum(axis=1) - cap * case.above[total]
    deposit = np.maximum(np.nanmax(case.shares[:, : total + 1], axis=1), cap)
    rows = Rows(case, rng, adds=False)
    exact = np.transpose([retained, premium, deposit])[rows.probes]
    scale = rows.scale(exact, np.array([case.whole(retained), case.whole(premium), attachment]))
    scale[:, 2] *= _faint(case, np.arange(total + 1), 1).max() if attachment else 1
    call = rows.call("stop_loss", _amounts(case, attachment))
    yield Ask(
        f"{call}[['retained', 'premium', 'deposit']].to_array()",
        rows.read,
        exact,
        np.nan_to_num(scale, nan=np.inf),
    )


def _square(case):
    """Return ``E[S**2; S = k]``; in the last cell, a little less."""
    beyond = case.whole(case.first[:, -1]) ** 2 / case.pmf[-1] if case.pmf[-1] else 0
    return np.append(case.k[:-1] ** 2 * case.pmf[:-1], beyond)


@question
def tail_variance(case, rng):
    threshold, square = _threshold(case, rng), _square(case)
    if square[-1] <= UNSEEN * square[case.k > threshold].sum():
        means, product = _given(case, case.first, threshold), _given(case, case.first * case.k, threshold)
        rows = Rows(case, rng)
        exact = (product - means * case.whole(means))[rows.probes, None]
        scale = rows.scale(product[rows.probes, None], case.whole(product))
        yield Ask(rows.call("tail_variance", _amounts(case, threshold)), rows.read_squares, exact, scale)


def _ask_matrix(rows, call, means, products, square):
    sizes = np.sqrt(np.diag(products) + rows.part * square)
    return Ask(call, rows.read_matrix, products - np.outer(means, means), np.outer(sizes, sizes))


def _covariance(case, rng, name, threshold, *arguments):
    rows = Rows(case, rng, paired=True)
    products = np.array([[case.moment(p, q) for q in rows.probes] for p in rows.probes])
    moments = (_given(case, x, threshold) for x in (case.first[rows.probes], products, _square(case)))
    return _ask_matrix(rows, rows.call(name, *arguments), *moments)


@question
def covariance(case, rng):
    yield _covariance(case, rng, "covariance", -1)


@question
def tail_covariance(case, rng):
    threshold = _threshold(case, rng)
    yield _covariance(case, rng, "tail_covariance", threshold, _amounts(case, threshold))


@question
def conditional_variance(case, rng):
    keywords, totals, beyond = pick(rng, *_selections(case, rng))
    rows, chances = Rows(case, rng, paired=True), np.where(case.pmf > 0, case.pmf, np.nan)
    squares = np.array([case.moment(p, p) / chances for p in rows.probes])[:, totals]
    exact = squares - case.shares[rows.probes][:, totals] ** 2
    scale = _faint(case, totals, rows.scale(squares, totals**2))
    yield Ask(rows.call("conditional_variance", keywords), rows.read_squares, exact, scale, beyond)


@question
def volatility(case, rng):
    rows, square = Rows(case, rng, paired=True), _square(case)
    if square[-1] <= UNSEEN * square.sum():
        first = case.first[rows.probes]
        alone = np.array([case.moment(p, p).sum() for p in rows.probes])
        pooled = np.nansum(first * case.shares[rows.probes], axis=1)
        squares = np.transpose([alone, pooled])
        call = rows.call("volatility") + "[['alone', 'pooled']].to_array() ** 2"
        exact = squares - first.sum(axis=1, keepdims=True) ** 2
        scale = rows.scale(squares, square.sum())
        if not case.plan.facts.lines_on_lattice:
            # An account of an unbiased event table may be solved alone on a finer step than the pool's.
            scale[:, 0] = np.inf
        yield Ask(call, rows.read_squares, exact, scale)


@question
def joint_tails(case, rng):
    n = case.plan.n
    if n > 3 or case.long or not case.plan.facts.lines_on_lattice:
        return
    thresholds = [
        pick(rng, -1, 0.5, *rng.integers({1: 80, 2: 11, 3: 4}[n], size=5).tolist()) for _ in range(n)
    ]
    try:
        law = case.law_of(Algebra(Lines(thresholds, BUDGET[False]), case.probes, case.paired), 0)
    except TooCostly:
        return
    if law[()][-1] <= TRUSTED:
        return

    def given(*probes):
        return law.get(tuple(sorted(probes)), [0])[-1] / law[()][-1]

    means = np.array([given(p) for p in range(len(case.probes))])
    too_rare = bool(law[()][-1] < 1e-286)
    yield replace(
        Rows(case, rng).ask("mtce", [_amounts(case, thresholds)], means[:, None]), too_rare=too_rare
    )
    rows = Rows(case, rng, paired=True)
    products = np.array([[given(p, q) for q in rows.probes] for p in rows.probes])
    call = rows.call("mtcov", _amounts(case, thresholds))
    ask = _ask_matrix(rows, call, means[rows.probes], products, case.whole(means) ** 2)
    yield replace(ask, too_rare=too_rare)


def draw_asks(case, rng):
    """Yield the law and the shares, and then some of the other questions: fewer where each is slow."""
    slow = case.long or {"chunked", "one_factor"} & set(case.plan.facts.names)
    for ask in (probabilities, shares):
        whole, *some = ask(case, rng)
        yield whole
        yield from (each for each in some if not slow or rng.random() < 0.3)
    for n in rng.permutation(len(QUESTIONS))[: 3 if slow else 8]:
        yield from QUESTIONS[n](case, rng)
