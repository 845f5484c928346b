"""Brazil's hydro-thermal system of four reservoirs, in monthly stages from January (Shapiro and others 2013).

``data`` is a folder with the tables of msppy's example: hydro.csv, demand.csv, deficit.csv, exchange.csv,
exchange_cost.csv, and thermal_i.csv and hist_i.csv for each region i.
"""

from pathlib import Path

import numpy as np

import torchgal as tg

REGIONS = ["south-east", "south", "north-east", "north"]
START = [59419.3, 5874.9, 12859.2, 5271.5]
FIRST_INFLOW = [39717.564, 6632.5141, 15897.183, 2525.2938]
DISCOUNT, SPILL_COST = 0.9906, 0.001


def table(data, name, delimiter=","):
    """Return a file's numbers, without its header and its first column."""
    if not (path := Path(data, f"{name}.csv")).is_file():
        raise tg.InputError(f"there is no {path}; give the folder of Brazil's tables as data")
    return np.genfromtxt(path, delimiter=delimiter, skip_header=1, ndmin=2, encoding="utf-8")[:, 1:]


def make(data, stages=12, start=START, first_inflow=FIRST_INFLOW, demand_factor=1.0, risk=None):
    capacity, _, turbines = table(data, "hydro")[:, 0].reshape(3, 4)
    demand, (unmet_cost, depth) = demand_factor * table(data, "demand"), table(data, "deficit").T
    lines, line_cost = table(data, "exchange"), table(data, "exchange_cost")
    plants = [table(data, f"thermal_{region}") for region in range(4)]
    years = np.stack([table(data, f"hist_{region}", ";") for region in range(4)], axis=-1)
    years = years[np.isfinite(years).all(axis=(1, 2))]
    inflows = tg.Finite(
        lambda t: {"inflow": years[:, t % 12]}, stages - 1, start={"inflow": first_inflow}, steps_per_year=12
    )

    def month(t, seen, m):
        stored = m.state("stored", start, low=0, high=capacity, labels=REGIONS)
        generated = m.decision("generated", low=0, high=turbines, labels=REGIONS)
        spilled = m.decision("spilled", low=0, labels=REGIONS)
        unmet = m.decision("unmet", low=0, high=np.outer(demand[t % 12], depth), labels=REGIONS)
        flow = m.decision("flow", low=0, high=lines)
        thermal = [m.decision(f"thermal {r}", low=p[:, 0], high=p[:, 1]) for r, p in zip(REGIONS, plants, strict=True)]

        m.next(stored, stored + seen.inflow - generated - spilled)
        imports = flow.sum(0) - flow.sum(1)
        supply = generated + [each.sum() for each in thermal] + unmet.sum(1)
        m.require("demand", supply + imports[:4] == demand[t % 12])
        m.require("transit", imports[4] == 0)
        m.count("shortage", unmet.sum())

        fuel = sum(each @ p[:, 2] for each, p in zip(thermal, plants, strict=True))
        return DISCOUNT**t * (fuel + (unmet @ unmet_cost).sum() + (line_cost * flow).sum() + SPILL_COST * spilled.sum())

    system = tg.Linear(month, inflows)
    return tg.Problem(minimize=risk or tg.Mean(), allowed=system, cashflow=system.cost), None, inflows
