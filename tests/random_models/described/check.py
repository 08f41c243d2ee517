"""Put a case's questions to xalloc, and judge the answers by the contract for a pool with no step."""

import signal
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import xalloc
from random_models.described.references import PART_TOLERANCE, POOL_TOLERANCE, errors

IMPORTS = "import pandas as pd, xalloc\nfrom scipy import stats"
BUILDING = "making the pool"
TIME_LIMIT = 30


class Stalled(BaseException):
    """A call ran out of time. No ``except Exception`` inside xalloc can swallow this."""


@contextmanager
def _time_limit(seconds):
    if not hasattr(signal, "alarm"):
        yield
        return

    def stop(*_):
        raise Stalled(f"no answer in {seconds} s")

    previous = signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


@dataclass
class Outcome:
    """The verdict is "right", "warned", "miss", "refused" or "skipped"."""

    question: str
    verdict: str
    detail: str = ""
    seconds: float = 0
    within: bool = True  # whether the answer met the tolerances

    @property
    def fault(self):
        return self.verdict in ("miss", "refused")

    def __str__(self):
        return f"{self.verdict}: {self.question}: {self.detail}"


def _run(question, source, time_limit, **names):
    """Return the value of some source, or None, and its outcome so far."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _time_limit(time_limit):
                value = eval(source, {"xalloc": xalloc, "pd": pd, "stats": stats, **names})
        except (Exception, Stalled) as error:
            detail = f"{type(error).__name__}: {_brief(error)}"
            return None, Outcome(question, "refused", detail, time.perf_counter() - start)
    messages = [w.message for w in caught if issubclass(w.category, xalloc.AccuracyWarning)]
    verdict, detail = ("warned", _brief(messages[0])) if messages else ("right", "")
    return value, Outcome(question, verdict, detail, time.perf_counter() - start)


def _brief(message):
    return " ".join(str(message).split())[:200]


def _compare(parts, reference):
    """Whether an answer is within the tolerances, give or take the reference's own error, and its errors."""
    found, right = np.append(parts.sum(), parts), reference.figure
    error = errors(found, right)
    text = f"the pool's {found[0]:.7g} for {right[0]:.7g} ({error[0] * POOL_TOLERANCE:.3%})"
    if not np.isnan(error[1]):
        i = np.argmax(abs(found - right)[1:] / np.maximum(abs(right[1:]), right[0] / len(parts) / 10 + 1e-9))
        text += f", risk {i}'s {parts[i]:.7g} for {right[1 + i]:.7g} ({error[1] * PART_TOLERANCE:.2%})"
    return not (error > 1 + 2 * reference.changes).any(), text


def _judge(pool, question, reference, time_limit):
    if reference.figure is None:
        return Outcome(question, "skipped", reference.reason)
    parts, outcome = _run(question, f"pool.alloc.{question}.values.ravel()", time_limit, pool=pool)
    if parts is None:
        return outcome
    if len(parts) != len(reference.figure) - 1 or not np.isfinite(parts).all():
        detail = f"{_brief(parts)} for a figure of {reference.figure[0]:.7g}. {outcome.detail}"
        return Outcome(question, "refused", detail, outcome.seconds)
    outcome.within, text = _compare(parts, reference)
    if outcome.verdict == "warned":
        outcome.detail = f"{'within' if outcome.within else 'outside'} the contract, {text}. {outcome.detail}"
    else:
        outcome.verdict, outcome.detail = "right" if outcome.within else "miss", text
    return outcome


def check_case(case, time_limit=TIME_LIMIT):
    """The outcome of making the pool, and then of each question. Only a call's own warning excuses it."""
    pool, built = _run(BUILDING, case.source, time_limit)
    if pool is None:
        return [built]
    return [built, *(_judge(pool, *item, time_limit) for item in case.references.items())]
