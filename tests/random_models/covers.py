"""Chains of covers."""

from dataclasses import dataclass

import numpy as np

from random_models.source import call, pick


@dataclass
class Cover:
    """Its amounts are in steps."""

    side: str
    attachment: float
    limit: float
    share: float
    per: str
    step: float

    def passed(self, loss):
        inside = np.clip(loss - self.attachment, 0, self.limit)
        outside = np.minimum(loss, self.attachment) + np.maximum(loss - self.attachment - self.limit, 0)
        return self.share * inside if self.side == "ceded" else outside + (1 - self.share) * inside


def draw_covers(plan, per, chance):
    """Draw one or two with this chance. Those per year start with a cap, so that a short law will do."""
    rng, covers = plan.rng.spawn(1)[0], []
    for n in range(int(rng.integers(1, 3)) * (rng.random() < chance)):
        capped, digits = per == "year" and not n, pick(rng, 0, 2)
        attachment, limit = (round(x * plan.length, digits) for x in rng.random(2) * [0.6, 2])
        side = "ceded" if capped else pick(rng, "net", "net", "ceded")
        limit = pick(rng, limit + 1, limit + 1, limit + 1 if capped else np.inf)
        covers.append(Cover(side, attachment, limit, pick(rng, 1, 1, 0.5, 0.85), per, plan.step))
        plan.facts.names.append(f"per {per}")
    return covers


def with_covers(source, covers):
    for cover in covers:
        amounts = cover.attachment * cover.step, cover.limit * cover.step
        source = call(cover.side, source, *amounts, per=repr(cover.per), share=cover.share)
    return source


def annual(algebra, risk, chances, unit, covers):
    """The law of what a risk pays in a year, from the chances of its losses on a grid that passes the cap."""
    paid = np.arange(len(chances)) * unit
    for cover in covers:
        paid = cover.passed(paid)
    paid = np.where(abs(paid - np.rint(paid)) < 1e-9, np.rint(paid), paid)
    chances = np.concatenate([chances * (1 - paid % 1), chances * (paid % 1)])
    return algebra.outcomes(chances, [risk], np.concatenate([np.floor(paid), np.ceil(paid)])[:, None])
