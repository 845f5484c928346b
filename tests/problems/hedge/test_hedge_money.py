"""A book's money and model hedges, against accounts kept by hand and closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import torchgal as tg
from torchgal.problems import hedging

SPOT, VOL, RATE, YEARS = 100.0, 0.25, 0.04, 0.5


def losses(problem, rule, market, scenarios=4096):
    decisions, path = tg.simulate(rule, market, scenarios=scenarios)
    return problem.minimize.money(decisions[:, 0], path)


def holding(problem, position):
    return tg.Rule(lambda t, seen, state: position, within=problem.allowed)


def black(forward, strike, spread, side=1):
    d1 = math.log(forward / strike) / spread + spread / 2
    return side * (forward * norm.cdf(side * d1) - strike * norm.cdf(side * (d1 - spread)))


PAYOUTS = {
    "european": lambda s, side: max(side * (s[-1] - 99), 0),
    "asian": lambda s, side: max(side * (s[1:].mean() - 99), 0),
    "geometric_asian": lambda s, side: max(side * (s[1:].prod() ** (1 / len(s[1:])) - 99), 0),
    "lookback": lambda s, side: max((side * (s - 99)).max(), 0),
    "floating_lookback": lambda s, side: (side * (s[-1] - s)).max(),
    "up_and_out": lambda s, side: max(side * (s[-1] - 99), 0) * (s.max() < 108),
    "up_and_in": lambda s, side: max(side * (s[-1] - 99), 0) * (s.max() >= 108),
    "down_and_out": lambda s, side: max(side * (s[-1] - 99), 0) * (s.min() > 93),
    "down_and_in": lambda s, side: max(side * (s[-1] - 99), 0) * (s.min() <= 93),
}


def terms_of(style):
    barrier = {"up": {"barrier": 108}, "down": {"barrier": 93}}.get(style.split("_")[0], {})
    return {"style": style} | barrier | ({} if style == "floating_lookback" else {"strike": 99})


@pytest.mark.parametrize("unwind_cost", [True, False])
def test_the_loss_is_that_of_a_bank_account_kept_by_hand(unwind_cost):
    random, names, costs = np.random.default_rng(0), ["a", "b", "c"], np.array([0.01, 0.003])
    market = tg.GBM([100.0, 101.0, 98.0], 0.1, 0.3, 5, 12, correlation=0.5, assets=names)
    book = [
        terms_of(style)
        | {
            "payoff": payoff,
            "quantity": random.normal(),
            "expiry": int(random.integers(1, 6)),
            "asset": random.choice(names),
        }
        for style in PAYOUTS
        for payoff in ("call", "put", "call")
    ]
    traded = {"c": {}, "a": {"cost": 0.01}}
    problem, _ = hedging(market, book=book, instruments=traded, cost=0.003, rate=0.1, unwind_cost=unwind_cost)
    path, positions = tg.preview(market, 32).path, random.normal(size=(32, 6, 2))
    positions[:, -1] = 0
    wanted = []
    for prices, own in zip(path.price.numpy(), positions, strict=True):
        bank = 0.0
        for t, trade in enumerate(np.diff(own, axis=0, prepend=0)):
            bank = bank * math.exp(0.1 / 12) - prices[t, [0, 2]] @ (trade + costs * abs(trade) * (unwind_cost or t < 5))
            for option in (each for each in book if each["expiry"] == t):
                side, history = 1 if option["payoff"] == "call" else -1, prices[: t + 1, names.index(option["asset"])]
                bank -= option["quantity"] * PAYOUTS[option["style"]](history, side)
        wanted.append(-bank * math.exp(-0.1 * 5 / 12))
    assert problem.minimize.money(torch.tensor(positions), path).tolist() == pytest.approx(wanted)


def european(steps, side):
    return black(SPOT * math.exp(RATE * YEARS), 99, VOL * math.sqrt(YEARS), side)


def geometric_asian(steps, side):
    times = YEARS * np.arange(1, steps + 1) / steps
    variance = VOL**2 * np.minimum.outer(times, times).mean()
    return black(SPOT * math.exp((RATE - VOL**2 / 2) * times.mean() + variance / 2), 99, math.sqrt(variance), side)


def down_and_in(steps, side):
    """Merton's formula for a call, with the barrier moved for being watched only at the dates."""
    ratio = 93 * math.exp(-0.5826 * VOL * math.sqrt(YEARS / steps)) / SPOT
    forward = SPOT * ratio**2 * math.exp(RATE * YEARS)
    return ratio ** (2 * RATE / VOL**2 - 1) * black(forward, 99, VOL * math.sqrt(YEARS))


