"""Kinds of pool. Each is drawn as source for xalloc, with a function that gives its reference law."""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise

import numpy as np
from reference import beta_on_lattice

from random_models.algebra import Algebra
from random_models.copulas import COPULAS, claimant_chances, default_chances
from random_models.counts import chance, draw_counts, gamma_poisson_count, poisson_count
from random_models.covers import annual, draw_covers, with_covers
from random_models.grids import REAL, Totals
from random_models.severities import draw_severities
from random_models.source import array, call, log_uniform, pick

KINDS = []


def kind(draw):
    """Register ``draw(plan)``, which returns source and ``law(algebra, state)``."""
    KINDS.append(draw)
    return draw


@dataclass
class Facts:
    """What the parts of a model record about its risks, all in steps."""

    terms: dict = field(default_factory=dict)
    covers: dict = field(default_factory=dict)
    cuts: dict = field(default_factory=dict)
    unbiased: set = field(default_factory=set)
    names: list = field(default_factory=list)
    lines_on_lattice: bool = True

    def paid(self, risk, loss):
        for cover in self.covers.get(risk, []):
            loss = cover.passed(loss)
        deductible, limit, coinsurance = self.terms.get(risk, (0, np.inf, 1))
        paid = coinsurance * np.clip(loss - deductible, 0, limit)
        return np.where(abs(paid - np.rint(paid)) < 1e-9, np.rint(paid), paid)

    def known(self):
        """Return the first total that depends on the shape of a cut tail."""
        edges = [
            np.floor(self.paid(risk, size))
            for risk, size in self.cuts.items()
            if self.paid(risk, size) < self.paid(risk, 1e18)
        ]
        return min(edges, default=np.inf)


