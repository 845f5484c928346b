"""Margins that let a limit be shown to hold out of sample."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torchgal as tg
from experiments.margin import BASIS, LIMIT, MARKET, gain

NOISE = tg.Simulator(lambda count, seed: {"x": torch.randn(count, 1, generator=torch.Generator().manual_seed(seed))})
STAKES = tg.Family(lambda t, seen, state, stake: (stake, None), stake=[0.0, 2.0])
STAKE = tg.Mean(lambda stake, path: stake[:, 0])
COST = tg.Mean(lambda stake, path: stake[:, 0] * (1 + path.x[:, 0]))
"""A stake costs its own size on average, with that standard deviation."""


def staking(*constraints):
    return tg.Problem(maximize=STAKE, constraints=constraints or [tg.Constraint(COST, at_most=1.0, name="cost")])


def file(count, seed):
    return tg.Scenarios({"x": torch.randn(count, 1, generator=torch.Generator().manual_seed(seed))})


@pytest.mark.parametrize("fixed", [False, True])
def test_the_bound_holds_in_19_runs_of_20_and_not_by_much_more(fixed):
    """Given a stake, the chance that an evaluation on 1,000 scenarios shows the limit is known, so it is averaged."""
    chances = []
    for seed in range(20):
        source = file(400, seed) if fixed else NOISE
        policy = tg.train(
            staking(), STAKES, source, scenarios=400, seed=seed, margin="auto", evaluation={"scenarios": 1000}
        )
        room = (1 / policy.fit.objective - 1) * math.sqrt(1000)
        chances.append(stats.norm.cdf(room - 2.45))  # the evaluator's widened bound lies 2.45 standard errors out
    assert sum(chances) / 20 > 0.95 and stats.norm.ppf(sorted(chances)[10]) < 5


def test_the_margin_and_its_cost_are_reported_and_stored(tmp_path):
    problem, options = tg.Problem(maximize=tg.Mean(gain), constraints=[LIMIT]), {"scenarios": 2048}
    bare = tg.train(problem, BASIS, MARKET, **options)
    tg.train(problem, BASIS, MARKET, margin="auto", evaluation={"scenarios": 4096}, run_dir=tmp_path, **options)
    policy = tg.load(tmp_path, problem, BASIS)
    row, result = policy.fit.constraints["limit"], tg.evaluate(policy, MARKET, scenarios=4096)
    assert row.limit == 0.1 and row.level == pytest.approx(0.1 - row.margin) and row.margin > 0
    assert result.margin_cost == pytest.approx(bare.fit.objective - policy.fit.objective)
    assert result.margin_cost == pytest.approx(row.multiplier * row.margin, rel=0.1)
    assert result.constraints["limit"].holds and f"margin {row.margin:.3g}" in repr(result)
    assert tg.Result.from_dict(result.to_dict()).constraints["limit"].margin == row.margin
    assert bare.fit.margin_cost is None and 'margin = "auto"' in tg.evaluate(bare, MARKET, scenarios=4096).warnings[-1]


def test_only_hard_constraints_that_need_a_margin_get_one():
    floor = tg.Exponential(lambda stake, path: -COST.money(stake, path), risk_aversion=0.5)
    problem = staking(
        tg.Constraint(floor, at_least=-2.0, name="tight"),
        tg.Constraint(COST, at_most=5.0, name="slack"),
        tg.Constraint(COST, at_most=0.1, penalty=0.01, name="soft"),
    )
    policy = tg.train(problem, STAKES, NOISE, margin="auto")
    rows = policy.fit.constraints
    assert rows["tight"].level == pytest.approx(-2 + rows["tight"].margin) and rows["tight"].margin > 0
    assert rows["slack"].margin == rows["soft"].margin == 0 and tg.evaluate(policy, NOISE).constraints["tight"].holds


def test_an_exact_law_needs_none():
    law = tg.Scenarios({"x": [[-1.0], [1.0]]}, exact=True)
    policy = tg.train(staking(), STAKES, law, margin="auto")
    assert policy.fit.objective == pytest.approx(1) and tg.evaluate(policy, law).constraints["cost"].holds


@pytest.mark.parametrize("options", [{"method": "mirror"}, {"fresh": 2048}])
def test_it_serves_every_way_of_training(options):
    policy = tg.train(staking(), STAKES, NOISE, scenarios=512, margin="auto", evaluation={"scenarios": 400}, **options)
    assert (
        policy.fit.margin_cost > 0
        and 0.7 < policy.fit.objective < 0.88
        and tg.evaluate(policy, NOISE, scenarios=400).constraints["cost"].holds
    )


def test_grown_rules_are_judged_on_the_scenarios_that_were_held_back():
    searched = tg.Family(lambda t, seen, state, stake: (stake, None), stake=tg.Search([0.0, 2.0], 0.0, 2.0))
    whole, part = (
        tg.train(staking(), searched, file(2000, 1), margin="auto", grow=grow, rounds=1) for grow in (False, "search")
    )
    assert (
        tg.evaluate(part, file(2000, 2)).constraints["cost"].holds and part.fit.margin_cost > 0 < whole.fit.margin_cost
    )


def test_the_best_single_strategy_leaves_the_margin_too():
    stakes = tg.Family(lambda t, seen, state, stake: (stake, None), stake=[0.5, 0.95, 2.0])
    options = {"evaluation": {"scenarios": 400}}
    assert [tg.train(staking(), stakes, NOISE, margin=each, **options).best for each in ("none", "auto")] == [1, 0]


def test_a_margin_out_of_reach_gives_the_nearest_mix_and_says_so():
    stakes = tg.Family(lambda t, seen, state, stake: (stake, None), stake=[0.9, 2.0])
    policy = tg.train(staking(), stakes, NOISE, margin="auto", evaluation={"scenarios": 200})
    assert policy.fit.objective == pytest.approx(0.9) and "No mix was found" in policy.fit.warnings[-1]
    with pytest.raises(tg.InputError, match=r"against a limit of 0\.5"):
        tg.train(staking(tg.Constraint(COST, at_most=0.5)), stakes, NOISE, margin="auto")


def test_a_run_that_stops_within_the_margin_resumes_exactly(tmp_path, stopped_after):
    options = {"scenarios": 512, "margin": "auto", "evaluation": {"scenarios": 400}}
    whole = tg.train(staking(), STAKES, NOISE, **options)
    with stopped_after("margin 1"):
        tg.train(staking(), STAKES, NOISE, run_dir=tmp_path, **options)
    resumed = tg.train(staking(), STAKES, NOISE, run_dir=tmp_path, resume=True, **options)
    assert resumed.weights == whole.weights and resumed.fit.margin_cost == whole.fit.margin_cost


def test_a_problem_may_ask_for_a_margin_and_an_idle_one_is_told():
    asking = replace(staking(), margin="auto")
    assert tg.train(asking, STAKES, NOISE).fit.margin_cost > 0
    assert tg.train(asking, STAKES, NOISE, margin="none").fit.margin_cost is None
    assert "no effect" in tg.train(tg.Problem(maximize=STAKE), STAKES, NOISE, margin="auto").fit.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"margin": 0.1}, "margin"), ({"evaluation": 100}, "dict"), ({"evaluation": {"scenario": 9}}, "scenarios")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.train(staking(), STAKES, NOISE, **options)
