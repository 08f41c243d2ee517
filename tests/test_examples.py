"""Each example's figures, against its paper or a direct calculation.

``test_<name>`` runs ``examples/<name>.py``, and every example must have one.
"""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import xalloc

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """Run the example. Return its variables, what it ``printed`` and the pictures that it ``saved``."""
    path, saved = EXAMPLES / f"{request.node.originalname.removeprefix('test_')}.py", {}
    monkeypatch.chdir(tmp_path)
    # Rendering would take most of the time; the tests read the curves from the axes.
    monkeypatch.setattr(Figure, "savefig", lambda figure, name, **_: saved.update({name: figure}))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [path.name, *map(str, arguments)])
        variables = runpy.run_path(str(path), run_name="__main__")
        return SimpleNamespace(**variables | {"printed": capsys.readouterr().out, "saved": saved})

    return run


def negative_binomial_sum(claim, mean, variance, shape):
    """A joint aggregate by the plain FFT."""
    spread = variance / mean - 1
    return np.fft.irfft2((1 - spread * (np.fft.rfft2(claim, shape) - 1)) ** (-mean / spread))


def test_every_example_is_tested():
    assert [path.name for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()] == []


def test_bills(run):
    amount, rate = np.array([2, 5, 1, 3, 2]), np.array([0.3, 0.2, 0.1, 0.05, 0.4])
    law = np.exp(ref.log_panjer(np.bincount(amount, amount * rate), rate.sum(), 13))
    printed = run().printed
    for bill in [*(10_000 * amount * rate * law[12 - amount] / law[12]), 120_000]:
        assert f" {bill:,.2f}\n" in printed


def test_danish_fire(run, data):
    printed = run(data / "danish_fire_multi.csv").printed
    assert all(figure in printed for figure in ("1,131.3", "581.31", "493.23", "140.42"))


def test_dfa_input(run):
    example = run()
    # Table 4.4, and equation 4.1 with the variances of two compound sums
    assert "59.87  29.94   8.23  1.65  0.27" in example.printed
    assert "44.26  35.09  14.86  4.47  1.07" in example.printed
    size, p = np.arange(1, 5), np.array([0.438, 0.246, 0.138, 0.078])
    correlation = p @ size / np.sqrt(10 * (p @ size**2 + (p @ size) ** 2) * 1.1)
    assert_allclose(example.covariance, 0.9 * (200_000 * p @ size / 0.9) * 0.1 * 1e6 * (20 - 10), rtol=1e-9)
    # Four standard errors of 100,000 years
    assert abs(xr.corr(example.years.small, example.years.large) - correlation) < 4 / np.sqrt(100_000)
    assert_allclose(len(pd.read_csv("large_losses.csv")), 100_000, atol=4 * np.sqrt(110_000))


def test_figures_approximations(run):
    with pytest.warns(xalloc.AccuracyWarning, match="series"):
        example = run()
    amounts, parts = example.rows

    def at(ax, total):
        return np.array([np.interp(total, *line.get_data()) for line in ax.lines]).reshape(2, 3)

    assert_allclose(
        [ax.lines[0].get_xdata()[[0, -1]] for ax in amounts], [[0.05, 10]] * 2 + [[0.05, 15], [5, 30]]
    )
    assert_allclose(at(amounts[0], 5)[0], [0.5323, 1.5441, 2.9236], atol=5e-5)
    assert_allclose(at(parts[3], 7)[1] * [1, 10, 10], [0.036, 0.440, 0.524], atol=5e-4)
    assert "Poisson, totals 1 to 10, largest error: laguerre 0.023" in example.printed
    manual = (EXAMPLES.parent / "docs" / "design.md").read_text(encoding="utf-8")
    for line in example.printed.splitlines()[:-1]:
        span, *errors = re.findall(r"[\d.]+ to \d+|\d+\.\d{3}", line)
        assert " | ".join([span, *errors]) in manual


