"""Small random problems on a finite law, each stated twice: for torchgal, and by hand in CVXPY on its whole tree."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

import torchgal as tg

STEPS, ENDOWMENT = 2, 6.0
"""The endowment keeps wealth above zero, as power utility needs."""

RISKS = {
    "mean": lambda draw: tg.Mean(),
    "entropic": lambda draw: tg.Entropic(risk_aversion=draw.uniform(0.3, 3)),
    "exponential": lambda draw: tg.Exponential(risk_aversion=draw.uniform(0.1, 0.6)),
    "power": lambda draw: tg.Power(
        risk_aversion=draw.choice([0.5, 1.0, 4.0]), certainty_equivalent=draw.random() < 0.5
    ),
    "cvar": lambda draw: tg.CVaR(tail=draw.uniform(0.1, 0.5), weight=draw.choice([0.4, 1.0])),
}


@dataclass
class Law:
    """A price that starts at 1 and is multiplied at each date by one of three ``factors``, with the given ``odds``."""

    factors: np.ndarray
    odds: np.ndarray

    def __post_init__(self):
        outcomes = np.array(list(itertools.product(range(3), repeat=STEPS)))
        self.mass = self.odds[outcomes].prod(axis=1)
        self.price = np.pad(self.factors[outcomes].cumprod(axis=1), ((0, 0), (1, 0)), constant_values=1.0)

    def adapted(self, **options):
        """Return a decision (paths,) for each date, the same on paths that have been the same so far."""
        return [cp.Variable(3**t, **options)[np.arange(len(self.mass)) // 3 ** (STEPS - t)] for t in range(STEPS + 1)]

    def finite(self):
        """Return the law as a Markov chain on the nodes of its tree."""
        prices = np.concatenate([self.price[:: 3 ** (STEPS - t), t] for t in range(STEPS + 1)])
        moves = np.eye(len(prices))
        for node in range(len(prices) - len(self.mass)):
            moves[node, node], moves[node, 3 * node + 1 : 3 * node + 4] = 0, self.odds
        return tg.Finite({"price": prices}, STEPS, transition=moves, start=0)

    def exact(self):
        return tg.Scenarios({"price": self.price}, self.mass, exact=True)

    def process(self):
        """Return the same law as a process that does not know it is finite."""
        factors, edges = torch.tensor(self.factors), torch.tensor(self.odds).cumsum(dim=0)[:-1]

        def step(t, state, shock):
            return {"price": state["price"] * factors[torch.bucketize(shock.contiguous(), edges)]}

        return tg.Process({"price": 1.0}, step, STEPS, shocks="uniform")


def gift(t):
    return ENDOWMENT * (t == 0)


def interval(draw, law):
    capacity, rate, keep, fee = draw.uniform(1, 2), draw.uniform(0.4, 1), draw.uniform(0.9, 1), draw.uniform(0, 0.1)
    allowed = tg.Interval(
        lambda t, seen, level: ((-level).clamp(min=-rate), (capacity - level).clamp(max=rate)),
        lambda t, seen, level, bought: keep * (level + bought),
        start=0.5,
    )
    level, money, rules = 0.5, ENDOWMENT, []
    for bought, price in zip(law.adapted(), law.price.T, strict=True):
        rules += [cp.abs(bought) <= rate, level + bought >= 0, level + bought <= capacity]
        level, money = keep * (level + bought), money - cp.multiply(price, bought) - fee * cp.abs(bought)
    return allowed, lambda t, seen, level, bought: gift(t) - seen.price * bought - fee * bought.abs(), money, rules


def stop(draw, law):
    first, shares = int(draw.integers(0, 2)), law.adapted(nonneg=True)
    money = ENDOWMENT + sum(cp.multiply(price, share) for share, price in zip(shares, law.price.T, strict=True))
    rules = [sum(shares) <= 1, *(share == 0 for share in shares[:first])]
    return tg.Stop(first), lambda t, seen, done, share: gift(t) + seen.price * share, money, rules


def _trading(draw, law):
    """Return the cash flow of a position that is sold at the end, the same in CVXPY, and the positions."""
    fee, positions = draw.uniform(0, 0.03), law.adapted()

    def cashflow(t, seen, held, position):
        trade = (position if t < STEPS else 0 * position) - held
        return gift(t) - seen.price * (trade + fee * trade.abs())

    trades = [b - a for a, b in itertools.pairwise([0, *positions[:-1], 0])]
    outlays = [
        cp.multiply(price, trade + fee * cp.abs(trade)) for trade, price in zip(trades, law.price.T, strict=True)
    ]
    return fee, cashflow, ENDOWMENT - sum(outlays), positions


def band(draw, law):
    _, cashflow, money, positions = _trading(draw, law)
    return tg.Band(-1, 2), cashflow, money, [rule for each in positions for rule in (each >= -1, each <= 2)]


def self_financing(draw, law):
    """The range is only where learned rules look, so the best position may lie far outside it."""
    fee, cashflow, money, _ = _trading(draw, law)
    return tg.SelfFinancing(fee, -0.2, 0.2), cashflow, money, []


def budget(draw, law):
    """One asset is consumed from, and a payment is due at each date. A rule may borrow, also to invest."""
    fee, due, interest = draw.uniform(0, 0.03), draw.uniform(0, 0.5), draw.uniform(0.0, 0.4)
    allowed = tg.Budget(1, 2.0, cost=fee, spend=True, payments=lambda t, seen: due, debt_rate=interest)
    holdings, spending, debts = (law.adapted(nonneg=True) for _ in range(3))
    rules, held, owed = [], 0, 0
    for t in range(STEPS + 1):
        trade = holdings[t] - (cp.multiply(law.price[:, t] / law.price[:, t - 1], held) if t else 0)
        rules.append(
            trade + fee * cp.abs(trade) + spending[t] + due + (1 + interest) * owed - debts[t] <= 2.0 * (t == 0)
        )
        held, owed = holdings[t], debts[t]

    def cashflow(t, seen, state, decision):
        return gift(t) + 0.9 * decision[..., 1] + (t == STEPS) * ((1 - fee) * decision[..., 0] - decision[..., 2])

    return allowed, cashflow, ENDOWMENT + 0.9 * sum(spending) + (1 - fee) * held - owed, rules


def linear(draw, law):
    """A battery with a cap on all that it sells, and wear that grows with the square of what it buys."""
    cap, efficiency, wear = draw.uniform(0.8, 1.5), draw.uniform(0.85, 1), draw.uniform(0, 0.1)

    def model(t, seen, m):
        level, left = m.state("level", 0.5, low=0, high=1.5), m.state("left", cap, low=0, high=cap)
        bought, sold = m.decision("bought", low=0, high=1), m.decision("sold", low=0, high=0.7)
        m.next(level, level + efficiency * bought - sold)
        m.next(left, left - sold)
        return seen.price * (bought - sold) + wear * bought**2 - gift(t)

    level, money, sales = 0.5, ENDOWMENT, law.adapted(nonneg=True)
    rules = [sum(sales) <= cap]
    for bought, sold, price in zip(law.adapted(nonneg=True), sales, law.price.T, strict=True):
        level, money = level + efficiency * bought - sold, money - cp.multiply(price, bought - sold) - wear * bought**2
        rules += [bought <= 1, sold <= 0.7, level >= 0, level <= 1.5]
    allowed = tg.Linear(model, law.finite())
    return allowed, allowed.gain, money, rules


STATEMENTS = {each.__name__: each for each in (interval, stop, band, self_financing, budget, linear)}


def _best_figure(risk, money, mass, rules):
    """Return the largest figure of a concave ``money`` (paths,); it is infinite if there is an arbitrage."""
    wealth, after = cp.Variable(len(mass)), lambda best: best
    if risk.kind == "CVaR":
        edge = cp.Variable()
        goal = (1 - risk.weight) * mass @ wealth + risk.weight * (edge - mass @ cp.pos(edge - wealth) / risk.tail)
    elif risk.kind in ("Entropic", "Exponential"):
        goal = -cp.log_sum_exp(np.log(mass) - risk.risk_aversion * wealth) / risk.risk_aversion
        after = after if risk.kind == "Entropic" else lambda best: -np.exp(-risk.risk_aversion * best)
    elif risk.kind == "Power":
        power = 1 - risk.risk_aversion
        goal = mass @ (cp.log(wealth / ENDOWMENT) if power == 0 else (wealth / ENDOWMENT) ** power / power)

        def after(best):
            sure = ENDOWMENT * (np.exp(best) if power == 0 else (best * power) ** (1 / power))
            return sure if risk.certainty_equivalent else np.log(sure) if power == 0 else sure**power / power
    else:
        goal = mass @ wealth
    return after(cp.Problem(cp.Maximize(goal), [wealth <= money, *rules]).solve("CLARABEL"))


def draw_problem(statement, risk, seed, floor=False):
    """Return a problem, its law, and its optimum. With a ``floor``, the mean of the worst 30% must reach a limit."""
    draw = np.random.default_rng(seed)
    law = Law(draw.uniform([0.6, 0.95, 1.1], [0.9, 1.05, 1.5]), draw.dirichlet([6, 6, 6]))
    allowed, cashflow, money, rules = STATEMENTS[statement](draw, law)
    measure, constraints = RISKS[risk](draw), []
    if floor:
        limit = _best_figure(tg.CVaR(tail=0.3), money, law.mass, rules) - 0.02
        edge, constraints = cp.Variable(), [tg.Constraint(tg.CVaR(tail=0.3), at_least=limit)]
        rules = [*rules, edge - law.mass @ cp.pos(edge - money) / 0.3 >= limit]
    problem = tg.Problem(maximize=measure, constraints=constraints, allowed=allowed, cashflow=cashflow)
    return problem, law, _best_figure(measure, money, law.mass, rules)
