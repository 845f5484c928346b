"""Policies of cutting planes and their bounds on a finite law, against the whole tree in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from linear import systems
from linear.systems import cvar, problem_of, rain, valley, valley_optimum
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgal as tg
from experiments import capacity
from experiments.benchmark.cuts import textbook_sddp
from torchgal.convex.stages import compiled
from torchgal.dynamic.cuts import schedule
from torchgal.training.recording import journal

LAW = rain()
VALLEY = valley(LAW)


def certified(problem, law, basis=None, **options):
    policy = tg.train(problem, basis, law, grow=True, **options)
    return policy, tg.evaluate(policy, law).with_optimum(tg.bound_optimum(problem, law, "cuts", policy=policy))


def assert_brackets(result, optimum, within=1e-6):
    assert optimum * (1 - within) <= result.optimum.bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= result.policy.estimate <= optimum * (1 + within)
    assert result.max_violation < 1e-8


@pytest.fixture(autouse=True)
def few_checks(monkeypatch):
    """The tree has 27 paths, so the gap need not be measured on a thousand."""
    monkeypatch.setattr(schedule, "MOST_CHECKED", 64)


@pytest.fixture(scope="module")
def policy():
    return tg.train(problem_of(VALLEY), None, LAW, grow=True)


@pytest.mark.parametrize("make", capacity.OPTIMA)
def test_the_examples_of_sddp_jl_are_exact(make):
    problem, _, law = make()
    result = certified(problem, law)[1]
    assert [result.policy.estimate, result.optimum.bound] == pytest.approx([capacity.OPTIMA[make]] * 2, abs=0.005)


@pytest.mark.parametrize("cost", ["linear", "piecewise", "quadratic"])
def test_cuts_and_trees_find_the_optimum_for_each_kind_of_cost(cost):
    problem, optimum = problem_of(valley(LAW, cost)), valley_optimum(cost)
    assert_brackets(certified(problem, LAW, effort=0.3)[1], optimum, 1e-4)
    assert tg.bound_optimum(problem, LAW, "trees").bound == pytest.approx(optimum, rel=1e-5)


def test_a_markov_law_has_cuts_for_each_outcome():
    transition = [[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.2, 0.8]]
    law = rain(transition=transition)
    assert_brackets(certified(problem_of(valley(law)), law)[1], valley_optimum(transition=transition))


@pytest.mark.parametrize(
    ("risk", "goal", "within"),
    [
        (tg.CVaR(tail=0.2, weight=0.6), lambda cost, _, mass: 0.4 * mass @ cost + 0.6 * cvar(cost, mass, 0.2), 1e-6),
        (tg.CVaR(tail=0.1), lambda cost, _, mass: cvar(cost, mass, 0.1), 1e-6),
        (tg.Entropic(risk_aversion=0.1), lambda cost, _, mass: cp.log_sum_exp(0.1 * cost + np.log(mass)) / 0.1, 2e-3),
    ],
    ids=["mean-CVaR", "CVaR", "entropic"],
)
def test_a_risk_of_the_total_cost_is_met_and_bounded(risk, goal, within):
    assert_brackets(certified(problem_of(VALLEY, risk), LAW)[1], valley_optimum(goal=goal), within)


def test_under_a_limit_on_shortage_the_mix_beats_each_of_its_ingredients(policy):
    shortage = tg.Mean(VALLEY.total("shortage"))
    least = valley_optimum(goal=lambda _, short, mass: mass @ short)
    loose = tg.train(problem_of(VALLEY, constraints=[tg.Constraint(shortage, at_most=99)]), policy.basis, LAW)
    limit = (least + loose.fit.constraints["constraint 1"].level) / 2
    problem = problem_of(VALLEY, constraints=[tg.Constraint(shortage, at_most=limit, name="shortage")])
    mix, result = certified(problem, LAW)
    assert_brackets(result, valley_optimum(limits=lambda _, short, mass: [mass @ short <= limit]), 1e-5)
    assert result.constraints["shortage"].holds and len(mix.active()[0]) > 1
    free = problem_of(VALLEY, constraints=[tg.Constraint(shortage, at_most=99)])
    for number in range(len(mix.basis)):
        alone = tg.evaluate(tg.train(free, mix.basis.select([number]), LAW), LAW)
        too_short = alone.constraints["constraint 1"].estimate > limit * 1.001
        assert too_short or alone.policy.estimate > result.policy.estimate * 1.001
    # Without a policy the multiplier is found afresh. A cheap penalty lets the limit be broken, and lowers the bound.
    assert tg.bound_optimum(problem, LAW, "cuts").bound == pytest.approx(result.optimum.bound, rel=1e-5)
    soft = problem_of(VALLEY, constraints=[tg.Constraint(shortage, at_most=limit, penalty=0.01)])
    paid = valley_optimum(goal=lambda cost, short, mass: mass @ cost + 0.01 * cp.pos(mass @ short - limit))
    assert tg.bound_optimum(soft, LAW, "cuts", policy=mix).bound == pytest.approx(paid, rel=1e-6)


def test_a_limit_on_the_cvar_of_the_total_cost():
    limit = valley_optimum(goal=lambda cost, _, mass: cvar(cost, mass, 0.1)) + 0.2
    optimum = valley_optimum(limits=lambda cost, _, mass: [cvar(cost, mass, 0.1) <= limit])
    assert optimum > valley_optimum() + 0.01
    result = certified(problem_of(VALLEY, constraints=[tg.Constraint(tg.CVaR(tail=0.1), at_most=limit)]), LAW)[1]
    assert_brackets(result, optimum, 2e-3)


def test_the_cuts_stop_on_the_gap_or_say_that_they_did_not(monkeypatch):
    problem, optimum = problem_of(valley(LAW, "quadratic")), valley_optimum("quadratic")
    monkeypatch.setattr(schedule, "FIRST_PATHS", 2)
    (rough, first), (fine, second) = (certified(problem, LAW, gap=gap) for gap in (0.02, 1e-5))
    assert len(rough.fit.history["cuts/gap"]) < len(fine.fit.history["cuts/gap"])
    assert second.relative_gap <= 1e-5 < first.relative_gap <= 0.02 and not first.warnings
    spent = certified(problem, LAW, gap=1e-5, effort=1e-6)[1]
    assert spent.optimum.bound <= optimum and "raise effort" in spent.warnings[0]


def test_marginal_values_are_the_slopes_of_the_optimum():
    start, step = np.array([4.3, 1.7]), 0.01
    system = valley(LAW, "quadratic", start)
    policy, result = certified(problem_of(system), LAW)
    slopes = [
        (valley_optimum("quadratic", start=start - move) - valley_optimum("quadratic", start=start + move)) / (2 * step)
        for move in step * np.eye(2)
    ]
    assert result.marginal_values == pytest.approx({"stored upper": slopes[0], "stored lower": slopes[1]}, abs=0.02)
    today = policy.live().step({"inflow": systems.INFLOWS[1]})
    assert today.marginal_values.tolist() == pytest.approx(slopes, abs=0.02)
    curve = tg.marginal_values(policy, LAW, date=1, states=[[level, 2.0] for level in range(11)])["stored upper"]
    assert (curve.diff() <= 1e-9).all() and curve[0] > curve[-1]


def shop(law, start, scale=1.0):
    """Stock that spoils is bought and sold. The takings gather in a state, which is paid out at the end."""

    def date(t, seen, m):
        stock, cash = m.state("stock", start, low=0, high=10), m.state("cash", 0.0)
        bought, sold = m.decision("bought", low=0, high=4), m.decision("sold", low=0, high=seen.demand)
        m.next(stock, 0.9 * stock + bought - sold)
        return -(t == 2) * m.next(cash, cash + scale * (5 * sold - seen.price * bought))

    return tg.Linear(date, law)


TRADE = {"demand": [2.0, 6.0], "price": [1.0, 3.0]}


@pytest.mark.parametrize("first", [0, None], ids=["known start", "random start"])
def test_marginal_values_under_a_cvar_are_the_slopes_of_that_measure(first):
    law = tg.Finite(TRADE, 2, probabilities=[0.4, 0.6], start=first)
    less, problem, more = (problem_of(shop(law, start), tg.CVaR(tail=0.3)) for start in (1.2, 1.3, 1.4))
    slope = (tg.bound_optimum(less, law, "trees").bound - tg.bound_optimum(more, law, "trees").bound) / 0.2
    policy = tg.train(problem, None, law, grow=True)
    assert tg.marginal_values(policy, law)["stock"] == pytest.approx(slope, rel=1e-3)
    if first is not None:
        assert policy.live().step({"demand": 2.0, "price": 1.0}).marginal_values[0] == pytest.approx(slope, rel=1e-3)


def test_a_state_without_bounds_may_count_money_in_any_unit():
    law = tg.Finite(TRADE, 2, start=0)
    optimum = tg.bound_optimum(problem_of(shop(law, 1.0)), law, "trees").bound
    result = certified(problem_of(shop(law, 1.0, scale=1e5)), law)[1]
    assert [result.policy.estimate, result.optimum.bound] == pytest.approx([1e5 * optimum] * 2, rel=1e-5)


def test_a_live_policy_decides_afresh_from_the_actual_state(policy):
    actual = [1.0, 4.0]
    other = tg.train(problem_of(valley(LAW, start=actual)), None, LAW, grow=True)
    seen = {"inflow": systems.INFLOWS[1]}
    decided = policy.live().step(seen, actual={"stored lower": 4.0, "stored upper": 1.0})
    assert not torch.allclose(decided.decision, decided.planned)
    assert decided.decision.tolist() == pytest.approx(other.live().step(seen).decision.tolist(), abs=1e-6)


def test_a_run_that_stops_among_its_cuts_resumes_to_the_same_policy(tmp_path, monkeypatch):
    problem, options = problem_of(valley(LAW, "quadratic")), {"grow": True, "effort": 0.05}
    whole, add_paths, epochs = tg.train(problem, None, LAW, **options), schedule._add_paths, []

    def interrupted(planes, state, *rest):
        epochs.append(state.epochs)
        if len(epochs) == 2:
            raise KeyboardInterrupt
        add_paths(planes, state, *rest)

    monkeypatch.setattr(journal, "SAVE_EVERY", 0.0)
    monkeypatch.setattr(schedule, "_add_paths", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tg.train(problem, None, LAW, run_dir=tmp_path, **options)
    tg.train(problem, None, LAW, run_dir=tmp_path, resume=True, **options)
    assert epochs[:3] == [0, 1, 1]
    stored, paths = tg.load(tmp_path, problem), tg.Scenarios(LAW.enumerate()[0])
    assert torch.equal(stored.decisions(paths), whole.decisions(paths))
    curves = EventAccumulator(str(tmp_path / "events")).Reload()
    bounds = [point.value for point in curves.Scalars("cuts/bound")]
    assert bounds == sorted(bounds) == pytest.approx([value for _, value in whole.fit.history["cuts/bound"]])
    assert {"cuts/policy", "cuts/gap", "cuts/count"} <= set(curves.Tags()["scalars"])


def test_cuts_made_for_another_law_are_not_taken_as_a_bound(policy):
    transition = [[0.0, 0.2, 0.8]] * 3
    wet = rain(probabilities=transition[0])
    bound = tg.bound_optimum(policy.problem, wet, "cuts", policy=policy).bound
    assert bound == pytest.approx(valley_optimum(transition=transition)) and bound < policy.fit.objective - 1


def test_without_a_compiler_highs_gives_the_same_and_says_so(policy, monkeypatch):
    monkeypatch.setattr(compiled, "kernel", lambda: None)
    monkeypatch.setattr(schedule, "CHEAP", 0)
    slow = tg.train(policy.problem, None, LAW, grow=True, effort=1e-6)
    assert slow.fit.objective == pytest.approx(policy.fit.objective, rel=1e-2)
    assert any("No C compiler" in each for each in slow.fit.warnings)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_benchmarks_textbook_loop_reaches_the_optimum_and_no_further(threads):
    optimum = valley_optimum()
    assert textbook_sddp(VALLEY, LAW, optimum * (1 - 1e-7), 0, threads) == pytest.approx(optimum, rel=1e-6)


def stock_of(law, price):
    def day(t, seen, m):
        stock, ordered = m.state("stock", 0.0, low=0, high=5), m.decision("ordered", low=0, high=5 * (t < 2))
        m.next(stock, stock + ordered - seen.demand)
        return price * ordered

    return tg.Linear(day, law)


def test_cuts_refuse_money_that_is_not_the_cashflow():
    law = tg.Finite({"demand": [1.0, 2.0]}, 2, start=0)
    shop = stock_of(law, price=2.0)
    problem = tg.Problem(minimize=tg.Mean(lambda each, path: each.sum(dim=(1, 2))), allowed=shop, cashflow=shop.cost)
    with pytest.raises(tg.InputError, match="same money"):
        tg.bound_optimum(problem, law, "cuts")


def test_outcomes_that_look_alike_do_not_confine_the_bound():
    """Date 0 tells whether four will be wanted at date 2. At date 1 both outcomes look the same."""
    law = tg.Finite(lambda t: {"demand": [4.0 * (t == 2), 0.0], "sign": [0, t == 0]}, 2, transition=np.eye(2))
    shop = stock_of(law, price=1.0)
    problem = tg.Problem(minimize=tg.Mean(), allowed=shop, cashflow=shop.cost)
    assert tg.bound_optimum(problem, law, "auto").bound == pytest.approx(2, rel=1e-5)


def test_a_penalty_on_power_utility_is_not_overpriced():
    """Nothing can be decided, so the optimum is the gain of 1 less the penalty on a shortfall of 2."""
    law = tg.Finite({"gain": [0.5, 0.5]}, 1, start=0)

    def day(t, seen, m):
        m.next(m.state("idle", 0.0, low=0, high=1), m.decision("nothing", low=0, high=1))
        return -seen.gain

    fund = tg.Linear(day, law)
    unmet = tg.Constraint(tg.Power(risk_aversion=3.0, certainty_equivalent=True), at_least=3.0, penalty=0.1)
    problem = tg.Problem(maximize=tg.Mean(), constraints=[unmet], allowed=fund, cashflow=fund.gain)
    assert tg.bound_optimum(problem, law, "cuts").bound >= 1 - 0.1 * 2
