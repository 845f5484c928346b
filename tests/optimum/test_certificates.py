"""Each way in which a certificate could be false: the bound is right, flagged or refused, and no gap is stated."""

import json
import math
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.evaluation.result import stated_gap

UNIT = tg.Interval(lambda t, seen, used: (0.0, 1.0))
SALE = tg.Interval(lambda t, seen, sold: (0.0, 1 - sold))


def takes(cashflow=lambda t, seen, used, take: take * (seen.price - 50), allowed=UNIT, **more):
    return tg.Problem(**{"maximize": tg.Mean(), **more}, allowed=allowed, cashflow=cashflow)


def sells(risk):
    return takes(lambda t, seen, sold, amount: seen.price * amount, SALE, maximize=risk)


def spiky(steps, size, edge, base=50.0):
    def step(t, state, shock):
        return {"price": base + 5 * shock[:, 0] + size * (shock[:, 1] > edge)}

    return tg.Process({"price": base}, step, steps, factors=2)


def test_power_utility_is_not_bounded_as_entropic():
    optimum = tg.bound_optimum(
        sells(tg.Power(risk_aversion=2.0, certainty_equivalent=True)), tg.GBM(100.0, 0.1, 0.2, 1)
    )
    assert 100 * math.exp(0.1 - 0.04) < optimum.bound < 1.01 * 100 * math.exp(0.1)


@pytest.mark.parametrize("decisions", [1, 2])
def test_foresight_counts_every_scenario_of_a_file(decisions):
    price = 50 + np.random.default_rng(0).normal(size=(30_000 if decisions == 1 else 1013, 4))
    price[-1, 2] += 1e6
    box = tg.Interval(lambda t, seen, used: ((0.0, 0.0), (1.0, 0.0)), start=(0.0, 0.0))
    problem = takes() if decisions == 1 else takes(lambda t, seen, used, take: take[..., 0] * (seen.price - 50), box)
    optimum = tg.bound_optimum(problem, tg.Scenarios({"price": price}))
    assert optimum.estimate == pytest.approx((price - 50).clip(0).sum(axis=1).mean(), rel=1e-3)
    assert not optimum.reliable and "a few of its samples" in optimum.notes[0]


@pytest.mark.parametrize(("method", "edge", "size"), [("trees", 3.719, 3000.0), ("dual", 5.2, 3e6)])
def test_rare_upside_is_found_or_flagged(method, edge, size):
    truth = 5 / math.sqrt(2 * math.pi) + size * math.erfc(edge / math.sqrt(2)) / 2
    options = {"branching": 6, "trees": 40} if method == "trees" else {}
    optimum = tg.bound_optimum(takes(), spiky(1, size, edge), method, **options)
    assert not optimum.reliable and optimum.estimate < truth - 0.1 and "rare gains" in optimum.notes[0]
    assert tg.bound_optimum(takes(), spiky(1, 0.0, edge), method, **options).reliable


def test_a_spike_that_only_a_patient_policy_catches_is_flagged():
    problem = takes(lambda t, seen, sold, share: share * seen.price * 0.9**t, tg.Stop())
    optimum = tg.bound_optimum(problem, spiky(4, 1e7, 4.5), "trees", branching=2, trees=40)
    assert not optimum.reliable and "rare gains" in optimum.notes[0]


def test_a_rare_outcome_of_a_finite_law_is_flagged():
    prices, odds = np.linspace(40, 60, 50), np.ones(50)
    prices[20], odds[20] = 1e6, 1e-4
    law = tg.Finite({"price": prices}, 3, probabilities=odds / odds.sum(), start=0)
    assert "rare gains" in tg.bound_optimum(takes(), law, "trees", branching=3, trees=30).notes[0]


@pytest.mark.parametrize("method", ["dual", "trees"])
@pytest.mark.parametrize("bonus", [lambda path: 10.0, lambda path: 1e6 * (path.price[:, -1] > 70)])
def test_money_that_the_cash_flows_leave_out_is_refused(method, bonus):
    money = tg.Mean(lambda take, path: (take * (path.price - 50)).sum(dim=1) + bonus(path))
    with pytest.raises(tg.InputError, match="cashflow must state the same money"):
        tg.bound_optimum(takes(maximize=money), spiky(2, 0.0, 0.0), method, trees=30)


def test_money_that_differs_in_one_scenario_of_a_file_is_refused():
    price = np.full((5000, 3), 50.0) + np.random.default_rng(0).normal(size=(5000, 3))
    price[-1] = 99
    money = tg.Mean(lambda take, path: (take * (path.price - 50)).sum(dim=1) + (path.price[:, 0] == 99))
    with pytest.raises(tg.InputError, match="cashflow must state the same money"):
        tg.bound_optimum(takes(maximize=money), tg.Scenarios({"price": price}))