@dataclass
class Plan:
    rng: np.random.Generator
    risks: range
    step: float
    claims: float  # about how many each risk has in a year
    length: int  # about the largest claim, in steps
    cut: bool
    facts: Facts
    states: int = 1
    covered: bool = False  # whether terms will be put on it

    @property
    def n(self):
        return len(self.risks)

    @property
    def state(self):
        return "state" if self.states > 1 else None

    def rates(self, count):
        """Return ``(state, count)`` claim rates, of which a few are minute."""
        rates = self.claims * self.n / count * self.rng.lognormal(-0.3, 0.8, count)
        rare = self.rng.random(count) < 0.08
        rates[rare] = 10 ** self.rng.uniform(-15, -3, rare.sum())
        factors = self.rng.lognormal(0, pick(self.rng, 0.3, 1.5), (self.states, 1)) if self.state else [[1]]
        return np.array(
            [[float(f"{rate:.3g}") for rate in row] for row in (rates * factors).clip(1e-15, 5000)]
        )

    def claim(self, algebra, risk, pmf):
        """The law of one claim of a risk, after its terms."""
        losses = np.flatnonzero(pmf)
        return self.split(algebra, risk, pmf[losses] / pmf.sum(dtype=REAL), losses * 1.0)

    def split(self, algebra, risk, chances, losses):
        """The law of these losses after the terms, with each payment split between its neighbours."""
        paid = self.facts.paid(risk, losses)
        chances = np.concatenate([chances * (1 - paid % 1), chances * (paid % 1)])
        return algebra.outcomes(chances, [risk], np.concatenate([np.floor(paid), np.ceil(paid)])[:, None])

    def severity(self, form=None):
        """Return keywords for a severity, and ``claims(algebra, state)``: each risk's claim law."""
        rng = self.rng
        form = form or pick(rng, "risk", "risk", "curve", None)
        rows = {"risk": self.n, "curve": int(rng.integers(1, 4)), None: 1}[form]
        row = np.arange(self.n) if form == "risk" else rng.integers(rows, size=self.n)
        states = self.states if rng.random() < 0.3 else 1
        dims = ["state" if states > 1 else None, form]
        length = max(self.length, 6) if self.cut else self.length + 1
        source, pmfs, size = draw_severities(rng, (states, rows), dims, length, self.step, self.cut)
        if self.cut:
            self.facts.cuts |= dict.fromkeys(self.risks, size)

        def claims(algebra, state):
            return [
                self.claim(algebra, r, pmfs[state % states, c]) for r, c in zip(self.risks, row, strict=True)
            ]

        labels = f"xr.DataArray({row.tolist()}, dims='risk', name='curve')" if states > 1 else row.tolist()
        return {"severity": source, "curve": labels if form == "curve" else None}, claims

    def amounts(self):
        """As `severity`, for fixed sums: any, or multiples of one amount, or small beside one large."""
        rng = self.rng
        steps = rng.integers(1, self.length + 1, self.n)
        unit = max(self.length // 5, 1)
        steps = pick(
            rng, steps, steps, -(-steps // unit) * unit, np.append(steps[1:] % 3 + 1, 2 * self.length)
        )
        steps[1:][rng.random(self.n - 1) < 0.02] = 0
        method = pick(rng, None, repr("unbiased"))
        if method:
            self.facts.unbiased |= set(self.risks)
            steps = (steps - (steps > 0) * (rng.random(self.n) < 0.8) * rng.random(self.n)).round(3)

        def claims(algebra, state):
            sums = zip(self.risks, steps[:, None] * 1.0, strict=True)
            return [self.split(algebra, risk, np.ones(1, dtype=REAL), size) for risk, size in sums]

        return {"amount": (steps * self.step).tolist(), "step": self.step, "method": method}, claims

    def sizes(self):
        return self.amounts() if not self.cut and self.rng.random() < 0.3 else self.severity()


def _split(algebra, count, weights, claims):
    """Claims that each fall to one risk, in proportion to the weights."""
    if not weights.any():
        return algebra.nothing()
    return algebra.random_sum(count, algebra.mixture(weights / weights.sum(dtype=REAL), claims))


def _members(plan):
    if plan.rng.random() < 0.8:
        return np.ones(plan.n, dtype=int)
    return plan.rng.integers(1, pick(plan.rng, 4, 4, 30, 3000 if plan.n < 4 else 3), plan.n)


def _claim_covers(plan):
    covers = draw_covers(plan, pick(plan.rng.spawn(1)[0], "claim", "event"), 0.15)
    plan.facts.covers |= dict.fromkeys(plan.risks, covers)
    return covers


def _independent(plan, keywords, claims):
    members = _members(plan)
    frequency, counts = draw_counts(plan.rng, plan.rates(plan.n) / members, [plan.state, "risk"])

    yearly = [] if plan.covered or plan.cut or plan.length > 40 else draw_covers(plan, "year", 0.3)

    def law(algebra, state):
        own = Algebra(Totals(4 * plan.length + 3, np.inf), 0 * algebra.probes) if yearly else algebra
        years = map(own.random_sum, counts[state], claims(own, state))
        units = [1.0] * plan.n
        if yearly and "amount" in keywords:  # a cover acts on the exact total of fixed sums
            units = [
                plan.facts.paid(r, x / plan.step) for r, x in zip(plan.risks, keywords["amount"], strict=True)
            ]
            own = Algebra(
                Totals(int(4 * plan.length / min(x or 1 for x in [*units, 1])) + 3, 1e9), own.probes
            )
            years = (own.random_sum(c, own.outcomes(np.ones(1), [0], np.ones((1, 1)))) for c in counts[state])
        if yearly:
            rows = zip(plan.risks, years, units, strict=True)
            years = (annual(algebra, risk, year[()], unit, yearly) for risk, year, unit in rows)
        return algebra.sum(map(algebra.copies, years, members))

    source = call(
        "pool", **keywords, frequency=frequency, members=members.tolist() if members.max() > 1 else None
    )
    return with_covers(with_covers(source, _claim_covers(plan)), yearly), law


@kind
def independent(plan):
    return _independent(plan, *plan.severity())


@kind
def fixed_sums(plan):
    return _independent(plan, *plan.amounts())


@kind
def whole_losses(plan):
    if plan.state:
        return independent(plan)
    (keywords, claims), members = plan.severity("risk"), _members(plan)

    def law(algebra, state):
        return algebra.sum(map(algebra.copies, claims(algebra, state), members))

    return call("pool", keywords["severity"], members=members.tolist() if members.max() > 1 else None), law


@kind
def multinomial(plan):
    (keywords, claims), rates = plan.sizes(), plan.rates(plan.n)
    frequency, counts = draw_counts(plan.rng, rates.sum(axis=1).clip(0, 5000), [plan.state])
    shares = rates[0] / rates[0].sum()

    def law(algebra, state):
        return _split(algebra, counts[state], shares, claims(algebra, state))

    source = call("multinomial", **keywords, frequency=frequency, shares=shares.tolist())
    return with_covers(source, _claim_covers(plan)), law


@kind
def common_shock(plan):
    rng, (keywords, claims) = plan.rng, plan.sizes()
    hits = rng.random((rng.integers(1, 4), plan.n)) < pick(rng, 0.6, 1, 3 / plan.n)
    hits[0, 0] = True
    hits = np.vstack([hits, np.eye(plan.n, dtype=bool)[rng.random(plan.n) < pick(rng, 0, 0.5, 1)]])
    rates = plan.rates(len(hits)) / np.maximum(hits.sum(axis=1), 1)
    if plan.state or rng.random() < 0.5:
        frequency, counts = draw_counts(rng, rates, [plan.state, "shock"])
    else:
        each = [draw_counts(rng, [rate], [None]) for rate in rates[0]]
        frequency, counts = f"[{', '.join(s for s, _ in each)}]", [[c[0] for _, c in each]]

    def law(algebra, state):
        laws = claims(algebra, state)
        shocks = [algebra.sum([laws[n] for n in np.flatnonzero(row)]) for row in hits]
        return algebra.sum(map(algebra.random_sum, counts[state], shocks))

    return call("common_shock", **keywords, frequency=frequency, hits=hits.astype(int).tolist()), law


@kind
def joint_counts(plan):
    """Any few cells for any number of lines, or a full table for a few."""
    rng, (keywords, claims) = plan.rng, plan.sizes()
    most = int(min(2 * plan.claims, 40)) + 2
    if plan.n <= 3 and rng.random() < 0.6:
        cells = np.indices(rng.integers(2, min(most, 12 // plan.n + 2) + 1, plan.n)).reshape(plan.n, -1).T
    elif plan.state:
        return multinomial(plan)
    else:
        cells = np.unique(rng.integers(most, size=(8, plan.n)) * (rng.random((8, plan.n)) < 0.8), axis=0)
    cells = cells if cells.any() else cells + 1
    chances = rng.random((plan.states, len(cells))) ** pick(rng, 1, 30)
    chances /= chances.sum(axis=1, keepdims=True)

    def law(algebra, state):
        laws = claims(algebra, state)
        sums = cache(lambda line, count: algebra.copies(laws[line], count))
        each = [algebra.sum([sums(*pair) for pair in enumerate(row) if pair[1]]) for row in cells.tolist()]
        return algebra.mixture(chances[state], each)

    if not plan.state:
        pmf = f"pd.Series({dict(zip(map(tuple, cells.tolist()), chances[0].tolist(), strict=True))})"
        return call("joint_counts", **keywords, pmf=pmf), law
    lines = [f"line{n}" for n in range(plan.n)]
    pmf = array(chances.reshape(-1, *cells[-1] + 1), ["state", *lines])
    return call("joint_counts", **keywords, pmf=pmf, dims=lines) + ".drop_vars('risk')", law


@kind
def gamma_mixture(plan):
    rng, (keywords, claims) = plan.rng, plan.sizes()
    factors = int(pick(rng, 1, 1, 2, 3))
    loading = np.stack([plan.rates(plan.n) / factors for _ in range(factors)], axis=1)
    loading[:, 1:] *= rng.random((factors - 1, plan.n)) < 0.6
    least = loading.sum(axis=2).max() / 20
    shapes = [max(log_uniform(rng, 0.05, pick(rng, 20, 1e6)), float(f"{least:.2g}")) for _ in range(factors)]
    base = plan.rates(plan.n)[0] * pick(rng, 0, 0.5)

    def law(algebra, state):
        laws = claims(algebra, state)
        parts = [_split(algebra, poisson_count(base.sum(dtype=REAL)), base, laws)]
        for row, shape in zip(loading[state], shapes, strict=True):
            parts.append(_split(algebra, gamma_poisson_count(row.sum(dtype=REAL), REAL(shape)), row, laws))
        return algebra.sum(parts)

    loadings = array(loading, [plan.state, "factor", "risk"])
    source = call("gamma_mixture", **keywords, loading=loadings, shape=shapes, base=base.tolist())
    return with_covers(source, _claim_covers(plan)), law


@kind
def one_factor(plan):
    """Fixed sums under an Archimedean copula or a Gaussian factor."""
    rng, (keywords, claims) = plan.rng, plan.amounts()
    name = pick(rng, *COPULAS, *["gaussian"] * 4)
    # Inclusion and exclusion is affordable for a few risks, or for many with few distinct chances.
    if plan.n <= 6:
        classes = np.arange(plan.n)
    else:
        classes = rng.permutation(np.arange(plan.n) < pick(rng, 0, 1, 3)).astype(int)
    chances = [chance(rng, rate) for rate in plan.rates(plan.n)[0, : classes.max() + 1].tolist()]
    sizes = np.bincount(classes).tolist()
    if name == "gaussian":
        each = pick(rng, 1, len(chances))
        drawn = [pick(rng, 0, 0.99, log_uniform(rng, 0.001, 0.99), 0.2) for _ in range(plan.states * each)]
        thetas = np.broadcast_to(np.reshape(drawn, (plan.states, each)), (plan.states, len(chances)))
    else:
        low, high, *_ = COPULAS[name]
        thetas = [low + log_uniform(rng, 0.01, high - low) for _ in range(plan.states)]

    @cache
    def table(state):
        if name == "gaussian":
            return default_chances(thetas[state], chances, sizes)
        return claimant_chances(name, thetas[state], chances, sizes)

    def law(algebra, state):
        laws = claims(algebra, state)
        sets = [_sets(algebra, [laws[n] for n in np.flatnonzero(classes == c)]) for c in range(len(chances))]
        return _over_classes(algebra, table(state), sets)

    p = [chances[c] for c in classes]
    if name == "gaussian":
        correlation = array(thetas[:, classes], [plan.state, "risk"])
        return call("vasicek", **keywords, p=p, correlation=correlation), law
    theta = array(thetas, [plan.state])
    return call("archimedean", **keywords, p=p, family=repr(name), theta=theta), law


def _sets(algebra, claims):
    """Return, for each number of claimants, the laws of all such sets of them, summed."""
    sums = [algebra.nothing()]
    for claim in claims:
        more = [algebra.add(each, claim) for each in sums]
        sums = [
            sums[0],
            *(algebra.mixture([1, 1], two) for two in zip(sums[1:], more, strict=False)),
            more[-1],
        ]
    return sums


def _over_classes(algebra, table, sets):
    if len(sets) == 1:
        return algebra.mixture(table, sets[0])
    rest = [_over_classes(algebra, table[..., j], sets[:-1]) for j in range(len(sets[-1]))]
    return algebra.mixture([1] * len(rest), map(algebra.add, sets[-1], rest))


def _on_both_neighbours(chances, paid):
    """Split each outcome's total between two lattice points, and share them in its proportions."""
    total = paid.sum(axis=1, dtype=REAL)
    total = np.where(abs(total - np.rint(total)) < 1e-9, np.rint(total), total)
    parts = paid / np.where(total > 0, total, 1)[:, None]
    paid = np.vstack([parts * np.floor(total)[:, None], parts * np.ceil(total)[:, None]])
    return np.concatenate([chances * (1 - total % 1), chances * (total % 1)]), paid


@kind
def events(plan):
    rng, method = plan.rng, pick(plan.rng, "rounding", "unbiased")
    count = int(log_uniform(rng, 1, 300 if plan.length > 500 else 30))
    hit = rng.random((count, plan.n)) < pick(rng, 1, 0.5, 2 / plan.n)
    hit[0, 0] = True
    losses = (
        hit * plan.length * rng.random(hit.shape) ** 2 / np.maximum(hit.sum(axis=1, keepdims=True), 1) ** 0.5
    )
    losses = pick(rng, losses.round(3), losses.round(3), np.ceil(losses))
    rates = plan.rates(count)
    covers = [] if plan.covered else draw_covers(plan, "event", 0.3)
    plan.facts.lines_on_lattice &= method == "rounding" and not covers

    def law(algebra, state):
        paid = np.transpose(
            [plan.facts.paid(r, column) for r, column in zip(plan.risks, losses.T, strict=True)]
        )
        chances = rates[state] / rates[state].sum(dtype=REAL)
        if method == "rounding":
            paid = np.floor(paid + 0.5 + 1e-9)
        for cover in covers:
            total = paid.sum(axis=1, keepdims=True)
            paid = paid * cover.passed(total) / np.where(total > 0, total, 1)
        if covers or method == "unbiased":
            chances, paid = _on_both_neighbours(chances, paid)
        count = poisson_count(rates[state].sum(dtype=REAL))
        return algebra.random_sum(count, algebra.outcomes(chances, plan.risks, paid))

    if plan.state or rng.random() < 0.5:
        given = array(losses * plan.step, ["event", "risk"]), array(rates, [plan.state, "event"])
    else:
        # The first event names every risk, in order, and every event has a row.
        hit[0] = hit[:, 0] = True
        event, risk = np.nonzero(hit)
        columns = {"event": event, "risk": risk, "loss": losses[hit] * plan.step, "rate": rates[0, event]}
        given = (f"pd.DataFrame({ ({name: column.tolist() for name, column in columns.items()}) })",)
    return with_covers(call("event_pool", *given, step=plan.step, method=repr(method)), covers), law


@kind
def uncertain_events(plan):
    """Under terms each event hits one risk: a shared one would be listed, which is another lattice."""
    rng, count = plan.rng, int(log_uniform(plan.rng, 1, 8))
    if plan.length > 130:
        return events(plan)
    hit = rng.random((count, plan.n)) < pick(rng, 1, 0.5, 2 / plan.n)
    hit[0, 0] = True
    if plan.covered:
        hit = np.arange(plan.n) == rng.integers(plan.n, size=(count, 1))
    exposure = hit * plan.length * rng.uniform(0.1, 2, hit.shape) / np.maximum(hit.sum(1, keepdims=True), 1)
    mean = (exposure * rng.uniform(0.02, 0.9, hit.shape)).round(3)
    exposure = pick(rng, exposure.round(3), np.ceil(exposure))
    spread = mean * rng.uniform(0.15, 0.8, (2, *hit.shape)) * (rng.random((count, 1)) < 0.85)
    (independent, correlated), rates = spread.round(3), plan.rates(count)
    plan.facts.lines_on_lattice = False

    def law(algebra, state):
        chances, losses = [], []
        for e, rate in enumerate(rates[state] / rates[state].sum(dtype=REAL)):
            deviation = np.linalg.norm(independent[e]) + correlated[e].sum()
            terms = np.array([plan.facts.terms.get(r, (0, np.inf, 1)) for r in plan.risks]).T
            paid = np.array([plan.facts.paid(r, x) for r, x in zip(plan.risks, mean[e], strict=True)])
            if deviation:
                layer = terms[:2, mean[e].argmax()] * terms[2, mean[e].argmax()]
                paid = mean[e] * terms[2]
                scaled = np.array([mean[e].sum(), deviation, exposure[e].sum()]) * paid.sum() / mean[e].sum()
                pmf = beta_on_lattice(*scaled, *layer)
            else:
                pmf = beta_on_lattice(paid.sum(), 0, paid.sum())
            chances.append(rate * np.array([REAL(str(p)) for p in pmf]))
            losses.append(np.outer(np.arange(len(pmf)), paid / (paid.sum() or 1)))
        outcomes = algebra.outcomes(np.concatenate(chances), plan.risks, np.concatenate(losses))
        return algebra.random_sum(poisson_count(rates[state].sum(dtype=REAL)), outcomes)

    columns = {"loss": mean, "sd_independent": independent, "sd_correlated": correlated, "exposure": exposure}
    if plan.state or rng.random() < 0.5:
        given = {name: array(values * plan.step, ["event", "risk"]) for name, values in columns.items()}
        return call("event_pool", **given, rate=array(rates, [plan.state, "event"]), step=plan.step), law
    hit[0] = hit[:, 0] = True
    event, risk = np.nonzero(hit)
    rows = {"event": event, "risk": risk, "rate": rates[0, event]}
    rows |= {name: values[hit] * plan.step for name, values in columns.items()}
    table = f"pd.DataFrame({ ({name: column.tolist() for name, column in rows.items()}) })"
    return call("event_pool", table, step=plan.step), law


@kind
def trials(plan):
    """Each trial is one event. The questions need a lattice, so the pool is joined to nothing."""
    if plan.state:
        return events(plan)
    rng, count = plan.rng, int(log_uniform(plan.rng, 1, 300 if plan.length > 500 else 30))
    hit = rng.random((count, plan.n)) < pick(rng, 1, 0.5, 2 / plan.n)
    hit[0] = hit[:, 0] = True
    losses = hit * plan.length * rng.random(hit.shape) ** 2
    losses, chances = pick(rng, losses.round(3), np.ceil(losses)), plan.rates(count)[0]
    chances = chances / (chances.sum() + pick(rng, 1, 1e-3))
    plan.facts.lines_on_lattice = False

    def law(algebra, state):
        paid = np.transpose([plan.facts.paid(r, own) for r, own in zip(plan.risks, losses.T, strict=True)])
        both, paid = _on_both_neighbours(chances.astype(REAL), paid)
        return algebra.outcomes(
            np.append(both, 1 - chances.sum()), plan.risks, np.vstack([paid, 0 * paid[0]])
        )

    trial, risk = np.nonzero(hit)
    rows = {
        "trial": trial,
        "event": trial,
        "risk": risk,
        "loss": losses[hit] * plan.step,
        "weight": chances[trial],
    }
    table = f"pd.DataFrame({ ({name: column.tolist() for name, column in rows.items()}) })"
    return call("concat", f"[{call('read_pool', table, step=plan.step, trials=count + 2)}]"), law


def _with_terms(plan, source):
    rng, own = plan.rng, plan.rng.random() < 0.5
    drawn = [
        (
            pick(rng, 0, int(rng.integers(plan.length // 2 + 1))),
            pick(rng, np.inf, int(rng.integers(1, 2 * plan.length + 1))),
            pick(rng, 1, 1, 0.5, 0.1, round(rng.uniform(0.05, 1), 2)),
        )
        for _ in range(plan.n if own else 1)
    ]
    if plan.facts.unbiased >= set(plan.risks):
        drawn = [
            (d + round(rng.random(), 2), limit - round(rng.random(), 2), part) for d, limit, part in drawn
        ]
    plan.facts.terms |= {risk: drawn[n % len(drawn)] for n, risk in enumerate(plan.risks)}
    plan.facts.names.append("with_terms")
    columns = (np.array(drawn) * [plan.step, plan.step, 1]).T.tolist()
    terms = [f"xr.DataArray({column}, dims='risk')" if own else column[0] for column in columns]
    return call("with_terms", source, *terms)


def _joined(plan, terms):
    rng = plan.rng
    ends = [0, *sorted(set(rng.integers(1, plan.n, 2).tolist())), plan.n]
    parts = [
        draw_pool(
            replace(plan, risks=plan.risks[a:b], cut=plan.cut and rng.random() < 0.7), terms, join=False
        )
        for a, b in pairwise(ends)
    ]

    def law(algebra, state):
        return algebra.sum([part(algebra, state) for _, part in parts])

    return call("concat", f"[{', '.join(source for source, _ in parts)}]"), law


def _mixed(plan, terms, join):
    weights = plan.rng.random(plan.rng.integers(2, 4))
    weights[-1] *= pick(plan.rng, 1, 1, 1e-4, 1e-15)
    weights /= weights.sum()
    source, given = draw_pool(replace(plan, states=len(weights)), terms, join)

    def law(algebra, _):
        return algebra.mixture(
            weights / weights.sum(dtype=REAL), [given(algebra, s) for s in range(len(weights))]
        )

    return call("mixture", source, array(weights, ["state"])), law


def draw_pool(plan, terms=True, join=True):
    """Draw a pool of any kind, or a mixture or a sum of such; terms go on it or on its parts."""
    rng, names = plan.rng, plan.facts.names
    covered = terms and rng.random() < 0.17
    plan = replace(plan, covered=plan.covered or covered)
    if not plan.state and rng.random() < 0.12:
        names.append("mixture")
        source, law = _mixed(plan, terms and not covered, join)
    elif join and plan.n > 1 and rng.random() < 0.2:
        names.append("concat")
        source, law = _joined(plan, terms and not covered)
    else:
        # A copula's hundreds of states make it ten times as slow as the rest, so it is drawn less often.
        draw = pick(rng, *KINDS, *(each for each in KINDS if each is not one_factor), *[independent] * 4)
        names.append(draw.__name__)
        source, law = draw(plan)
    return _with_terms(plan, source) if covered else source, law
