"""Small systems of several states, each with its optimum found without the library."""

import itertools

import cvxpy as cp
import numpy as np
import torch

import torchgal as tg

INFLOWS, ODDS, DATES = np.array([[0.0, 1.0], [4.0, 0.0], [7.0, 3.0]]), np.array([0.3, 0.5, 0.2]), 4
START, CAPACITY, TURBINES, DEMAND = [5.0, 2.0], [10.0, 4.0], [5.0, 6.0], [9.0, 8.0, 12.0, 11.0]
FUEL, MOST_FUEL, OUTAGE, WEAR, RAMP = 2.0, 4.0, 6.0, 0.3, 0.4


def rain(**options):
    return tg.Finite({"inflow": INFLOWS}, DATES - 1, start=1, **options or {"probabilities": ODDS})


def valley(law, cost="linear", start=START):
    """Two lakes in a cascade and a fuel plant meet a demand. What the upper lake releases, the lower can use at once."""

    def date(t, seen, m):
        stored = m.state("stored", start, low=0, high=CAPACITY, labels=["upper", "lower"])
        turbined = m.decision("turbined", low=0, high=TURBINES, labels=["upper", "lower"])
        spilled, burnt = m.decision("spilled", 2, low=0), m.decision("burnt", low=0, high=MOST_FUEL)
        short = m.decision("short", low=0)
        released = turbined + spilled
        m.next(stored, stored + seen.inflow - released + [0, released[0]])
        m.require("demand", turbined @ [1.0, 0.5] + burnt + short >= DEMAND[t])
        m.count("shortage", short)
        extra = {
            "linear": lambda: 0,
            "piecewise": lambda: RAMP * (turbined[0] - turbined[1]).abs() + (burnt - 2).clamp(min=0),
            "quadratic": lambda: WEAR * (burnt**2 + (stored - 3).square().sum()),
        }[cost]()
        return (1 + 0.2 * t) * FUEL * burnt + OUTAGE * short + extra

    return tg.Linear(date, law)


def problem_of(system, risk=None, constraints=()):
    return tg.Problem(minimize=risk or tg.Mean(), constraints=list(constraints), allowed=system, cashflow=system.cost)


def cvar(loss, mass, tail):
    edge = cp.Variable()
    return edge + mass @ cp.pos(loss - edge) / tail


def valley_optimum(cost="linear", goal=None, limits=None, transition=None, start=START):
    """Solve the valley on its whole tree. ``goal`` and ``limits`` take each path's cost, shortage and probability."""
    paths = np.array([(1, *rest) for rest in itertools.product(range(3), repeat=DATES - 1)])
    moves = np.tile(ODDS, (3, 1)) if transition is None else np.array(transition)
    mass, stored = moves[paths[:, :-1], paths[:, 1:]].prod(axis=1), np.tile(start, (len(paths), 1))
    total, shortage, rules = 0, 0, []
    for t in range(DATES):
        own = cp.Variable((3**t, 6), nonneg=True)[np.arange(len(paths)) // 3 ** (DATES - 1 - t)]
        turbined, released, burnt, short = own[:, :2], own[:, :2] + own[:, 2:4], own[:, 4], own[:, 5]
        total += (1 + 0.2 * t) * FUEL * burnt + OUTAGE * short
        if cost == "piecewise":
            total += RAMP * cp.abs(turbined[:, 0] - turbined[:, 1]) + cp.pos(burnt - 2)
        if cost == "quadratic":
            total += WEAR * (cp.square(burnt) + cp.sum(cp.square(stored - 3), axis=1))
        stored = stored + INFLOWS[paths[:, t]] + released @ np.array([[-1, 1], [0, -1]])
        rules += [stored >= 0, stored <= np.tile(CAPACITY, (len(paths), 1)), burnt <= MOST_FUEL]
        rules += [turbined <= np.tile(TURBINES, (len(paths), 1)), turbined @ [1, 0.5] + burnt + short >= DEMAND[t]]
        shortage += short
    rules += limits(total, shortage, mass) if limits else []
    aim = goal(total, shortage, mass) if goal else mass @ total
    return cp.Problem(cp.Minimize(aim), rules).solve("CLARABEL", canon_backend="SCIPY")


FORWARD, MEMORY, SPREAD = [40.0, 35.0, 55.0, 70.0, 45.0, 40.0, 75.0, 60.0], 0.7, 0.2
BATTERY = {"capacity": 2.0, "injection_rate": 1.0, "withdrawal_rate": 1.0, "efficiency": 0.85}


def power_price():
    def step(t, state, shock):
        return {"price": FORWARD[t] * torch.exp(MEMORY * (state["price"] / FORWARD[t - 1]).log() + SPREAD * shock)}

    return tg.Process({"price": FORWARD[0]}, step, len(FORWARD) - 1, steps_per_year=4 * 365)


def battery_optimum(cap, renewed=()):
    """Dynamic programming on whole units, and a fine grid of the price. The cap is ``renewed`` before those dates."""
    logs = np.linspace(-1.6, 1.6, 401)
    moves = np.exp(-(((logs - MEMORY * logs[:, None]) / SPREAD) ** 2) / 2)
    moves, value = moves / moves.sum(axis=1, keepdims=True), np.zeros((len(logs), 3, cap + 1))
    for t in reversed(range(len(FORWARD))):
        price, ahead = FORWARD[t] * np.exp(logs)[:, None, None], np.tensordot(moves, value, 1)
        if t + 1 in renewed:
            ahead = np.repeat(ahead[..., -1:], cap + 1, axis=2)
        value = ahead.copy()
        value[:, :-1] = np.maximum(value[:, :-1], ahead[:, 1:] - price / BATTERY["efficiency"])
        value[:, 1:, 1:] = np.maximum(value[:, 1:, 1:], ahead[:, :-1, :-1] + price)
    return value[len(logs) // 2, 0, cap]
