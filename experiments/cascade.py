"""Three reservoirs on one river, under a random price and random inflows, over half a year of weeks.

What one plant releases reaches the next reservoir in the same week. In a config: ``problem = "experiments.cascade:make"``.
"""

import math

import torch

import torchgal as tg

LAKES = ["upper", "middle", "lower"]
CAPACITY, TURBINES, ENERGY, CATCHMENT = [120.0, 40.0, 15.0], [12.0, 16.0, 20.0], [1.0, 0.6, 0.4], [6.0, 2.0, 1.0]
LEAST_FLOW, FINE = 3.0, 200.0
"""The river below the last dam should carry this much, and each unit short is fined."""


def weather_and_price(weeks):
    """Log inflow and log price both revert, and a wet week tends to be a cheap one."""

    def step(t, state, shock):
        wet = 0.7 * state["wetness"].log() + 0.3 * shock[:, 0]
        dear = 0.8 * (state["price"] / season(t - 1)).log() + 0.15 * (0.9 * shock[:, 1] - 0.44 * shock[:, 0])
        return {"wetness": wet.exp(), "price": season(t) * dear.exp()}

    def season(t):
        return 50 + 12 * math.sin(2 * math.pi * t / 26)

    return tg.Process({"wetness": 1.0, "price": season(0)}, step, weeks - 1, factors=2, steps_per_year=52)


def make(weeks=26, risk=None):
    start, process = torch.tensor(CAPACITY) / 2, weather_and_price(weeks)
    catchment = torch.tensor(CATCHMENT, dtype=torch.float64)

    def week(t, seen, m):
        stored = m.state("stored", start, low=0, high=CAPACITY, labels=LAKES)
        turbined = m.decision("turbined", low=0, high=TURBINES, labels=LAKES)
        spilled = m.decision("spilled", low=0, labels=LAKES)
        released = turbined + spilled
        after = m.next(stored, stored + seen.wetness * catchment - released + [0, *released[:2]])
        fine = FINE * (LEAST_FLOW - released[2]).clamp(min=0)
        if t == weeks - 1:  # water that is missing at the end is bought back
            fine = fine + (start - after).clamp(min=0) @ [120.0, 60.0, 24.0]
        return fine - seen.price * (turbined @ ENERGY)

    river = tg.Linear(week, process)
    return tg.Problem(maximize=risk or tg.Mean(), allowed=river, cashflow=river.gain), None, process