def test_figures_contributions(run):
    # The paper's step would take many seconds.
    with pytest.warns(xalloc.AccuracyWarning, match="leave out|The step 32"):
        example = run(32)
    large, heavy, small = (example.saved[f"contributions_{n}.png"].axes for n in ("large", "heavy", "small"))

    table_1 = [0.335788, 0.260354, 0.032662, 1.160162, 0.728190, 2.987289, 0.558214, 0.012658]
    for ax, mean in zip(large, table_1, strict=True):
        x, density = ax.lines[0].get_data()
        assert_allclose([np.trapezoid(density, x), np.trapezoid(x * density, x)], [1, mean], rtol=1e-4)

    # Damping keeps the heavy tails from wrapping round.
    k = np.arange(1024)
    pmf, damping = example.pareto.values, np.exp(-k / 200)
    transform, weighted = np.fft.rfft(pmf * damping, 4096), np.fft.rfft(pmf[:3] * k * damping, 4096)
    for line, count in enumerate((3, 100, 1000), 2):
        whole = transform[:count].prod(axis=0)
        law, *parts = np.fft.irfft([whole, *(whole * weighted / transform[:3])])[:, :1024] / damping
        assert (
            f"{count:,} Pareto risks, the curves leave out a probability of {1 - law.sum():.2g}"
            in example.printed
        )
        for ax, part in zip(heavy, parts, strict=True):
            x, cdf = ax.lines[line].get_data()
            assert_allclose(cdf[x <= 9.5][-1], law[32 * part <= 9.5 * law].sum(), atol=1e-6)

    logs, shares = ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])
    for row in range(3):
        assert_allclose(small[3 * row].lines[0].get_ydata(), shares[row])
        x, pmf = small[3 * row + 1].containers[0].markerline.get_data()
        assert_allclose(pmf, np.isclose(x[:, None], shares[row]) @ np.exp(logs))
        assert_allclose(np.sum(pmf), 1)


def test_figures_dependence(run):
    rows = np.reshape(run().saved["dependence.png"].axes, (3, 4))
    cte = [[18.29303237, 17.64310201], [23.76981790, 10.78399275], [30.03257996, 4.32154010]]
    variance = [[17.69360004, 8.69953193], [12.32508618, 2.50289627], [12.95691440, 0.64052101]]
    above_30 = np.array([[[line.get_ydata()[30] for line in ax.lines] for ax in row] for row in rows])
    expected = np.stack([cte, variance], axis=1)
    assert_allclose(above_30[:, 2:], expected, rtol=1e-7)
    assert_allclose(above_30[:, :2], expected / expected.sum(axis=2, keepdims=True), rtol=1e-7)


def test_loss_and_expense(run):
    example = run()
    year = negative_binomial_sum(example.percent / np.sum(example.percent), 4, 8, (256, 256))
    loss, expense = np.indices(year.shape)
    graph_3_1 = example.saved["loss_and_expense.png"].axes[0].lines
    for cost, line in zip((loss + expense, np.minimum(loss, 10) + expense), graph_3_1, strict=True):
        cumulative = np.bincount(cost.ravel(), year.ravel()).cumsum()
        assert_allclose(line.get_xydata()[:41], np.c_[np.arange(41) / 5, cumulative[:41]], atol=1e-12)
        mean, over = 200_000 * (cost * year).sum(), year[cost > 15].sum()
        assert f"mean {mean:,.0f}, over 3,000,000 in {over:.1%}" in example.printed
    table_3_6 = [0.0742, 0.0456, 0.0447, 0.0409, 0.0399]
    assert_allclose(example.capped.alloc.total()[:5], table_3_6, atol=2e-4)


def test_motor_pool(run, data):
    assert "67,856 bills, which add up to 9,314,604.44" in run(data / "car_policies.csv").printed
    bills = xr.load_dataarray("bills.nc")
    # The shares of 9,314,600, which is 4.44 less
    found = [bills[0], *bills.groupby("area").sum().sel(area=["A", "F"])]
    assert_allclose(found, [99.64782169, 2_073_085.6628, 751_585.0537], rtol=2e-6)


def test_real_loss_and_expense(run, data):
    example, shape = run(data / "loss_alae.csv"), (1024, 512)
    place = pd.read_csv(data / "loss_alae.csv")[["loss", "alae"]].to_numpy().T / [[10_000], [5000]]
    loss, expense = (np.maximum(1 - abs(x[:, None] - np.arange(x.max() + 1)), 0) for x in place)
    year = negative_binomial_sum(loss.T @ expense / len(loss), 10, 15, shape)
    apart = negative_binomial_sum(np.outer(loss.mean(axis=0), expense.mean(axis=0)), 10, 15, shape)
    rows, columns = np.indices(shape)
    expected = []
    for law in (year, apart, np.outer(year.sum(axis=1), year.sum(axis=0))):
        total = np.bincount((2 * rows + columns).ravel(), law.ravel())
        quantile = np.searchsorted(total.cumsum(), 0.99)
        expected.append(5000 * (quantile + total[quantile:] @ np.arange(len(total) - quantile) / 0.01))
    assert_allclose(example.tvar, expected, rtol=1e-6)
    assert "(-4.9%)" in example.printed and "(-6.4%)" in example.printed


def test_stop_loss(run):
    printed = run().printed
    for figure in ("123,529 and is hit in 15.08%", "819,210", "830,334 instead of 391,000"):
        assert figure in printed


