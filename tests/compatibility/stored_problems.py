"""The problems of the runs in ``learned-1/``. Those runs check their behaviour, so never change it."""

import numpy as np
import torch

import torchgal as tg


def _lattice_step(t, state, shock):
    return {"price": (8 * state["price"] * (0.2 * shock[:, 0]).exp()).round().clamp(min=1) / 8}


# One variable gives a table, and few prices keep it small. Fixed scenarios give a regression.
LATTICE = tg.Process({"price": 1.0}, _lattice_step, steps=2, factors=1)
ONE_ASSET = tg.GBM(1.0, 0.05, 0.25, steps=2)
TWO_ASSETS = tg.GBM([1.0, 1.0], [0.02, 0.09], [0.05, 0.25], steps=2)


def random_prices(count, seed, assets=(), dates=3):
    returns = 0.25 * np.random.default_rng(seed).normal(size=(count, dates, *assets))
    returns[:, 0] = 0
    return np.exp(returns.cumsum(axis=1)).round(4)


def _sell(t, seen, sold, sale):
    return sale * seen.price - 0.9 * sale**2


def _exercise(t, seen, stopped, share):
    return share * 0.9**t * (1.15 - seen.price)


def _track(t, seen, held, position):
    return -((position - 0.5 * seen.price) ** 2) - 0.08 * (position - held).abs()


def _hedge(t, seen, held, shares):
    return -((shares - torch.sigmoid(3 * (seen.price - 1))) ** 2) - 0.1 * (shares - held).abs()


def _features(t, seen):
    return ((seen.price - 1).abs(),)


_ONE_LEVEL = {
    "interval": (tg.Interval(lambda t, seen, sold: (0.05, (1.4 + 0.05 * t - sold).clamp(max=0.9))), _sell),
    "stop": (tg.Stop(1), _exercise),
    "band": (tg.Band(-0.2, 1.3, start=0.1), _track),
    "self-financing": (tg.SelfFinancing(0.01, low=-0.1, high=1.1), _hedge),
}
_BUDGETS = {
    "budget": {},
    "budget-limits": {"low": [0.1, 0.2], "high": [0.7, 0.9]},
    "budget-cost": {"cost": [0.002, 0.01]},
    "budget-spend": {"spend": True},
    "budget-payments": {"payments": lambda t, seen: 0.3 * t, "debt_rate": 0.1},
    "budget-all": {"cost": 0.01, "spend": True, "payments": lambda t, seen: 0.1 * t, "debt_rate": 0.1},
}


def _with_value_to_go(allowed, cashflow):
    return tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=cashflow, features=_features)


def _without_value_to_go(allowed, cashflow):
    risk = tg.CVaR(tail=0.5, weight=0.1)
    return tg.Problem(maximize=risk, allowed=allowed, cashflow=cashflow, features=_features)


def _investor(terms):
    def money(decisions, path):
        left = decisions[:, -1, :2].sum(dim=1) - (decisions[:, -1, -1] if "payments" in terms else 0)
        if "spend" not in terms:
            return left
        return (decisions[:, :, 2] + 0.01).sqrt().sum(dim=1) + left - 0.5 * left**2

    return tg.Problem(maximize=tg.Entropic(money, risk_aversion=2.5), allowed=tg.Budget(2, 1.0, **terms))


def learned_runs():
    """Return each run's problem and source, by the name "rule-statement". None of them has rules of its own."""
    runs = {}
    for name, parts in _ONE_LEVEL.items():
        runs[f"table-{name}"] = _with_value_to_go(*parts), LATTICE
        runs[f"regression-{name}"] = _with_value_to_go(*parts), tg.Scenarios({"price": random_prices(256, seed=0)})
        runs[f"network-{name}"] = _without_value_to_go(*parts), ONE_ASSET
    return runs | {f"network-{name}": (_investor(terms), TWO_ASSETS) for name, terms in _BUDGETS.items()}


def numpy_run():
    """Return a problem, a basis, a source and options, with NumPy's scalars wherever a user may leave one."""

    def take(t, seen, state, level):
        return (seen.price[..., 0] > level).double(), None

    def revenue(volume, path):
        return (volume * (path.price[..., 0] - 1)).sum(dim=1)

    volume = tg.Mean(lambda volume, path: volume.sum(dim=1))
    limits = [
        tg.Constraint(volume, at_most=np.float64(1.0), name=np.str_("quota")),
        tg.Constraint(volume, at_least=np.int64(0), penalty=np.float32(2.0), name="floor"),
    ]
    problem = tg.Problem(maximize=tg.Entropic(revenue, risk_aversion=np.float32(0.5)), constraints=limits)
    basis = tg.Family(take, name=list(np.array(["low", "middle", "high"])), level=np.array([0.9, 1.05, 5.0]))
    market = tg.GBM([1.0, 1.0], 0.05, 0.25, steps=2, assets=list(np.array(["gas", "oil"])))
    return problem, basis, market, {"scenarios": np.int64(256), "seed": np.int32(1), "sampling": np.str_("sobol")}