def test_a_tree_allows_borrowing_to_invest_or_says_that_it_does_not():
    market, budget = (
        tg.Finite({"price": [0.9, 1.3]}, 1, start={"price": 1.0}),
        tg.Budget(1, 100.0, payments=lambda *_: 1.0),
    )
    final = lambda held, path: held[:, -1, 0] - held[:, -1, 1]  # noqa: E731
    greedy = tg.bound_optimum(tg.Problem(maximize=tg.Mean(final), allowed=budget), market, "trees")
    assert not greedy.reliable and "borrow to invest" in greedy.notes[0]
    # The best holding is log(3) / (0.4 · aversion) = 275, of which 176 is borrowed.
    averse = tg.bound_optimum(
        tg.Problem(maximize=tg.Entropic(final, risk_aversion=0.01), allowed=budget), market, "trees"
    )
    assert averse.reliable and averse.bound == pytest.approx(98 - 100 * math.log((3**0.25 + 3**-0.75) / 2))


def test_the_dual_looks_beyond_the_range_of_a_self_financing_position():
    market = tg.Finite({"price": [0.9, 1.3]}, 1, start={"price": 1.0})

    def problem(aversion):
        cashflow = lambda t, seen, held, shares: seen.price * (held if t else -shares)  # noqa: E731
        return takes(cashflow, tg.SelfFinancing(0.0, -1, 1), maximize=tg.Entropic(risk_aversion=aversion))

    near, best = tg.bound_optimum(problem(1.0), market), -math.log((3**0.25 + 3**-0.75) / 2)  # at 2.75 shares
    assert near.reliable and best <= near.bound < best + 0.02
    assert not tg.bound_optimum(problem(0.01), market).reliable


@pytest.mark.parametrize(("penalty", "best"), [(0.5, 2.25), (10.0, 1.5)])
def test_a_constraint_with_a_penalty_is_priced_no_higher_than_that(penalty, best):
    """With the penalty 0.5 it pays to take everything: 3 − 0.5 · (2 − 0.5)."""
    cap = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=0.5, penalty=penalty)
    problem = takes(lambda t, seen, used, take: take * seen.price, constraints=[cap])
    assert tg.bound_optimum(problem, tg.Finite({"price": [1.0, 3.0]}, 1, start=0), "trees").bound == pytest.approx(best)


def test_exact_scenarios_get_their_tree():
    paths = tg.Scenarios({"price": [[1, 1.1, 2], [1, 1.1, 0], [1, 0.9, 2], [1, 0.9, 0]]}, exact=True)
    problem = takes(lambda t, seen, done, share: seen.price * share, tg.Stop())
    assert [tg.bound_optimum(problem, paths, way).bound for way in ("trees", "auto", "dual")] == pytest.approx(
        [1.05, 1.05, 1.525]
    )


def test_a_solved_tree_with_a_nearly_singular_market_is_accepted():
    links = [[1, 0, 0, 0], [0, 1, 0.94, 0.85], [0, 0.94, 1, 0.96], [0, 0.85, 0.96, 1]]
    market = tg.GBM([1.0] * 4, [0.005, 0.08, 0.11, 0.13], [0, 0.19, 0.24, 0.3], 12, 12, links)
    problem, _ = tg.problems.portfolio(market, tg.Power(risk_aversion=3.0, certainty_equivalent=True), cost=0.01)
    assert tg.bound_optimum(problem, market, "trees", branching=[6, 6] + [1] * 10, trees=6).estimate > 1


def test_a_refusal_never_advises_a_method_that_would_refuse_too():
    problem = tg.Problem(maximize=tg.Mean(lambda x, path: x.sum(dim=1)))
    for method in ("dual", "trees", "auto"):
        with pytest.raises(tg.InputError, match="[Nn]o (other )?method") as refusal:
            tg.bound_optimum(problem, tg.GBM(1.0, 0.0, 0.2, 2), method)
        assert "which suits" not in str(refusal.value)


@pytest.fixture(scope="module")
def certified():
    market = tg.GBM(100.0, 0.1, 0.2, 2)
    problem = sells(tg.Mean())
    policy = tg.train(problem, tg.Rule(lambda t, seen, sold: float(t == 2), within=SALE), market, scenarios=64)
    return policy, market, tg.evaluate(policy, market).with_optimum(tg.bound_optimum(problem, market))


@pytest.mark.parametrize(
    ("share", "words"),
    [(0.0, "0.00%"), (8e-6, "0.01%"), (3.4e-4, "0.04%"), (0.0029, "0.29%"), (2.0, "7.5"), (None, "7.5")],
)
def test_a_stated_gap_is_never_rounded_down(share, words):
    assert stated_gap(7.5, share) == words


def test_an_earned_gap_is_stated(certified):
    *_, result = certified
    assert 0 <= result.relative_gap < 0.01 and result.why_no_gap is None and "Within" in str(result)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda r: replace(r, policy=replace(r.policy, reliable=False)), "the policy's bound is not reliable"),
        (lambda r: r.with_optimum(replace(r.optimum, reliable=False)), "the bound on the optimum is not reliable"),
        (lambda r: r.with_optimum(replace(r.optimum, bound=100.0)), "the two bounds cross"),
    ],
)
def test_terminal_json_and_report_give_one_reason_for_no_gap(certified, spoil, words, tmp_path):
    policy, market, result = certified
    result, page = spoil(result), tmp_path / "report.html"
    data = json.loads(json.dumps(result.to_dict()))
    assert data["gap"] is None and data["relative_gap"] is None and words in data["why_no_gap"]
    assert data["why_no_gap"] in " ".join(str(result).split()) and "Within" not in str(result)
    assert tg.Result.from_dict(data).why_no_gap == data["why_no_gap"]
    tg.write_report(policy, result, market, page)
    assert data["why_no_gap"] in page.read_text(encoding="utf-8").replace("&#x27;", "'")


