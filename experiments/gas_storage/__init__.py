"""A year of gas storage under ratchets, from Python. ``contract.toml`` is the same for ``torchgal run``.

The contract and its market are the sample in the README of cmdty/storage (MIT licence, © 2019 Jake Fowler), which
publishes a value of 78,175 on 2,000 paths and an intrinsic value of 40,976.
"""

from pathlib import Path

import torchgal as tg

RATES = {
    "2021-04-25": 0.005,
    "2021-06-01": 0.006,
    "2021-08-01": 0.0072,
    "2021-12-01": 0.0087,
    "2022-04-01": 0.0101,
    "2022-12-01": 0.0115,
}


def contract() -> tuple[tg.Problem, tg.Basis, tg.Process]:
    market = tg.MultiFactor(
        tg.read_table(Path(__file__).with_name("forward.csv")),
        vol=[0.85, 0.30, 0.0],
        reversion=[91.0, 0.0, 0.0],
        seasonal_vol=[0.0, 0.0, 0.095],
        peak="2021-02-01",
        calendar=tg.Calendar("2021-04-25", "2022-03-31"),
    )
    problem, basis = tg.problems.storage(
        market,
        capacity=7000,
        start_level=1500,
        final_level=0,
        ratchets=[[0, 250, 150], [2000, 175, 200], [5000, 155, 260], [7000, 132, 275]],
        injection_cost=0.01,
        withdrawal_cost=0.025,
        rate=RATES,
        settlement={"months": 1, "day": 20},
    )
    return problem, basis, market
