"""What a header says in words: the quantity that it names, and its unit."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from xalloc._io.numerals import CURRENCY

_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_MONEY = re.compile(rf"(?i)^({CURRENCY}|dollars?|euros?|pounds?|francs?)$")
_WORD = re.compile(r"[^\W\d_]+|\d[\d,.' ]*\d(?:s\b)?|\d|[%\u2030$\xa2-\xa5\u20a0-\u20bf]")
#: The power of ten that each word stands for. Those under 0 make a proportion, and those over 0 an amount.
_POWERS = {
    word: power
    for power, words in {
        -4: "bp bps",
        -3: "\u2030 permille",
        -2: "% pct percent percentage",
        3: "000 000s 1000 1000s k thousand thousands tsd teur tchf keur kusd kgbp kchf",
        5: "lakh lakhs",
        6: "000000 000000s m mm mn mio mln million millions meur musd mgbp mchf",
        7: "crore crores",
        9: "bn mrd billion billions",
    }.items()
    for word in words.split()
}
_PER = {"cent": -2, "100": -2, "mille": -3, "1000": -3, "thousand": -3, "10000": -4, "100000": -5}
#: Each period in years.
PERIODS = {"day": 1 / 365.25, "week": 7 / 365.25, "month": 1 / 12, "quarter": 1 / 4, "year": 1.0}

_ID = r"( (id|no|nr|num|number|name|ref|code|index))?"
_EACH = r"((policy|claim|occurrence|event|loss|per|each|every|and|amount) )*"
_YEARLY = r"((policy|annual|aggregate|agg|yearly) )*(annual|aggregate|agg|yearly) "
_LOSS = (
    r"((gross|net|ceded|ground|up|insured|incurred|paid|ultimate|total|annual|aggregate|event|simulated) )*"
)
#: The words that name each column, once its unit is taken off. The first that fits is taken.
_NAMES = {
    "annual deductible": rf"{_YEARLY}deductible|aad",
    "annual cap": rf"{_YEARLY}(cap|limit)",
    "deductible": rf"{_EACH}deductible( {_EACH}(claim|loss|occurrence|amount))?",
    "limit": rf"{_EACH}limit( {_EACH}(claim|loss|occurrence|amount))?",
    "franchise": rf"{_EACH}franchise( deductible| amount)?",
    "coinsurance": r"co ?insurance( rate| share)?",
    "time on cover": r"(time|days|weeks|months|years) on (cover|risk)",
    "loss given default": r"(\w+ )*(lgd|loss given default)( rate)?",
    "recovery rate": r"(\w+ )*recovery rate",
    "asset correlation": r"asset (correlation|corr|rho)",
    "amount": r"amount|(\w+ )*(ead|exposure at default)( amount)?",
    "probability": r"(claim )?(probability|prob)|(\w+ )*(pd|probability of default|default probability)",
    "rate": r"((annual|event|claim) )*rate",
    "mean": r"mean( claim| severity)?",
    "cv": r"(claim |severity )?cv|coefficient of variation",
    "loss": rf"{_LOSS}(loss|losses)( amount)?",
    "event": rf"event{_ID}",
    "trial": rf"(simulated |simulation |sim )?(trial|year|period|simulation|sim|iteration|scenario){_ID}",
    "weight": r"((trial|year|period|scenario) )?(weight|probability|prob|likelihood)",
    "risk": rf"(risk|member|obligor|borrower|counterparty|loan|facility|customer|client|policy|account){_ID}"
    r"|id|name",
    # These are not read into a model, but they say what the rows are.
    "sample": r"sample( id| no| number)?|sidx",
    "statistic": r"(\w+ )*(quantile|percentile|return period|ep type|ep calc|statistic)",
    "time": r"((event|occ|occurrence|loss) )?(date|day|month|hour|minute|time|timestamp)( of \w+)?"
    rf"|((event|occurrence) )?(sequence|seq|occurrence){_ID}",
}


@dataclass(frozen=True)
class Header:
    """A header's words in lower case, apart from those that give its unit."""

    words: str
    #: The power of ten by which its numbers are to be multiplied.
    power: int
    #: The length in years of the period in its brackets or after "per", if any.
    period: float | None
    #: What it has in brackets that may be a unit, and is not understood.
    unknown: str

    @property
    def length(self) -> float:
        """Return the years in the unit of a time, which may be among its words: "Months on cover"."""
        named = (PERIODS[word[:-1]] for word in self.words.split() if word[:-1] in PERIODS)
        return self.period or next(named, 1.0)

    def names(self, name: str) -> bool:
        return bool(re.fullmatch(_NAMES[name], self.words))

    def first_of(self, names: Iterable[str]) -> str | None:
        return next((name for name in names if self.names(name)), None)


def _words(text: str) -> list[str]:
    return [re.sub(r"[,.' ]", "", word).lower() for word in _WORD.findall(_CAMEL.sub(" ", text))]


def _unit(words: list[str], bracketed: bool) -> tuple[list[str], list[int], float | None]:
    """Take the words of a unit off the end."""
    powers, period = list[int](), None
    while len(words) > (not bracketed):
        last, before = words[-1], words[-2] if len(words) > 1 else ""
        if before == "per" and last in _PER:
            powers, words = [*powers, _PER[last]], words[:-1]
        elif last.removesuffix("s") in PERIODS and (bracketed or before in ("per", "in")):
            period = PERIODS[last.removesuffix("s")]
        elif last in _POWERS:
            powers.append(_POWERS[last])
        elif not _MONEY.match(last) and last not in ("in", "of", "per", "x"):
            break
        words = words[:-1]
    return words, powers, period


@lru_cache(1024)
def parsed(text: str) -> Header:
    outside = _words(_BRACKETS.sub(" ", text))
    leading = [_POWERS[word] for word in outside[:-1][:1] if word == "%"]
    words, powers, period = _unit(outside[len(leading) :], False)
    unknown = ""
    for inside in _BRACKETS.findall(text):
        rest, more, own = _unit(_words(inside), True)
        powers, period = powers + more, own or period
        if any(word in _POWERS or re.fullmatch("10+|0+|hundreds?|cents?|pence", word) for word in rest):
            unknown = inside
        words += [word for word in rest if not word.isdigit()]
    # A year, as in "LGD 2024", names no quantity.
    words = [word for word in words if not re.fullmatch(r"(19|20)\d\d", word)]
    found = set(powers + leading)
    return Header(" ".join(words), min(found, default=0), period, text if len(found) > 1 else unknown)


def without_unit(text: str) -> str:
    """Drop the brackets that give a multiple, once it has been applied."""
    return _BRACKETS.sub(lambda match: "" if parsed(match[0]).power else match[0], text).strip()
