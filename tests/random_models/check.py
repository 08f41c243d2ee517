"""Put a seed's questions to xalloc, and judge the answers by the accuracy contract."""

import warnings
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from routing import taking

import xalloc
from random_models.cases import draw_case
from random_models.questions import draw_asks
from xalloc._measures.distortions import FAMILIES

IMPORTS = "import numpy as np, pandas as pd, xarray as xr, xalloc\nfrom numpy import inf"
IMPORTS += "\nfrom xalloc._measures.distortions import FAMILIES"
COUNTED = [
    "models",
    "values compared",
    "wrong values",
    "NaN at a possible total",
    "exceptions",
    "legitimate refusals",
]
# The contract's tolerances: for the model as given, and for what a cut tail bears on.
EXACT, CUT = 1e-9, 1e-6
# Under this a double has lost digits to underflow.
UNDERFLOW = 1e-290


@dataclass
class Report:
    seed: int
    summary: str
    source: str
    counts: Counter = field(default_factory=lambda: Counter(dict.fromkeys(COUNTED, 0), models=1))
    faults: list = field(default_factory=list)

    def fault(self, kind, count, call, detail):
        self.counts[kind] += int(count)
        self.faults.append(f"{kind}: {call if len(call) < 200 else call[:200] + '...'}: {detail}")

    def __str__(self):
        source = self.source if len(self.source) < 3000 else f"{self.source[:1500]} ... {self.source[-1500:]}"
        again = f"For the whole script: cd tests && python -m random_models {self.seed}"
        return "\n".join([f"Seed {self.seed}: {self.summary}", *self.faults, f"pool = {source}", again])


def _run(source, read=lambda result: result, **names):
    """Return a value, and the text of any `AccuracyWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xalloc.AccuracyWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="xalloc")
        value = eval(
            source,
            {"xalloc": xalloc, "np": np, "pd": pd, "xr": xr, "inf": np.inf, "FAMILIES": FAMILIES, **names},
        )
        value = read(value)
    return value, " ".join(str(w.message) for w in caught if w.category is xalloc.AccuracyWarning)


def _compare(report, ask, found, tolerance, may_be_nan):
    call, exact, scale = ask.call, ask.exact, ask.scale
    if ask.leading:
        found, exact, scale = found[: len(exact)], exact[: len(found)], scale[: len(found)]
    if found.shape != exact.shape:
        report.fault("wrong values", exact.size, call, f"has the shape {found.shape}, not {exact.shape}")
        return
    with np.errstate(invalid="ignore"):
        errors = abs(found - exact) / (scale + UNDERFLOW)
    right = (errors <= tolerance) | (found == exact) | (np.isnan(found) & np.isnan(exact))
    missing = np.isnan(found) & ~right
    report.counts["values compared"] += int((~missing & ~np.isinf(scale)).sum())
    if missing.any() and may_be_nan:
        report.counts["legitimate refusals"] += 1
    elif missing.any():
        first = np.argwhere(missing)[0].tolist()
        report.fault("NaN at a possible total", missing.sum(), call, f"first at {first}")
    if (wrong := ~right & ~missing).any():
        worst = np.unravel_index(np.where(wrong, np.nan_to_num(errors, nan=np.inf), 0).argmax(), wrong.shape)
        detail = f"{found[worst]:.12g} for {float(exact[worst]):.12g} (in steps) at {list(map(int, worst))}"
        report.fault("wrong values", wrong.sum(), call, f"{detail}, an error of {float(errors[worst]):.1e}")


def _may_be_nan(report, ask, cut, warned):
    """The manual allows NaN, with its warning, past a cut tail, the range of floats or a user's count."""
    own_count = "CustomCount" in report.source or "HFamily" in report.source
    too_rare = (ask.too_rare and warned) or "cannot be told from 0" in warned
    return (cut and "size" in warned) or too_rare or (own_count and "count" in warned)


def judge(report, pool, ask, cut):
    """Add one answer to a report; ``cut`` says that a cut tail bears on it."""
    try:
        found, warned = _run(f"pool.alloc.{ask.call}", lambda result: ask.read(result.compute()), pool=pool)
    except Exception as error:
        if cut and isinstance(error, ValueError) and "size" in str(error):
            report.counts["legitimate refusals"] += 1
        else:
            report.fault("exceptions", 1, ask.call, repr(error))
        return
    _compare(report, ask, found, CUT if cut else EXACT, _may_be_nan(report, ask, cut, warned))


def check_model(seed, route=None):
    """Draw the model of a seed, ask xalloc everything about it, and return a `Report`.

    Unless a route is given, the seeds take each in turn.
    """
    route = route or ("chosen", "transforms", "sums")[seed % 3]
    with taking(None if route == "chosen" else route):
        return _checked(seed, route)


def _checked(seed, route):
    case = draw_case(seed)
    plan = case.plan
    summary = f"{', '.join(plan.facts.names)}; {plan.n} risks, step {plan.step:g}, {case.stop} totals"
    summary += f", route {route}"
    report = Report(seed, summary + (f", cut at {case.known:g}" if case.cut else ""), case.source)
    try:
        pool, _ = _run(case.source)
    except Exception as error:
        report.fault("exceptions", 1, "making the pool", repr(error))
        return report
    for ask in draw_asks(case, np.random.default_rng(seed)):
        judge(report, pool, ask, case.cut and ask.beyond_cut)
    return report
