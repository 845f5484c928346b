"""Over every statement, risk measure and method: policy ≤ optimum ≤ bound, with the optimum found independently."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from optimum import ratcheted
from optimum.small import RISKS, STATEMENTS, draw_problem

import torchgal as tg
from torchgal.dynamic import backward
from torchgal.dynamic.cuts import lattice, schedule
from torchgal.optimum import densities, dual, relaxation
from torchgal.optimum.cuts import sampled
from torchgal.optimum.method import Request
from torchgal.optimum.priced import search

ROUNDING = 1e-5
COARSE_SEARCH = {
    "LEVELS": 5,
    "LEVELS_AT_ONE_NODE": 5,
    "COARSE_LEVELS": 3,
    "TRIES": 2,
    "THRESHOLD_ROUNDS": 1,
    "WIDENINGS": 1,
}
COARSE_SEARCH |= {"MOST_POINTS": 32, "PILOT_PATHS": 32, "RANGE_PATHS": 32}


@pytest.fixture(autouse=True, scope="module")
def coarse_dual():
    """A bound must hold however coarse the work, and this keeps the test quick."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dual, "LEVELS", 17)
        patch.setattr(dual, "MOST_PATHS", 256)
        patch.setattr(relaxation, "BRANCHES", 8)
        for name, number in {"WORK": 0, "LARGEST_BATCH": 2, "SHADOW_STEPS": 1, "FEWEST_BRANCHES": 16}.items():
            patch.setattr(f"torchgal.optimum.slopes.bound.{name}", number)
        patch.setattr("torchgal.dynamic.wealth.model.MOST_POINTS", 32)
        patch.setattr("torchgal.dynamic.wealth.model.WORK", 0)
        patch.setattr(sampled, "WORK", 2**10)
        patch.setattr(sampled, "CHUNK", 32)
        patch.setattr(sampled, "PILOT", 8)
        patch.setattr(schedule, "CHEAP", 0)
        patch.setattr(lattice, "PATHS", 2**10)
        patch.setattr(schedule, "WORK", 2e4)
        patch.setattr(backward, "WIDE_PATHS", 256)
        patch.setattr(densities, "NODES", 4)
        for name, value in COARSE_SEARCH.items():
            patch.setattr(search, name, value)
        yield


def policy_figure(problem, law):
    """Return the exact figure of the best mix of a few rules, if it meets the constraints."""
    allowed = problem.allowed

    def rule(t, seen, state, slope, lean):
        output = (slope * (seen.price - 1) + lean * (t - 1)).expand(state.shape[:2])
        shape = allowed.output_shape(t, seen, state)
        output = output.reshape(*output.shape, *[1] * len(shape)).expand(*output.shape, *shape)
        return allowed.from_output(t, seen, state, output)

    rules = tg.Family(rule, within=allowed, **tg.grid(slope=[-20.0, 0.0, 20.0], lean=[-4.0, 0.0, 4.0]))
    free = tg.Problem(maximize=problem.maximize, allowed=allowed, cashflow=problem.cashflow)
    return tg.evaluate(tg.train(free, rules, law.exact(), method="full"), law.exact()).policy.estimate


def bounds(problem, law, seed):
    """Yield the bound of each method that does not refuse the problem, and whether it should be the optimum itself."""
    calls = [
        (law.finite(), "auto", {}, True),
        (law.exact(), "trees", {}, True),
        (law.exact(), "dual", {}, False),
        (law.process() if seed % 2 else law.finite(), "dual", {}, False),
        (law.process(), "trees", {"branching": 4, "trees": 30}, False),
    ]
    if problem.allowed.as_linear() is not None:
        calls += [(law.finite() if seed % 2 else law.process(), "cuts", {}, False)]
    for source, method, options, exact in calls:
        try:
            yield tg.bound_optimum(problem, source, method, seed=seed, **options), exact
        except tg.InputError as error:
            assert "unbounded" in str(error) or "the dual bound needs" in str(error)


