"""Sets that are not convex: ratchets and whole units are noticed, and get a single strategy."""

import pytest
import torch

import torchgal as tg
from torchgal.basis import simulate, worst_breach
from torchgal.feasible import Statement
from torchgal.model import allows_mixing
from torchgal.scenarios import stream

PRICE = tg.MeanReverting(20, 0.9, 6, steps=6, steps_per_year=12)
CAUTIOUS = tg.Entropic(risk_aversion=0.2)


def store(rate, **options):
    def limits(t, seen, level):
        return -level.clamp(max=3), torch.minimum(rate(level), 10 - level)

    return tg.Interval(limits, start=6.0, **options)


def trading(allowed, risk=CAUTIOUS, **more):
    return tg.Problem(maximize=risk, allowed=allowed, cashflow=lambda t, seen, level, x: -seen.price * x, **more)


def thresholds(allowed):
    return tg.Family(lambda t, seen, level, at: (at - seen.price) * 9, within=allowed, at=[0.0, 16.0, 18.0, 20.0])


def stepped(level):
    return torch.where(level < 4, 4.0, 1.0).to(level)


class OnOrOff(Statement):
    start = torch.tensor(0.0, dtype=torch.float64)

    def decide(self, t, seen, state, wish):
        return (wish > 0).to(state)

    def advance(self, t, seen, state, decision):
        return state + decision

    def breach(self, t, seen, state, decision):
        return decision * (1 - decision), 1.0

    def output_shape(self, t, seen, state):
        return ()


@pytest.mark.parametrize(
    ("allowed", "convex"),
    [
        (store(stepped), False),
        (store(lambda level: (4 - level).clamp(min=1)), False),
        (store(lambda level: 4 - 0.03 * level**2), True),
        (store(lambda level: 4 - 0.3 * level), True),
        (store(lambda level: 4 - 0.3 * level, unit=1.0), False),
        (store(lambda level: 4 - 0.3 * level, convex=False), False),
        (store(lambda level: 4 + 0 * level, advance=lambda t, seen, level, x: level + x - 0.2 * x.relu()), False),
        (tg.Interval(lambda t, seen, used: (0.0, torch.inf)), True),
        (OnOrOff(), False),
    ],
)
def test_a_set_is_declared_or_found_to_be_convex(allowed, convex):
    assert allows_mixing(trading(allowed), PRICE) is convex


@pytest.mark.parametrize("method", ["auto", "mirror"])
@pytest.mark.parametrize("allowed", [store(stepped), store(lambda level: 4 - 0.3 * level, unit=0.5)])
def test_training_picks_one_strategy_and_says_so(allowed, method):
    policy = tg.train(trading(allowed), thresholds(allowed), PRICE, scenarios=512, method=method)
    result = tg.evaluate(policy, PRICE, scenarios=512, sampling="plain")
    assert sorted(policy.weights.values()) == [0, 0, 0, 1] and policy.vector[policy.best] == 1
    assert result.max_violation == 0 and any("not convex" in warning for warning in result.warnings)


def test_the_same_rules_are_mixed_where_that_is_safe():
    allowed = store(lambda level: 4 - 0.3 * level)
    policy = tg.train(trading(allowed), thresholds(allowed), PRICE, scenarios=512)
    assert policy.vector.count_nonzero() > 1 and not policy.fit.warnings


def test_a_constraint_that_no_single_strategy_meets_is_refused():
    allowed = store(stepped)
    floor = tg.Constraint(tg.Mean(), at_least=1e3, name="floor")
    with pytest.raises(
        tg.InputError, match='cannot be mixed, and none of these strategies meets the constraint "floor"'
    ):
        tg.train(trading(allowed, constraints=[floor]), thresholds(allowed), PRICE, scenarios=256)


def test_decisions_are_rounded_to_whole_units_and_others_are_refused():
    allowed, paths = store(lambda level: 4 - 0.3 * level, unit=0.5), stream(PRICE, 50, 0).take(0, 50)
    decisions = simulate(tg.Basis(thresholds(allowed)), paths)
    assert torch.equal(decisions, (2 * decisions).round() / 2) and worst_breach(allowed, decisions, paths)[0] == 0
    with pytest.raises(tg.InputError, match="takes 0.2 at date 0 in scenario 0; decisions are whole multiples of 0.5"):
        worst_breach(allowed, torch.full_like(decisions[:, :1], 0.2), paths, ["a fifth"])
    with pytest.raises(tg.InputError, match="whole units are not convex"):
        store(stepped, unit=1.0, convex=True)