def floating_lookback(steps, side):
    """The put, by Spitzer's identity: n · E exp(maximum of n steps) = Σ E exp(positive part after k) · the same of n − k."""
    times, highest = YEARS * np.arange(1, steps + 1) / steps, [1.0]
    parts = [1 + black(math.exp(RATE * time), 1, VOL * math.sqrt(time)) for time in times]
    for count in range(1, steps + 1):
        highest.append(np.dot(parts[:count], highest[::-1]) / count)
    return SPOT * (highest[-1] - math.exp(RATE * YEARS))


@pytest.mark.parametrize(
    ("formula", "side"),
    [(european, 1), (european, -1), (geometric_asian, -1), (down_and_in, 1), (floating_lookback, -1)],
)
def test_frequent_model_hedges_replicate_at_the_closed_form_price(formula, side):
    spreads, book = [], [terms_of(formula.__name__) | {"payoff": "call" if side > 0 else "put"}]
    for steps in (8, 64):
        market = tg.GBM(SPOT, RATE + 0.05, VOL, steps, steps / YEARS)  # a replication does not mind the drift
        problem, _ = hedging(market, book=book, rate=RATE)
        loss = losses(problem, problem.baselines["black_scholes"], market, 2048)
        spreads.append(loss.std())
    assert loss.mean() == pytest.approx(math.exp(-RATE * YEARS) * formula(steps, side), abs=0.05)
    assert spreads[1] < 0.55 * spreads[0]


@pytest.mark.parametrize("style", PAYOUTS)
@pytest.mark.parametrize("payoff", ["call", "put"])
def test_the_model_value_is_near_the_mean_payout(style, payoff):
    market = tg.GBM(SPOT, RATE, VOL, 32, 128)
    problem, _ = hedging(market, book=[terms_of(style) | {"payoff": payoff, "quantity": 2}], rate=RATE)
    account, seen = problem.allowed, first_sight(market)
    value = account.guide(0, seen, account.begin(1, 1, "cpu"))[0]
    path = tg.preview(market, 4096).path
    assert value.item() == pytest.approx(
        problem.minimize.money(torch.zeros(4096, 33), path).mean().item(), rel=0.02, abs=0.06
    )


def first_sight(market):
    path = tg.preview(market, 1).path
    return type(path)({name: path[name][:, :1] for name in path})


@pytest.mark.parametrize("steps_per_year", [2, 50])
def test_a_variance_swap_pays_the_realised_variance_less_its_closed_form_strike(steps_per_year):
    market = tg.Heston(100.0, 0.0, 0.3, steps_per_year, steps_per_year, reversion=2.0, vol_of_vol=0.5, long_vol=0.2)
    problem, _ = hedging(market, strike=1e6, instruments={"variance_swap": {"cost": 0.01, "high": 1}}, rate=0.05)
    fair, discount = 0.04 + (0.09 - 0.04) * (1 - math.exp(-2)) / 2, math.exp(-0.05)
    decisions, path = tg.simulate(holding(problem, 1.0), market, scenarios=2048)
    gain = -problem.minimize.money(decisions[:, 0], path) / discount + 0.01 * fair
    assert abs(gain.mean()) < 1e-4 < gain.std() / 100
    if steps_per_year > 2:
        assert gain.tolist() == pytest.approx((torch.trapezoid(path.variance, dx=1 / 50) - fair).tolist(), abs=1e-3)


def test_no_use_of_the_variance_earns_anything_on_average():
    market = tg.Heston(100.0, 0.03, 0.2, 6, 12, reversion=3.0, vol_of_vol=1.0, correlation=-0.7)
    problem, _ = hedging(market, strike=1e6, instruments={"stock": {}, "variance_swap": {}}, rate=0.03)
    timing = tg.Rule(
        lambda t, seen, state: (seen.variance > 0.04, 100 * (seen.variance - 0.04).sign()), within=problem.allowed
    )
    loss = losses(problem, timing, market, 2**14)
    assert abs(loss.mean()) < 0.01 * loss.std()


