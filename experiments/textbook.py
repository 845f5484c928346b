"""Three textbook problems with known optima, each grown from no rules at all: ``python -m experiments.textbook``.

Financial planning is from Birge and Louveaux, *Introduction to Stochastic Programming*. The air conditioners and the
hydro-thermal system have the figures of SDDP.jl's examples. Each function returns (problem, basis, process).
"""

import torchgal as tg


def financial_planning():
    """Split 55 between stocks and bonds, to reach 80 at date 3. A shortfall costs four times what a surplus earns."""
    market = tg.Finite({"returns": [[1.25, 1.14], [1.06, 1.12]]}, steps=3, start={"returns": [1.0, 1.0]})

    def regret(t, seen, state, holdings):
        surplus = holdings.sum(dim=-1) - 80
        return 4 * (-surplus).clamp(min=0) - surplus.clamp(min=0) if t == 3 else 0.0

    return tg.Problem(minimize=tg.Mean(), allowed=tg.Budget(2, 55.0, returns="returns"), cashflow=regret), None, market


def air_conditioners():
    """Meet three months' demand. Units cost 100, or 300 beyond the first 200; up to 100 can be stored, at 50 a month."""
    demand = tg.Finite({"demand": [100.0, 300.0]}, steps=2, start=0)

    def limits(t, seen, stock):
        return (seen.demand - stock).clamp(min=0), seen.demand - stock + 100

    def advance(t, seen, stock, made):
        return stock + made - seen.demand

    def cost(t, seen, stock, made):
        return 100 * made + 200 * (made - 200).clamp(min=0) + 50 * advance(t, seen, stock, made)

    return tg.Problem(minimize=tg.Mean(), allowed=tg.Interval(limits, advance), cashflow=cost), None, demand


def hydro_thermal():
    """Meet a demand of 150 from a reservoir of 200, or with ever dearer fuel. Water released beyond demand is spilled."""
    rain = tg.Finite({"inflow": [0.0, 50.0, 100.0]}, steps=2)

    def limits(t, seen, level):
        return (level + seen.inflow - 200).clamp(min=0), level + seen.inflow

    def advance(t, seen, level, release):
        return level + seen.inflow - release

    def fuel(t, seen, level, release):
        return 50 * (t + 1) * (150 - release).clamp(min=0)

    return tg.Problem(minimize=tg.Mean(), allowed=tg.Interval(limits, advance, start=200.0), cashflow=fuel), None, rain


OPTIMA = {financial_planning: 1.514085, air_conditioners: 62_500.0, hydro_thermal: 25_000 / 3}


def main():
    print(f"{'':<20}{'grown':>14}{'tree':>14}{'optimum':>14}")
    for make, optimum in OPTIMA.items():
        problem, basis, process = make()
        grown = tg.evaluate(tg.train(problem, basis, process, grow=True), process).policy.estimate
        tree = tg.evaluate(tg.tree_policy(problem, process), process).policy.estimate
        print(f"{make.__name__.replace('_', ' '):<20}" + "".join(f"{x:>14,.7g}" for x in (grown, tree, optimum)))


if __name__ == "__main__":
    main()
