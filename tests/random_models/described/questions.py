"""The questions put to a seed's pool, about ordinary years and the tail, with their references."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from random_models.described import references
from random_models.described.parts import Book, Events
from random_models.described.pools import draw_pool
from random_models.described.totals import Ladder
from random_models.source import pick


@dataclass
class Case:
    """A pool's call, and a `Reference` for each call on its accessor."""

    seed: int
    kind: str
    source: str
    fixed_sums: bool
    references: dict


def _wang(rng):
    lam = pick(rng, 0.25, 0.5, 0.75)
    return f"xalloc.wang({lam})", lambda u: special.ndtr(special.ndtri(u) + lam)


def _hazard(r):
    return f"xalloc.proportional_hazard({r})", lambda u: u**r


def _total(pilot, level):
    """About a quantile of the years with a claim, but not on a point mass."""
    level = 1 - (1 - level) * (1 - pilot.atoms.probabilities[0])
    return round(float(f"{pilot.at_level(level).quantile(level)[0] * 0.999:.4g}") + 0.37, 2)


def _measures(rng, pool, pilot, countless):
    quantile = references.quantile if countless else references.value_at_risk
    for level in (0.5, 0.9, pick(rng, 0.99, 0.995)):
        yield f"value_at_risk({level})", partial(quantile, level=level)
    for level in (pick(rng, 0.5, 0.9), pick(rng, 0.99, 0.995)):
        yield f"tvar({level})", partial(references.tvar, level=level)

    median, high, far = (_total(pilot, level) for level in (0.5, 0.9, 0.99))
    for attachment, top in [(median, high), (high, pick(rng, far, np.inf))]:
        limit = round(max(top - attachment, attachment / 50), 2)
        text = f"layer({attachment}, {limit})" if limit < np.inf else f"layer({attachment})"
        yield text, partial(references.layer, attachment=attachment, limit=limit)

    # A proportional hazard price is finite only if r times the tail index is over 1.
    powers = [r for r in (0.6, 0.7, 0.8, 0.9) if r * pool.tail_index > 1.25]
    distortions = [_wang(rng), *([_hazard(pick(rng, *powers))] if powers else [])]
    for text, g in distortions:
        yield f"distortion({text})", partial(references.distortion, g=g)
    if countless:
        return
    yield "mean()", partial(references.mean)
    (text, g), assets = pick(rng, *distortions), pick(rng, high, far)
    yield f"price({text}, {assets})['premium']", partial(references.premium, g=g, assets=assets)
    for threshold in (median, far):
        yield f"cte({threshold})", partial(references.cte, threshold=threshold)


def _totals(rng, pilot):
    """Totals to share: likely ones, point masses, and either side of a limit, a cap or a sum."""
    amounts, probabilities, _ = pilot.atoms
    likely = (amounts > 0) & (probabilities > 1e-6)
    if likely.any():
        weights = probabilities[likely] ** 0.5
        count = min(1 if pilot.continuous else 3, likely.sum())
        yield from rng.choice(amounts[likely], count, replace=False, p=weights / weights.sum()).tolist()
    if not pilot.continuous:
        return
    yield from (_total(pilot, level) for level in (pick(rng, 0.1, 0.25), 0.5, 0.99))
    limits = sorted({round(limit, 4) for part in pilot.parts for limit in part.limits if limit > 1000})
    if limits := [limit for limit in limits if limit in amounts[likely]]:
        limit = pick(rng, *limits)
        exceeded = pilot.at(1.02 * limit).read(1.02 * limit)[0] > 1e-9
        yield from (
            round(limit + shift, 4) for shift in ((0, -1, -100, 1, 100) if exceeded else (0, -1, -100))
        )


def _occurrences(rng):
    for period in (pick(rng, 2, 5, 10), pick(rng, 100, 200)):
        for column in ("loss", "tvar"):
            text = f"exceedance({period}, basis='occurrence')['{column}']"
            yield text, partial(references.occurrence, period=period, column=column)


def draw_questions(seed, pool):
    """Map each call on the accessor to the function of a `Ladder` that answers it."""
    rng, pilot = np.random.default_rng([seed, 1]), Ladder(pool.parts, references.FEWEST_POINTS)
    # Among countless fixed sums the share of one total has no limit as the step falls.
    countless = any(part.countless for part in pool.parts)
    questions = dict(_measures(rng, pool, pilot, countless))
    if not countless:
        for total in _totals(rng, pilot):
            questions[f"conditional_mean(at={total})"] = partial(references.conditional_mean, total=total)
    if all(isinstance(part, Events) for part in pool.parts):
        questions.update(_occurrences(rng))
    return questions


def _most_points(pool):
    """Where to stop refining, so that no model takes more than a few seconds."""
    books = [part for part in pool.parts if isinstance(part, Book) and part.countless]
    if books:
        return 2**14 if books[0].correlation else 2**15
    if "lines" in pool.kind:  # thousands of claims, each only a few steps long
        return 2**18
    return 2**17 if len(pool.parts) <= 4 else 2**16


def draw_case(seed):
    pool = draw_pool(seed)
    questions = draw_questions(seed, pool)
    settled = references.settle(pool.parts, list(questions.values()), _most_points(pool))
    return Case(seed, pool.kind, pool.source, pool.fixed_sums, dict(zip(questions, settled, strict=True)))
