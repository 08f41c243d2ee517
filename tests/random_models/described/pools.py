"""Random pools with no step: the public call that makes each, and its parts for the references."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from random_models.described.parts import AnnualLine, Bernoulli, Book, Events, Line, MixedPoisson
from random_models.described.sizes import Beta, Claim, Fixed, from_moments
from random_models.source import call, log_uniform, pick


@dataclass
class Pool:
    kind: str
    source: str
    parts: list
    fixed_sums: bool = False  # whether it has any
    tail_index: float = np.inf  # moments under this order are finite


def _cents(rng, low, high):
    return round(log_uniform(rng, low, high, digits=12), 2)


def _amount(rng, low, high, rounded):
    return log_uniform(rng, low, high, digits=pick(rng, 1, 2)) if rounded else _cents(rng, low, high)


def _table(rows, prefix):
    """The call that reads these rows as a member table."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {"risk": [f"{prefix}{i}" for i in range(len(rows))]}
    columns |= {name: [row.get(name) for row in rows] for name in names}
    return call("read_pool", f"pd.DataFrame({columns})".replace("inf", "'unlimited'"))


def _count(row):
    if "probability" in row:
        return Bernoulli(row["probability"])
    return MixedPoisson(row["rate"], row.get("variance", row["rate"]) / row["rate"] - 1)


def _claim_row(rng, scale):
    family = pick(rng, "lognormal", "lognormal", "gamma", "pareto", "weibull")
    low, high = {"lognormal": (0.3, 20), "gamma": (0.2, 5), "pareto": (1.1, 20), "weibull": (0.3, 8)}[family]
    cv = log_uniform(rng, low, pick(rng, 3, high))
    return {"mean": log_uniform(rng, scale / 5, scale * 5), "cv": cv, "family": family}


def _add_terms(rng, rows):
    """Give the rows some of the four terms. Several rows may have the same limit."""
    has = rng.random(4) < [0.35, 0.6, 0.15, 0.3]
    rounded, shared = rng.random() < 0.6, rng.random() < 0.3
    limit = _amount(rng, 2 * rows[0]["mean"], 20 * rows[0]["mean"], rounded)
    for row in rows:
        mean, given = row["mean"], rng.random(4) < 0.7
        year = mean * max(1, row.get("rate", 1))
        terms = {
            "deductible": _amount(rng, mean / 30, mean / 2, rounded=True) if given[0] else 0,
            "limit": (limit if shared else _amount(rng, mean, 30 * mean, rounded)) if given[1] else np.inf,
            "annual deductible": _amount(rng, year / 20, year / 3, rounded) if given[2] else 0,
            "annual cap": _amount(rng, year, (8 if year < 20 * mean else 1.5) * year, rounded)
            if given[3]
            else np.inf,
        }
        row |= {name: value for (name, value), used in zip(terms.items(), has, strict=True) if used}
        if row["family"] in ("gamma", "weibull") and row["cv"] > 1:
            # Their density is infinite at 0, so no lattice resolves an annual term at a multiple of a limit.
            for name in ("annual deductible", "annual cap"):
                if row.get(name) and "limit" in row:
                    row[name] = round(row[name] + 37, 2)


def _claim_table(rng, kind, rows, prefix):
    _add_terms(rng, rows)
    parts, tail_index = [], np.inf
    for row in rows:
        distribution = from_moments(row["family"], row["mean"], row["cv"])
        limit, cap = row.get("limit", np.inf), row.get("annual cap", np.inf)
        line = Line(_count(row), Claim(distribution, row.get("deductible", 0), limit))
        deductible = row.get("annual deductible", 0)
        parts.append(AnnualLine(line, deductible, cap) if deductible or cap < np.inf else line)
        if row["family"] == "pareto" and min(limit, cap) == np.inf:
            tail_index = min(tail_index, distribution.args[0])
    return Pool(kind, _table(rows, prefix), parts, tail_index=tail_index)


def members(rng, prefix, small):
    """Members who seldom claim."""
    scale, columns = log_uniform(rng, 3e3, 3e5), pick(rng, ["rate"], ["probability"], ["rate", "probability"])
    rows = []
    for _ in range(pick(rng, 1, 2, 3) if small else pick(rng, 1, 2, 2, 3, 3, 4, 6, 8, 12)):
        column = pick(rng, *columns)
        certain = column == "probability" and rng.random() < 0.05
        rows.append({column: 1 if certain else log_uniform(rng, 0.01, 0.8)} | _claim_row(rng, scale))
    return _claim_table(rng, "members", rows, prefix)