def test_an_asset_that_cannot_be_traded_is_hedged_with_its_proxy():
    market = tg.GBM([50.0, 200.0], 0.0, [0.3, 0.15], 20, 100, correlation=0.95, assets=["jet", "crude"])
    problem, _ = hedging(market, book=[{"strike": 50, "asset": "Jet"}], instruments={"crude": {}})
    decisions, _ = tg.simulate(problem.baselines["black_scholes"], market, scenarios=64)
    assert decisions[0, 0, 0] == pytest.approx(norm.cdf(0.3 * 0.2**0.5 / 2) * 0.95 * 0.3 / 0.15 * 50 / 200, rel=0.01)


GBM = tg.GBM(100.0, 0.0, 0.2, 4, 12)
PAIR = tg.GBM([100.0, 50.0], 0.0, 0.2, 4, 12, assets=["a", "b"])


@pytest.mark.parametrize(
    ("source", "terms", "words"),
    [
        (GBM, {}, "either a strike"),
        (GBM, {"strike": 100, "book": [{"strike": 90}]}, "not both"),
        (GBM, {"payoff": "put", "book": [{"strike": 90}]}, "not both"),
        (GBM, {"book": {"strike": 90}}, "list of options"),
        (GBM, {"book": [90]}, "option 1 must be a table"),
        (GBM, {"book": [{"strike": 90}, {"strik": 90}]}, "option 2.*strike"),
        (GBM, {"book": [{"strike": 90, "expiry": 5}]}, "date 5, but the scenarios end at date 4"),
        (GBM, {"book": [{"strike": 90, "expiry": 0.25}]}, "counted in steps"),
        (GBM, {"book": [{"strike": 90, "barrier": 120}]}, "takes no barrier"),
        (GBM, {"book": [{"strike": 90, "style": "up_and_out"}]}, "needs a barrier"),
        (GBM, {"book": [{"strike": 90, "style": "up_and_out", "barrier": 80}]}, "has reached at date 0"),
        (GBM, {"book": [{"strike": 90, "style": "floating_lookback"}]}, "takes no strike"),
        (GBM, {"book": [{"strike": 90, "quantity": 0}]}, "nothing to hedge"),
        (GBM, {"book": [{"strike": math.nan}]}, "strike of option 1 must be a finite"),
        (GBM, {"strike": 90, "rate": 3}, "yearly fraction"),
        (GBM, {"strike": 90, "unwind_cost": 0.01}, "True or False"),
        (GBM, {"strike": 90, "instruments": {"variance_swap": {}}}, "such as Heston"),
        (GBM, {"strike": 90, "instruments": ["stock"]}, "table by name"),
        (GBM, {"strike": 90, "instruments": {"stock": {"low": 1, "high": 0}}}, "limits of stock cross"),
        (GBM, {"strike": 90, "instruments": {"stock": {}, "Stock": {}}}, "twice"),
        (GBM, {"strike": 90, "instruments": {"stock": {"cost": -0.1}}}, "cost of stock"),
        (PAIR, {"book": [{"strike": 90}]}, "must name its asset"),
        (PAIR, {"book": [{"strike": 90, "asset": "a"}], "instruments": {"z": {}}}, "z"),
    ],
)
def test_bad_terms_are_refused_with_their_cause(source, terms, words):
    with pytest.raises(tg.InputError, match=words):
        hedging(source, **terms)


def test_a_hedge_that_remembers_cannot_start_without_its_history():
    market = tg.GBM(SPOT, 0.0, VOL, 3, 12)

    def trained(risk, style):
        return tg.train(*hedging(market, risk, book=[{"strike": SPOT, "style": style}]), market, scenarios=256)

    for policy in (trained(None, "asian"), trained(tg.CVaR(tail=0.5), "european")):
        assert policy.needs_history()
        with pytest.raises(tg.InputError, match="needs the history"):
            policy.live(1)
    live = (policy := trained(None, "european")).live()
    held, later = (live.step({"price": price}).decision for price in (SPOT, 104.0))
    assert float(policy.live(1).step({"price": 104.0}, actual=held).decision) == pytest.approx(float(later))


def test_a_book_may_be_a_frame_with_empty_cells():
    market = tg.GBM(SPOT, 0.0, VOL, 3, 12)
    book = [{"strike": 95, "expiry": 2}, {"style": "up_and_out", "strike": 100, "barrier": 120}]
    problems = [hedging(market, book=each)[0] for each in (book, pd.DataFrame(book))]
    assert torch.equal(*(losses(problem, holding(problem, 0.0), market, 64) for problem in problems))
    with pytest.raises(tg.InputError, match="quantity of option 2"):
        hedging(market, book=pd.DataFrame(book).assign(quantity=[2, None]))