def check(statement, risk, seed, floor):
    problem, law, optimum = draw_problem(statement, risk, seed, floor)
    slack = ROUNDING * (abs(optimum) + 1e-3) if math.isfinite(optimum) else 0.0
    found = list(bounds(problem, law, seed))
    for bound, exact in found:
        if bound.reliable:  # a sampled bound may fail once in a hundred, but not by two more standard errors
            assert optimum - slack <= bound.bound + 2 * bound.stderr, bound
        if exact and math.isfinite(optimum):
            assert bound.reliable and bound.bound == pytest.approx(optimum, abs=10 * slack)
    assert sum(exact for _, exact in found) == 2 or not math.isfinite(optimum)
    if not floor:
        assert policy_figure(problem, law) <= optimum + slack


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("statement", STATEMENTS)
def test_every_statement_risk_and_method(statement, risk):
    check(statement, risk, seed=list(STATEMENTS).index(statement) * len(RISKS) + list(RISKS).index(risk), floor=False)


@given(st.sampled_from(list(STATEMENTS)), st.sampled_from(list(RISKS)), st.integers(100, 10**6))
@settings(max_examples=4)
def test_under_an_expectation_constraint(statement, risk, seed):
    check(statement, risk, seed, floor=True)


@pytest.mark.parametrize(
    ("risk", "seed", "floor"), [("power", 1, False), ("exponential", 2, False), ("power", 7, True)]
)
def test_cuts_come_near_the_optimum_under_a_utility_and_not_just_near_that_of_the_mean(risk, seed, floor, monkeypatch):
    monkeypatch.setattr(schedule, "WORK", 2e6)
    problem, law, optimum = draw_problem("linear", risk, seed, floor)
    mean = tg.Problem(maximize=tg.Mean(), allowed=problem.allowed, cashflow=problem.cashflow)
    best_mean = torch.tensor(-tg.bound_optimum(mean, law.finite(), "cuts").bound)
    excess = tg.bound_optimum(problem, law.finite(), "cuts").bound - optimum
    assert -1e-7 <= excess <= 0.1 * (float(problem.reported.figure(best_mean)) - optimum) + 1e-7


def check_spoiled(problem, process, optimum, seed):
    """The relaxation that the dual would take, also where prices lose their pilot, must hold under a senseless guess."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dual, "_rough", lambda priced, seed: -len(priced.prices) - priced.relaxation.copies)
        chosen = dual._choose(Request(problem, process), process, seed)
    sound = chosen.relaxation
    spoiled = replace(
        sound, value=lambda t, state: 0.7 * (v := sound.value(t, state)) + 0.03 * (40 * v).sin(), mean=None
    )
    figures = []
    for each in (sound, spoiled):
        gains = each.sample(128, seed)
        figures.append(float(chosen.measure.figure(-gains.mean() - 4 * gains.std() / math.sqrt(len(gains)))))
        assert chosen.confined or figures[-1] >= optimum - ROUNDING * abs(optimum)
    return figures[0]


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("rates", ratcheted.RATES)
def test_where_the_set_is_not_convex(rates, risk):
    seed = list(ratcheted.RATES).index(rates) * len(RISKS) + list(RISKS).index(risk)
    problem, law, reached = ratcheted.draw_problem(rates, risk, seed)
    bound = check_spoiled(problem, law.finite(), reached, seed)
    if risk == "mean":
        policy = tg.train(problem, None, law.finite(), grow="learn", rounds=1, scenarios=64)
        result = tg.evaluate(policy, law.exact())
        assert reached - 0.005 <= result.policy.estimate <= bound <= 1.04 * reached and result.max_violation < 1e-9
        assert tg.bound_optimum(problem, law.exact()).bound >= reached - ROUNDING


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("statement", ["interval", "stop", "band"])
def test_a_bad_fit_under_an_expectation_constraint(statement, risk):
    seed = len(statement) * len(RISKS) + list(RISKS).index(risk)
    problem, law, optimum = draw_problem(statement, risk, seed, floor=True)
    check_spoiled(problem, law.process() if seed % 2 else law.finite(), optimum, seed)


def test_the_drawn_problems_leave_room_for_a_false_bound():
    """If the first rule that comes to mind were optimal, a bound that only covered it would pass."""
    problem, law, optimum = draw_problem("self_financing", "entropic", seed=16)
    assert policy_figure(problem, law) < optimum - 1e-3