def lines(rng, prefix, small):
    """An insurer's lines, with up to thousands of claims a year."""
    rows, overdispersed = [], rng.random() < 0.5
    for _ in range(pick(rng, 1, 2) if small else pick(rng, 1, 2, 2, 3, 4, 6)):
        rate = log_uniform(rng, 1, 4000)
        row = {"rate": rate} | _claim_row(rng, 3e5 / rate**0.6)
        if overdispersed:
            row["variance"] = round(rate + (rate * pick(rng, 0, 0.05, 0.15, 0.4)) ** 2, 6)
        rows.append(row)
    return _claim_table(rng, "lines", rows, prefix)


SHAPES = {
    "pareto": [(1.3, 4)],
    "lomax": [(1.5, 5)],
    "lognorm": [(0.05, 2.4)],
    "gamma": [(0.2, 20)],
    "weibull_min": [(0.4, 3)],
    "burr12": [(1.2, 3), (1.2, 3)],
    "fisk": [(1.6, 6)],
    "invgauss": [(0.2, 5)],
    "uniform": [],
}


def _frequency(rng, n):
    family, high = pick(rng, "Poisson", "Poisson", "Bernoulli", "NegativeBinomial"), pick(rng, 1, 20, 300)
    means = [log_uniform(rng, 0.02, 0.9 if family == "Bernoulli" else high) for _ in range(n)]
    if family == "NegativeBinomial":
        variances = [round(mean * log_uniform(rng, 1.1, 4), 6) for mean in means]
        counts = [_count({"rate": m, "variance": v}) for m, v in zip(means, variances, strict=True)]
        return call(family, mean=means, variance=variances), counts
    return call(family, means), [(Bernoulli if family == "Bernoulli" else MixedPoisson)(m) for m in means]


def _cover(rng, typical):
    """Perhaps terms or a cover per claim: the call, and the arguments of `Claim`."""
    rounded = rng.random() < 0.6
    limit = _amount(rng, 1.2 * typical, 15 * typical, rounded)
    choice = pick(rng, "none", "none", "none", "terms", "terms", "net", "net of a layer")
    if choice == "terms":
        deductible = pick(rng, 0, _amount(rng, typical / 20, typical / 3, rounded=True))
        share = pick(rng, 1, 1, 0.8)
        source = f".alloc.with_terms(deductible={deductible}, limit={limit}, coinsurance={share})"
        return source, {"deductible": deductible, "limit": limit, "share": share}
    if choice == "net":
        return f".alloc.net({limit}, per='claim')", {"limit": limit}
    if choice == "net of a layer":
        width = _amount(rng, limit, 5 * limit, rounded)
        return f".alloc.net({limit}, {width}, per='claim')", {"limit": limit, "resumes": limit + width}
    return "", {}


def scipy_claims(rng, prefix, small):
    """A frozen SciPy distribution, whose parameters may differ by risk."""
    name = pick(rng, "pareto", "lognorm", "gamma", *SHAPES)
    n, scale = pick(rng, 1, 2) if small else pick(rng, 1, 2, 3, 3, 5, 8), log_uniform(rng, 3e3, 1e6)
    shapes = [[log_uniform(rng, *ends) for _ in range(pick(rng, 1, n))] for ends in SHAPES[name]]
    scales = [log_uniform(rng, scale / 3, scale * 3) for _ in range(pick(rng, 1, n, n))]
    *shape_texts, scale_text = (str(v[0] if len(v) == 1 else v) for v in [*shapes, scales])
    severity = f"stats.{name}({', '.join([*shape_texts, f'scale={scale_text}'])})"
    rows = np.array([np.broadcast_to(values, n) for values in [*shapes, scales]]).T
    # SciPy's fisk loses its far tail to round-off, but is a burr12.
    family, more = (stats.burr12, [1]) if name == "fisk" else (getattr(stats, name), [])
    distributions = [family(*row[:-1], *more, scale=row[-1]) for row in rows]
    frequency, counts = _frequency(rng, n)
    cover, terms = _cover(rng, min(distribution.median() for distribution in distributions))
    parts = [Line(count, Claim(d, **terms)) for count, d in zip(counts, distributions, strict=True)]
    heavy = name in ("pareto", "lomax", "burr12", "fisk") and ("resumes" in terms or not terms)
    tail_index = rows[:, :-1].prod(axis=1).min() if heavy else np.inf
    return Pool(f"scipy {name}", call("pool", severity, frequency) + cover, parts, tail_index=tail_index)


