import pytest

import torchgal as tg
from experiments import textbook


@pytest.mark.parametrize(
    ("make", "wish", "cost"),
    [
        # Stocks alone end at 55 · 1.25^k · 1.06^(3 − k), after k good years of three.
        (textbook.financial_planning, (1.0, 0.0), (-27.421875 - 3 * 11.09375 + 3 * 4 * 2.7525 + 4 * 14.49412) / 8),
        # Making just the demand costs 10,000 for 100 units, and 50,000 for 300.
        (textbook.air_conditioners, 0.0, 10_000 + 2 * 30_000),
        # Releasing only what overflows leaves 100 a period to fuel, on average.
        (textbook.hydro_thermal, 0.0, 100 * (50 + 100 + 150)),
    ],
)
def test_a_plain_rule_costs_what_the_statement_says(make, wish, cost):
    problem, _, law = make()
    policy = tg.train(problem, tg.Rule(lambda t, seen, state: wish, within=problem.allowed), law)
    assert tg.evaluate(policy, law).policy.estimate == pytest.approx(cost)
