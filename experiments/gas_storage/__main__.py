"""Value the contract, and bound its optimum: ``python -m experiments.gas_storage``."""

import torchgal as tg
from experiments.gas_storage import contract

if __name__ == "__main__":
    problem, basis, market = contract()
    policy = tg.train(problem, basis, market, grow=True)
    print(tg.evaluate(policy, market, scenarios=8192).with_optimum(tg.bound_optimum(problem, market, "auto")))
