"""One level under CVaR gets a rule from a value to go, which a risk-neutral rule does not match."""

from dataclasses import replace

import pytest
from optimum.small import draw_problem

import torchgal as tg


@pytest.mark.parametrize(("statement", "risk", "seed"), [("band", "cvar", 3), ("band", "power", 3)])
def test_its_first_rule_closes_most_of_the_way_from_the_neutral_one(statement, risk, seed):
    problem, law, optimum = draw_problem(statement, risk, seed)
    options = {"grow": "learn", "rounds": 1, "scenarios": 64}
    neutral = tg.train(replace(problem, maximize=tg.Mean()), None, law.finite(), **options)
    rough = tg.evaluate(replace(neutral, problem=problem), law.exact()).policy.estimate
    found = tg.evaluate(tg.train(problem, None, law.finite(), **options), law.exact()).policy.estimate
    assert optimum - 0.3 * (optimum - rough) < found <= optimum + 1e-6
