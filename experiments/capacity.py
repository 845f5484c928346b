"""Two problems of several states with known optima: ``python -m experiments.capacity``.

They have the figures of SDDP.jl's examples. The noise is seen before deciding. Each function returns (problem, basis, law).
"""

import numpy as np

import torchgal as tg


def capacity_expansion():
    """Build four kinds of plant for the next stage, and serve three blocks of demand with what has been built."""
    running_cost = np.outer([25.0, 80.0, 6.5, 160.0], [8760, 7000, 1500]) / 8760
    law = tg.Finite(
        {"demand": [[3919.0, 3410.0, 2986.0], [7086.0, 1918.0, 2165.0]]},
        steps=2,
        probabilities=[0.9, 0.1],
        start={"demand": [0.0, 0.0, 0.0]},
    )

    def stage(t, seen, m):
        capacity = m.state("capacity", [0.0] * 4, low=0)
        built = m.decision("built", 4, low=0, high=np.inf if t < 2 else 0)
        served, short = m.decision("served", (4, 3), low=0), m.decision("short", low=0)
        m.next(capacity, capacity + built)
        m.require("capacity", served.sum(1) <= capacity)
        m.require("demand", served.sum(0) + short >= seen.demand)
        return built @ [16.0, 5.0, 32.0, 2.0] + (running_cost * served).sum() + 1e5 * short

    system = tg.Linear(stage, law)
    return tg.Problem(minimize=tg.Mean(), allowed=system, cashflow=system.cost), None, law


def production():
    """Make two goods, which can be sold at the next stage only, within a total demand."""
    law = tg.Finite({"demand": [2.0, 10.0]}, steps=2, start={"demand": 0.0})

    def stage(t, seen, m):
        stock = m.state("stock", [0.0, 0.0], low=0)
        made, sold = m.decision("made", 2, low=0), m.decision("sold", 2, low=0)
        m.next(stock, made)
        m.require("stock", sold <= stock)
        m.require("demand", sold.sum() <= seen.demand)
        return made @ [0.2, 0.7] - sold @ [2.33, 2.54]

    plant = tg.Linear(stage, law)
    return tg.Problem(minimize=tg.Mean(), allowed=plant, cashflow=plant.cost), None, law


OPTIMA = {capacity_expansion: 406_712.49, production: -23.96}


def main():
    print(f"{'':<20}{'policy':>14}{'bound':>14}{'optimum':>14}")
    for make, optimum in OPTIMA.items():
        problem, basis, law = make()
        policy = tg.train(problem, basis, law, grow=True)
        figures = tg.evaluate(policy, law).policy.estimate, tg.bound_optimum(problem, law, "auto", policy=policy).bound
        print(f"{make.__name__.replace('_', ' '):<20}" + "".join(f"{x:>14,.2f}" for x in (*figures, optimum)))


if __name__ == "__main__":
    main()
