"""Small random problems whose allowed set is not convex, with the best of a great many policies found by brute force."""

import numpy as np
import torch
from optimum.small import RISKS, STEPS, Law, gift

import torchgal as tg

CAPACITY, UNIT, ACTIONS, THRESHOLDS = 2.0, 0.25, 13, 25


def stepped(draw):
    edge, slow, fast = draw.uniform(0.6, 1.4), draw.uniform(0.1, 0.4), draw.uniform(0.7, 1.2)
    return lambda price, level: (slow + (level > edge).double() * fast, slow + (level <= edge).double() * fast)


def bent(draw):
    edge, slope = draw.uniform(0.6, 1.4), draw.uniform(0.3, 0.9)
    return lambda price, level: (0.2 + slope * (level - edge).clamp(min=0), 0.3 + slope * (edge - level).clamp(min=0))


def wavy(draw):
    speed = draw.uniform(2, 5)
    return lambda price, level: (0.6 + 0.3 * torch.sin(speed * level + price), 0.6 + 0.3 * torch.cos(speed * level))


RATES = {"stepped": stepped, "bent": bent, "wavy": wavy, "whole": stepped}


def _outcomes(allowed, cashflow, law, t=0, price=1.0, level=None, money=0.0):
    """Return the tree of final money, with an axis for each date's choice among a few actions."""
    level, seen = allowed.start if level is None else level, type("Seen", (), {"price": torch.tensor(price)})
    low, high = (limit[..., None] for limit in torch.broadcast_tensors(*allowed.limits(t, seen, level), level)[:2])
    action = allowed.whole(low + (high - low) * torch.linspace(0, 1, ACTIONS, dtype=torch.float64))
    action = torch.cat([action, torch.zeros_like(low).clamp(low, high)], dim=-1)
    money = torch.as_tensor(money)[..., None] + cashflow(t, seen, level[..., None], action)
    if t == STEPS:
        return money.amax(dim=-1).numpy()
    return [_outcomes(allowed, cashflow, law, t + 1, price * f, level[..., None] + action, money) for f in law.factors]


def _best_mean(utility, tree, odds):
    if not isinstance(tree, list):
        return utility(tree)
    return sum(odd * _best_mean(utility, branch, odds) for odd, branch in zip(odds, tree, strict=True)).max(axis=-1)


def _best_figure(risk, tree, odds):
    def best(utility):
        return float(_best_mean(utility, tree, odds))

    if risk.kind == "CVaR":
        return max(
            best(lambda w, c=c: (1 - risk.weight) * w + risk.weight * (c - (c - w).clip(0) / risk.tail))
            for c in best(lambda w: w) + np.linspace(-0.3, 0.3, THRESHOLDS)
        )
    if risk.kind in ("Entropic", "Exponential"):
        utility = best(lambda w: -np.exp(-risk.risk_aversion * w))
        return utility if risk.kind == "Exponential" else -np.log(-utility) / risk.risk_aversion
    if risk.kind == "Power":
        power = 1 - risk.risk_aversion
        utility = best(lambda w: w**power / power if power else np.log(w))
        return (
            ((utility * power) ** (1 / power) if power else np.exp(utility)) if risk.certainty_equivalent else utility
        )
    return best(lambda w: w)


def draw_problem(rates, risk, seed):
    """Return a problem, its law, and a figure that some policy reaches, which is all but the optimum."""
    draw = np.random.default_rng(seed)
    law = Law(draw.uniform([0.6, 0.95, 1.2], [0.8, 1.05, 1.6]), draw.dirichlet([6, 6, 6]))
    speeds, fee = RATES[rates](draw), draw.uniform(0, 0.05)

    def limits(t, seen, level):
        out, into = speeds(seen.price, level)
        return -out.minimum(level), into.minimum(CAPACITY - level)

    def cashflow(t, seen, level, bought):
        return gift(t) - seen.price * bought - fee * bought.abs()

    allowed = tg.Interval(limits, start=1.0, convex=False, unit=UNIT if rates == "whole" else None)
    problem = tg.Problem(maximize=RISKS[risk](draw), allowed=allowed, cashflow=cashflow)
    return problem, law, _best_figure(problem.maximize, _outcomes(allowed, cashflow, law), law.odds)