def events(rng, prefix, small):
    """Frequent small events and rare large ones, each with a beta distribution."""
    n, count = pick(rng, 1, 2, 3) if small else pick(rng, 1, 2, 3, 5, 8), pick(rng, 1, 2, 3, 5, 8)
    scale, long = log_uniform(rng, 2e4, 1e6), rng.random() < 0.5
    rates = np.array([log_uniform(rng, *pick(rng, (0.002, 0.1), (0.1, 10))) for _ in range(count)])
    loss, sd, exposure = np.zeros((3, count, n))
    for e, rate in enumerate(rates):
        size, times = scale / rate ** rng.uniform(0.3, 1.2), log_uniform(rng, 3, 100)
        cv = min(log_uniform(rng, 0.3, 2.5), (0.4 * (times - 1)) ** 0.5)
        for i in range(n):
            if e == 0 or i == e % n or rng.random() < 0.5:
                loss[e, i] = _cents(rng, size / 10, size)
                sd[e, i], exposure[e, i] = np.round(
                    loss[e, i] * np.array([cv, times]) * rng.uniform(0.9, 1.1, 2)
                )
    sizes = [Claim(Beta(*event)) for event in zip(loss.sum(1), sd.sum(1), exposure.sum(1), strict=True)]
    if long:
        event, risk = np.nonzero(loss)
        table = {
            "event": event.tolist(),
            "risk": [f"{prefix}{i}" for i in risk],
            "rate": rates[event].tolist(),
        }
        table |= {
            k: v[event, risk].tolist() for k, v in {"loss": loss, "sd": sd, "exposure": exposure}.items()
        }
        source = call("read_pool", f"pd.DataFrame({table})")
    else:
        source = call("event_pool", loss.tolist(), rates.tolist(), sd=sd.tolist(), exposure=exposure.tolist())
    return Pool("events", source, [Events(rates, sizes, (loss / loss.sum(1, keepdims=True)).T)])


def _sums(rng, n):
    """Unrounded amounts, which may be close together, or include one that is far larger."""
    scale, spread = log_uniform(rng, 1e4, 1e6), pick(rng, 1.01, 2, 5, 20)
    amounts = [_cents(rng, scale / spread, scale * spread) for _ in range(n)]
    if rng.random() < 0.3:
        amounts[-1] = _cents(rng, 2 * scale * spread, 10 * scale * spread)
    return amounts


def _sums_source(rng, prefix, amounts, column, values):
    if rng.random() < 0.5:
        return _table([{column: v, "amount": a} for v, a in zip(values, amounts, strict=True)], prefix)
    frequency = call("Poisson" if column == "rate" else "Bernoulli", values)
    return call("pool", amount=amounts, frequency=frequency, method="'unbiased'")


def few_sums(rng, prefix, small):
    column = pick(rng, "probability", "probability", "probability", "rate")
    most = (3 if small else 5) if column == "rate" else (6 if small else 14)
    amounts = _sums(rng, rng.integers(3, most + 1))
    values = [log_uniform(rng, 0.005, 0.4) for _ in amounts]
    parts = [Line(_count({column: v}), Fixed(a)) for v, a in zip(values, amounts, strict=True)]
    return Pool("few sums", _sums_source(rng, prefix, amounts, column, values), parts, fixed_sums=True)


def many_sums(rng, prefix, small):
    amounts, high = _sums(rng, rng.integers(100, 150 if small else 400)), pick(rng, 0.02, 0.1, 0.3)
    p = [log_uniform(rng, high / 10, high) for _ in amounts]
    source = _sums_source(rng, prefix, amounts, "probability", p)
    return Pool("many sums", source, [Book(np.array(amounts), np.array(p))], fixed_sums=True)


def _loans(rng, kind, n):
    amounts, correlation = _sums(rng, n), log_uniform(rng, 0.05, 0.4, digits=2)
    p = [log_uniform(rng, 0.003, 0.15) for _ in amounts]
    book = Book(np.array(amounts), np.array(p), correlation)
    return Pool(kind, call("vasicek", amounts, p, correlation), [book], fixed_sums=True)


def few_loans(rng, prefix, small):
    return _loans(rng, "few loans", rng.integers(3, 7 if small else 15))


def many_loans(rng, prefix, small):
    return _loans(rng, "many loans", rng.integers(50, 70 if small else 160))


def joined(rng, prefix, small):
    kinds = [
        members,
        members,
        lines,
        scipy_claims,
        scipy_claims,
        events,
        events,
        few_sums,
        few_sums,
        few_loans,
    ]
    first = pick(rng, *kinds)(rng, "a", small=True)
    second = pick(rng, *kinds, many_sums, many_loans)(rng, "b", small=True)
    return Pool(
        f"{first.kind} + {second.kind}",
        call("concat", f"[{first.source}, {second.source}]"),
        first.parts + second.parts,
        first.fixed_sums or second.fixed_sums,
        min(first.tail_index, second.tail_index),
    )


# The seeds take these in turn, so that a short run has every kind.
KINDS = [members, lines, scipy_claims, events, few_sums, joined, many_sums, members, few_loans, many_loans]
KINDS += [members, lines, scipy_claims, events, few_sums, joined, scipy_claims, members, joined, members]


def draw_pool(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng([seed, 0]), "r", small=False)