def test_insurer_capital(run):
    example = run()
    # Parts of the gross TVaR, computed without xalloc
    attritional = [607_102_559, 90_381_426, 30_076_551, 60_335_212, 60_544_471, 102_116_652, 24_037_930]
    large = [17_121_513, 25_437_187, 4_170_604, 8_167_925, 242_898_622]
    assert_allclose(
        example.capital["gross"] + example.gross.alloc.mean(), attritional + large, atol=1, rtol=0
    )

    def limited(limit):
        """The mean of a catastrophe up to a limit."""
        return 5e6 * (3 - 2 * np.sqrt(5e6 / limit))

    report = pd.read_csv("capital.csv", index_col=0)
    kept = 1.5 * (limited(30e6) + limited(300e6) - limited(280e6))
    assert_allclose(report.loc["catastrophe", "Mean loss"], kept, atol=1)
    # The copula's 0.25 shrinks a little between skew lines.
    sd = example.table.sd.values
    most = np.sqrt(0.75 * sd @ sd + 0.25 * sd.sum() ** 2)
    assert 0.97 * most < np.sqrt(example.correlated.alloc.covariance().sum()) < most
    premium, mean, tvar = report.loc["Total", ["Premium", "Mean loss", "Allocated TVaR 99%"]]
    assert premium == example.lines["net premium"].sum()
    assert example.printed.endswith(f" {100 * (premium - mean) / (tvar - mean):.1f}\n")


def test_mutual_bills(run):
    members, bills = run().members, pd.read_csv("mutual_bills.csv")
    assert (100 * bills["bill"]).round().sum() == 3_345_678_912 and bills["risk"].equals(members["risk"])
    # Near the mean a share is linear in the total. A cap is nearly a limit, as few have two large claims.
    sigma, low = np.sqrt(np.log(3.25)), members["deductible"]
    mu, top = np.log(members["mean"]) - sigma**2 / 2, np.minimum(members["limit"], members["annual cap"])

    def limited(x, n):
        z = (np.log(x) - mu) / sigma
        return np.exp(n * mu + (n * sigma) ** 2 / 2) * special.ndtr(z - n * sigma) + x**n * special.ndtr(-z)

    first, second = (members["rate"] * (limited(low + top, n) - limited(low, n)) for n in (1, 2))
    variance = second - 2 * low * first
    expected = first + variance / variance.sum() * (33_456_789.12 - first.sum())
    assert_allclose(*(x.groupby(members["trade"]).sum() for x in (bills["bill"], expected)), rtol=3e-3)
    roomy = members["annual cap"] == 100_000
    assert_allclose(bills["bill"][roomy], expected[roomy], rtol=1e-2, atol=0.01)


def test_catastrophe_book(run):
    example = run()
    table, events = example.table, example.table.groupby("event")
    rate, mean, exposure = events["rate"].first(), events["loss"].sum(), events["exposure"].sum()
    sd = np.sqrt((table["sd_independent"] ** 2).groupby(table["event"]).sum()) + events["sd_correlated"].sum()
    size = mean * (exposure - mean) / sd**2 - 1
    a, b = size * mean / exposure, size * (1 - mean / exposure)
    assert size.min() > 0

    def above(x, a=a):
        return special.betainc(b, a, 1 - np.minimum(x / exposure, 1))

    for period, loss in example.curves["occurrence"].items():
        assert rate @ above(loss + 100_000) < -np.log1p(-1 / period) < rate @ above(loss - 100_000)
    random, n = np.random.default_rng(0), 1_000_000
    drawn = np.repeat(range(len(rate)), random.poisson(n * rate))
    losses = exposure.values[drawn] * random.beta(a.values[drawn], b.values[drawn])
    years = np.bincount(random.integers(n, size=len(drawn)), losses)
    assert_allclose(example.curves["aggregate"], np.quantile(years, 1 - 1 / example.curves.index), rtol=0.02)

    # The annual limit is almost never reached, so an account bears its part of each event's mean recovery.
    low, high = (mean * above(x, a + 1) - x * above(x) for x in (50e6, 150e6))
    cost = (table["loss"] * table["event"].map(rate * (low - high) / mean)).groupby(table["risk"]).sum()
    assert_allclose(example.layer["cost"].sortby("risk"), cost, rtol=1e-3, atol=1e-3)