def test_a_policy_that_breaks_its_constraint_gets_no_gap():
    market = tg.Finite({"price": [1.0, 3.0]}, 1, start=0)
    cap = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=0.5, penalty=0.1, name="cap")
    problem = takes(lambda t, seen, used, take: take * seen.price, constraints=[cap])
    policy = tg.train(problem, tg.Rule(lambda t, seen, used: 0.5, within=UNIT), market)
    result = tg.evaluate(policy, market).with_optimum(tg.bound_optimum(problem, market, "trees"))
    assert result.gap is None and 'not shown to meet "cap"' in result.why_no_gap


def test_the_optimum_of_another_problem_certifies_nothing(certified):
    policy, market, result = certified
    others = [
        (policy.problem, tg.GBM(100.0, 0.101, 0.2, 2)),
        (takes(lambda t, seen, sold, amount: 1.001 * seen.price * amount, SALE), market),
        (replace(policy.problem, allowed=tg.Interval(lambda t, seen, sold: (0.0, 1.01 - sold))), market),
        (sells(tg.CVaR(tail=0.1)), market),
    ]
    for problem, source in others:
        other = result.with_optimum(tg.bound_optimum(problem, source))
        assert other.gap is None and "another problem" in " ".join(other.warnings)
    assert (
        other.with_optimum(tg.bound_optimum(sells(tg.Mean()), tg.GBM(100.0, 0.1, 0.2, 2))).warnings == result.warnings
    )


def test_a_part_of_a_file_is_certified_by_the_whole():
    paths = tg.Scenarios({"price": 50 + torch.randn(4000, 3, generator=torch.Generator().manual_seed(0))})
    training, unseen = paths.split()
    policy = tg.train(takes(), tg.Rule(lambda t, seen, used: seen.price > 50, within=UNIT), training)
    assert tg.evaluate(policy, unseen).with_optimum(tg.bound_optimum(takes(), paths)).relative_gap < 0.15


def lognormal_paths(seed, **options):
    return tg.Scenarios({"price": 50 * np.random.default_rng(seed).lognormal(0, 0.1, (2000, 3))}, **options)


def evaluated(problem, source):
    rule = tg.Rule(lambda t, seen, used: seen.price > 55, within=UNIT)
    return tg.evaluate(tg.train(problem, rule, lognormal_paths(0)), source, scenarios=4096)


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("source", [tg.GBM(50.0, 0.0, 0.1, 2), lognormal_paths(1)])
def test_another_problem_is_known_also_on_other_scenarios(source, pickled):
    result = evaluated(takes(), source)
    result = pickle.loads(pickle.dumps(result)) if pickled else result
    dearer = takes(lambda t, seen, used, take: take * (seen.price - 50.1))
    other = result.with_optimum(tg.bound_optimum(dearer, lognormal_paths(2)))
    assert other.gap is None and "another problem" in " ".join(other.warnings)
    same = result.with_optimum(tg.bound_optimum(takes(), lognormal_paths(2)))
    assert same.gap > 0 and "only if both follow one law" in " ".join(same.warnings)
    assert json.loads(json.dumps(asdict(same)))["optimum"]["bound"] == same.optimum.bound


def test_one_exact_law_does_not_certify_a_policy_on_another():
    result = evaluated(takes(), lognormal_paths(1, exact=True))
    assert result.with_optimum(tg.bound_optimum(takes(), lognormal_paths(1, exact=True))).gap > 0
    assert result.with_optimum(tg.bound_optimum(takes(), lognormal_paths(2, exact=True))).gap is None


@pytest.mark.parametrize(
    "problem",
    [
        takes(lambda t, seen, used, take: take * (seen.price - 50) - 3 * (take > 0)),
        takes(lambda t, seen, used, take: take * (seen.price - 50) + 3 * (take == 1)),
        takes(lambda t, seen, used, x: x * (seen.price - 50) - 9 * (x != 0), tg.Interval(lambda *_: (-1.0, 2.0))),
        takes(lambda t, seen, held, x: (held - x) * seen.price - 9 * (x != held), tg.Band(0.0, 1.0, start=0.3)),
        takes(None, maximize=tg.Mean(lambda x, path: (x * (path.price - 50) - 3 * (x > 0)).sum(dim=1))),
    ],
)
def test_trees_refuse_a_fixed_cost(problem):
    with pytest.raises(tg.InputError, match="fixed cost"):
        tg.bound_optimum(problem, tg.GBM(50.0, 0.0, 0.1, 2), "trees", branching=2, trees=2)
