"""Lost sales with a lead time: order, then meet a Poisson demand from stock; what is short is lost (Zipkin 2008).

An order is placed before its period's demand is seen. So date 0 only orders, and each later date first meets the demand
of the period that ends there, and then places the next period's order.
"""

import numpy as np
from scipy import stats

import torchgal as tg

UNLIKELY = 1e-9
"""Demands so high that they have less than this probability are left out."""


def make(lead=4, penalty=9.0, periods=30, mean=5.0, risk=None):
    if lead < 1:
        raise tg.InputError(f"lead must be at least 1, not {lead}")
    sizes = np.arange(stats.poisson.isf(UNLIKELY, mean) + 1)
    demand = tg.Finite({"demand": sizes}, periods, probabilities=stats.poisson.pmf(sizes, mean), start={"demand": 0.0})

    def period(t, seen, m):
        stock = m.state("stock", 0.0, low=0)
        coming = m.state("coming", [mean] * lead, low=0)  # orders under way, the next to arrive first
        sold = m.decision("sold", low=0, high=seen.demand)
        ordered = m.decision("ordered", low=0)

        m.require("sales from stock", sold <= stock)
        m.next(stock, stock - sold + coming[0])
        m.next(coming, [*coming[1:], ordered])
        return (stock - sold) + penalty * (seen.demand - sold)

    shop = tg.Linear(period, demand)
    return tg.Problem(minimize=risk or tg.Mean(), allowed=shop, cashflow=shop.cost), None, demand