def test_loan_book(run):
    example = run()
    loans, z = example.loans, np.linspace(-7, 0, 3501)[:, None]
    # Given the factor, so large a book's loss is nearly normal.
    cells = loans.assign(square=loans["loss"] ** 2).groupby(["sector", "pd"])[["loss", "square"]].sum()
    r = example.correlation[cells.index.get_level_values("sector")].values
    p = special.ndtr((special.ndtri(cells.index.get_level_values("pd").values) - r**0.5 * z) / (1 - r) ** 0.5)
    mean, sd = p @ cells["loss"].values, np.sqrt(p * (1 - p) @ cells["square"].values)
    weight = stats.norm.pdf(z[:, 0]) * 0.002 / 0.001
    var = optimize.brentq(lambda x: weight @ stats.norm.sf(x, mean, sd) - 1, 0, mean[0])
    first = pd.Series(weight * stats.norm.sf(var, mean, sd) @ p, cells.index)
    second = pd.Series(weight * stats.norm.pdf(var, mean, sd) @ (p * (1 - p)), cells.index)
    cell = pd.MultiIndex.from_frame(loans[["sector", "pd"]])
    expected = loans["loss"] * first[cell].values + loans["loss"] ** 2 * second[cell].values
    assert_allclose(example.shortfall, expected, rtol=2e-3, atol=0.005)
    written = pd.read_csv("shortfall.csv", index_col="Risk")["Shortfall"].drop("Total")
    assert written.is_monotonic_decreasing and abs(written - loans["shortfall"]).max() <= 0.5
    assert_allclose(example.sectors["shortfall"][:-1], expected.groupby(loans["sector"]).sum(), rtol=1e-5)


def test_tontine(run):
    example, credits = run(), pd.read_csv("credits.csv")["credit"]
    account, released = example.members["account"].values, example.members["released"].sum()
    assert (100 * credits).round().sum() == round(100 * released)
    # The saddlepoint: tilt the deaths until they release that much on average, with its first correction.
    odds = special.logit(example.q.values)
    tilt = optimize.brentq(lambda t: account @ special.expit(odds + t * account / 1e6) - released, -5, 5)
    q = special.expit(odds + tilt * account / 1e6)
    variance, third = account**2 @ (q * (1 - q)), account**3 @ (q * (1 - q) * (1 - 2 * q))
    correction = account * (1 - q) * (third / variance - account * (1 - 2 * q)) / (2 * variance)
    assert_allclose(credits, account * q * (1 + correction), rtol=1e-3, atol=0.01)


def test_reinsurance_tower(run):
    example, k = run(), 2000.0 * np.arange(2**17)
    years = pd.read_csv("tower_years.csv").pivot(index="trial", columns="layer")
    terms = zip(example.attachments, example.limits, example.rates, strict=True)
    for layer, (attachment, limit, rates) in enumerate(terms):
        # The plain FFT, on a step five times as fine
        claim = -np.diff((1e6 / (attachment + k + 1000)) ** 1.5 * (k < limit), prepend=1)
        law = np.fft.irfft((1 - 0.5 * (np.fft.rfft(claim) - 1)) ** -12)
        used = np.array([law @ np.clip(k - n * limit, 0, limit) for n in range(len(rates) + 1)])
        premium = used.sum() / (1 + used[:-1] @ rates / limit)
        expected = [used.sum(), premium, used.sum() - premium]
        assert_allclose(pd.read_csv("tower_prices.csv").iloc[layer, 2:5].astype(float), expected, rtol=1e-4)
        drawn = years.xs(layer + 1, axis=1, level="layer")[["recovery", "reinstatement"]]
        assert (abs(drawn.mean() - expected[::2]) < 4 * drawn.sem()).all()
    # A claim that reaches a layer has gone through those below.
    paid = years["recovery"]
    assert len(paid) == 100_000 and paid[1][paid[2] > 0].min() >= 2.85e6 and paid[2][paid[3] > 0].min() >= 5e6


def test_simulated_trials(run):
    example = run()
    losses = example.trials.values[np.argsort(example.trials.values.sum(axis=1))]
    allocation, prices = (pd.read_csv(f"{name}.csv", index_col=0) for name in ("allocation", "prices"))
    assert_allclose(allocation["Allocated TVaR 99%"][:-1], losses[-1000:].mean(axis=0), atol=1, rtol=0)
    total = losses.sum(axis=1, keepdims=True)
    paid = losses * np.minimum(1, total[-501] / total)
    g = special.ndtr(special.ndtri(np.linspace(1, 0, 100_001)) + example.g.parameter)
    premium = -np.diff(g[:-500]) @ paid[:-500] + g[-501] * paid[-500:].mean(axis=0)
    assert_allclose(prices["Premium"][:-1], premium, atol=1, rtol=0)
    assert_allclose(premium.sum(), (paid.mean(axis=0).sum() + 0.1 * total[-501]) / 1.1, rtol=1e-9)
